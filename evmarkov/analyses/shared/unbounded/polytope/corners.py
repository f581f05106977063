"""Look for conditions that change only outside a cut, where several variables are large at once.

A cut along a level of probability lacks its corners. So it may hold the threshold of each variable in
(a > 30) & (b > 30), and no state in which both hold. This is a search along rays and at the corners of the formulas'
cones, and no proof.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from evmarkov.analyses.shared.unbounded.polytope.exploring import representatives
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import Expression, variables_in, walk

# All of these are choices that bound the work. A ray has each of the first heights, and then steps of 2 %.
_HEIGHTS = np.unique(np.geomspace(1, 2**20, 700).astype(np.int64))
_UNTRACED_REACH = 16  # times the cut, since such a function may loop up to a variable's value
_MOST_PHASES = 32
_FEW_VARIABLES = 5  # up to so many, every set of them has its ray
_MOST_SAMPLED = 200_000  # states of the cut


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


def first_changes(
    table: Table, watched: Sequence[Expression], states: Array, corners: Array, inside: Callable[[Array], Array]
) -> Array:
    """For each condition that is constant on the `states` and changes only outside, a low state where it does."""
    watched = [condition for condition in watched if set(variables_in(condition)) & set(table.unbounded)]
    sample = states[:: 1 + len(states) // _MOST_SAMPLED]
    constants = {
        condition: values[0]
        for condition, values in zip(watched, _values(table, watched, sample))
        if (values == values[0]).all()
    }
    if not constants:
        return states[:0]

    candidates = _candidates(table, sample, corners)
    is_inside = inside(candidates)
    found = [states[:0]]
    for constant, values in zip(constants.values(), _values(table, list(constants), candidates)):
        changed = np.flatnonzero(values != constant)
        if len(changed) and not is_inside[changed].any():
            found.append(candidates[changed[:1]])
    return np.vstack(found)


def _values(table: Table, formulas: Sequence[Expression], states: Array) -> list[Array]:
    columns = dict(zip(table.variables, np.ascontiguousarray(states.T, np.int64)))
    return [np.broadcast_to(values, len(states)) for values in evaluate_all(formulas, columns)]


def _candidates(table: Table, states: Array, corners: Array) -> Array:
    """States on the rays, in the phases of these states, and at the corners. The lowest come first."""
    is_unbounded = np.array([variable.high == math.inf for variable in table.variables])
    lows = np.array([variable.low for variable in table.variables])
    heights = _HEIGHTS
    if table.untraced():
        heights = heights[heights <= _UNTRACED_REACH * (states - lows)[:, is_unbounded].max()]
    steps = (heights[:, None, None] * _rays(is_unbounded)).reshape(-1, len(lows))

    origins = np.unique(np.where(is_unbounded, lows, states), axis=0)
    origins = origins[:: 1 + (len(origins) - 1) // _MOST_PHASES]
    origins = np.vstack([origins, origins + is_unbounded])
    on_rays = (origins[:, None] + steps).reshape(-1, len(lows))
    candidates = representatives(table, np.vstack([on_rays, corners]))
    return candidates[np.argsort(candidates[:, is_unbounded].sum(axis=1), kind="stable")]


def _rays(is_unbounded: Array) -> Array:
    """Each row has 1 for a set of the unbounded variables."""
    columns = np.flatnonzero(is_unbounded).tolist()
    count = len(columns)
    sizes = range(1, count + 1) if count <= _FEW_VARIABLES else (1, 2, count)
    sets = [chosen for size in sizes for chosen in itertools.combinations(columns, size)]
    return np.array([np.isin(np.arange(len(is_unbounded)), chosen) for chosen in sets], np.int64)
