"""Discrete time: compose the events of one slot, each acting on what the earlier ones left, into single moves.

With P_k the transition matrix of the k-th event alone, that of the slot is the product P_1 P_2 ... P_n. It is
multiplied out in formulas. A *combination* is one move of each event so far, written as a single move from the state
at the start of the slot.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence

import attrs

from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.event_lowering import LoweredEvent
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Fault, Move, Values
from evmarkov.errors import LimitError
from evmarkov.language.evaluation import evaluate_all
from evmarkov.language.expressions import ONE, TRUE, Expression, Variable, substitute

# Each independent event doubles the combinations, so this admits 14 of them. The limit is a choice: it turns a
# lowering that would not end into a message.
MAX_COMBINATIONS = 20_000


def compose(events: Sequence[LoweredEvent]) -> tuple[list[Move], list[Fault]]:
    """The moves of a whole slot, and the events' faults as conditions on the state at its start."""
    combinations = [Move("", TRUE, {}, ONE)]
    faults: list[Fault] = []
    for event in events:
        for fault in event.faults:
            faults += _faults_after(combinations, fault)
        combinations = list(_extended(combinations, event.moves))
        if len(combinations) > MAX_COMBINATIONS:
            raise LimitError(
                f"More than {MAX_COMBINATIONS:,} combinations of events can happen in one slot, which is the limit. "
                "Join events that exclude each other in one ev.choice."
            )
    return combinations, faults


def _extended(combinations: Sequence[Move], moves: Sequence[Move]) -> Iterator[Move]:
    """Each combination followed by each move, unless that is proven impossible."""
    for earlier in combinations:
        for move in moves:
            guard = simplify(earlier.guard & substitute(move.guard, earlier.update))
            if not never(guard):
                yield _joined(earlier, move, guard)


def _joined(earlier: Move, later: Move, guard: Expression) -> Move:
    """The move that makes one move and then another."""
    update = dict(earlier.update)
    for variable, value in later.update.items():
        update[variable] = simplify(substitute(value, earlier.update))
    later_rate = simplify(substitute(later.rate, earlier.update))
    names = [name for name in (earlier.event, later.event) if name]  # doing nothing has no name
    return Move(
        event="+".join(names),
        guard=guard,
        update={variable: value for variable, value in update.items() if value is not variable},
        rate=earlier.rate * later_rate,
        counted=earlier.counted + later.counted,
    )


def _faults_after(combinations: Sequence[Move], fault: Fault) -> Iterator[Fault]:
    """The fault as it arises after each combination that may lead to it."""
    for earlier in combinations:
        condition = earlier.guard & substitute(fault.condition, earlier.update)
        if not never(condition):
            message = functools.partial(_message_after, fault, earlier.update)
            yield attrs.evolve(fault, condition=condition, message=message)


def _message_after(fault: Fault, update: Mapping[Variable, Expression], values: Values, state: str) -> str:
    """The message of a fault in the state that `update` leads to. It names the state at the start of the slot too."""
    new_values = evaluate_all(update.values(), values)
    updated = {variable: int(value) for variable, value in zip(update, new_values)}
    changes = [f"{variable.name}={value}" for variable, value in updated.items() if value != values[variable]]
    if changes:
        state = f"{state}, which earlier events of the slot take to {', '.join(changes)}"
    return fault.message({**values, **updated}, state)
