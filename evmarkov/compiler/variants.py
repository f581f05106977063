"""Variants of a table: stopped at a condition, counting an event, or cut off at a level.

Each is a table again, so the search, the kernels and the solvers serve it as they serve a model.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import attrs

from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.table import Fault, Move, Table, Values
from evmarkov.errors import unknown_name
from evmarkov.language.evaluation import undefined
from evmarkov.language.expressions import (
    FALSE,
    ONE,
    ZERO,
    Declaration,
    Expression,
    Variable,
    any_of,
    make,
    node,
    substitute,
)


def stopped(table: Table, condition: Expression) -> Table:
    """The table in which nothing happens once the condition holds, so nothing is at fault there. It has no measures."""
    running = ~bind(condition, table.values)
    moves = []
    for move in table.moves:
        guard = simplify(move.guard & running)
        if guard is not FALSE:
            moves.append(attrs.evolve(move, guard=guard))

    # Where the condition has no value, it may seem to hold. That must not hide the fault that says so.
    not_stopped = running | undefined(condition)
    faults = [attrs.evolve(fault, condition=fault.condition & not_stopped) for fault in table.faults]
    return attrs.evolve(table, moves=tuple(moves), faults=tuple(faults), measures={})


def counting(table: Table, event: str, number: int, *, by: Variable | None = None) -> tuple[Table, Variable]:
    """The table with a new last variable, and that variable. It falls from `number` as the event fires.

    It falls by 1, or by as much as the variable `by` does. At 0 everything stops.
    """
    if event not in table.events:
        raise unknown_name("event", event, table.events)
    name = table.unused_name(f"{event}.left")
    remaining = node("var", value=Declaration(name, 0, number, number))

    moves = []
    for move in table.moves:
        if event in move.counted:
            step = ONE if by is None else by - move.update.get(by, by)
            # No move happens at 0. Knowing that, a step of 1 simplifies to a plain shift.
            new_value = simplify(make("max", remaining - step, ZERO), {remaining: (1, number)})
            move = attrs.evolve(move, update={**move.update, remaining: new_value})
        moves.append(move)

    with_counter = attrs.evolve(
        table,
        variables=(*table.variables, remaining),
        start={(*state, number): probability for state, probability in table.start.items()},
        start_formulas={},
        moves=tuple(moves),
    )
    return stopped(with_counter, remaining == 0), remaining


def truncated(table: Table, caps: Mapping[Variable, int]) -> Table:
    """The table with these upper bounds. Its `edge` is the states from which a move past one is blocked.

    A variable's bounds are part of its identity, so each capped one is replaced by a namesake: see `Table.adopt`.
    """
    namesakes = {variable: _capped(variable, cap) for variable, cap in caps.items()}
    moves = [_move_in(move, namesakes) for move in table.moves]
    new_caps = {namesakes[variable]: cap for variable, cap in caps.items()}
    overshoots = [_overshoots(move, new_caps) for move in moves]
    edge = simplify(any_of(move.guard & overshoot for move, overshoot in zip(moves, overshoots)))

    kept_moves = [
        attrs.evolve(move, guard=simplify(move.guard & ~overshoot)) for move, overshoot in zip(moves, overshoots)
    ]

    return attrs.evolve(
        table,
        variables=tuple(namesakes.get(variable, variable) for variable in table.variables),
        moves=tuple(kept_moves),
        measures={name: substitute(measure, namesakes) for name, measure in table.measures.items()},
        faults=_faults_in(table.faults, namesakes),
        dormant=_faults_in(table.dormant, namesakes),
        ties=_faults_in(table.ties, namesakes),
        edge=edge,
        groups=tuple(tuple(namesakes.get(variable, variable) for variable in group) for group in table.groups),
        # A throughput counts the blocked moves too, as the model does.
        frequencies={event: substitute(table.frequency(event), namesakes) for event in table.events},
    )


def _capped(variable: Variable, cap: int) -> Variable:
    declaration = Declaration(variable.name, variable.low, cap, min(variable.initial, cap))
    return node("var", value=declaration)


def _overshoots(move: Move, caps: Mapping[Variable, int]) -> Expression:
    """The condition that a move's update takes some variable past its cap."""
    return any_of(move.update[variable] > cap for variable, cap in caps.items() if variable in move.update)


def _move_in(move: Move, namesakes: Mapping[Variable, Variable]) -> Move:
    """The move, written in the namesakes."""
    update = {}
    for variable, value in move.update.items():
        update[namesakes.get(variable, variable)] = substitute(value, namesakes)
    return attrs.evolve(
        move,
        guard=substitute(move.guard, namesakes),
        update=update,
        rate=substitute(move.rate, namesakes),
    )


def _faults_in(faults: Sequence[Fault], namesakes: Mapping[Variable, Variable]) -> tuple[Fault, ...]:
    """The faults, with their conditions written in the namesakes."""
    rewritten = []
    for fault in faults:
        message = functools.partial(_original_message, fault, namesakes)
        rewritten.append(Fault(substitute(fault.condition, namesakes), message))
    return tuple(rewritten)


def _original_message(fault: Fault, namesakes: Mapping[Variable, Variable], values: Values, state: str) -> str:
    """The message of a fault, whose formulas are in the original variables, from the values of their namesakes."""
    originals = {variable: values[namesake] for variable, namesake in namesakes.items()}
    return fault.message({**values, **originals}, state)
