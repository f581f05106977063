"""The table on which a response time is a passage time: the tagged customer's place, and what has a say in it.

Those behind the customer are counted only as far as they matter. If the place's cone of influence is free of the queue
once `enough` customers are behind, then it stays so, for their number never falls. From then on only that cone moves,
and the queue's variable stands for the place plus `enough`. Mostly `enough` is 0, and the queue's variable is dropped.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.response.arrivals import TaggedStart
from evmarkov.analyses.response.checks import role_faults
from evmarkov.analyses.response.queues import Queue
from evmarkov.analyses.response.waiting import Ranges, Waiting, cone_of_influence, projected
from evmarkov.analyses.shared.unbounded.levels import first_level
from evmarkov.compiler import variants
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.table import Fault, Move, State, Table, Values
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import FALSE, TRUE, Expression, Variable, all_of, make, variables_in

# In an unbounded queue, those behind are counted up to this many or to the last place, whichever is more. It is a
# choice that affects the time only: for a higher threshold, a cut of the whole queue is likely to have fewer states.
_MOST_COUNTED = 256


class Tagged(NamedTuple):
    """A table that starts just after the customer's arrival, and stops when `place` is 0."""

    table: Table
    place: Variable


class _Part(NamedTuple):
    """The variables that matter in some of the states, and their moves and faults there."""

    variables: set[Variable]
    moves: list[Move]
    faults: list[Fault]


def tagged_table(table: Table, queue: Queue, start: TaggedStart) -> Tagged:
    """The smallest table that is proven to give the response time. `queue` is in the chain of `table`, or in a cut."""
    if queue.is_cut:
        wrong_roles = role_faults(table, queue)
        if wrong_roles:  # the proofs rest on the roles
            return full_table(attrs.evolve(table, faults=(*table.faults, *wrong_roles)), queue, start)
    else:  # every state has been searched for them
        table = attrs.evolve(table, faults=())

    _, place = _counting(table, queue, start)
    waiting = Waiting(table, table.variable(queue.name), queue.departure, queue.empty_level(), place)
    columns = dict(zip((*table.variables, place), start.states.T))
    at_start = {variable: (int(column.min()), int(column.max())) for variable, column in columns.items()}
    ranges = waiting.lasting_ranges(at_start)

    enough = _enough_behind(waiting, ranges)
    if enough is None or enough == 0:
        whole = _part(waiting, ranges, TRUE, [place])
        return Tagged(_table_of(table, [whole], columns, start.probabilities), place)

    columns[waiting.queue] = np.minimum(columns[waiting.queue], columns[place] + waiting.empty + enough)
    capped = _table_of(table, _capped_parts(waiting, ranges, enough), columns, start.probabilities)
    if waiting.queue.high == math.inf:  # no move passes this bound, so it has no edge
        bounded = variants.truncated(capped, {waiting.queue: place.high + waiting.empty + enough})
        capped = attrs.evolve(bounded, edge=FALSE)
    return Tagged(capped, place)


def full_table(table: Table, queue: Queue, start: TaggedStart) -> Tagged:
    """All of the model, with the place as a further variable."""
    counting, place = _counting(table, queue, start)
    return Tagged(attrs.evolve(counting, start=_merged(start.states, start.probabilities), ties=()), place)


def _counting(table: Table, queue: Queue, start: TaggedStart) -> tuple[Table, Variable]:
    last_place = int(start.states[:, -1].max())
    return variants.counting(table, queue.departure, last_place, by=table.variable(queue.name))


def _enough_behind(waiting: Waiting, ranges: Ranges) -> int | None:
    """The least number behind the customer from which on more make no difference to it, if the formulas show one."""
    most = waiting.queue.high - waiting.empty - 1
    if most == math.inf:
        most = max(_MOST_COUNTED, waiting.place.high)

    @functools.cache
    def is_enough(behind: int) -> bool:
        moves = waiting.moves(waiting.with_behind(ranges, min(behind, most)))
        return waiting.queue not in cone_of_influence(moves, [waiting.place])

    if is_enough(0):
        return 0
    enough = first_level(is_enough, 0, most)
    if enough is None or enough >= most:
        return None
    return enough


def _capped_parts(waiting: Waiting, ranges: Ranges, enough: int) -> list[_Part]:
    """The states with fewer than `enough` customers behind, and those with that many, who stand for any more."""
    queue = waiting.queue
    place = waiting.place
    longest = place + (waiting.empty + enough)

    many = _part(waiting, waiting.with_behind(ranges, enough), queue == longest, [place])
    for index, move in enumerate(many.moves):
        if place in move.update:
            new_length = simplify(move.update[place] + (waiting.empty + enough))
            many.moves[index] = attrs.evolve(move, update={**move.update, queue: new_length})

    few = _part(waiting, ranges, queue < longest, [queue, *many.variables])
    for index, move in enumerate(few.moves):
        if queue in move.update and place not in move.update:
            new_length = make("min", move.update[queue], longest)
            few.moves[index] = attrs.evolve(move, update={**move.update, queue: new_length})
    return [few, many]


def _part(waiting: Waiting, ranges: Ranges, condition: Expression, needed: Sequence[Variable]) -> _Part:
    """The cone of influence of the `needed` variables, in the states that meet a condition and lie in the ranges."""
    moves = waiting.moves(ranges)
    cone = cone_of_influence(moves, needed)
    # Outside the ranges a simplified update may be no valid value, and the search may try states that it never reaches.
    limits = [(low <= variable) & (variable <= high) for variable, (low, high) in ranges.items() if variable in cone]
    if waiting.queue in cone:
        limits.append(waiting.place + waiting.empty <= waiting.queue)
    inside = simplify(all_of([condition, *limits]))
    moves = [attrs.evolve(move, guard=move.guard & inside) for move in projected(moves, cone)]

    # A fault that reads other variables has been looked for in the model's own chain.
    faults = []
    stand_ins = {variable: low for variable, (low, _) in ranges.items()}
    for fault in waiting.table.faults:
        at_fault = simplify(bind(fault.condition, waiting.table.values), ranges)
        if at_fault is not FALSE and cone.issuperset(variables_in(at_fault)):
            faults.append(Fault(at_fault & inside, functools.partial(_completed_message, fault, stand_ins)))
    return _Part(cone, moves, faults)


def _completed_message(fault: Fault, stand_ins: Values, values: Values, state: str) -> str:
    """The message of a fault, with some possible value for each variable that was dropped."""
    return fault.message({**stand_ins, **values}, state)


def _table_of(table: Table, parts: Sequence[_Part], columns: Mapping[Variable, Array], probabilities: Array) -> Table:
    """The table of these parts. `columns` has the values of all variables in the states of the start."""
    variables = tuple(variable for variable in columns if any(variable in part.variables for part in parts))
    states = np.column_stack([columns[variable] for variable in variables])
    return Table(
        name=table.name,
        variables=variables,
        start=_merged(states, probabilities),
        moves=tuple(move for part in parts for move in part.moves),
        values=table.values,
        measures={},
        faults=tuple(fault for part in parts for fault in part.faults),
        events=table.events,
    )


def _merged(states: Array, probabilities: Array) -> dict[State, float]:
    """The total probability of each distinct row of `states`."""
    order = np.lexsort(states.T[::-1])
    states = states[order]
    is_first = np.append(True, (states[1:] != states[:-1]).any(axis=1))
    totals = np.add.reduceat(probabilities[order], np.flatnonzero(is_first))
    return dict(zip(map(tuple, states[is_first].tolist()), totals.tolist()))
