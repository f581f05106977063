"""Look in a compiled chain for signs that several customers of a queue are in service at once.

One server works as fast for its first customer alone as it ever does: it may break down, rest, wait for a part or for a
batch, or pass through phases, but further customers do not speed it up. Several servers are faster with more customers.
So the speed of the next departure is compared between states, whatever variables, guards or functions produce it.
Nor does one server let a newcomer come and go while the customer before it stays where it was.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.graphs import on_cycles, reachable
from evmarkov.compiler.operators import SparseOperator
from evmarkov.compiler.table import State, Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Variable, variables_in

_ROUNDING = 1e-12  # rates that are summed in another order differ by less


class Overtaking(NamedTuple):
    """The next departure has another speed in the state `crowded` than in `alone`, which has fewer customers.

    Or, with no `crowded`: a newcomer can pass the customer who is `alone` in that state.
    """

    alone: State
    crowded: State | None = None


class _Transitions(NamedTuple):
    sources: Array
    targets: Array
    events: Array
    rates: Array

    def only(self, chosen: Array) -> _Transitions:
        return _Transitions(*(column[chosen] for column in self))

    def graph(self, size: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.rates, (self.sources, self.targets)), shape=(size, size))


def find_overtaking(chain: CompiledChain, queue: Variable, arrival: str) -> Overtaking | None:
    """States that show several customers in service at once, if there are any."""
    space = chain.space
    levels = space.evaluate(queue).astype(np.int64)
    edges = space.edges
    all_rates = SparseOperator.of_moves(space, chain.rates_at({})).entries()
    events = np.array([chain.table.events.index(move.event) for move in chain.table.moves])[edges.moves]
    transitions = _Transitions(edges.sources(), edges.targets, events, all_rates)
    transitions = transitions.only(all_rates > 0)
    pair = _other_speed(chain, queue, transitions, levels)
    if pair is not None:
        return Overtaking(*map(space.state, pair))
    passed = _passed(chain, arrival, transitions, levels)
    return None if passed is None else Overtaking(space.state(passed))


def _other_speed(
    chain: CompiledChain, queue: Variable, transitions: _Transitions, levels: Array
) -> tuple[int, int] | None:
    table = chain.table
    change = levels[transitions.targets] - levels[transitions.sources]
    rates = np.bincount(transitions.sources[change < 0], transitions.rates[change < 0], chain.size)
    serving = np.flatnonzero(rates > 0)
    surroundings = _surroundings(table, queue)
    for alike in ([v for v in table.variables if v is not queue], surroundings):
        groups = _groups(chain, alike, serving)
        # A rate that falls with the queue counts too: it may be that of servers that slow each other down.
        if pair := _faster(serving, rates, levels, groups) or _faster(serving, -rates, levels, groups):
            return pair
    for rows, speeds, routes in _speeds(transitions.only(change == 0), rates):
        if pair := _faster(rows, speeds, levels, _groups(chain, surroundings, rows, routes)):
            return pair
    return None


def _speeds(inner: _Transitions, rates: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For k = 1, 2, ..., the states that are k steps short of a departure if nobody arrives, their speeds and routes.

    A speed is the sum, over the shortest routes, of the products of their rates: the first term of the chance of a
    departure within a short time. It shows servers that work side by side at a stage before the last. A route is a hash
    of the events on the way, so that a set-up is not compared with a repair.
    """
    size = len(rates)
    into = scipy.sparse.csr_array(
        (np.ones(len(inner.rates), bool), (inner.targets, np.arange(len(inner.rates)))), shape=(size, len(inner.rates))
    )
    reached, speeds, routes = rates > 0, rates.copy(), np.zeros(size, np.uint64)
    rows = np.flatnonzero(reached)
    while True:
        steps = inner.only(into[rows].indices)
        steps = steps.only(~reached[steps.sources])
        rows = np.unique(steps.sources)
        if not len(rows):
            return
        np.add.at(speeds, steps.sources, steps.rates * speeds[steps.targets])
        _add_distinct(routes, steps.sources, _scrambled(routes[steps.targets] + _scrambled(steps.events + 1)))
        speeds[rows] /= speeds[rows].max()  # only those of one step are compared, and a long product would overflow
        reached[rows] = True
        yield rows, speeds, routes[rows]


