"""Find out about a chain's closed classes, at a cost that is small beside simulating it.

In order of strength: a proof that the chain is an irreducible box, a list of its states, and round trips from the
start. A trip roams away from a state, and is then steered back (steering.py). The last is a check, not a proof. Its
numbers of walks and steps are choices: more would find rarer ways out of a class, but delay every large simulation.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from evmarkov.analyses.simulation.classes import Classes, IrreducibleBox, ListedClasses
from evmarkov.analyses.simulation.intervals import Measures
from evmarkov.analyses.simulation.listing import list_states
from evmarkov.analyses.simulation.slicing import submodel_for
from evmarkov.analyses.simulation.steering import Steering
from evmarkov.analyses.simulation.traps import Region, TrapFinder, overlap
from evmarkov.analyses.simulation.walker import start_distribution
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.states.connectivity import is_irreducible
from evmarkov.compiler.states.shifts import as_shifts, live_shifts
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression

# With more moves than this, the proof for a box takes seconds.
_MOST_BOX_MOVES = 256

# Short trips from the start. By the rule of three, the most find a way out that about one in a hundred takes. A short
# run makes fewer: one for every so many of its events.
_MOST_SHORT_TRIPS = 256
_FEWEST_SHORT_TRIPS = 32
_EVENTS_PER_SHORT_TRIP = 400
_SHORTEST_TRIP = 8

# Long trips from the start, each with one step for every so many events of the run.
_LONG_TRIPS = 16
_EVENTS_PER_LONG_TRIP_STEP = 2048
_LONGEST_TRIP = 2**16

# Starts from which a way to the first start is looked for. If there are more, so many are drawn.
_MOST_ORIGINS = 256

# The steps allowed for steering back. A failure after a trip from the start rules out long streams, so that return gets
# more: about a second.
_RETURN_STEPS = 2**16
_RETURN_STEPS_TO_START = 2**20

# The steps of the trips that test whether a state of a path is recurrent.
_RECURRENCE_TRIPS = (16, 64, 64, 256)

# The steps of the walks that try to get into a trap, the cheap ones first.
_ESCAPE_WALKS = [256] * 16 + [4096] * 16 + [2**16] * 4 + [2**20]

# States, or independent submodels, that are examined for one question. Each takes a few milliseconds or more.
_MOST_EXAMINED = 16


def closed_classes(table: Table, functions: Sequence[Expression], events: int) -> Classes:
    """What is known of the classes that matter to these functions, for a run of so many events."""
    submodel = submodel_for(table, functions)
    if not submodel.variables:
        return Classes(table, submodel)
    if _is_irreducible_box(submodel):
        return IrreducibleBox(table, submodel)
    listing = list_states(submodel)
    if listing is not None:
        return ListedClasses(table, submodel, listing)
    return ExploredClasses(table, submodel, events)


def _is_irreducible_box(table: Table) -> bool:
    if table.unbounded or len(table.moves) > _MOST_BOX_MOVES:
        return False
    shifts = as_shifts(table)
    if not shifts:
        return False
    rates = [bind(move.rate, table.values) for move in table.moves]
    return is_irreducible(table.variables, live_shifts(shifts, rates))


class ExploredClasses(Classes):
    """One class is assumed if the moves show no trap, and every trip from a start can be steered back to the first.

    A trap is a region that the chain never leaves (traps.py). A state from which one can be entered is transient.
    """

    proven = False

    def __init__(self, table: Table, submodel: Table, events: int) -> None:
        super().__init__(table, submodel)
        self._starts = start_distribution(submodel)
        self._first_start = self._starts.states[0]
        self._events = events
        self._has_single_class: dict[tuple[str, ...], bool] = {}  # for smaller submodels, by their variables' names
        self._trap_finder = TrapFinder(submodel)
        self._traps = self._trap_finder.single_variable_traps()
        self.single = not self._traps_ahead(self._starts.states) and self._trips_return()

    @functools.cached_property
    def _steering(self) -> Steering:
        return Steering(self.submodel)

    def confirm_single(self, states: Array) -> bool:
        """Whether every stream can be steered back to the first start."""
        submodel_variables = set(self.submodel.variables)
        in_submodel = [variable in submodel_variables for variable in self.table.variables]
        # The streams may have gone as far as all their events take them, and each round doubles those.
        self._events *= 2
        return all(self._can_steer(state, self._first_start, self._events) for state in states[:, in_submodel])

    def seem_recurrent(self, states: Array) -> bool:
        """Whether trips from a sample of these states can all be steered back."""
        stride = max(len(states) // _MOST_EXAMINED, 1)
        for steps in _RECURRENCE_TRIPS:
            for state in states[::stride]:
                end = self._steering.roam(state, steps)
                if not self._can_steer(end, state, _RETURN_STEPS):
                    return False
        return True

    def class_mean_ranges(self, measures: Measures, states: Array, seen_ranges: Array) -> Array:
        """A function of an independent submodel with one class has the same mean in every class of the whole."""
        ranges = super().class_mean_ranges(measures, states, seen_ranges)
        for column, function in enumerate(measures.functions):
            if self._depends_on_single_class(function):
                ranges[:, column] = seen_ranges[:, column]
        return ranges

    def transient_share(self, states: Array) -> float:
        """If one of these states is shown to be transient, the share of all that could not be cleared.

        A state whose closure has no trap ahead clears every state in that closure.
        """
        unexamined = states
        suspects = 0
        has_escaped = False
        for _ in range(_MOST_EXAMINED):
            if len(unexamined) == 0:
                break
            state = unexamined[0]
            unexamined = unexamined[1:]
            closure = self._trap_finder.closure(state[None])
            traps = self._traps_ahead(state[None], closure)
            if not traps:
                is_cleared = self._trap_finder.contains(closure, unexamined)
                unexamined = unexamined[~is_cleared]
                continue
            suspects += 1
            if self._can_escape(state, traps, closure):
                has_escaped = True
            if suspects == 2:  # long walks are expensive, so two suspects speak for the rest
                break
        if not has_escaped:
            return 0.0
        return (suspects + len(unexamined)) / len(states)

    def _depends_on_single_class(self, function: Expression) -> bool:
        """Whether a function depends only on a smaller submodel, and that one has a single class."""
        smaller = submodel_for(attrs.evolve(self.submodel, faults=()), [function])
        names = tuple(variable.name for variable in smaller.variables)
        if len(names) == len(self.submodel.variables):
            return False
        known = self._has_single_class
        if names not in known and len(known) < _MOST_EXAMINED:
            known[names] = closed_classes(smaller, [function], self._events).single
        return known.get(names, False)

    def _traps_ahead(self, states: Array, closure: Region | None = None) -> list[Region]:
        """The known traps that may be entered from these states, and that do not hold them all.

        `closure` is that of the states, if the caller has it.
        """
        traps = [trap for trap in self._traps if not self._trap_finder.contains(trap, states).all()]
        if not traps:
            return []
        if closure is None:
            closure = self._trap_finder.closure(states)
        return [trap for trap in traps if overlap(trap, closure)]

    def _can_escape(self, state: Array, traps: list[Region], closure: Region) -> bool:
        """Whether a walk gets from the state into one of the traps. Each walk heads for a random corner of one."""
        for steps, target in zip(_ESCAPE_WALKS, itertools.cycle(traps)):
            bounds = [target.get(variable, closure[variable]) for variable in self.submodel.variables]
            end = self._steering.roam_towards(state, min(steps, self._events), bounds)
            if any(self._trap_finder.contains(trap, end[None])[0] for trap in traps):
                return True
        return False

    def _trips_return(self) -> bool:
        """Whether the starts, and the ends of trips from them, can all be steered to the first start."""
        origins = self._starts.states
        if len(origins) > _MOST_ORIGINS:
            origins = np.random.default_rng(0).choice(origins, _MOST_ORIGINS, p=self._starts.probabilities)
        for origin in origins:
            if not self._can_steer(origin, self._first_start, _RETURN_STEPS):
                return False
        for steps, origin in zip(_trip_lengths(self._events), itertools.cycle(origins)):
            end = self._steering.roam(origin, steps)
            if not self._can_steer(end, self._first_start, _RETURN_STEPS_TO_START):
                return False
        return True

    def _can_steer(self, state: Array, goal: Array, most_steps: int) -> bool:
        """Whether a walk gets from the state to the goal. If not, the closure of its end is remembered as a trap."""
        end = self._steering.steer(state, goal, most_steps)
        if np.array_equal(end, goal):
            return True
        self._traps.append(self._trap_finder.closure(end[None]))
        return False


def _trip_lengths(events: int) -> list[int]:
    """The steps of each trip from a start. Half of the short trips have 8 steps, a quarter 16, and so on."""
    short_trips = min(max(events // _EVENTS_PER_SHORT_TRIP, _FEWEST_SHORT_TRIPS), _MOST_SHORT_TRIPS)
    lengths = []
    for number in range(1, short_trips):
        lowest_set_bit = number & -number  # 1, 2, 1, 4, 1, 2, 1, 8, ...
        lengths.append(_SHORTEST_TRIP * lowest_set_bit)
    long_trip = min(events // _EVENTS_PER_LONG_TRIP_STEP, _LONGEST_TRIP)
    return lengths + [long_trip] * _LONG_TRIPS
