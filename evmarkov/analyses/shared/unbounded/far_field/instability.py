"""Prove that a model has no stationary distribution, by a function f with bounded jumps that does not fall on average.

Let the drift of f be 0 or more wherever f exceeds some level, and let f fall at a rate of at most C (1 + |f|). Then a
stationary distribution has no flow across any higher level of f: apply its balance equations to max(f - level, 0),
flattened slowly far out. That cannot be if f can rise without end from every state. The bound on the rate is needed,
since a walk with the rate n ** 2 both ways has no drift and is stable.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from evmarkov.analyses.shared.unbounded.far_field.cells import Cell, Cells
from evmarkov.analyses.shared.unbounded.far_field.programmes import ROUNDING
from evmarkov.analyses.shared.unbounded.far_field.rising import Linear, Programme
from evmarkov.language.intervals import Interval

# The greatest positive weight is 1. No weight is below minus this. A choice.
_LARGEST_WEIGHT = 100

# A smaller jump of f, or a drift below this share of its rises and falls, may be the programme's noise.
_NOISE = 1e-9


def why_unstable(cells: Cells) -> str | None:
    """The reason, or None if none is found."""
    for function in _candidates(cells):
        far = [cell for cell in cells.reached if not function.is_capped(cell)]
        holds = all(_does_not_fall(function, cell) and _falls_slowly(function, cell) for cell in far)
        if far and holds and _can_always_rise(function):
            return _reason(function, far)
    return None


def _candidates(cells: Cells) -> Iterator[Linear]:
    """For each variable, the best function in which it has the greatest weight: alone, in a sum, or in a difference."""
    programme = Programme(cells)
    unbounded = np.flatnonzero(cells.dynamics.unbounded).tolist()
    for others in ((0, 0), (0, 1), (-_LARGEST_WEIGHT, 1)):
        for column in unbounded:
            ranges: dict[int, Interval] = dict.fromkeys(cells.level_columns.tolist(), others)
            ranges[column] = (1, 1)
            watched = [column] if others == (0, 0) else unbounded
            among = [math.inf in cell.top[watched] for cell in cells.reached]
            function = programme.steepest(ranges, among, per_move=False)
            if function is not None:
                yield function


def _does_not_fall(function: Linear, cell: Cell) -> bool:
    """Whether the drift is nowhere negative. A jump that is all but 0 is judged by the terms that cancel in it."""
    changes = function.changes(cell)
    sizes = np.maximum(np.abs(changes), np.abs(cell.jumps) @ np.abs(function.weights))
    return bool(np.all(cell.flows @ changes >= -ROUNDING * (np.abs(cell.flows) @ sizes)))


def _falls_slowly(function: Linear, cell: Cell) -> bool:
    """Whether the rate of the moves that lower f is at most C (1 + |f|)."""
    lowering = function.changes(cell) < -ROUNDING * (np.abs(cell.jumps) @ np.abs(function.weights))
    slopes = {k: cell.ray(k) @ function.weights for k in cell.cone.endless}
    for place, monomial in enumerate(cell.monomials):
        if not monomial or not cell.flows[:, place, lowering].any():
            continue
        if len(monomial) > 1 or slopes[monomial[0]] < _NOISE or min(slopes.values()) < 0:
            return False
    return True


def _can_always_rise(function: Linear) -> bool:
    """Whether from every state some moves lead to a higher value of f."""
    cells = function.cells
    changes = [function.changes(cell) for cell in cells.reached]
    rises = np.array([np.any(cell.sure & (change > _NOISE)) for cell, change in zip(cells.reached, changes)])
    while not rises.all():
        before = np.count_nonzero(rises)
        for number in np.flatnonzero(~rises):
            cell = cells.reached[number]
            # Repeated, a move leaves the cell if it lowers a variable or raises one that is bounded there.
            leaves = np.any((cell.jumps < 0) | ((cell.jumps > 0) & (cell.top < math.inf)), axis=1)
            targets = cells.successors[number].copy()
            targets[leaves, number] = False
            leads_on = targets.any(axis=1) & ~targets[:, ~rises].any(axis=1)
            rises[number] = np.any(cell.sure & (changes[number] >= 0) & leads_on)
        if np.count_nonzero(rises) == before:
            return False
    return True


def _reason(function: Linear, far: list[Cell]) -> str:
    def least_drift(cell: Cell) -> float:
        flows = cell.flows[:, 0]
        changes = function.changes(cell)
        drift = float(np.min(flows @ changes))
        return drift if abs(drift) > _NOISE * np.max(flows @ np.abs(changes)) else 0

    rate = min(map(least_drift, far))
    everywhere = all(
        _does_not_fall(function, cell) and least_drift(cell) >= rate * (1 - _NOISE) for cell in function.cells.reached
    )
    where = "in every state" if everywhere else "wherever it is large"
    if rate > 0:
        return f"{function} rises on average at the rate {rate:.3g} or more {where}"
    return f"{function} can always rise, and its mean drift is 0 or more {where}"
