"""The range of each operation, given the ranges of its arguments. The rows of `operations` name these rules.

A range holds every value that is *computed* where the operation is defined. For + * / and the square root, rounding
keeps order, so the same operation on the ends gives the ends. Whole numbers stay Python integers, and are exact. A
condition has the range (0, 0), (0, 1) or (1, 1).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

Interval = tuple[float, float]

ANYTHING: Interval = (-math.inf, math.inf)


def hull(values: Sequence[float]) -> Interval:
    if any(value != value for value in values):
        return ANYTHING
    return min(values), max(values)


def as_real(a: Interval) -> Interval:
    return float(_capped(a[0])), float(_capped(a[1]))


def _capped(value: float) -> float:
    """An integer that no float can hold counts as infinite."""
    if isinstance(value, int) and value.bit_length() > 1023:
        return math.inf if value > 0 else -math.inf
    return value


def _is_finite(*ranges: Interval) -> bool:
    return all(math.isfinite(end) for a in ranges for end in a)


def add(a: Interval, b: Interval) -> Interval:
    return hull([a[0] + b[0], a[1] + b[1]])


def negate(a: Interval) -> Interval:
    return -a[1], -a[0]


def multiply(a: Interval, b: Interval) -> Interval:
    """An infinite end stands for ever larger numbers, so 0 times it is 0."""
    return hull([_capped(u * v) if u and v else 0 for u in a for v in b])


def divide(a: Interval, b: Interval) -> Interval:
    if b[0] > 0 or b[1] < 0:
        return hull([u / v for u in a for v in b])
    if a[0] >= 0 and b[0] >= 0:
        return 0, math.inf
    return ANYTHING


def floor(a: Interval) -> Interval:
    low, high = (math.floor(end) if math.isfinite(end) else end for end in a)
    return low, high


def floor_divide(a: Interval, b: Interval) -> Interval:
    """Not the floor of the rounded quotient, which can be 1 more: 1 // 0.1 is 9."""
    low, high = floor(divide(a, b))
    if (b[0] > 0 or b[1] < 0) and max(-low, high) < 2**50 and _is_finite(a, b):  # so small a quotient is exact
        return hull([u // v for u in a for v in b])
    low = min(low - 1, math.nextafter(low, -math.inf))
    if a[0] >= 0 and b[0] >= 0:
        low = max(low, 0)
    return low, high + max(1, abs(high) * 2**-50)


def floor_divide_whole(a: Interval, b: Interval) -> Interval:
    """A whole divisor that is not 0 is at least 1 in size."""
    divisors = [end for end in (*b, -1, 1) if end and b[0] <= end <= b[1]] or [1]
    return hull([_whole_quotient(u, v) for u in a for v in divisors])


def _whole_quotient(u: float, v: float) -> float:
    if math.isinf(u):
        return u if v > 0 else -u
    if math.isinf(v):
        return -1 if u and (u > 0) != (v > 0) else 0
    return u // v


def modulo(a: Interval, b: Interval) -> Interval:
    """The result has the sign of the divisor, and may round to the divisor itself: -1e-20 % 1 is 1."""
    if b[0] == b[1] != 0 and _is_finite(a, b) and max(-a[0], a[1]) < 2**50 * abs(b[0]) and a[0] // b[0] == a[1] // b[0]:
        return a[0] % b[0], a[1] % b[0]
    return min(b[0], 0), max(b[1], 0)


def modulo_whole(a: Interval, b: Interval) -> Interval:
    low, high = modulo(a, b)
    return max(low, min(b[0] + 1, 0)), min(high, max(b[1] - 1, 0))


def absolute(a: Interval) -> Interval:
    return max(a[0], -a[1], 0), max(a[1], -a[0])


def _around(value: float, *, exact: bool) -> list[float]:
    """The C library's exp, log and pow may be off in the last place, and so need not keep order to that place."""
    if exact:
        return [value]
    below, above = math.nextafter(value, -math.inf), math.nextafter(value, math.inf)
    if value == 0:  # an underflow, which keeps its sign
        return [value, above if math.copysign(1, value) > 0 else below]
    return [below, above]


def _rising(function: Callable[[float], float], a: Interval, anchor: float) -> Interval:
    """The range of a rising function of the C library, which is exact at the anchor and at infinity."""
    return hull([y for x in a for y in _around(function(x), exact=a[0] == a[1] or x == anchor or math.isinf(x))])


def total_exp(x: float) -> float:
    try:
        return math.exp(x)
    except OverflowError:
        return math.inf


def total_log(x: float) -> float:
    if x > 0:
        return math.log(x)
    return -math.inf if x == 0 else math.nan


def exp(a: Interval) -> Interval:
    return _rising(total_exp, a, anchor=0)


def log(a: Interval) -> Interval:
    return _rising(total_log, (max(a[0], 0), max(a[1], 0)), anchor=1)


def sqrt(a: Interval) -> Interval:
    return math.sqrt(max(a[0], 0)), math.sqrt(max(a[1], 0))


def _total_power(base: float, exponent: float) -> float:
    try:
        rough = math.pow(base, exponent)
    except OverflowError:
        return -math.inf if base < 0 and exponent % 2 == 1 else math.inf
    except ValueError:  # 0 to a negative power
        return math.inf
    if isinstance(base, int) and isinstance(exponent, int):
        return base**exponent
    return rough


def _corners(a: Interval, b: Interval) -> list[tuple[float, float]] | None:
    """The bases and exponents at which a power is greatest and least, unless it can change sign in between."""
    if a[0] < 0:
        if b[0] != b[1] or not math.isfinite(b[0]) or b[0] % 1:
            return None
        if b[0] % 2 == 0:
            a = absolute(a)
        elif b[0] < 0 <= a[1]:
            return None
    return [(u, v) for u in a for v in b]


def power(a: Interval, b: Interval) -> Interval:
    corners = _corners(a, b)
    if corners is None:
        return ANYTHING
    single = a[0] == a[1] and b[0] == b[1]
    values = []
    for u, v in corners:
        exact = single or u in (0, 1) or v in (0, 1) or not _is_finite((u, v))
        values += _around(_total_power(u, v), exact=exact)
    return hull(values)


def power_whole(a: Interval, b: Interval) -> Interval:
    """For exponents that are not negative."""
    corners = _corners(a, b)
    if corners is None:
        largest = _total_power(max(absolute(a)[1], 1), b[1])
        return -largest, largest
    return hull([_total_power(u, v) for u, v in corners])


def least(a: Interval, b: Interval) -> Interval:
    return min(a[0], b[0]), min(a[1], b[1])


def greatest(a: Interval, b: Interval) -> Interval:
    return max(a[0], b[0]), max(a[1], b[1])


def less(a: Interval, b: Interval) -> Interval:
    return int(a[1] < b[0]), int(a[0] < b[1])


def at_most(a: Interval, b: Interval) -> Interval:
    return int(a[1] <= b[0]), int(a[0] <= b[1])


def equal(a: Interval, b: Interval) -> Interval:
    return int(a[0] == a[1] == b[0] == b[1]), int(a[0] <= b[1] and b[0] <= a[1])


def opposite(a: Interval) -> Interval:
    return 1 - a[1], 1 - a[0]


def where(condition: Interval, a: Interval, b: Interval) -> Interval:
    if condition[0] == condition[1]:
        return a if condition[0] else b
    return hull(a + b)


def lookup(table: Sequence[float], index: Interval) -> Interval:
    first, last = max(index[0], 0), min(index[1], len(table) - 1)
    return hull(table[int(first) : int(last) + 1] if first <= last else table)


def variance(a: Interval) -> Interval:
    """At most that of half the probability at each end (Popoviciu)."""
    width = float(_capped(a[1] - a[0]))
    return hull([0, width * width / 4])
