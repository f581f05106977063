"""How far the computed value of each operation can be from its exact one. The rows of `operations` name these rules.

This is running error analysis (Higham, 2002, section 3.3). A rule takes the size (the absolute value) of the computed
result, and for each argument its size and a bound on the error that it has already. All are arrays with an entry for
each state. It returns a bound on the error of the result.

The bounds are of first order, and the proof that uses them doubles the outcome to cover the higher orders. They hold
for a sum or a product taken in any order, and leave underflow out. Below, u = 2**-53 is the unit roundoff: a correctly
rounded operation has a relative error of at most u.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# An array with an entry for each state, or one number for all of them.
PerState = NDArray[Any] | float

# 2 u. Each rule charges this for a rounding that costs at most u, which leaves as much again for converting a whole
# number to a real, or for a kernel that divides by multiplying with the reciprocal.
_EPSILON = float(np.finfo(float).eps)

# The relative error of the C library's exp, log and pow. A unit in the last place is at most _EPSILON of the result, so
# this allows for four. The C standard gives no bound. Against 50-digit values, at the 2,000 points of
# tests/language/test_rounding.py, the worst error on Linux is 0.5 units, and that test fails at 1.
_LIBRARY_ERROR = 4 * _EPSILON

# The largest relative error r of an argument for which a first-order rule is used. The exact factors for a divisor and
# for a logarithm are r / (1 - r) and -log(1 - r), both at most 1.002 r up to here. They grow without bound as r nears
# 1. The value is a choice: anything up to 1/2 is covered by the doubling, and a smaller one refuses more proofs.
_MAX_RELATIVE_ERROR = 1e-3

# A large exponent magnifies even a tiny error of the base. If the logarithm of a power is off by t, the power is off by
# a relative exp(t) - 1, of which t is the first order. The doubling covers that while exp(t) - 1 <= 2 t, up to 1.25.
_MAX_LOG_ERROR = 1.0


class Operand(NamedTuple):
    """The absolute value of an argument as computed, and a bound on its distance from the exact one."""

    size: NDArray[Any]
    error: NDArray[Any]

    @property
    def relative(self) -> NDArray[Any]:
        """The relative error, which counts as infinite where it is too large for a first-order rule."""
        is_small = self.error < _MAX_RELATIVE_ERROR * self.size
        relative_error = np.where(is_small, self.error / self.size, np.inf)
        return np.where(self.error > 0, relative_error, 0)  # an exact 0 has none


def as_computed(size: PerState, args: Sequence[Operand]) -> PerState:
    """A step or a connective means what Python computes, and every kernel computes just that."""
    return 0.0


def inherited(size: PerState, args: Sequence[Operand]) -> PerState:
    """Negation, abs, min and max do not round, and move by no more than their arguments do."""
    return sum(arg.error for arg in args)


def where(size: PerState, args: Sequence[Operand]) -> PerState:
    """The error of the branch that is taken."""
    condition, then, otherwise = args
    return np.where(condition.size > 0, then.error, otherwise.error)


def add(size: PerState, args: Sequence[Operand]) -> PerState:
    """In any order, each of n terms passes through at most n - 1 additions, which cost (n - 1) u of its size."""
    relative_rounding = len(args) * _EPSILON
    return sum(arg.error + relative_rounding * arg.size for arg in args)


def multiply(size: PerState, args: Sequence[Operand]) -> PerState:
    """Factors p and x with errors e and d give (p + e)(x + d) - p x = e (x + d) + p d. n factors round n - 1 times."""
    product: PerState = 1.0
    error: PerState = 0.0
    for arg in args:
        error = error * (arg.size + arg.error) + product * arg.error
        product = product * arg.size
    return error + len(args) * _EPSILON * size


def divide(size: PerState, args: Sequence[Operand]) -> PerState:
    """d(x / y) = dx / y - (x / y) dy / y, and the division rounds once."""
    dividend, divisor = args
    return dividend.error / divisor.size + size * (divisor.relative + _EPSILON)


def power(size: PerState, args: Sequence[Operand]) -> PerState:
    """d(x**y) = x**y (y dx / x + log(x) dy), and the library adds its own error."""
    base, exponent = args
    from_base = exponent.size * base.relative
    from_exponent = np.where(exponent.error > 0, exponent.error * abs(np.log(base.size)), 0)
    propagated = from_base + from_exponent
    first_order = size * (propagated + _LIBRARY_ERROR)
    is_reliable = np.isfinite(first_order) & (propagated <= _MAX_LOG_ERROR)
    return np.where(is_reliable, first_order, _coarse_power(size, base, exponent))


def _coarse_power(size: PerState, base: Operand, exponent: Operand) -> PerState:
    """A bound where the first order fails, as for a base that has cancelled. It needs an exact exponent y >= 1.

    The exact power is then at most (size + error of the base)**y in size, and the computed one may have the other sign.
    """
    # Only the size of y is at hand. It is positive if the base and the power are on the same side of 1.
    is_positive = ((base.size < 1) & (size < 1)) | ((base.size > 1) & (size > 1))
    applies = (exponent.size >= 1) & (exponent.error == 0) & is_positive
    largest_power = (base.size + base.error) ** exponent.size
    return np.where(applies, largest_power + size, np.inf)


def sqrt(size: PerState, args: Sequence[Operand]) -> PerState:
    """|√x - √y| = |x - y| / (√x + √y), which is at most |x - y| / √x and at most √|x - y|. The root rounds once."""
    error = args[0].error
    propagated = np.fmin(error / size, np.sqrt(error))  # fmin passes over the NaN of 0 / 0
    return propagated + _EPSILON * size


def exp(size: PerState, args: Sequence[Operand]) -> PerState:
    """exp(x + dx) - exp(x) = exp(x) (exp(dx) - 1), and the library adds its own error."""
    return size * (np.expm1(args[0].error) + _LIBRARY_ERROR)


def log(size: PerState, args: Sequence[Operand]) -> PerState:
    """d log(x) = dx / x, and the library adds its own error."""
    return args[0].relative + _LIBRARY_ERROR * size
