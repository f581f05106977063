"""The vector operations of BiCGSTAB, joined into as few passes over memory as its steps allow.

The letters are those of `bicgstab._run_until_breakdown`. Each kernel works on the entries first..last - 1, and returns
their part of its sums. Where a vector is about to be multiplied in place, the kernel leaves a copy for that.
"""

from __future__ import annotations

import numpy as np

u = np.uint64  # an unsigned index spares numba the test for a negative one, which would keep a loop from vectorising
Array = np.ndarray


def new_direction(p: Array, v: Array, r: Array, beta: float, omega: float, first: int, last: int) -> float:
    """Set p = beta (p - omega v) + r, and v = p. Returns 0, since the caller adds up what the pieces return."""
    for i in range(u(first), u(last)):
        direction = beta * (p[i] - omega * v[i]) + r[i]
        p[i] = direction
        v[i] = direction
    return 0.0


def half_step(r: Array, t: Array, v: Array, alpha: float, first: int, last: int) -> float:
    """Set r -= alpha v, and t = r. Returns r . r."""
    r_dot_r = 0.0
    for i in range(u(first), u(last)):
        new_r = r[i] - alpha * v[i]
        r[i] = new_r
        t[i] = new_r
        r_dot_r += new_r * new_r
    return r_dot_r


def full_step(
    x: Array, r: Array, p: Array, t: Array, shadow: Array, alpha: float, omega: float, first: int, last: int
) -> tuple[float, float, float]:
    """Set x += alpha p + omega r, and r -= omega t. Returns x . x, r . r and r . shadow."""
    x_dot_x = 0.0
    r_dot_r = 0.0
    r_dot_shadow = 0.0
    for i in range(u(first), u(last)):
        new_x = x[i] + alpha * p[i] + omega * r[i]
        new_r = r[i] - omega * t[i]
        x_dot_x += new_x * new_x
        r_dot_r += new_r * new_r
        r_dot_shadow += new_r * shadow[i]
        x[i] = new_x
        r[i] = new_r
    return x_dot_x, r_dot_r, r_dot_shadow
