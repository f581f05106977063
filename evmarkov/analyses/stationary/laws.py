"""A stationary distribution over the user's own variables, with lumping undone and phases summed out."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Protocol

import attrs
import numpy as np

from evmarkov.analyses.shared.limiting.distribution import measure
from evmarkov.analyses.shared.limiting.equilibrium import Approximation
from evmarkov.analyses.shared.observables import Observables
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import build
from evmarkov.compiler.faults import measure_faults
from evmarkov.compiler.states.symmetry import orbit, orbit_sizes, sort_groups
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, Variable, node
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.resources import count, require_memory


class Law(Protocol):
    table: Table

    def estimates(self, measures: Mapping[str, Expression]) -> dict[str, Estimate]: ...

    def marginal(self, variable: Variable, weight: Expression) -> Array:
        """For each value of the variable, the sum of the weight times the probability."""


class Finite:
    """A vector over a chain, which may be lumped, or a truncation of the model that `table` describes."""

    def __init__(self, table: Table, chain: CompiledChain, found: Approximation) -> None:
        self.table, self.chain, self.found = table, chain, found

    def estimates(self, measures: Mapping[str, Expression]) -> dict[str, Estimate]:
        own = self.chain.table
        measures = {name: own.adopt(m) for name, m in measures.items()}
        faults = tuple(fault for name, m in measures.items() for fault in measure_faults(name, m))
        attrs.evolve(own, faults=faults).check(self.chain.space.find)
        return measure(self.chain, Observables(own, measures), self.found).estimates

    def marginal(self, variable: Variable, weight: Expression) -> Array:
        own, space = self.chain.table, self.chain.space
        v, weight = own.variable(variable), bind(own.adopt(weight), own.values)
        require_memory(8 * (v.high - v.low + 1), f"The distribution of {v.name}")
        # Writing the pair as one power keeps its two parts together, and in order, under each rearrangement.
        pairs = [image.args for image in orbit(node("pow", (v, weight)), own.groups)] if own.groups else []
        shares = np.zeros(v.high - v.low + 1)
        for rows in space.chunks():
            for image, factor in pairs or [(v, weight)]:
                weights = self.found.vector[rows] * space.evaluate(factor, rows)
                shares += np.bincount(space.evaluate(image, rows).astype(np.int64) - v.low, weights, len(shares))
        return shares / max(len(pairs), 1)

    @functools.cached_property
    def unlumped(self) -> tuple[CompiledChain, Array]:
        """The chain of all states, and their probabilities."""
        chain, groups = self.chain, self.chain.table.groups
        if not groups:
            return chain, self.found.vector
        size, variables = chain.full_size, chain.table.variables
        require_memory(
            size * (30 * len(variables) + 60), f"A list of {count(size)} states", "Use `marginal` or `mean`."
        )
        full = build(attrs.evolve(chain.table, groups=()), chain.model)
        lumps = chain.space.locate(np.column_stack(list(sort_groups(full.space.columns(variables), groups).values())))
        return full, (self.found.vector / orbit_sizes(chain.space, groups).astype(float))[lumps]

    def listing(self, columns: int, weight: Expression) -> tuple[Array, Array]:
        """The distinct values of the first so many variables in order, and their weighted probabilities."""
        chain, x = self.unlumped
        states = chain.states[:, :columns]
        order = np.lexsort([np.zeros(len(states), bool), *states.T[::-1]])
        states, x = (
            states[order],
            (x * chain.space.evaluate(bind(chain.table.adopt(weight), chain.table.values)))[order],
        )
        firsts = np.flatnonzero(np.append(True, (states[1:] != states[:-1]).any(axis=1)))
        return states[firsts], np.add.reduceat(x, firsts)
