"""What an expansion yields: the series of the means, and what is known of the vectors behind them."""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs
import numpy as np

from evmarkov.errors import LimitError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter

MAX_ORDER = 2000


@attrs.frozen(eq=False, kw_only=True)
class Terms:
    """Row n of `means` and `errors` is for the n-th power, with a column for each function of the observables."""

    means: Array
    errors: Array
    norms: Array  # the sum of the absolute entries of each term's vector
    spreads: list[tuple[float, Array]]  # (n, how far each function varies over the states that terms up to n reach)
    explored: bool  # the terms had stopped reaching new states by half the order
    growth: float  # a rate at which terms may grow in states not yet reached
    values: Mapping[Parameter, float]
    triangular: bool
    solver: str
    windowed: bool = False  # they come from a window of a box, in which Q is affine and no function holds the parameter
    vectors: list[Array] | None = None
    notes: tuple[str, ...] = ()

    @property
    def order(self) -> int:
        return len(self.norms) - 1


def estimated_radius(norms: Array) -> float:
    """The radius of convergence, from how the vectors grow over the later half of the terms."""
    order = len(norms) - 1
    if order == 0:
        return math.nan
    if not norms[-max(1, order // 4) :].any():
        return math.inf
    later = order // 2 + np.flatnonzero(norms[order // 2 :])
    later = later if len(later) > 1 else np.array([0, *later])
    return math.exp(-np.polyfit(later, np.log(norms[later]), 1)[0])


def propagated(local: Array, norms: Array) -> Array:
    """The error of each term's vector: each earlier term's own error grows the way the terms themselves do."""
    with np.errstate(all="ignore"):
        growth = np.fmax(norms, estimated_radius(norms) ** -np.arange(len(norms), dtype=float))
        return np.convolve(local, growth)[: len(norms)]


def support_settled(filled: Array) -> bool:
    """Whether the number of nonzero entries had reached its most by half the order."""
    return len(filled) > 2 and 2 * int(np.argmax(filled)) < len(filled)


def require_finite(norm: float, n: int) -> None:
    if not norm < 1e280:
        raise LimitError(
            f"The terms of the series overflow at order {n}, since its radius is tiny. "
            "Ask for a lower order, or measure the parameter in smaller units."
        )
