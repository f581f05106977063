"""Interval arithmetic: the range of each operation, given the ranges of its arguments.

The rows of `operations` name these rules, and those of `library_intervals` for exp, log and pow. Throughout, `a` and
`b` are the ranges of the first and the second argument.

A range holds every value that is *computed* where the operation is defined, which need not include the exact value.
So there is no outward rounding as in Moore (1966): + * / and the square root are correctly rounded, which keeps order,
and the same operation on the ends gives the ends. Whole numbers stay Python integers, and are exact. A condition has
the range (0, 0) if it never holds, (1, 1) if it always does, and otherwise (0, 1).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

# (low, high), both included. It is a plain tuple for speed: one is built for every node in every simplification.
Interval = tuple[float, float]

ANYTHING: Interval = (-math.inf, math.inf)

# Floats end just short of 2**1024. An integer of 1023 bits always converts, and one of 1024 bits may overflow.
_MAX_FLOAT_BITS = 1023

# Python and NumPy compute x // y for reals as (x - fmod(x, y)) / y, less 1 if the signs differ, and take the nearest
# whole number. fmod is exact, and each of the other three steps has a relative error of at most 2**-53. For a quotient
# below 2**50 that makes less than 3/8 in all, so the nearest whole number is the floor of the exact quotient.
_EXACT_QUOTIENT = 2**50

# A larger quotient is off by those three roundings, and by up to 1/2, which is as much as four more, for taking the
# nearest whole number. The ends of the range come from x / y, which rounds once. That makes 8 * 2**-53 of its size.
_QUOTIENT_ERROR = 2**-50


def hull(values: Sequence[float]) -> Interval:
    """The smallest interval that holds the values. A NaN, as from inf - inf, could stand for anything."""
    for value in values:
        if value != value:  # math.isnan would overflow on a huge integer
            return ANYTHING
    return min(values), max(values)


def magnitude(a: Interval) -> float:
    """The greatest absolute value in an interval."""
    return max(-a[0], a[1])


def is_finite(a: Interval) -> bool:
    return math.isfinite(a[0]) and math.isfinite(a[1])


def as_real(a: Interval) -> Interval:
    """The range of a whole number once it is converted to a real."""
    low, high = a
    return float(_capped(low)), float(_capped(high))


def _capped(value: float) -> float:
    """An integer that a float might not hold counts as infinite."""
    if isinstance(value, int) and value.bit_length() > _MAX_FLOAT_BITS:
        return math.inf if value > 0 else -math.inf
    return value


def _excludes_zero(a: Interval) -> bool:
    return a[0] > 0 or a[1] < 0


# Arithmetic


def add(a: Interval, b: Interval) -> Interval:
    return hull([a[0] + b[0], a[1] + b[1]])


def negate(a: Interval) -> Interval:
    low, high = a
    return -high, -low


def absolute(a: Interval) -> Interval:
    low, high = a
    return max(low, -high, 0), max(high, -low)


def multiply(a: Interval, b: Interval) -> Interval:
    products: list[float] = []
    for x in a:
        for y in b:
            if x == 0 or y == 0:
                # An infinite end stands for ever larger numbers, so 0 times it is 0.
                products.append(0)
            else:
                products.append(_capped(x * y))
    return hull(products)


def divide(a: Interval, b: Interval) -> Interval:
    if _excludes_zero(b):
        return hull([x / y for x in a for y in b])
    if a[0] >= 0 and b[0] >= 0:
        return 0, math.inf
    return ANYTHING


def sqrt(a: Interval) -> Interval:
    low, high = a
    return math.sqrt(max(low, 0)), math.sqrt(max(high, 0))


def minimum(a: Interval, b: Interval) -> Interval:
    return min(a[0], b[0]), min(a[1], b[1])


def maximum(a: Interval, b: Interval) -> Interval:
    return max(a[0], b[0]), max(a[1], b[1])


# Rounding down, and remainders


def floor(a: Interval) -> Interval:
    low, high = a
    if math.isfinite(low):
        low = math.floor(low)
    if math.isfinite(high):
        high = math.floor(high)
    return low, high


def floor_divide(a: Interval, b: Interval) -> Interval:
    """The range of // on reals. It is not the floor of the rounded quotient: 1 / 0.1 is 10, but 1 // 0.1 is 9."""
    low, high = floor(divide(a, b))
    if _excludes_zero(b) and max(-low, high) < _EXACT_QUOTIENT and is_finite(a) and is_finite(b):
        # The floor of the exact quotient is monotone in each argument, so its extremes are at the corners.
        return hull([x // y for x in a for y in b])

    # Rounding may have lifted x / y to the next whole number, which puts its floor 1 too high.
    low = min(low - 1, math.nextafter(low, -math.inf))
    if _EXACT_QUOTIENT <= abs(low) < math.inf:
        low -= abs(low) * _QUOTIENT_ERROR
    high += max(1, abs(high) * _QUOTIENT_ERROR)
    if a[0] >= 0 and b[0] >= 0:
        low = max(low, 0)
    return low, high


def floor_divide_whole(a: Interval, b: Interval) -> Interval:
    """The range of // on whole numbers. Its extremes are at the ends of the divisor's range, or at -1 and 1."""
    low, high = b
    divisors = [y for y in (low, high, -1, 1) if y != 0 and low <= y <= high]
    if not divisors:
        # The divisor is always 0, so the result is never defined and any range will do.
        divisors = [1]
    return hull([_whole_quotient(x, y) for x in a for y in divisors])


def _whole_quotient(dividend: float, divisor: float) -> float:
    """`dividend // divisor`, or its limit where one of them is infinite."""
    if math.isinf(dividend):
        return dividend if divisor > 0 else -dividend
    if math.isinf(divisor):
        is_negative = dividend != 0 and (dividend > 0) != (divisor > 0)
        return -1 if is_negative else 0
    return dividend // divisor


def modulo(a: Interval, b: Interval) -> Interval:
    """The range of % on reals. It has the sign of the divisor, and may round to the divisor: -1e-20 % 1 is 1."""
    if _within_one_period(a, b):
        divisor = b[0]
        return a[0] % divisor, a[1] % divisor
    return min(b[0], 0), max(b[1], 0)


def _within_one_period(a: Interval, b: Interval) -> bool:
    """Whether the divisor is one number and all of `a` has the same quotient, so that the remainder rises with `a`."""
    divisor = b[0]
    if divisor != b[1] or divisor == 0:
        return False
    if not (is_finite(a) and is_finite(b)):
        return False
    quotients_are_exact = magnitude(a) < _EXACT_QUOTIENT * abs(divisor)
    return quotients_are_exact and a[0] // divisor == a[1] // divisor


def modulo_whole(a: Interval, b: Interval) -> Interval:
    """The range of % on whole numbers, which stays at least 1 short of the divisor."""
    low, high = modulo(a, b)
    least_remainder = min(b[0] + 1, 0)
    greatest_remainder = max(b[1] - 1, 0)
    return max(low, least_remainder), min(high, greatest_remainder)


# Conditions


def less(a: Interval, b: Interval) -> Interval:
    always = a[1] < b[0]
    sometimes = a[0] < b[1]
    return int(always), int(sometimes)


def at_most(a: Interval, b: Interval) -> Interval:
    always = a[1] <= b[0]
    sometimes = a[0] <= b[1]
    return int(always), int(sometimes)


def greater(a: Interval, b: Interval) -> Interval:
    return less(b, a)


def at_least(a: Interval, b: Interval) -> Interval:
    return at_most(b, a)


def equal(a: Interval, b: Interval) -> Interval:
    always = a[0] == a[1] == b[0] == b[1]
    sometimes = a[0] <= b[1] and b[0] <= a[1]
    return int(always), int(sometimes)


def unequal(a: Interval, b: Interval) -> Interval:
    return opposite(equal(a, b))


def opposite(condition: Interval) -> Interval:
    low, high = condition
    return 1 - high, 1 - low


# Choices and statistics


def where(condition: Interval, then: Interval, otherwise: Interval) -> Interval:
    if condition[0] != condition[1]:
        return hull([*then, *otherwise])
    return then if condition[0] else otherwise


def lookup(entries: Sequence[float], index: Interval) -> Interval:
    first = max(index[0], 0)
    last = min(index[1], len(entries) - 1)
    if first <= last:
        return hull(entries[int(first) : int(last) + 1])
    # The index is always outside, so the result is never defined and any range will do.
    return hull(entries)


def variance(a: Interval) -> Interval:
    """A variance is greatest with half the probability at each end, where it is (width / 2)**2 (Popoviciu, 1935)."""
    width = float(_capped(a[1] - a[0]))
    return hull([0, width * width / 4])
