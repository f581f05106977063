"""Look in a compiled chain for signs that several customers of a queue are in service at once.

One server works as fast for its first customer alone as it ever does: it may break down, rest, wait for a part or for a
batch, or pass through phases, but further customers do not speed it up. Several servers are faster with more customers.
So the speed of the next departure is compared between states, whatever variables, guards or functions produce it.
Nor does one server let a newcomer come and go while the customer before it stays where it was.

Throughout, `lengths` holds the value of the queue's variable in each state.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from evmarkov.analyses.response.queues import Queue
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.graphs import on_cycles, reachable
from evmarkov.compiler.sparse_operator import SparseOperator
from evmarkov.compiler.table import State, Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Variable, variables_in

# Speeds within this relative difference count as equal. Rates that are summed in another order differ by less.
_SAME_SPEED = 1e-12

# The numbers of groups stay below this, and so within 64-bit integers.
_MAX_GROUP_NUMBER = 2**62


class Overtaking(NamedTuple):
    """The next departure has another speed in the state `crowded` than in `alone`, which has fewer customers.

    Or, with no `crowded`: a newcomer can pass the customer who is `alone` in that state.
    """

    alone: State
    crowded: State | None = None


class _Pair(NamedTuple):
    """The numbers of two states whose speeds differ."""

    alone: int
    crowded: int


class _Transitions(NamedTuple):
    """Four arrays with an entry for each transition. States and events are given by their numbers."""

    sources: Array
    targets: Array
    events: Array
    rates: Array

    def only(self, chosen: Array) -> _Transitions:
        """Those that a mask or an array of places selects."""
        return _Transitions(*(column[chosen] for column in self))

    def graph(self, size: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.rates, (self.sources, self.targets)), shape=(size, size))


class _Stage(NamedTuple):
    """The states that are equally many steps short of a departure."""

    rows: Array
    speeds: Array  # by state number, for all states
    routes: Array  # one for each of the rows


def find_overtaking(queue: Queue) -> Overtaking | None:
    """States that show several customers in service at once, if there are any."""
    space = queue.chain.space
    lengths = space.evaluate(queue.variable).astype(np.int64)
    transitions = _transitions_of(queue.chain)
    pair = _find_other_speed(queue, transitions, lengths)
    if pair is not None:
        return Overtaking(space.state(pair.alone), space.state(pair.crowded))
    passed = _find_passed_customer(queue, transitions, lengths)
    if passed is not None:
        return Overtaking(space.state(passed))
    return None


def _transitions_of(chain: CompiledChain) -> _Transitions:
    """All transitions whose rates are not 0."""
    table = chain.table
    edges = chain.space.edges
    rates = SparseOperator.of_moves(chain.space, chain.rates_at({})).entries()
    event_of_move = np.array([table.events.index(move.event) for move in table.moves])
    transitions = _Transitions(edges.sources(), edges.targets, event_of_move[edges.moves], rates)
    return transitions.only(rates > 0)


# The first sign: the speed of service depends on the number of customers.


def _find_other_speed(queue: Queue, transitions: _Transitions, lengths: Array) -> _Pair | None:
    """Two states in the same environment, from which the next departure comes at different speeds."""
    chain = queue.chain
    changes = lengths[transitions.targets] - lengths[transitions.sources]
    departing = changes < 0
    departure_rates = np.bincount(transitions.sources[departing], transitions.rates[departing], chain.size)
    serving = np.flatnonzero(departure_rates > 0)

    other_variables = [variable for variable in chain.table.variables if variable is not queue.variable]
    environment = _environment(chain.table, queue.variable)
    for variables in (other_variables, environment):
        groups = _group_numbers(chain, variables, serving)
        pair = _find_faster(serving, departure_rates, lengths, groups)
        if pair is None:
            # A rate that falls with the queue counts too: it may be that of servers that slow each other down.
            pair = _find_faster(serving, -departure_rates, lengths, groups)
        if pair is not None:
            return pair

    for stage in _earlier_stages(transitions.only(changes == 0), departure_rates):
        groups = _group_numbers(chain, environment, stage.rows, stage.routes)
        pair = _find_faster(stage.rows, stage.speeds, lengths, groups)
        if pair is not None:
            return pair
    return None


def _environment(table: Table, queue_variable: Variable) -> list[Variable]:
    """The variables on which the queue has no influence, so that they cannot count its busy servers."""
    influenced = {queue_variable}
    known = 0
    while len(influenced) > known:
        known = len(influenced)
        for move in table.moves:
            for variable, new_value in move.update.items():
                if variable in influenced:
                    continue
                if queue_variable in move.update or not influenced.isdisjoint(variables_in(move.flow, new_value)):
                    influenced.add(variable)
    return [variable for variable in table.variables if variable not in influenced]


def _earlier_stages(internal: _Transitions, departure_rates: Array) -> Iterator[_Stage]:
    """For k = 1, 2, ..., the states that are k `internal` transitions short of a departure, which keep the length.

    A speed is the sum, over the shortest routes, of the products of their rates: the first term of the chance of a
    departure within a short time. It shows servers that work side by side at a stage before the last. A route is a hash
    of the events on the way, so that a set-up is not compared with a repair.
    """
    size = len(departure_rates)
    number = len(internal.rates)
    # The row of each state lists the transitions into it.
    incoming = scipy.sparse.csr_array(
        (np.ones(number, bool), (internal.targets, np.arange(number))), shape=(size, number)
    )
    reached = departure_rates > 0
    speeds = departure_rates.copy()
    routes = np.zeros(size, np.uint64)
    rows = np.flatnonzero(reached)
    while True:
        steps = internal.only(incoming[rows].indices)
        steps = steps.only(~reached[steps.sources])
        rows = np.unique(steps.sources)
        if len(rows) == 0:
            return
        reached[rows] = True
        np.add.at(speeds, steps.sources, steps.rates * speeds[steps.targets])
        speeds[rows] /= speeds[rows].max()  # only those of one stage are compared, and a long product would overflow
        step_routes = _hashed(routes[steps.targets] + _event_hashes(steps))
        _add_distinct(routes, steps.sources, step_routes)
        yield _Stage(rows, speeds, routes[rows])


def _group_numbers(chain: CompiledChain, variables: Sequence[Variable], rows: Array, *more_columns: Array) -> Array:
    """A number for each row, the same for those that agree in these variables and in any more columns."""
    columns = [*chain.space.columns(variables, rows).values(), *more_columns]
    groups = np.zeros(len(rows), np.int64)
    for column in columns:
        values, digits = np.unique(column, return_inverse=True)
        numbers_needed = (int(groups.max(initial=0)) + 1) * len(values)
        if numbers_needed >= _MAX_GROUP_NUMBER:
            _, groups = np.unique(groups, return_inverse=True)  # renumbers them without gaps
        groups = groups * len(values) + digits
    return groups


def _find_faster(rows: Array, speeds: Array, lengths: Array, groups: Array) -> _Pair | None:
    """In some group of these rows, the fastest of those with the shortest queue, and one that is faster still."""
    order = np.lexsort([-speeds[rows], lengths[rows], groups])
    rows = rows[order]
    groups = groups[order]
    alone = rows[np.searchsorted(groups, groups)]  # for each row, the first of its group
    faster = np.flatnonzero(speeds[rows] - speeds[alone] > _SAME_SPEED * abs(speeds[alone]))
    if len(faster) == 0:
        return None
    return _Pair(alone=int(alone[faster[0]]), crowded=int(rows[faster[0]]))


# The second sign: a newcomer passes the customer before it.


def _find_passed_customer(queue: Queue, transitions: _Transitions, lengths: Array) -> int | None:
    """A state with one customer, who is under way, to which an arrival and a departure lead back without moving it.

    None of the events that are open in that state may be used, since any of them might be that customer's.
    """
    size = queue.chain.size
    lengths_before = lengths[transitions.sources]
    lengths_after = lengths[transitions.targets]
    departing = lengths_after < lengths_before
    if not departing.any():
        return None
    one = lengths_before[departing].min()  # the length that stands for one customer
    two = one + 1

    # Only the transitions from one or two customers to at most two matter.
    near = transitions.only((one <= lengths_before) & (lengths_before <= two) & (lengths_after <= two))
    from_two = lengths[near.sources] == two
    lengths_after = lengths[near.targets]
    to_two = lengths_after == two
    departure_events = set(near.events[from_two & (lengths_after == one)].tolist())

    # A lone customer is under way if it can leave with no further arrival.
    arriving = near.events == queue.chain.table.events.index(queue.arrival)
    lone = near.only(~from_two & ~to_two & ~arriving)
    can_empty = reachable(lone.graph(size).T.tocsr(), np.flatnonzero(lengths < one))
    under_way = can_empty & (lengths == one)

    # The states with the same set of open events are searched together.
    open_events = np.zeros(size, np.uint64)
    _add_distinct(open_events, lone.sources, _event_hashes(lone))
    candidates = np.flatnonzero(under_way)
    _, first_of_each_set = np.unique(open_events[candidates], return_index=True)
    for representative in candidates[first_of_each_set]:
        barred_events = lone.events[lone.sources == representative]
        if departure_events <= set(barred_events.tolist()):
            continue
        alike = under_way & (open_events == open_events[representative])
        joining = alike[near.sources] & to_two
        going_on = from_two & ~np.isin(near.events, barred_events) & (to_two | alike[near.targets])
        newcomer_routes = near.only(joining | going_on).graph(size)
        passed = np.flatnonzero(on_cycles(newcomer_routes) & alike)
        if len(passed) > 0:
            return int(passed[0])
    return None


# Hashes that stand for sets of events and of routes


def _add_distinct(hashes: Array, rows: Array, items: Array) -> None:
    """Add each row's distinct items to its hash, which then stands for their set."""
    order = np.lexsort([items, rows])
    rows = rows[order]
    items = items[order]
    distinct = np.ones(len(rows), bool)
    distinct[1:] = (rows[1:] != rows[:-1]) | (items[1:] != items[:-1])
    np.add.at(hashes, rows[distinct], items[distinct])


def _event_hashes(transitions: _Transitions) -> Array:
    return _hashed(transitions.events + 1)  # the hash of 0 is 0, which would add nothing to a set's


def _hashed(numbers: Array) -> Array:
    """The mixing function of SplitMix64 (Steele, Lea and Flood, 2014), with its usual shifts and multipliers."""
    mixed = numbers.astype(np.uint64)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))
