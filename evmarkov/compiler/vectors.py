"""Vector operations for iterations: by NumPy for short vectors, compiled and on all cores for long ones.

BLAS is avoided, since its idle threads spin on the cores that the Gauss-Seidel passes need.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from evmarkov.compiler.kernels import vector_kernels
from evmarkov.compiler.kernels.cache import SMALL, compiled
from evmarkov.compiler.kernels.parallel import shared
from evmarkov.language.evaluation import Array

# Work is shared among threads in units of one state of a Gauss-Seidel pass. This many entries of a vector count as one.
# A choice that sets the length from which threads are used.
_ENTRIES_PER_STATE = 3


def in_one_pass(function: Callable[..., Any], *args: Any) -> Any:
    """Run a kernel over the entries of its vectors, and add up what the pieces return.

    The kernel takes `args`, of which the first is a vector, and then the start and the stop of a piece. If it returns
    a number, so does this. If it returns a tuple of numbers, this returns a list.
    """
    length = len(args[0])
    kernel = compiled(function, reorder=True).specialised(*args, 0, 0)
    results = shared(functools.partial(kernel, *args), length, length // _ENTRIES_PER_STATE)
    return np.sum(results, axis=0).tolist()


def dot(x: Array, y: Array) -> float:
    """The inner product x . y."""
    if len(x) <= SMALL:
        return float(np.einsum("i,i", x, y))
    return in_one_pass(vector_kernels.dot, x, y)


def norm(x: Array) -> float:
    """The Euclidean norm."""
    return math.sqrt(dot(x, x))


def absolute_sum(x: Array) -> float:
    """The 1-norm."""
    if len(x) <= SMALL:
        return float(np.abs(x).sum())
    return in_one_pass(vector_kernels.absolute_sum, x)


def copy(y: Array, x: Array) -> None:
    """y = x, in place."""

    def copy_piece(start: int, stop: int) -> None:
        np.copyto(y[start:stop], x[start:stop])

    shared(copy_piece, len(x), len(x) // _ENTRIES_PER_STATE)


def update(y: Array, b: float, a: float, x: Array) -> float:
    """y = b y + a x, in place. Returns the new norm of y."""
    new_norm, _ = update_and_project(y, b, a, x, x)
    return new_norm


def update_and_project(y: Array, b: float, a: float, x: Array, z: Array) -> tuple[float, float]:
    """y = b y + a x, in place. Returns the norm of the new y, and its inner product with z."""
    if len(y) <= SMALL:
        y *= b
        y += a * x
        return norm(y), dot(y, z)
    squared_norm, projection = in_one_pass(vector_kernels.update, y, float(b), float(a), x, z)
    return math.sqrt(squared_norm), projection
