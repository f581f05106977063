"""Look for variables that drive each other up faster than in proportion, so that they may explode."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from evmarkov.analyses.shared.unbounded.far_field.dynamics import Dynamics
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Variable

# The relative growth is compared at these levels, which are beyond all thresholds that whole numbers name exactly.
_LEVELS = (2.0**60, 2.0**120)

# A drift of n log n doubles the relative growth between them, and a linear one leaves it as it is.
_FASTER = 1.5

# A drift below this share of the rises and falls may be their rounding.
_ROUNDING = 1e-9

# These choices bound the work: the variables that rise together, and the states of the bounded ones.
_MOST_TOGETHER = 3
_MOST_PHASES = 256


def runaways(table: Table) -> Iterator[tuple[Variable, ...]]:
    """Sets of variables that all do so where they are far out together, in some phase. It is a search, not a proof."""
    dynamics = Dynamics(table)
    if dynamics.untraced or not dynamics.flows:
        return
    states = _phases(dynamics)
    unbounded = np.flatnonzero(dynamics.unbounded).tolist()
    for size in range(1, _MOST_TOGETHER + 1):
        for columns in map(list, itertools.combinations(unbounded, size)):
            near, far = (_relative_growth(dynamics, states, columns, level) for level in _LEVELS)
            if np.all((near > 0) & (far > _FASTER * near), axis=1).any():
                yield tuple(table.variables[column] for column in columns)


def _phases(dynamics: Dynamics) -> Array:
    """States with all values of the bounded variables, or a sample of them. The others are just above their least."""
    lows = (dynamics.low + dynamics.unbounded).astype(np.int64)
    highs = np.where(dynamics.unbounded, lows, dynamics.high).astype(np.int64)
    if np.prod(highs - lows + 1.0) <= _MOST_PHASES:
        return np.array(list(itertools.product(*map(range, lows, highs + 1))), float)
    sample = np.random.default_rng(0).integers(lows, highs, (_MOST_PHASES, len(lows)), endpoint=True)
    return np.vstack([lows, highs, sample]).astype(float)


@np.errstate(all="ignore")
def _relative_growth(dynamics: Dynamics, states: Array, columns: list[int], level: float) -> Array:
    """By state and column, the drift over the level, with these columns at that level."""
    far_states = states.copy()
    far_states[:, columns] = level
    steps = dynamics.at(far_states)
    jumps = steps.jumps[:, :, columns]
    drifts = steps.mean(jumps)
    return np.where(drifts > _ROUNDING * steps.mean(abs(jumps)), drifts / level, 0)
