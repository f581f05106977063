"""The submodel that some functions depend on, which model checkers call their cone of influence.

It is a Markov chain of its own, and the functions have the same long run in it as in the whole model.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from evmarkov.compiler.algebra import bind
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Move, State, Table
from evmarkov.language.expressions import Expression, Variable, variables_in


def submodel_for(table: Table, functions: Sequence[Expression]) -> Table:
    """The table without the variables that influence neither the functions nor any fault that may occur.

    If no variable has any influence, all are kept.
    """
    faults = tuple(fault for fault in table.faults if not never(bind(fault.condition, table.values)))
    fault_conditions = [fault.condition for fault in faults]
    kept = _cone_of_influence(table, variables_in(*functions, *fault_conditions))
    if not kept or len(kept) == len(table.variables):
        return attrs.evolve(table, faults=faults)

    positions = [position for position, variable in enumerate(table.variables) if variable in kept]
    hidden_positions = [position for position in positions if position >= len(table.visible)]
    return attrs.evolve(
        table,
        variables=tuple(table.variables[position] for position in positions),
        clock_count=len(hidden_positions),
        start=_marginal_start(table, positions),
        start_formulas={},
        moves=_restricted_moves(table, kept),
        faults=faults,
    )


def _cone_of_influence(table: Table, variables: Sequence[Variable]) -> set[Variable]:
    """These variables, and all that decide when and how they change."""
    writers: dict[Variable, list[Move]] = {variable: [] for variable in table.variables}
    for move in table.moves:
        for variable in move.update:
            writers[variable].append(move)

    cone = set(variables)
    pending = list(cone)
    while pending:
        variable = pending.pop()
        formulas = []
        for move in writers[variable]:
            formulas += [move.guard, move.rate, move.update[variable]]
        added = set(variables_in(*formulas)) - cone
        cone |= added
        pending += added
    return cone


def _marginal_start(table: Table, positions: list[int]) -> dict[State, float]:
    """The start distribution of the variables at these positions."""
    start: dict[State, float] = {}
    for state, probability in table.start.items():
        projected = tuple(state[position] for position in positions)
        start[projected] = start.get(projected, 0.0) + probability
    return start


def _restricted_moves(table: Table, kept: set[Variable]) -> tuple[Move, ...]:
    """The moves that change a kept variable, without their updates of the others."""
    moves = []
    for move in table.moves:
        update = {variable: value for variable, value in move.update.items() if variable in kept}
        if update:
            moves.append(attrs.evolve(move, update=update))
    return tuple(moves)
