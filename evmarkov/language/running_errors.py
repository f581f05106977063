"""How far the computed value of each operation can be from its exact one. The rows of `operations` name these rules.

A rule takes the size of the result, and for each argument its size and the error that it has already, all as arrays.
The bounds are of first order (Higham, 2002, section 3.3), and hold for a sum or a product in any order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_EPSILON = float(np.finfo(float).eps)
_LIBRARY = 4 * _EPSILON  # C libraries claim one or two units in the last place for exp, log and pow
_FIRST_ORDER = 1e-3  # beyond this relative error, the terms of higher order are no longer small


class Operand(NamedTuple):
    size: Any
    error: Any

    @property
    def relative(self) -> Any:
        small = np.where(self.error < _FIRST_ORDER * self.size, self.error / self.size, np.inf)
        return np.where(self.error > 0, small, 0)


def as_computed(size: Any, args: Sequence[Operand]) -> Any:
    """A step function means what Python computes, and every kernel computes just that."""
    return 0.0


def inherited(size: Any, args: Sequence[Operand]) -> Any:
    return sum(arg.error for arg in args)


def where(size: Any, args: Sequence[Operand]) -> Any:
    return np.where(args[0].size > 0, args[1].error, args[2].error)


def add(size: Any, args: Sequence[Operand]) -> Any:
    return sum(arg.error + len(args) * _EPSILON * arg.size for arg in args)


def multiply(size: Any, args: Sequence[Operand]) -> Any:
    product, error = 1.0, 0.0
    for arg in args:
        error = error * (arg.size + arg.error) + product * arg.error
        product = product * arg.size
    return error + len(args) * _EPSILON * size


def divide(size: Any, args: Sequence[Operand]) -> Any:
    return args[0].error / args[1].size + size * (args[1].relative + _EPSILON)


def power(size: Any, args: Sequence[Operand]) -> Any:
    base, exponent = args
    by_exponent = np.where(exponent.error > 0, exponent.error * abs(np.log(base.size)), 0)
    relative = size * (exponent.size * base.relative + by_exponent + _LIBRARY)
    # A base that is mostly error, as after a cancellation: for an exponent of 1 or more the power is convex in it.
    convex = (exponent.size >= 1) & (exponent.error == 0) & (size <= 2 * base.size**exponent.size)
    absolute = (base.size + base.error) ** exponent.size + size
    return np.where(np.isfinite(relative), relative, np.where(convex, absolute, np.inf))


def sqrt(size: Any, args: Sequence[Operand]) -> Any:
    return np.fmin(args[0].error / size, np.sqrt(args[0].error)) + _EPSILON * size


def exp(size: Any, args: Sequence[Operand]) -> Any:
    return size * (np.expm1(args[0].error) + _LIBRARY)


def log(size: Any, args: Sequence[Operand]) -> Any:
    return args[0].relative + _LIBRARY * size
