"""Moves as shifts by a constant vector, the form that box storage needs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from evmarkov.compiler.algebra import conjuncts, simplify, tighten
from evmarkov.compiler.table import Move, Table
from evmarkov.language.evaluation import evaluate, evaluate_all
from evmarkov.language.expressions import FALSE, Expression, Variable, all_of, substitute, variables_in

_MOST_CASES = 16
_LARGEST_GRID = 1 << 20


@attrs.frozen(eq=False)
class Shift:
    """From the states within `region` that meet `rest`, move number `move` adds `delta`."""

    move: int
    delta: Mapping[Variable, int]
    region: Mapping[Variable, tuple[float, float]]
    rest: Expression

    @property
    def condition(self) -> Expression:
        return all_of(within(v, *bounds) for v, bounds in self.region.items()) & self.rest

    def at_source(self, e: Expression) -> Expression:
        """`e` in the state that this shift comes from, as an expression in the state where it arrives."""
        return substitute(e, {v: v - d for v, d in self.delta.items()})

    def arrival_region(self) -> dict[Variable, tuple[float, float]]:
        return {v: (low + self.delta.get(v, 0), high + self.delta.get(v, 0)) for v, (low, high) in self.region.items()}

    @property
    def arrival(self) -> Expression:
        """The condition that this shift leads to the state."""
        return all_of(within(v, *bounds) for v, bounds in self.arrival_region().items()) & self.at_source(self.rest)


def within(variable: Variable, low: float, high: float) -> Expression:
    return all_of([variable >= low] * (low > variable.low) + [variable <= high] * (high < variable.high))


def as_shifts(table: Table) -> tuple[Shift, ...] | None:
    """All moves but self-loops as shifts, or None if some move changes the state in too many ways."""
    shifts: list[Shift] = []
    for number, move in enumerate(table.moves):
        cases = None if "call" in move.guard.uses | move.rate.uses else _cases(move)
        if cases is None:
            return None
        for delta, condition in cases:
            inside = {v: (v.low - min(d, 0), v.high - max(d, 0)) for v, d in delta.items()}
            if delta and all(low <= high for low, high in inside.values()):
                region, rest = tighten(_as_ranges(condition), inside)
                shifts += [Shift(number, delta, region, rest)] if rest is not FALSE else []
    return tuple(shifts)


def _cases(move: Move) -> list[tuple[dict[Variable, int], Expression]] | None:
    """Each change that a move can make, and where it makes it."""
    bounds, _ = tighten(move.guard, {})
    changes = {v: simplify(value - v, bounds) for v, value in move.update.items()}
    varying = [v for v, change in changes.items() if change.op != "const"]
    rows: Sequence[Sequence[float]] = [[]]
    if varying:
        used = {v: bounds.get(v, v.bounds) for v in variables_in(*(changes[v] for v in varying))}
        if any("call" in changes[v].uses for v in varying) or not _is_small(used):
            return None
        grid = np.meshgrid(*(np.arange(low, high + 1) for low, high in used.values()), indexing="ij")
        found = np.column_stack([c.ravel() for c in evaluate_all([changes[v] for v in varying], dict(zip(used, grid)))])
        rows = np.unique(
            found[(found == np.floor(found)).all(axis=1) & np.isfinite(found).all(axis=1)], axis=0
        ).tolist()
    if len(rows) > _MOST_CASES:
        return None
    cases = []
    for row in rows:
        delta = {v: change.value for v, change in changes.items()} | dict(zip(varying, row))
        condition = move.guard & all_of(changes[v] == d for v, d in zip(varying, row))
        cases.append(({v: int(d) for v, d in delta.items() if d}, condition))
    return cases


def _is_small(ranges: Mapping[Variable, tuple[float, float]]) -> bool:
    return len(ranges) > 0 and math.prod(high - low + 1 for low, high in ranges.values()) <= _LARGEST_GRID


def _as_ranges(condition: Expression) -> Expression:
    """Replace each part that reads one variable, and holds on one run of its values, by that run."""
    parts = []
    for part in conjuncts(condition):
        used = variables_in(part)
        if len(used) == 1 and part.depth > 2 and _is_small({used[0]: used[0].bounds}):
            values = np.arange(used[0].low, used[0].high + 1)
            kept = values[evaluate(part, {used[0]: values})]
            if kept.size == 0:
                return FALSE
            part = within(used[0], int(kept[0]), int(kept[-1])) if kept[-1] - kept[0] < kept.size else part
        parts.append(part)
    return all_of(parts)
