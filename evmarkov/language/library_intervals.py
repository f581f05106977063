"""The ranges of exp, log and pow, which the C library computes. `intervals` says what a range is.

These functions are not correctly rounded, so a rising one may fall by a unit in the last place. Their ranges rest on
the library being faithful: it returns one of the two floats around the exact value. If f(x) >= f(low) exactly, then
the computed f(x) is at least the float below f(low), which is at most one float below the computed f(low). Likewise at
the high end. So it is enough to widen each end by one float.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from evmarkov.language.intervals import ANYTHING, Interval, absolute, hull, is_finite


def total_exp(x: float) -> float:
    """`math.exp`, but infinite where that overflows."""
    try:
        return math.exp(x)
    except OverflowError:
        return math.inf


def total_log(x: float) -> float:
    """`math.log`, but -inf at 0 and NaN below, where that raises."""
    if x > 0:
        return math.log(x)
    if x == 0:
        return -math.inf
    return math.nan


def _total_power(base: float, exponent: float) -> float:
    """`base ** exponent`, exact for whole numbers, and infinite where a float would overflow."""
    try:
        # This comes first for whole numbers too, lest Python set out to compute one of millions of digits.
        rounded = math.pow(base, exponent)
    except OverflowError:
        is_negative = base < 0 and exponent % 2 == 1
        return -math.inf if is_negative else math.inf
    except ValueError:  # 0 to a negative power
        return math.inf
    if isinstance(base, int) and isinstance(exponent, int):
        return base**exponent
    return rounded


def _widened(value: float) -> list[float]:
    """The floats on either side of a result of the library. A result that underflowed to 0 keeps its sign."""
    below = math.nextafter(value, -math.inf)
    above = math.nextafter(value, math.inf)
    if value != 0:
        return [below, above]
    if math.copysign(1, value) > 0:
        return [value, above]
    return [value, below]


def _rising(function: Callable[[float], float], argument: Interval, exact_at: float) -> Interval:
    """The range of a rising function of the library, which is exact at `exact_at` and at infinity."""
    is_point = argument[0] == argument[1]
    values = []
    for end in argument:
        value = function(end)
        if is_point or end == exact_at or math.isinf(end):
            values.append(value)
        else:
            values += _widened(value)
    return hull(values)


def exp(argument: Interval) -> Interval:
    return _rising(total_exp, argument, exact_at=0)


def log(argument: Interval) -> Interval:
    low, high = argument
    not_negative = (max(low, 0), max(high, 0))
    return _rising(total_log, not_negative, exact_at=1)


def _monotone_bases(bases: Interval, exponents: Interval) -> Interval | None:
    """A range of bases that gives the same powers, and over which the power is monotone in each argument.

    The extremes are then at the corners. It is None if the power can change sign with the exponent, or has a pole.
    """
    if bases[0] < 0:
        exponent = exponents[0]
        if exponent != exponents[1] or not math.isfinite(exponent) or exponent % 1 != 0:
            return None
        if exponent % 2 == 0:
            return absolute(bases)
        if exponent < 0 <= bases[1]:
            return None
    return bases


def power(bases: Interval, exponents: Interval) -> Interval:
    """The range of ** on reals."""
    monotone_bases = _monotone_bases(bases, exponents)
    if monotone_bases is None:
        return ANYTHING

    is_point = bases[0] == bases[1] and exponents[0] == exponents[1]
    values = []
    for base in monotone_bases:
        for exponent in exponents:
            value = _total_power(base, exponent)
            if is_point or _is_exact_power(base, exponent):
                values.append(value)
            else:
                values += _widened(value)
    return hull(values)


def _is_exact_power(base: float, exponent: float) -> bool:
    """Whether the exact power is a float or infinite, so that a faithful library returns just that."""
    return base in (0, 1) or exponent in (0, 1) or not is_finite((base, exponent))


def power_whole(bases: Interval, exponents: Interval) -> Interval:
    """The range of ** on whole numbers, for exponents that are not negative."""
    monotone_bases = _monotone_bases(bases, exponents)
    if monotone_bases is None:
        largest_base = max(absolute(bases)[1], 1)
        largest = _total_power(largest_base, exponents[1])
        return -largest, largest
    return hull([_total_power(base, exponent) for base in monotone_bases for exponent in exponents])
