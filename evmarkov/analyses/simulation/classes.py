"""What a simulation knows about the closed classes of its chain, and the questions that it asks of that knowledge.

States are passed as the rows of an array. Bounds on functions are a row of lower bounds and a row of upper bounds.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from evmarkov.analyses.shared.error_model import simulation as error_model
from evmarkov.analyses.simulation.intervals import Measures
from evmarkov.analyses.simulation.listing import Listing
from evmarkov.analyses.simulation.loop_formulas import fault_condition
from evmarkov.analyses.simulation.walker import start_distribution
from evmarkov.compiler.algebra import bind, range_within
from evmarkov.compiler.states.layout import volume
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Variable


class Classes:
    """The answers where nothing is known. A subclass overrides those that it can improve on.

    `table` is the whole model, and `submodel` the part of it that the measures depend on. The classes are the latter's.
    """

    single = False
    """Whether there is one closed class, with more than one state, so that a few long streams can be simulated."""
    proven = True
    """Whether the answers are certain, and not inferred from trial walks."""
    entrance: Array | None = None
    """A state of the one class, if the submodel also has transient states."""
    size = math.inf
    """The number of states of the submodel, where it is known."""

    def __init__(self, table: Table, submodel: Table) -> None:
        self.table = table
        self.submodel = submodel

    @property
    def stream_table(self) -> Table:
        """What long streams simulate: the whole model, unless they must jump to a state of the submodel."""
        if self.single and self.entrance is None:
            return self.table
        return self.submodel

    def confirm_single(self, states: Array) -> bool:
        """Whether the states that the streams have reached after a round agree with there being one class."""
        return True

    def seem_recurrent(self, states: Array) -> bool:
        """False if there is a sign, short of a proof, that some of these states lie in no closed class."""
        return True

    def transient_share(self, states: Array) -> float:
        """The share of these states that are shown to lie in no closed class."""
        return 0.0

    def function_ranges(self, measures: Measures, table: Table, states: Array) -> Array:
        """Bounds on each function in the long run. These states of `table` show how far unbounded variables go."""
        region: dict[Variable, tuple[float, float]] = {}
        for variable, highest_seen in zip(table.variables, states.max(axis=0).tolist()):
            if variable.high == math.inf:
                region[variable] = (variable.low, error_model.assumed_ceiling(variable.low, highest_seen))
        functions = [bind(function, measures.values) for function in measures.functions]
        whole_ranges = _ranges_within(functions, {})
        if not region:
            return whole_ranges
        return error_model.assumed_ranges(whole_ranges, _ranges_within(functions, region))

    def class_mean_ranges(self, measures: Measures, states: Array, seen_ranges: Array) -> Array:
        """Bounds on each function's mean in any closed class.

        `states` lie on paths that did not end, and `seen_ranges` bound the time averages along those paths.
        """
        starts = start_distribution(self.submodel).states
        return self.function_ranges(measures, self.submodel, np.vstack([starts, states]))


class IrreducibleBox(Classes):
    """The submodel is proven to move between all combinations of its variables' values."""

    single = True

    def __init__(self, table: Table, submodel: Table) -> None:
        super().__init__(table, submodel)
        self.size = volume(submodel.variables)


class ListedClasses(Classes):
    """The submodel's states are listed, so the class of each is known."""

    def __init__(self, table: Table, submodel: Table, listing: Listing) -> None:
        super().__init__(table, submodel)
        self._listing = listing
        self.size = len(listing.states)
        if listing.labels.max() == 0:
            self._use_only_class()

    def _use_only_class(self) -> None:
        """Every path ends up in the one closed class, however long that takes. So the way there may be skipped."""
        listing = self._listing
        recurrent = np.flatnonzero(listing.labels >= 0)
        nearest = listing.states[recurrent[listing.distances[recurrent].argmin()]]
        columns = dict(zip(self.submodel.variables, listing.states.T))
        has_fault = evaluate(fault_condition(self.submodel), columns).any()

        self.single = len(recurrent) > 1
        if self.single:
            if len(recurrent) < len(listing.states):
                self.entrance = nearest
        elif not has_fault:
            # The class is an absorbing state, and no path can meet a fault on its way there.
            self.submodel = attrs.evolve(self.submodel, start={tuple(nearest.tolist()): 1.0})

    def transient_share(self, states: Array) -> float:
        return float(np.mean(self._listing.labels_of(states) < 0))

    def function_ranges(self, measures: Measures, table: Table, states: Array) -> Array:
        return self._ranges_over(measures, self._listing.labels >= 0)

    def class_mean_ranges(self, measures: Measures, states: Array, seen_ranges: Array) -> Array:
        """The time averages speak for the classes that hold `states`. In any other, a mean may lie anywhere."""
        labels = self._listing.labels
        is_visited = np.isin(labels, self._listing.labels_of(states))
        unvisited_low, unvisited_high = self._ranges_over(measures, (labels >= 0) & ~is_visited)
        seen_low, seen_high = seen_ranges
        return np.array([np.minimum(unvisited_low, seen_low), np.maximum(unvisited_high, seen_high)])

    def _ranges_over(self, measures: Measures, is_chosen: Array) -> Array:
        """Bounds on each function over some of the listed states, leaving out those in which it has no value."""
        values = measures.function_values(self.submodel, self._listing.states)[:, is_chosen]
        low = np.fmin.reduce(values, axis=1, initial=math.inf)
        high = np.fmax.reduce(values, axis=1, initial=-math.inf)
        return np.array([low, high])


def _ranges_within(functions: Sequence[Expression], region: Mapping[Variable, tuple[float, float]]) -> Array:
    """A row of lower bounds, and one of upper bounds."""
    ranges = [range_within(function, region) for function in functions]
    return np.array(ranges, float).reshape(-1, 2).T
