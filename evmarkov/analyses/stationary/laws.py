"""A stationary distribution over the user's own variables, with lumping undone and phases summed out.

A *law* is a distribution in whatever form its method gave it. The matrix-geometric one is in `geometric`.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import attrs
import numpy as np

from evmarkov.analyses.shared.limiting.equilibrium import Approximation
from evmarkov.analyses.shared.limiting.measuring import measures_under
from evmarkov.analyses.shared.observables import Observables
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import build
from evmarkov.compiler.faults import measure_faults
from evmarkov.compiler.states.symmetry import orbit, orbit_sizes, sort_groups
from evmarkov.compiler.table import Fault, Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, Variable, node
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.resources import count, require_memory

# A rough allowance for listing the states of a lumped chain: a few copies of their columns, and a few vectors.
_LISTING_BYTES_PER_VALUE = 30
_LISTING_BYTES_PER_STATE = 60


class Law(Protocol):
    """What a result needs of a stationary distribution."""

    table: Table
    """That of the model itself, neither lumped nor truncated."""

    def estimates(self, measures: Mapping[str, Expression]) -> dict[str, Estimate]:
        """The value of each measure, with its error."""

    def marginal(self, variable: Variable, weight: Expression) -> Array:
        """For each value of the variable, the sum of the weight times the probability."""


class Listing(NamedTuple):
    """States, one row each, and their probabilities."""

    states: Array
    probabilities: Array


class _Unlumped(NamedTuple):
    chain: CompiledChain
    probabilities: Array


class FiniteLaw:
    """A vector over a chain, which may be lumped, or a truncation of the model that `table` describes."""

    def __init__(self, table: Table, chain: CompiledChain, approximation: Approximation) -> None:
        self.table = table
        self.chain = chain
        self.approximation = approximation

    def estimates(self, measures: Mapping[str, Expression]) -> dict[str, Estimate]:
        """The value of each measure, with its error. Raises if one has no value in some state."""
        chain_table = self.chain.table
        measures = {name: chain_table.adopt(formula) for name, formula in measures.items()}
        attrs.evolve(chain_table, faults=faults_of(measures)).check(self.chain.space.find)
        return measures_under(self.chain, Observables(chain_table, measures), self.approximation).estimates

    def marginal(self, variable: Variable, weight: Expression) -> Array:
        """For each value of the variable, the sum of the weight times the probability."""
        space = self.chain.space
        variable = self.chain.table.variable(variable)
        weight = self._on_chain(weight)
        length = variable.high - variable.low + 1
        require_memory(8 * length, f"The distribution of {variable.name}")

        rearrangements = self._rearrangements(variable, weight)
        shares = np.zeros(length)
        for rows in space.chunks():
            for rearranged_variable, rearranged_weight in rearrangements:
                weighted = self.approximation.vector[rows] * space.evaluate(rearranged_weight, rows)
                places = space.evaluate(rearranged_variable, rows).astype(np.int64) - variable.low
                shares += np.bincount(places, weighted, length)
        return shares / len(rearrangements)

    def listing(self, columns: int, weight: Expression) -> Listing:
        """The distinct values of the first so many variables in order, and their weighted probabilities."""
        chain, probabilities = self._unlumped
        states = chain.states[:, :columns]
        # `lexsort` sorts by its last key first. The constant key is for a model without variables.
        order = np.lexsort([np.zeros(len(states), bool), *states.T[::-1]])
        weight = bind(chain.table.adopt(weight), chain.table.values)
        states = states[order]
        probabilities = (probabilities * chain.space.evaluate(weight))[order]

        # States that differ only in the phases of clocks are neighbours in this order.
        differs_from_previous = (states[1:] != states[:-1]).any(axis=1)
        firsts = np.flatnonzero(np.append(True, differs_from_previous))
        return Listing(states[firsts], np.add.reduceat(probabilities, firsts))

    def _on_chain(self, function: Expression) -> Expression:
        """A function in the chain's own variables, with the parameters at their values."""
        return bind(self.chain.table.adopt(function), self.chain.table.values)

    def _rearrangements(self, variable: Variable, weight: Expression) -> list[tuple[Expression, ...]]:
        """What a variable and a weight become under each rearrangement of the interchangeable variables."""
        groups = self.chain.table.groups
        if not groups:
            return [(variable, weight)]
        # Writing the pair as one power keeps its two parts together, and in order, under each rearrangement.
        pair = node("pow", (variable, weight))
        return [rearranged.args for rearranged in orbit(pair, groups)]

    @functools.cached_property
    def _unlumped(self) -> _Unlumped:
        """The chain of all states, in which those of one lump share its probability equally."""
        chain = self.chain
        groups = chain.table.groups
        if not groups:
            return _Unlumped(chain, self.approximation.vector)

        variables = chain.table.variables
        needed = chain.full_size * (_LISTING_BYTES_PER_VALUE * len(variables) + _LISTING_BYTES_PER_STATE)
        require_memory(needed, f"A list of {count(chain.full_size)} states", "Use `marginal` or `mean`.")
        full_chain = build(attrs.evolve(chain.table, groups=()), chain.model)
        lumps = chain.space.locate(_representatives(full_chain, chain.table))
        per_member = self.approximation.vector / orbit_sizes(chain.space, groups).astype(float)
        return _Unlumped(full_chain, per_member[lumps])


def faults_of(measures: Mapping[str, Expression]) -> tuple[Fault, ...]:
    """The conditions under which a function within these measures has no value."""
    faults: list[Fault] = []
    for name, formula in measures.items():
        faults += measure_faults(name, formula)
    return tuple(faults)


def _representatives(full_chain: CompiledChain, lumped: Table) -> Array:
    """For each state, the one that stands for its lump: that in which each group of variables is sorted."""
    columns = sort_groups(full_chain.space.columns(lumped.variables), lumped.groups)
    return np.column_stack(list(columns.values()))
