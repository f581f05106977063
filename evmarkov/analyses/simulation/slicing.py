"""The part of a model that some functions depend on. It is a Markov chain of its own, with the same long run."""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from evmarkov.compiler.algebra import bind
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Move, State, Table
from evmarkov.language.expressions import Expression, Variable, variables_in


def sliced(table: Table, functions: Sequence[Expression]) -> Table:
    """Without the variables that influence neither the functions nor any fault that may occur."""
    faults = tuple(fault for fault in table.faults if not never(bind(fault.condition, table.values)))
    kept = _influences(table, variables_in(*functions, *(fault.condition for fault in faults)))
    if not kept or len(kept) == len(table.variables):
        return attrs.evolve(table, faults=faults)
    places = [k for k, v in enumerate(table.variables) if v in kept]
    start: dict[State, float] = {}
    for state, share in table.start.items():
        part = tuple(state[k] for k in places)
        start[part] = start.get(part, 0.0) + share
    moves = (attrs.evolve(m, update={v: new for v, new in m.update.items() if v in kept}) for m in table.moves)
    return attrs.evolve(
        table,
        variables=tuple(table.variables[k] for k in places),
        hidden=sum(k >= len(table.visible) for k in places),
        start=start,
        start_formulas={},
        moves=tuple(move for move in moves if move.update),
        faults=faults,
    )


def _influences(table: Table, read: Sequence[Variable]) -> set[Variable]:
    """These variables, and all that decide when and how they change."""
    writers: dict[Variable, list[Move]] = {v: [] for v in table.variables}
    for move in table.moves:
        for v in move.update:
            writers[v].append(move)
    found = set(read)
    pending = list(found)
    while pending:
        v = pending.pop()
        formulas = (e for move in writers[v] for e in (move.guard, move.rate, move.update[v]))
        fresh = set(variables_in(*formulas)) - found
        found |= fresh
        pending += fresh
    return found
