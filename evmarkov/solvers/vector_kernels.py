"""Vector operations in one pass and without temporary arrays."""

from __future__ import annotations

from typing import Any


def dot(x: Any, y: Any) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


def update(y: Any, b: float, a: float, x: Any) -> float:
    """y = b y + a x. Returns the new y . y."""
    total = 0.0
    for i in range(len(y)):
        value = b * y[i] + a * x[i]
        y[i] = value
        total += value * value
    return total


def absolute_sum(x: Any) -> float:
    total = 0.0
    for i in range(len(x)):
        total += abs(x[i])
    return total
