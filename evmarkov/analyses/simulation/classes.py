"""What can be found out about a chain's closed classes, at a cost that is small beside simulating it.

In order of strength: the box proof, a list of the states, and round trips from the start.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from evmarkov.analyses.simulation.intervals import Measures
from evmarkov.analyses.simulation.listing import Listing, listing
from evmarkov.analyses.simulation.slicing import sliced
from evmarkov.analyses.simulation.steering import Steering
from evmarkov.analyses.simulation.stepping import at_fault
from evmarkov.analyses.simulation.traps import Region, Traps, meet
from evmarkov.analyses.simulation.walker import starts_of
from evmarkov.compiler.algebra import bind, range_within
from evmarkov.compiler.chain import live_shifts
from evmarkov.compiler.states.connectivity import is_irreducible
from evmarkov.compiler.states.layout import volume
from evmarkov.compiler.states.shifts import as_shifts
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression

_MOST_SHIFTS = 256  # the box proof takes seconds beyond this
_TRIPS = 256  # short ones; by the rule of three, they find a way out that about one in a hundred takes
_EVENTS_PER_TRIP = 400  # a short run makes fewer, down to an eighth
_LONG_TRIPS = 16
_LONGEST_TRIP = 1 << 16
_LONGEST_RETURN = 1 << 20  # steps: about a second
_RETURN_TRIPS = (16, 64, 64, 256)  # steps of the trips from a state of a lasting path
_ESCAPES = (
    (256,) * 16 + (4096,) * 16 + (1 << 16,) * 4 + (1 << 20,)
)  # steps of the walks towards traps, cheap ones first
_EXAMINED = 16  # states whose closure is computed, at a few milliseconds each


class Classes:
    """Nothing is known in general. `part` is the part of the model that the measures depend on."""

    single = False
    """Whether there is one closed class, with more than one state, so that a few long streams can be simulated."""
    proven = True
    entrance: Array | None = None
    """A state of the one class, if the start is not in it."""
    size = math.inf
    """The number of states of `part`, where it is known."""

    def __init__(self, table: Table, part: Table) -> None:
        self.table, self.part = table, part

    @property
    def simulated(self) -> Table:
        return self.table if self.single and self.entrance is None else self.part

    def holds(self, states: Array) -> bool:
        """Whether these states of the streams agree with there being one class."""
        return True

    def seem_recurrent(self, states: Array) -> bool:
        """False if there is doubt, short of a proof, that these states lie in closed classes."""
        return True

    def transient_share(self, states: Array) -> float:
        """The share of these states that are shown to lie in no closed class."""
        return 0.0

    def ranges(self, measures: Measures, table: Table, states: Array) -> Array:
        """Bounds on each function in the long run, as two rows. Unbounded variables go to twice as far as `states`."""
        tops = zip(table.variables, states.max(axis=0).tolist())
        region = {v: (v.low, 2 * top - v.low + 1) for v, top in tops if v.high == math.inf}
        found = [range_within(bind(f, measures.values), region) for f in measures.functions]
        return np.array(found, float).reshape(-1, 2).T

    def outcomes(self, measures: Measures, states: Array, seen: Array) -> Array:
        """Bounds on each function's mean in any class, given `states` of lasting paths and the bounds `seen` there."""
        return self.ranges(measures, self.part, np.vstack([starts_of(self.part)[0], states]))


class Irreducible(Classes):
    single = True

    def __init__(self, table: Table, part: Table) -> None:
        super().__init__(table, part)
        self.size = volume(part.variables)


class ListedClasses(Classes):
    def __init__(self, table: Table, part: Table, listed: Listing) -> None:
        super().__init__(table, part)
        self._listed = listed
        self.size = len(listed.states)
        closed = np.flatnonzero(listed.labels >= 0)
        if listed.labels.max() > 0:
            return
        self.single = len(closed) > 1
        nearest = listed.states[closed[listed.distances[closed].argmin()]]
        faulty = evaluate(at_fault(part), dict(zip(part.variables, listed.states.T))).any()
        if self.single and len(closed) < len(listed.states):
            self.entrance = nearest
        elif not self.single and not faulty:  # every path ends there, however long it takes
            self.part = attrs.evolve(part, start={tuple(nearest.tolist()): 1.0})

    def transient_share(self, states: Array) -> float:
        return float(np.mean(self._listed.labels_of(states) < 0))

    def ranges(self, measures: Measures, table: Table, states: Array) -> Array:
        return self._hull(measures, self._listed.labels >= 0)

    def outcomes(self, measures: Measures, states: Array, seen: Array) -> Array:
        labels = self._listed.labels
        unvisited = self._hull(measures, (labels >= 0) & ~np.isin(labels, self._listed.labels_of(states)))
        return np.array([np.minimum(unvisited[0], seen[0]), np.maximum(unvisited[1], seen[1])])

    def _hull(self, measures: Measures, chosen: Array) -> Array:
        values = measures.at(self.part, self._listed.states)[:, chosen]
        return np.array([np.fmin.reduce(values, 1, initial=math.inf), np.fmax.reduce(values, 1, initial=-math.inf)])


