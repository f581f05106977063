"""Discrete time: compose the events of one slot, each acting on what the earlier ones left, into single moves."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import attrs

from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Fault, Move, Values
from evmarkov.errors import LimitError
from evmarkov.language.evaluation import evaluate_all
from evmarkov.language.expressions import ONE, TRUE, Expression, Variable, substitute

MAX_COMBINATIONS = 20_000

Stage = tuple[Sequence[Move], Sequence[Fault]]  # all that one event can do in a slot, with probabilities that sum to 1


def compose(stages: Sequence[Stage]) -> tuple[list[Move], list[Fault]]:
    paths, found = [Move("", TRUE, {}, ONE)], []
    for moves, faults in stages:
        for path, fault in ((path, fault) for fault in faults for path in paths):
            condition = path.guard & substitute(fault.condition, path.update)
            if not never(condition):
                words = functools.partial(_words, fault, path.update)
                found.append(attrs.evolve(fault, condition=condition, words=words))
        paths = [joined for path in paths for move in moves if (joined := _then(path, move)) is not None]
        if len(paths) > MAX_COMBINATIONS:
            raise LimitError(
                f"More than {MAX_COMBINATIONS:,} combinations of events can happen in one slot, which is the limit. "
                "Join events that exclude each other in one ev.choice."
            )
    return paths, found


def _then(path: Move, move: Move) -> Move | None:
    guard = simplify(path.guard & substitute(move.guard, path.update))
    if never(guard):
        return None
    update = {**path.update, **{v: simplify(substitute(value, path.update)) for v, value in move.update.items()}}
    return Move(
        "+".join(filter(None, [path.event, move.event])),
        guard,
        {v: value for v, value in update.items() if value is not v},
        path.rate * simplify(substitute(move.rate, path.update)),
        path.counted + move.counted,
    )


def _words(fault: Fault, update: Mapping[Variable, Expression], values: Values, state: str) -> str:
    now = {v: int(value) for v, value in zip(update, evaluate_all(update.values(), values))}
    later = ", ".join(f"{v.name}={value}" for v, value in now.items() if value != values[v])
    return fault.words(
        {**values, **now}, f"{state}, which earlier events of the slot take to {later}" if later else state
    )
