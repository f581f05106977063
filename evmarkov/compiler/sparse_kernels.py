"""Kernels over a stored matrix.

Row i has the entries `levels[codes[k]]` in `columns[k]`, for k in starts[i]:starts[i + 1].
"""

from __future__ import annotations

from typing import Any

import numpy as np

u = np.uint64


def row_sum(starts: Any, columns: Any, codes: Any, levels: Any, x: Any, i: Any) -> float:
    total = 0.0
    for k in range(u(starts[i]), u(starts[i + u(1)])):
        total += levels[u(codes[k])] * x[u(columns[k])]
    return total


def multiply(
    starts: Any, columns: Any, codes: Any, levels: Any, exits: Any, x: Any, out: Any, keep: float, scale: float,
    first: int, last: int,
) -> None:  # fmt: skip
    """out = keep * x + scale * the product. See `operators.staying` for the 1e-15."""
    for i in range(u(first), u(last)):
        own = keep - scale * exits[i]
        out[i] = scale * row_sum(starts, columns, codes, levels, x, i) + own * (abs(own) >= 1e-15 * keep) * x[i]


def relax(
    starts: Any, columns: Any, codes: Any, levels: Any, inverse: Any, x: Any, rhs: Any, omega: float,
    first: int, last: int, step: int,
) -> None:  # fmt: skip
    """One sweep. An empty `rhs` stands for zeros."""
    for row in range(first, last, step):
        i = u(row)
        total = row_sum(starts, columns, codes, levels, x, i) + (rhs[i] if len(rhs) else 0.0)
        x[i] = (1.0 - omega) * x[i] + (omega * inverse[i]) * total
