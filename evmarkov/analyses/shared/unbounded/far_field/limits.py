"""The limit of the mean of a function of the state, over the paths that escape."""

from __future__ import annotations

import math

import numpy as np

from evmarkov.analyses.shared.unbounded.far_field.cells import Cell, Cells
from evmarkov.analyses.shared.unbounded.far_field.cones import Cone, Polynomial, constant_of, partition
from evmarkov.analyses.shared.unbounded.far_field.escapes import Supermartingale
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression

# A path that escapes passes any level for good, so this may be any. It is beyond the thresholds that people write.
_FAR = 2**40


def constant_limit(cells: Cells, escape: Supermartingale, function: Expression) -> float | None:
    """The value of a function, if it has but one in all states far along an escape and is bounded on the way."""
    variables = cells.dynamics.variables
    for exponent in escape.exponents:
        far = []
        for cell in escape.away:
            far += [cell.cone.starting_at(k, _FAR) for k in cell.cone.endless if cell.ray(k) @ exponent.weights > 0]
        values = {constant_of(polynomial) for _, (polynomial,) in partition([function], variables, far) or []}
        value = values.pop() if len(values) == 1 else None
        if value is not None and _is_bounded(cells, function):
            return float(value)
    return None


def _is_bounded(cells: Cells, function: Expression) -> bool:
    """If it is not, ever fewer paths with ever greater values might keep the mean away from the limit."""
    parts = partition([function], cells.dynamics.variables, [cell.cone for cell in cells.reached])
    return parts is not None and all(math.isfinite(end) for cone, (value,) in parts for end in cone.range(value))


def tends_to_infinity(cells: Cells, escape: Supermartingale, function: Expression) -> bool:
    """Whether a function has a lower bound, and its mean grows without bound if this escape may happen."""
    parts = partition([function], cells.dynamics.variables, [cell.cone for cell in cells.reached])
    if parts is None or any(cone.range(value)[0] == -math.inf for cone, (value,) in parts):
        return False

    growing = [exponent.weights > 0 for exponent in escape.exponents]
    for alone in np.eye(len(cells.dynamics.variables), dtype=bool)[cells.dynamics.unbounded]:
        sources = _sources(cells, alone)
        if any(np.all(sources[exponent.weights > 0]) for exponent in escape.exponents):
            growing.append(alone)
    return any(all(_grows_with(chosen, cone, value) for cone, (value,) in parts) for chosen in growing)


def _grows_with(chosen: Array, cone: Cone, polynomial: Polynomial) -> bool:
    """Whether a polynomial with a lower bound grows at least linearly with each of the chosen variables."""
    powers = {monomial[0] for monomial, (low, _) in polynomial.items() if len(set(monomial)) == 1 and low > 0}
    return all(k in powers for k in cone.endless if np.any(chosen & (np.array(cone.rays[k]) > 0)))


def _sources(cells: Cells, chosen: Array) -> Array:
    """The chosen variables, and those that feed them as one type of a branching process feeds another.

    If the drift of x is at least a y - b x - c with a > 0, and no rate is more than linear, then the mean of x is at
    least a fixed share of the mean of y a moment earlier, less a constant. So it is infinite in the limit if that is.
    """
    if any(len(monomial) > 1 for cell in cells.reached for monomial in cell.monomials):
        return chosen
    sources = chosen.copy()
    while True:
        before = sources.copy()
        for column in np.flatnonzero(before).tolist():
            feeding = [_feeding(cell, column, before) for cell in cells.reached]
            sources |= cells.dynamics.unbounded & np.all(feeding, axis=0)
        if np.array_equal(sources, before):
            return sources


def _feeding(cell: Cell, column: int, known: Array) -> Array:
    """By variable, whether the drift of a column rises with it, leaving aside the rays on which known sources grow."""
    drift = dict(zip(cell.monomials, np.min(cell.flows @ cell.jumps[:, column], axis=0)))
    feeds = np.ones(len(known), bool)
    for k in cell.cone.endless:
        along = cell.ray(k) > 0
        slope = drift.get((k,), 0)
        if slope <= 0 and not np.any(along & known):
            feeds &= ~along & (slope == 0)
    return feeds
