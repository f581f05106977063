"""Kernels over a stored matrix.

Row i has the entries `rates[codes[k]]` in `columns[k]`, for k in starts[i]:starts[i + 1]. Most models have few distinct
rates, and a short code for each saves memory traffic.
"""

from __future__ import annotations

from typing import Any

import numpy as np

u = np.uint64  # an unsigned index spares the test for a negative one


def multiply(
    starts: Any, columns: Any, codes: Any, rates: Any, exits: Any, x: Any, out: Any, keep: float, scale: float,
    first: int, last: int,
) -> None:  # fmt: skip
    """out = keep * x + scale * the product, in the rows first..last - 1. `exits` is minus the diagonal."""
    k = u(starts[first])
    for i in range(u(first), u(last)):
        total = 0.0
        end = u(starts[i + u(1)])
        while k < end:
            total += rates[u(codes[k])] * x[u(columns[k])]
            k += u(1)
        staying = keep - scale * exits[i]
        is_more_than_rounding = abs(staying) >= 1e-15 * keep  # as in `operators.staying`, which has the reason
        out[i] = scale * total + staying * is_more_than_rounding * x[i]  # a product, since a branch would be slower


def relax(
    starts: Any, columns: Any, codes: Any, rates: Any, inverse: Any, x: Any, rhs: Any, rhs_stride: int, omega: float,
    first: int, count: int, step: int,
) -> None:  # fmt: skip
    """Part of a Gauss-Seidel pass: `count` rows from `first`, up (`step` 1) or down (-1).

    `inverse` is 1 over the exit rates. With `rhs_stride` 0, `rhs` is one zero.
    """
    i = u(first)
    for _ in range(count):
        total = rhs[i * u(rhs_stride)]
        k = u(starts[i])
        end = u(starts[i + u(1)])
        while k < end:
            total += rates[u(codes[k])] * x[u(columns[k])]
            k += u(1)
        x[i] = (1.0 - omega) * x[i] + (omega * inverse[i]) * total
        i += u(step)  # -1 wraps around, and so subtracts


def spread_marks(starts: Any, columns: Any, codes: Any, rates: Any, marked: Any, first: int, step: int) -> int:
    """One pass that marks each row with an entry in a marked column. Returns how many are left unmarked."""
    i = u(first)
    unmarked = 0
    for _ in range(len(marked)):
        k = u(starts[i])
        end = u(starts[i + u(1)])
        while not marked[i] and k < end:
            marked[i] = marked[u(columns[k])] and rates[u(codes[k])] > 0
            k += u(1)
        if not marked[i]:
            unmarked += 1
        i += u(step)
    return unmarked
