"""Prove that far states escape, by a sum h of exponentials exp(-f) whose drift is negative outside some *home* cells.

Each f is linear, and h is scaled to be 1 or more at home. So h bounds the chance of ever getting there. No bounded
function has a negative drift throughout a recurrent class, so every such class meets the home cells. On a path that
stays away from them, each f tends to infinity.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.unbounded.far_field.cells import Cell, Cells
from evmarkov.analyses.shared.unbounded.far_field.rising import Linear, Programme
from evmarkov.language.evaluation import Array

# The weights in one f are within this factor of each other. A choice.
_WEIGHT_RATIO = 1e3

# The factor of f is looked for between these, by so many bisections of its logarithm, and is then lowered by 1 %, which
# puts the drift clear of rounding. Below the first, the bound would be of no use within any cut.
_FACTORS = (1e-6, 30.0)
_BISECTIONS = 14
_SAFETY = 0.99

# With up to so many unbounded variables, every set of them is tried.
_FEW_VARIABLES = 4


class Supermartingale(NamedTuple):
    """The function h."""

    exponents: list[Linear]
    levels: list[float]
    """For each f, the value up to which its term is 1 or more."""
    away: list[Cell]
    """The cells in which no f is capped."""

    def at(self, rows: Array) -> Array:
        """The bound on the chance of getting home."""
        terms = [np.exp(np.minimum(level - f.at(rows), 0)) for f, level in zip(self.exponents, self.levels)]
        return np.minimum(np.sum(terms, axis=0), 1)


def supermartingales(cells: Cells) -> list[Supermartingale]:
    """Those that are found. One term fits where all its variables must come back, and several where any one may."""
    programme = Programme(cells)
    sets = list(_sets(np.flatnonzero(cells.dynamics.unbounded).tolist()))
    found = [_fitted(programme, [group]) for group in sets]
    if not any(found):
        found = [_fitted(programme, [[column] for column in group]) for group in sets if len(group) > 1]
    return [bound for bound in found if bound is not None]


def _sets(columns: list[int]) -> Iterator[list[int]]:
    """The sets of variables that are tried, the largest first."""
    count = len(columns)
    for size in range(count, 0, -1):
        if count <= _FEW_VARIABLES or size in (1, count - 1, count):
            yield from map(list, itertools.combinations(columns, size))


def _fitted(programme: Programme, groups: list[list[int]]) -> Supermartingale | None:
    """An h with one term for each group of variables."""
    cells = programme.cells
    among = [all(math.inf in cell.top[group] for group in groups) for cell in cells.reached]
    away = list(itertools.compress(cells.reached, among))
    exponents = []
    for group in groups:
        direction = programme.steepest(dict.fromkeys(group, (1 / _WEIGHT_RATIO, 1)), among, per_move=True)
        exponent = None if direction is None else _scaled(direction, away)
        if exponent is None:
            return None
        exponents.append(exponent)

    levels = [-math.inf] * len(groups)
    for cell in cells.reached:
        if not all(_falls(cell, f.changes(cell)) for f in exponents):
            # Of the terms that are capped in this home cell, the one with the lowest cap covers it.
            caps = [f.at(cell.vertices).max() if f.is_capped(cell) else math.inf for f in exponents]
            term = int(np.argmin(caps))
            levels[term] = max(levels[term], caps[term])
    return None if math.inf in levels else Supermartingale(exponents, levels, away)


def _scaled(direction: Linear, away: list[Cell]) -> Linear | None:
    """About the greatest multiple f of a function for which exp(-f) falls on average in these cells."""
    changes = [direction.changes(cell) for cell in away]

    def holds(factor: float) -> bool:
        return all(_falls(cell, factor * change) for cell, change in zip(away, changes))

    low, high = _FACTORS
    if not holds(low):
        return None
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if holds(middle):
            low = middle
        else:
            high = middle
    return direction._replace(weights=_SAFETY * low * direction.weights, offsets=_SAFETY * low * direction.offsets)


def _falls(cell: Cell, changes: Array) -> bool:
    """Whether exp(-f) has a negative drift throughout a cell, given the jumps of f."""
    drift = cell.flows @ np.expm1(-changes)
    return bool(np.all(drift[:, 0] < 0) and np.all(drift <= 0))
