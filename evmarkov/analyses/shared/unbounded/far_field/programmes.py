"""Small linear programmes."""

from __future__ import annotations

from typing import Any

import numpy as np

from evmarkov.language.evaluation import Array

# A sum counts as 0 within this share of the size of its terms: some tens of roundings, in the rates and in a solution.
# So a load of 1 is critical even if it is written as 0.1 + 0.2 over 0.3.
ROUNDING = 1e-14

# The programmes here take tens or hundreds of pivots. One that takes more is given up, by a count and not by the clock.
_MAX_PIVOTS = 3000


def minimise(costs: Array, rows: Array, limits: Array, bounds: Any) -> Array | None:
    """The z within `bounds` with rows @ z <= limits that has the least costs @ z. None if none is found."""
    from scipy.optimize import linprog  # it takes 0.2 s to import, which a finite model is spared

    if not (np.isfinite(rows).all() and np.isfinite(limits).all() and np.isfinite(costs).all()):
        return None
    outcome = linprog(costs, A_ub=rows, b_ub=limits, bounds=bounds, method="highs-ds", options={"maxiter": _MAX_PIVOTS})
    if outcome.status != 0:
        return None
    return np.asarray(outcome.x)


def distinct_rows(rows: Array) -> Array:
    """The number of one row of each kind. It sorts one random mix of the columns, which is faster than sorting rows."""
    mix = np.random.default_rng(0).uniform(1, 2, rows.shape[1])
    _, numbers = np.unique(np.arcsinh(rows) @ mix, return_index=True)
    return np.sort(numbers)
