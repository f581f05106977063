"""Look in a compiled chain for signs that several customers of a queue are in service at once.

One server works as fast for its first customer alone as it ever does: it may break down, rest, wait for a part or for a
batch, or pass through phases, but further customers do not speed it up. Several servers are faster with more customers.
So the speed of the next departure is compared between states, whatever variables, guards or functions produce it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import Chain
from evmarkov.compiler.table import Move, State, Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ZERO, Expression, Variable, make, total, variables_in

_ROUNDING = 1e-12  # rates that are summed in another order differ by less
_MOST_STEPS = 16  # before a departure; a product of so few rates stays within the range of a float


class Overtaking(NamedTuple):
    """The next departure has another speed in the state `crowded` than in `alone`, which has fewer customers."""

    alone: State
    crowded: State


def find_overtaking(chain: Chain, queue: Variable) -> Overtaking | None:
    """Two states that show the queue's length at work on its service, if there are any."""
    table, space = chain._table, chain._space
    levels = space.evaluate(queue).astype(np.int64)
    rates = space.evaluate(total(_where(move, move.update[queue] < queue, table) for move in _changing(table, queue)))
    serving = np.flatnonzero(rates > 0)
    others = _groups(chain, [v for v in table.variables if v is not queue], serving)
    # With all else equal, any change counts: a rate that falls with the queue may be a shared processor's.
    pair = _faster(serving, rates, levels, others) or _faster(serving, -rates, levels, others)
    surroundings = _surroundings(table, queue)
    if pair is None and len(surroundings) + 1 < len(table.variables):
        found = (
            _faster(rows, speeds, levels, _groups(chain, surroundings, rows))
            for rows, speeds in _speeds(chain, queue, rates)
        )
        pair = next(filter(None, found), None)
    return None if pair is None else Overtaking(*map(space.state, pair))


def _changing(table: Table, queue: Variable) -> list[Move]:
    return [move for move in table.moves if queue in move.update]


def _where(move: Move, condition: Expression, table: Table) -> Expression:
    return make("where", condition, bind(move.flow, table.values), ZERO)


def _speeds(chain: Chain, queue: Variable, rates: Array) -> Iterator[tuple[Array, Array]]:
    """For k = 0, 1, ..., the states that are k steps short of a departure if nobody arrives, and their speeds.

    A speed is the sum, over the shortest routes, of the products of their rates: the first term of the chance of a
    departure within a short time. It shows servers that work side by side at a stage before the last.
    """
    table = chain._table
    yield np.flatnonzero(rates > 0), rates
    inner = chain._operator_of([make("where", m.update.get(queue, queue) == queue, m.rate, ZERO) for m in table.moves])
    reached, speeds = rates > 0, rates
    for _ in range(_MOST_STEPS):
        if reached.all():
            return
        # The diagonal of the generator meets only zeros in the states that are kept.
        speeds = np.where(reached, 0.0, inner.multiply(np.array(speeds, float), "right"))
        if not speeds.any():
            return
        reached = reached | (speeds > 0)
        yield np.flatnonzero(speeds), speeds


def _faster(rows: Array, speeds: Array, levels: Array, groups: Array) -> tuple[int, int] | None:
    """In some group of these rows, the fastest of those with the shortest queue, and one that is faster still."""
    order = np.lexsort([-speeds[rows], levels[rows], groups])
    rows, groups = rows[order], groups[order]
    alone = rows[np.searchsorted(groups, groups)]
    faster = np.flatnonzero(speeds[rows] - speeds[alone] > _ROUNDING * abs(speeds[alone]))
    return (int(alone[faster[0]]), int(rows[faster[0]])) if len(faster) else None


def _groups(chain: Chain, variables: Sequence[Variable], rows: Array) -> Array:
    """A number for each row, the same for those that agree in these variables."""
    groups = np.zeros(len(rows), np.int64)
    for column in chain._space.columns(variables, rows).values():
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
