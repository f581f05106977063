"""The vector operations of BiCGSTAB, joined into as few passes over entries first..last - 1 as its steps allow."""

from __future__ import annotations

from typing import Any

import numpy as np

u = np.uint64


def turn(p: Any, v: Any, r: Any, beta: float, omega: float, first: int, last: int) -> float:
    """p = beta (p - omega v) + r, and v = p."""
    for i in range(u(first), u(last)):
        p[i] = v[i] = beta * (p[i] - omega * v[i]) + r[i]
    return 0.0


def half_step(r: Any, t: Any, v: Any, alpha: float, first: int, last: int) -> float:
    """r -= alpha v, and t = r. Returns r . r."""
    square = 0.0
    for i in range(u(first), u(last)):
        r[i] = t[i] = value = r[i] - alpha * v[i]
        square += value * value
    return square


def full_step(
    x: Any, r: Any, p: Any, t: Any, shadow: Any, alpha: float, omega: float, first: int, last: int
) -> tuple[float, float, float]:
    """x += alpha p + omega r, and r -= omega t. Returns x . x, r . r and r . shadow."""
    extent = square = along = 0.0
    for i in range(u(first), u(last)):
        moved, value = x[i] + alpha * p[i] + omega * r[i], r[i] - omega * t[i]
        extent += moved * moved
        square += value * value
        along += value * shadow[i]
        x[i], r[i] = moved, value
    return extent, square, along
