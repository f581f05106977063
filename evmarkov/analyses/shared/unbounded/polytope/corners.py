"""Look for conditions that change only outside a cut, where several variables are large at once.

A cut along a level of probability lacks its corners. So it may hold the threshold of each variable in
(a > 30) & (b > 30), and no state in which both hold. This is a search along rays and at the corners of the formulas'
cones, and no proof.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from evmarkov.analyses.shared.unbounded.cut import Cut
from evmarkov.analyses.shared.unbounded.polytope.exploring import representatives
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import Expression, variables_in, walk
from evmarkov.language.operations import COMPARISONS

# All of these are choices that bound the work. A ray has each of the first heights, and then steps of 2 %.
_HEIGHTS = np.unique(np.geomspace(1, 2**20, 700).astype(np.int64))
_UNTRACED_REACH = 16  # times the cut, since such a function may loop up to a variable's value
_MOST_PHASES = 32
_MOST_MATCHED = 1000  # phases, against those of the corners
_GRID_POINTS = 250_000
_FEW_VARIABLES = 5  # up to so many, every set of them has its ray
_MOST_SAMPLED = 200_000  # states of the cut

_STRAIGHT = ("add", "neg", "min", "max", "abs")


def conditions(table: Table) -> list[Expression]:
    """All those in the moves, and for each move that it can happen."""
    formulas = [formula for move in table.moves for formula in (move.flow > 0, *move.update.values())]
    return [part for part in walk(*(bind(formula, table.values) for formula in formulas)) if part.kind == "bool"]


def leaps(table: Table) -> list[Expression]:
    """Those of the moves that may lead to states unlike any in a cut: they set a phase, or jump by a varying amount."""
    moves = []
    for move in table.moves:
        jumps = [simplify(value - variable) for variable, value in move.update.items() if variable.high == math.inf]
        if len(jumps) < len(move.update) or any("var" in jump.uses for jump in jumps):
            moves.append(move)
    return conditions(attrs.evolve(table, moves=tuple(moves)))


def is_curved(condition: Expression) -> bool:
    """Whether it may hold on an island among several unbounded variables, which no ray or corner meets."""
    if condition.op not in COMPARISONS or _unbounded_count(condition) < 2:
        return False
    for part in walk(condition):
        varying = [argument for argument in part.args if _unbounded_count(argument)]
        if varying and part.op not in _STRAIGHT and (part.op != "mul" or len(varying) > 1) and part is not condition:
            return True
    return False


def _unbounded_count(formula: Expression) -> int:
    return sum(variable.high == math.inf for variable in variables_in(formula))


def first_changes(
    table: Table, watched: Sequence[Expression], cut: Cut, corners: Array, inside: Callable[[Array], Array]
) -> Array:
    """For each condition that is constant on a part of the cut and changes only outside, a low state where it does."""
    watched = [condition for condition in watched if _unbounded_count(condition)]
    found = [corners[:0]]
    for states in _parts(table, cut) if watched else ():
        constants = {
            condition: values[0]
            for condition, values in zip(watched, _values(table, watched, states))
            if (values == values[0]).all()
        }
        if not constants:
            continue
        candidates = _candidates(table, states, corners, with_grid=any(map(is_curved, walk(*constants))))
        is_inside = inside(candidates)
        for constant, values in zip(constants.values(), _values(table, list(constants), candidates)):
            changed = np.flatnonzero(values != constant)
            if len(changed) and not is_inside[changed].any():
                found.append(candidates[changed[:1]])
    return np.vstack(found)


def _parts(table: Table, cut: Cut) -> Iterator[Array]:
    """Samples of the states of the cut, of its closed classes with exits, and of its phases if those are few."""
    rows = np.flatnonzero(cut.reached)
    rows = rows[:: 1 + len(rows) // _MOST_SAMPLED]
    states = cut.chain.states[rows].astype(np.int64)
    labels = np.unique(cut.labels[cut.exits.sources])
    masks = [cut.labels[rows] == label for label in labels[labels >= 0][:_MOST_PHASES]]

    is_phase = [variable.high < math.inf for variable in table.variables]
    if any(is_phase):
        phases = np.unique(states[:, is_phase], axis=0, return_inverse=True)[1].ravel()
        if phases.max() < _MOST_PHASES:
            masks += [phases == phase for phase in range(phases.max() + 1)]
    yield states
    yield from (states[mask] for mask in masks if mask.any() and not mask.all())


def _values(table: Table, formulas: Sequence[Expression], states: Array) -> list[Array]:
    columns = dict(zip(table.variables, np.ascontiguousarray(states.T, np.int64)))
    return [np.broadcast_to(values, len(states)) for values in evaluate_all(formulas, columns)]


def _candidates(table: Table, states: Array, corners: Array, *, with_grid: bool) -> Array:
    """States in the phases of these, on the rays, at the corners and maybe on a grid. The lowest come first."""
    is_unbounded = np.array([variable.high == math.inf for variable in table.variables])
    lows = states.min(axis=0)
    heights = _HEIGHTS
    if table.untraced():
        heights = heights[heights <= _UNTRACED_REACH * max((states - lows)[:, is_unbounded].max(), 1)]
    steps = (heights[:, None, None] * _rays(is_unbounded)).reshape(-1, len(lows))

    origins = np.unique(np.where(is_unbounded, lows, states), axis=0)
    in_phase = (np.where(is_unbounded, lows, corners)[:, None] == origins[:_MOST_MATCHED]).all(axis=2).any(axis=1)
    corners = corners[in_phase | (len(origins) > _MOST_MATCHED)]
    origins = origins[:: 1 + (len(origins) - 1) // _MOST_PHASES]
    if with_grid and not table.untraced():
        steps = np.vstack([steps, _grid(is_unbounded, _GRID_POINTS // len(origins))])
    origins = np.vstack([origins, origins + is_unbounded])
    on_rays = (origins[:, None] + steps).reshape(-1, len(lows))
    candidates = representatives(table, np.vstack([on_rays, corners]))
    return candidates[np.argsort(candidates[:, is_unbounded].sum(axis=1), kind="stable")]


def _grid(is_unbounded: Array, points: int) -> Array:
    """A cube of about so many points, from 0."""
    side = int(points ** (1 / np.count_nonzero(is_unbounded)))
    shape = [side if is_long else 1 for is_long in is_unbounded]
    return np.indices(shape).reshape(len(shape), -1).T


def _rays(is_unbounded: Array) -> Array:
    """Each row has 1 for a set of the unbounded variables."""
    columns = np.flatnonzero(is_unbounded).tolist()
    count = len(columns)
    sizes = range(1, count + 1) if count <= _FEW_VARIABLES else (1, 2, count)
    sets = [chosen for size in sizes for chosen in itertools.combinations(columns, size)]
    return np.array([np.isin(np.arange(len(is_unbounded)), chosen) for chosen in sets], np.int64)