def _add_distinct(hashes: Array, rows: Array, items: Array) -> None:
    """Add each row's distinct items to its hash, which then stands for their set."""
    order = np.lexsort([items, rows])
    rows, items = rows[order], items[order]
    fresh = np.ones(len(rows), bool)
    fresh[1:] = (rows[1:] != rows[:-1]) | (items[1:] != items[:-1])
    np.add.at(hashes, rows[fresh], items[fresh])


def _scrambled(numbers: Array) -> Array:
    """The last step of SplitMix64."""
    mixed = numbers.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed


def _passed(chain: CompiledChain, arrival: str, transitions: _Transitions, levels: Array) -> int | None:
    """A state with one customer, who is under way, to which an arrival and a departure lead back without moving it.

    None of the events that are open in that state may be used, since any of them might be that customer's.
    """
    sources, targets = levels[transitions.sources], levels[transitions.targets]
    if not (targets < sources).any():
        return None
    one = sources[targets < sources].min()
    near = transitions.only((one <= sources) & (sources <= one + 1) & (targets <= one + 1))
    sources, targets = levels[near.sources], levels[near.targets]
    arriving = near.events == chain.table.events.index(arrival)
    own = near.only((sources == one) & (targets <= one) & ~arriving)
    under_way = reachable(own.graph(chain.size).T.tocsr(), np.flatnonzero(levels < one))
    open_events = np.zeros(chain.size, np.uint64)
    _add_distinct(open_events, own.sources, _scrambled(own.events + 1))
    candidates = np.flatnonzero(under_way & (levels == one))
    leaving = set(near.events[(sources > one) & (targets == one)].tolist())
    for first in candidates[np.unique(open_events[candidates], return_index=True)[1]]:
        barred = own.events[own.sources == first]
        if leaving <= set(barred.tolist()):
            continue
        alike = under_way & (levels == one) & (open_events == open_events[first])
        joining = alike[near.sources] & (targets > one)
        going_on = (sources > one) & ~np.isin(near.events, barred) & ((targets > one) | alike[near.targets])
        for state in np.flatnonzero(on_cycles(near.only(joining | going_on).graph(chain.size)) & alike):
            return int(state)
    return None


def _faster(rows: Array, speeds: Array, levels: Array, groups: Array) -> tuple[int, int] | None:
    """In some group of these rows, the fastest of those with the shortest queue, and one that is faster still."""
    order = np.lexsort([-speeds[rows], levels[rows], groups])
    rows, groups = rows[order], groups[order]
    alone = rows[np.searchsorted(groups, groups)]
    faster = np.flatnonzero(speeds[rows] - speeds[alone] > _ROUNDING * abs(speeds[alone]))
    return (int(alone[faster[0]]), int(rows[faster[0]])) if len(faster) else None


def _groups(chain: CompiledChain, variables: Sequence[Variable], rows: Array, *more: Array) -> Array:
    """A number for each row, the same for those that agree in these variables and in `more` columns."""
    groups = np.zeros(len(rows), np.int64)
    for column in (*chain.space.columns(variables, rows).values(), *more):
        values, digits = np.unique(column, return_inverse=True)
        if (int(groups.max(initial=0)) + 1) * len(values) >= 2**62:
            groups = np.unique(groups, return_inverse=True)[1]
        groups = groups * len(values) + digits
    return groups


def _surroundings(table: Table, queue: Variable) -> list[Variable]:
    """The variables on which the queue has no influence. They set the scene, and cannot count its busy servers."""
    influenced = {queue}
    while True:
        fresh = {
            v
            for move in table.moves
            for v, new in move.update.items()
            if v not in influenced and (queue in move.update or influenced & set(variables_in(move.flow, new)))
        }
        if not fresh:
            return [v for v in table.variables if v not in influenced]
        influenced |= fresh
