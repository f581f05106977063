"""Variants of a table: stopped at a condition, counting an event, or cut off at a level."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import attrs

from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.table import Fault, Table, Values
from evmarkov.language.evaluation import undefined
from evmarkov.language.expressions import (
    FALSE,
    ONE,
    Declaration,
    Expression,
    Variable,
    any_of,
    make,
    node,
    substitute,
)


def stopped(table: Table, condition: Expression) -> Table:
    """Nothing happens once the condition holds, and so nothing can be at fault there."""
    going = ~bind(condition, table.values)
    moves = (attrs.evolve(move, guard=simplify(move.guard & going)) for move in table.moves)
    unstopped = going | undefined(condition)
    return attrs.evolve(
        table,
        moves=tuple(move for move in moves if move.guard is not FALSE),
        faults=tuple(attrs.evolve(fault, condition=fault.condition & unstopped) for fault in table.faults),
        measures={},
    )


def counting(table: Table, event: str, number: int, *, by: Variable | None = None) -> tuple[Table, Variable]:
    """With a new last variable that falls from `number` as the event fires, and stops everything at 0.

    It falls by 1, or by as much as the variable `by` does.
    """
    table.frequency(event)
    left = node("var", value=Declaration(table.unused_name(f"{event}.left"), 0, number, number))
    moves = []
    for move in table.moves:
        step = ONE if by is None else by - move.update.get(by, by)
        fallen = simplify(make("max", left - step, 0 * ONE), {left: (1, number)})
        moves.append(attrs.evolve(move, update={**move.update, left: fallen}) if event in move.counted else move)
    start = {(*state, number): probability for state, probability in table.start.items()}
    longer = attrs.evolve(table, variables=(*table.variables, left), start=start, moves=tuple(moves), start_formulas={})
    return stopped(longer, left == 0), left


def truncated(table: Table, caps: Mapping[Variable, int], *, absorbing: bool = False) -> Table:
    """With upper bounds on unbounded variables. The `edge` is the states from which a move past one is blocked.

    With `absorbing` nothing at all happens there, so that the probability of the edge is that of ever touching it.
    """
    bounded = {v: node("var", value=v.value._replace(high=cap, initial=min(v.initial, cap))) for v, cap in caps.items()}

    def within(e: Expression) -> Expression:
        return substitute(e, bounded)

    def moved(faults: tuple[Fault, ...]) -> tuple[Fault, ...]:
        return tuple(Fault(within(f.condition), functools.partial(_words, f, bounded)) for f in faults)

    past = [any_of(within(m.update[v]) > cap for v, cap in caps.items() if v in m.update) for m in table.moves]
    edge = simplify(any_of(within(move.guard) & over for move, over in zip(table.moves, past)))
    moves = tuple(
        attrs.evolve(
            move,
            guard=simplify(within(move.guard) & ~(edge if absorbing else over)),
            update={bounded.get(v, v): within(value) for v, value in move.update.items()},
            rate=within(move.rate),
        )
        for move, over in zip(table.moves, past)
    )
    return attrs.evolve(
        table,
        variables=tuple(bounded.get(v, v) for v in table.variables),
        moves=moves,
        measures={name: within(measure) for name, measure in table.measures.items()},
        faults=moved(table.faults),
        dormant=moved(table.dormant),
        ties=moved(table.ties),
        edge=edge,
        frequencies={event: within(table.frequency(event)) for event in table.events},
    )


def _words(fault: Fault, bounded: Mapping[Variable, Variable], values: Values, state: str) -> str:
    return fault.words({**values, **{v: values[twin] for v, twin in bounded.items()}}, state)
