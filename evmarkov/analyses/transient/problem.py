"""What the methods of evolution are given, and what they return."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.evaluation import Array
from evmarkov.solvers.auto import Auto


@attrs.frozen(eq=False)
class Gauge:
    """Reads means off a vector. `moments` gives those of the functions and of their absolute values."""

    moments: Callable[[Array], Array]
    absolute: Array  # for each function, the place of its absolute value among the moments
    spread: Array  # for each function, its greatest value less its least

    def read(
        self, x: Array, rounding: float, misplaced: float = 0.0, correction: Array | None = None
    ) -> tuple[Array, Array]:
        """Means and errors, given the relative rounding, the probability that may be anywhere, and a likely error."""
        sums, own = self.moments(x), slice(len(self.spread))
        errors = rounding * abs(sums[self.absolute]) + misplaced * self.spread
        if correction is not None:
            errors += 2 * self.moments(abs(correction))[self.absolute]
        return sums[own], errors


class Reading(NamedTuple):
    """The means at one time, or their averages up to it."""

    means: Array
    errors: Array
    likely: int  # a likely state at that time


@attrs.frozen(eq=False, slots=False)
class InitialValueProblem:
    """A chain and where it starts. A discrete chain has Q = P - I, and its times are whole numbers of slots."""

    chain: CompiledChain
    start: Mapping[int, float]
    averaged: bool = False  # over the time from 0

    @property
    def discrete(self) -> bool:
        return self.chain.table.discrete

    def initial(self) -> Array:
        x = np.zeros(self.chain.size)
        x[list(self.start)] = list(self.start.values())
        return x

    @functools.cached_property
    def pace(self) -> float:
        """The rate of the steps of the uniformized chain. A little slack keeps 1 - exit rate / pace accurate."""
        return 1.0 if self.discrete else 1.02 * float(self.chain.operator.exit_rates().max()) or 1e-300

    @functools.cached_property
    def limit(self) -> tuple[Array, float, LimitingDistribution]:
        """The limiting distribution, and an estimate of the sum of its errors."""
        limit = LimitingDistribution(self.chain, self.start, Auto(), 1e-11)
        found = limit.closest()
        return found.vector, found.distance(), limit
