"""Vector operations for iterations: by NumPy for short vectors, compiled for long ones.

BLAS is avoided on long vectors, since its idle threads spin on the cores that the sweeps need.
"""

from __future__ import annotations

import math

import numpy as np

from evmarkov.compiler.cache import compiled
from evmarkov.compiler.search import SMALL
from evmarkov.language.evaluation import Array
from evmarkov.solvers import vector_kernels


def dot(x: Array, y: Array) -> float:
    return float(np.einsum("i,i", x, y)) if len(x) <= SMALL else compiled(vector_kernels.dot, reorder=True)(x, y)


def norm(x: Array) -> float:
    return math.sqrt(dot(x, x))


def absolute_sum(x: Array) -> float:
    return float(np.abs(x).sum()) if len(x) <= SMALL else compiled(vector_kernels.absolute_sum, reorder=True)(x)


def update(y: Array, b: float, a: float, x: Array) -> float:
    """y = b y + a x, in place. Returns the new norm of y."""
    if len(y) > SMALL:
        return math.sqrt(compiled(vector_kernels.update, reorder=True)(y, float(b), float(a), x))
    y *= b
    y += a * x
    return norm(y)
