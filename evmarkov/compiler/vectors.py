"""Vector operations for iterations: by NumPy for short vectors, compiled and on all cores for long ones.

BLAS is avoided, since its idle threads spin on the cores that the sweeps need.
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

_LIGHT = 3  # an entry of a vector operation is this much less work than a state of a sweep


def in_one_pass(function: Callable[..., Any], *args: Any) -> Any:
    """Run a kernel over the entries of its vectors, and add up what the pieces return."""
    kernel = compiled(function, reorder=True).specialised(*args, 0, 0)
    return np.sum(shared(functools.partial(kernel, *args), len(args[0]), len(args[0]) // _LIGHT), axis=0).tolist()


def dot(x: Array, y: Array) -> float:
    return float(np.einsum("i,i", x, y)) if len(x) <= SMALL else in_one_pass(vector_kernels.dot, x, y)


def norm(x: Array) -> float:
    return math.sqrt(dot(x, x))


def absolute_sum(x: Array) -> float:
    return float(np.abs(x).sum()) if len(x) <= SMALL else in_one_pass(vector_kernels.absolute_sum, x)


def copy(y: Array, x: Array) -> None:
    shared(lambda first, last: np.copyto(y[first:last], x[first:last]), len(x), len(x) // _LIGHT)


def update(y: Array, b: float, a: float, x: Array) -> float:
    """y = b y + a x, in place. Returns the new norm of y."""
    return update_and_project(y, b, a, x, x)[0]


def update_and_project(y: Array, b: float, a: float, x: Array, z: Array) -> tuple[float, float]:
    """As `update`, and also returns y . z."""
    if len(y) > SMALL:
        square, along = in_one_pass(vector_kernels.update, y, float(b), float(a), x, z)
        return math.sqrt(square), along
    y *= b
    y += a * x
    return norm(y), dot(y, z)