class ExploredClasses(Classes):
    """One class is assumed if the moves show no trap, and every trip from a start can be steered back to the first."""

    proven = False

    def __init__(self, table: Table, part: Table, events: int) -> None:
        super().__init__(table, part)
        self._starts, self._shares = starts_of(part)
        self._regions = Traps(part)
        self._events = events
        self._parts: dict[tuple[str, ...], bool] = {}  # whether the part with these variables has one class
        self._traps: list[Region] = self._regions.of_single_variables()
        self.single = not self._ways_out(self._starts) and self._trips_return()

    @functools.cached_property
    def _steering(self) -> Steering:
        return Steering(self.part)

    def holds(self, states: Array) -> bool:
        own = set(self.part.variables)
        states = states[:, [v in own for v in self.table.variables]]
        self._events *= 2  # the streams may have gone as far as all their events take them, and the next round doubles
        return all(self._returns(state, self._starts[0], self._events) for state in states)

    def seem_recurrent(self, states: Array) -> bool:
        sample = states[:: max(len(states) // _EXAMINED, 1)]
        trips = ((state, self._steering.roam(state, steps)) for steps in _RETURN_TRIPS for state in sample)
        return all(self._returns(end, state, _LONGEST_TRIP) for state, end in trips)

    def outcomes(self, measures: Measures, states: Array, seen: Array) -> Array:
        """A function of an independent part that has one class has the same mean in every class of the whole."""
        bounds = super().outcomes(measures, states, seen)
        for k, f in enumerate(measures.functions):
            own = sliced(attrs.evolve(self.part, faults=()), [f])
            names = tuple(v.name for v in own.variables)
            if len(names) < len(self.part.variables) and names not in self._parts and len(self._parts) < _EXAMINED:
                self._parts[names] = closed_classes(own, [f], self._events).single
            if self._parts.get(names):
                bounds[:, k] = seen[:, k]
        return bounds

    def transient_share(self, states: Array) -> float:
        """A state whose closure shows no way out clears all in that closure. If one escapes, all the others count."""
        open_states = states
        verdicts: list[bool] = []
        for _ in range(_EXAMINED):
            if not len(open_states):
                break
            state, open_states = open_states[0], open_states[1:]
            reach = self._regions.closure(state[None])
            traps = self._ways_out(state[None], reach)
            if traps:
                verdicts.append(self._escapes(state, traps, reach))
                if len(verdicts) > 1:  # long walks are dear, so two such states speak for the rest
                    break
            else:
                alike = self._regions.holds(reach, open_states)
                open_states = open_states[~alike]
        return (len(verdicts) + len(open_states)) / len(states) if any(verdicts) else 0.0

    def _ways_out(self, states: Array, reach: Region | None = None) -> list[Region]:
        """The traps that may be entered from these states, and that do not hold them all."""
        traps = [trap for trap in self._traps if not self._regions.holds(trap, states).all()]
        if traps and reach is None:
            reach = self._regions.closure(states)
        return [trap for trap in traps if reach and meet(trap, reach)]

    def _escapes(self, state: Array, traps: list[Region], reach: Region) -> bool:
        """Whether a walk gets from the state into one of the traps. Each heads for a random corner of one."""
        for steps, trap in zip(_ESCAPES, itertools.cycle(traps)):
            within = np.array([trap.get(v, reach[v]) for v in self.part.variables], float).T
            end = self._steering.roam(state, min(steps, self._events), within)
            if any(self._regions.holds(other, end[None])[0] for other in traps):
                return True
        return False

    def _trips_return(self) -> bool:
        """Half of the short trips have 8 steps, a quarter 16, and so on."""
        count = min(max(self._events // _EVENTS_PER_TRIP, _TRIPS // 8), _TRIPS)
        lengths = [8 * (k & -k) for k in range(1, count)]
        lengths += [min(self._events // (8 * _TRIPS), _LONGEST_TRIP)] * _LONG_TRIPS
        origins = self._starts
        if len(origins) > _TRIPS:
            origins = np.random.default_rng(0).choice(origins, _TRIPS, p=self._shares)
        if not all(self._returns(origin, self._starts[0], _LONGEST_TRIP) for origin in origins):
            return False
        ends = (self._steering.roam(origins[k % len(origins)], steps) for k, steps in enumerate(lengths))
        return all(self._returns(end, self._starts[0], _LONGEST_RETURN) for end in ends)

    def _returns(self, state: Array, goal: Array, most: int) -> bool:
        """Where a walk fails to, the region that holds it is remembered as a trap."""
        end = self._steering.home(state, goal, most)
        if np.array_equal(end, goal):
            return True
        self._traps.append(self._regions.closure(end[None]))
        return False


def closed_classes(table: Table, functions: Sequence[Expression], events: int) -> Classes:
    """What is known of the classes that matter to these functions, for a run of so many events."""
    part = sliced(table, functions)
    if not part.variables:
        return Classes(table, part)
    if _is_irreducible_box(part):
        return Irreducible(table, part)
    listed = listing(part)
    return ExploredClasses(table, part, events) if listed is None else ListedClasses(table, part, listed)


def _is_irreducible_box(table: Table) -> bool:
    if table.unbounded or len(table.moves) > _MOST_SHIFTS or not (shifts := as_shifts(table)):
        return False
    live = live_shifts(shifts, [bind(move.rate, table.values) for move in table.moves])
    return is_irreducible(table.variables, live)
