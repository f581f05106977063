"""Vector operations, each in one pass over entries first..last - 1 and without temporary arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

u = np.uint64  # an unsigned index spares the test for a negative one


def dot(x: Any, y: Any, first: int, last: int) -> float:
    total = 0.0
    for i in range(u(first), u(last)):
        total += x[i] * y[i]
    return total


def absolute_sum(x: Any, first: int, last: int) -> float:
    total = 0.0
    for i in range(u(first), u(last)):
        total += abs(x[i])
    return total


def update(y: Any, b: float, a: float, x: Any, z: Any, first: int, last: int) -> tuple[float, float]:
    """y = b y + a x. Returns y . y and y . z."""
    square = 0.0
    along = 0.0
    for i in range(u(first), u(last)):
        value = b * y[i] + a * x[i]
        along += value * z[i]
        square += value * value
        y[i] = value
    return square, along
