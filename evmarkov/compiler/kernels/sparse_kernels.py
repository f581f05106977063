"""Kernels over a stored matrix.

Row i has the entries `levels[codes[k]]` in `columns[k]`, for k in starts[i]:starts[i + 1].
"""

from __future__ import annotations

from typing import Any

import numpy as np

u = np.uint64


def multiply(
    starts: Any, columns: Any, codes: Any, levels: Any, exits: Any, x: Any, out: Any, keep: float, scale: float,
    first: int, last: int,
) -> None:  # fmt: skip
    """out = keep * x + scale * the product. See `operators.staying` for the 1e-15."""
    k = u(starts[first])
    for i in range(u(first), u(last)):
        total, end = 0.0, u(starts[i + u(1)])
        while k < end:
            total += levels[u(codes[k])] * x[u(columns[k])]
            k += u(1)
        own = keep - scale * exits[i]
        out[i] = scale * total + own * (abs(own) >= 1e-15 * keep) * x[i]


def relax(
    starts: Any, columns: Any, codes: Any, levels: Any, inverse: Any, x: Any, rhs: Any, loaded: int, omega: float,
    first: int, count: int, step: int,
) -> None:  # fmt: skip
    """Part of a sweep: `count` rows from `first`, up or down. With `loaded` 0, `rhs` is one zero."""
    i = u(first)
    for _ in range(count):
        total, k, end = rhs[i * u(loaded)], u(starts[i]), u(starts[i + u(1)])
        while k < end:
            total += levels[u(codes[k])] * x[u(columns[k])]
            k += u(1)
        x[i] = (1.0 - omega) * x[i] + (omega * inverse[i]) * total
        i += u(step)


def spread_marks(starts: Any, columns: Any, codes: Any, levels: Any, marked: Any, first: int, step: int) -> int:
    """One sweep that marks each row with an entry in a marked column. Returns how many are left unmarked."""
    i, left = u(first), 0
    for _ in range(len(marked)):
        k, end = u(starts[i]), u(starts[i + u(1)])
        while not marked[i] and k < end:
            marked[i] = marked[u(columns[k])] and levels[u(codes[k])] > 0
            k += u(1)
        left += not marked[i]
        i += u(step)
    return left
