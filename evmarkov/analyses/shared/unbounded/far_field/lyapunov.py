"""Prove that the chain is drawn back to a cut from everywhere outside it, by Foster's criterion.

The Lyapunov function is V = x' P x + l[phase] x + c[phase] in the heights x, with no negative entry in P or l. In each
cell a linear programme makes the drift of V fall along every endless ray, as in the method of Kumar and Meyn. That
leaves finitely many states in which it may not be negative, and those are examined one by one.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np

from evmarkov.analyses.shared.unbounded.far_field.cells import Cell, Cells
from evmarkov.analyses.shared.unbounded.far_field.cones import Monomial
from evmarkov.analyses.shared.unbounded.far_field.dynamics import Inside
from evmarkov.analyses.shared.unbounded.far_field.programmes import ROUNDING, distinct_rows, minimise
from evmarkov.language.evaluation import Array

# V is scaled so that its drift falls by 1 or more over the width of the cut. Outside the cut the drift must be below
# minus this, since one that is barely negative would let much probability linger there. A choice.
_MARGIN = 0.01

# The width of the cut along a ray is one of so many lengths. A choice.
_WIDTHS_TRIED = 16

# These choices bound the work: the entries of the programme, the states that are listed, and the numbers that it takes
# to evaluate the drift in those outside the cut.
_MOST_ENTRIES = 1_000_000
_MOST_STATES = 300_000
_MOST_NUMBERS = 5_000_000


def draws_back(cells: Cells, states: Array, inside: Inside) -> bool:
    """Whether some V grows without bound, and has a negative drift in every state outside the cut."""
    if not cells.reached:
        return False
    unknowns = _features(cells, states[:1]).shape[1]
    rows = sum(len(cell.flows) * len(cell.vertices) * (1 + len(cell.cone.endless)) for cell in cells.reached)
    if rows * unknowns > _MOST_ENTRIES:
        return False

    drifts = [_drift(cells, cell) for cell in cells.reached]
    weights = _fitted(cells, drifts, _widths(cells, states, inside))
    if weights is None or not _grows(cells, weights):
        return False

    doubtful = []
    room = _MOST_STATES
    for cell, drift in zip(cells.reached, drifts):
        listed = _doubtful_states(cell, drift, weights, room)
        if listed is None:
            return False
        doubtful.append(listed)
        room -= len(listed)
    listed = np.vstack(doubtful)
    return len(listed) == 0 or _falls_in(cells, weights, listed[~inside(listed.astype(np.int64))])


def _features(cells: Cells, rows: Array) -> Array:
    """The functions of which V is a weighted sum: those of P, of l and of c, in that order."""
    heights = cells.heights(rows)
    first, second = np.triu_indices(heights.shape[-1])
    in_phase = np.eye(cells.phase_count)[cells.phases(rows)]
    linear = in_phase[..., :, np.newaxis] * heights[..., np.newaxis, :]
    linear = linear.reshape(*rows.shape[:-1], cells.phase_count * heights.shape[-1])
    return np.concatenate([heights[..., first] * heights[..., second], linear, in_phase], axis=-1)


def _drift(cells: Cells, cell: Cell) -> dict[Monomial, Array]:
    """For each monomial, by case and feature, its coefficient in the drift. The drift is a mixture of the cases."""
    endless = cell.cone.endless
    points = np.vstack([cell.vertices, *[cell.vertices[0] + cell.ray(k) for k in endless]])[:, np.newaxis]
    changes = _features(cells, points + cell.jumps) - _features(cells, points)
    at_vertices = changes[: len(cell.vertices)]
    slopes = changes[len(cell.vertices) :] - changes[0]

    shape = (len(cell.flows), len(cell.vertices), changes.shape[-1])
    drift: dict[Monomial, Array] = defaultdict(lambda: np.zeros(shape))
    for place, monomial in enumerate(cell.monomials):
        flows = cell.flows[:, place]
        drift[monomial] += np.einsum("am,vmf->avf", flows, at_vertices)
        for k, slope in zip(endless, slopes):
            drift[tuple(sorted((*monomial, k)))] += (flows @ slope)[:, np.newaxis]
    return {monomial: terms.reshape(-1, shape[2]) for monomial, terms in drift.items()}


def _widths(cells: Cells, states: Array, inside: Inside) -> Array:
    """By cell and ray, about how many steps from the corner stay in the cut.

    From a corner outside the cut, they are the steps that cross the box round it.
    """
    corners = np.array([cell.cone.corner for cell in cells.reached], np.int64)
    rays = np.array([cell.cone.rays for cell in cells.reached], np.int64)
    extents = states.max(axis=0) - cells.dynamics.low + 1
    across = 1 / np.sum(rays / extents, axis=2)

    steps = np.unique(np.geomspace(1, extents.max(), _WIDTHS_TRIED).astype(np.int64))
    points = corners[:, np.newaxis, np.newaxis] + steps[:, np.newaxis] * rays[:, :, np.newaxis]
    endless = np.array([cell.cone.spans for cell in cells.reached]) == math.inf
    within = np.zeros(points.shape[:-1], bool)
    if endless.any():
        within[endless] = inside(points[endless].reshape(-1, len(extents))).reshape(-1, len(steps))
    widths = np.max(within * steps, axis=2)
    return np.where(widths > 0, widths, across)


def _fitted(cells: Cells, drifts: list[dict[Monomial, Array]], widths: Array) -> Array | None:
    """The weights of the features with which the greatest drift, which is one more unknown, is least."""
    blocks = []
    for drift, width in zip(drifts, widths):
        for monomial, terms in drift.items():
            block = np.zeros((len(terms), terms.shape[1] + 2))
            block[:, :-2] = terms
            if len(monomial) == 0:
                block[:, -2] = -1
            elif len(monomial) == 1:
                block[:, -1] = -1 / width[monomial[0]]
            blocks.append(block)
    system = np.vstack(blocks)
    system = system[distinct_rows(system)]

    # The unit of time must not matter, and the programme's tolerances are absolute.
    rate = max(float(np.abs(cell.flows).max(initial=0)) for cell in cells.reached) or 1.0
    system[:, :-2] /= rate
    signed = system.shape[1] - 2 - cells.phase_count
    bounds: list[Any] = [(0, None)] * signed + [(None, None)] * cells.phase_count + [(0, None)]
    costs = np.zeros(len(bounds))
    costs[-1] = 1
    solution = minimise(costs, system[:, :-1], system[:, -1], bounds)
    if solution is None:
        return None
    solution[:signed] = np.maximum(solution[:signed], 0)
    return solution[:-1] / rate


def _grows(cells: Cells, weights: Array) -> bool:
    """Whether V tends to infinity along every ray, which rules out an explosion."""
    levels = cells.level_columns
    for cell in cells.reached:
        # No term is negative, so it is enough that one is positive where only the ray's variables are.
        rows = np.tile(cell.vertices[0], (len(cell.cone.endless), 1))
        rows[:, levels] = (cells.dynamics.low + np.array(cell.cone.rays)[cell.cone.endless])[:, levels]
        if not np.all(_features(cells, rows)[:, : -cells.phase_count] @ weights[: -cells.phase_count] > 0):
            return False
    return True


def _doubtful_states(cell: Cell, drift: dict[Monomial, Array], weights: Array, room: int) -> Array | None:
    """The states of a cell in which the drift may exceed the margin. None if there are more than `room`."""
    for monomial, terms in drift.items():
        if len(monomial) > 1 and np.any(terms @ weights > ROUNDING * (np.abs(terms) @ np.abs(weights))):
            return None
    falls = {k: -np.max(drift[k,] @ weights) for k in cell.cone.endless}
    if not all(fall > 0 for fall in falls.values()):
        return None

    excesses = np.array([np.max(drift[()] @ weights) + _MARGIN])
    rows = cell.vertices[:1][excesses >= 0]
    excesses = excesses[excesses >= 0]
    for k, span in enumerate(cell.cone.spans):
        if span == 0:
            continue
        counts = np.floor(excesses / falls[k]) + 1 if span == math.inf else np.full(len(rows), span + 1)
        if counts.sum() > room:
            return None
        parents = np.repeat(np.arange(len(rows)), counts.astype(int))
        steps = np.arange(len(parents)) - np.searchsorted(parents, parents)
        rows = rows[parents] + np.outer(steps, cell.ray(k))
        excesses = np.maximum(excesses[parents] - steps * falls.get(k, 0), 0)
    return rows


def _falls_in(cells: Cells, weights: Array, rows: Array) -> bool:
    """Whether the drift of V is below the margin in each of these states."""
    if len(rows) * (cells.dynamics.cost + len(cells.dynamics.flows) * len(weights)) > _MOST_NUMBERS:
        return False
    steps = cells.dynamics.at(rows)
    before = rows[:, np.newaxis]
    changes = (_features(cells, before + steps.jumps) - _features(cells, before)) @ weights
    return bool(np.all(np.sum(steps.flows * changes, axis=1) <= -_MARGIN))
