"""Interval arithmetic: the range of each operation, given the ranges of its arguments.

It serves to decide conditions without visiting states, and to carry errors from means to measures.
Whole numbers stay Python integers, so their ranges are exact. A condition has the range (0, 0), (0, 1) or (1, 1).
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

Interval = tuple[float, float]

ANYTHING: Interval = (-math.inf, math.inf)


def _hull(values: Sequence[float]) -> Interval:
    return ANYTHING if any(v != v for v in values) else (min(values), max(values))


def _sum(*args: Interval) -> Interval:
    """From left to right, as the kernels add. Python's own `sum` rounds differently from version 3.12 on."""
    return _hull([functools.reduce(operator.add, ends, 0) for ends in zip(*args)])


def _times(a: Interval, b: Interval) -> Interval:
    return _hull([_capped(u * v) if u and v else 0 for u in a for v in b])


def _capped(value: float) -> float:
    """Keep integers within what a float can hold."""
    return value if abs(value) < 1e308 else (math.inf if value > 0 else -math.inf)


def _divide(a: Interval, b: Interval) -> Interval:
    if b[0] > 0 or b[1] < 0:
        return _hull([u / v for u in a for v in b])
    return (0, math.inf) if a[0] >= 0 and b[0] >= 0 else ANYTHING


def _floor(a: Interval) -> Interval:
    low, high = (math.floor(v) if math.isfinite(v) else v for v in a)
    return low, high


def _floor_divide(a: Interval, b: Interval) -> Interval:
    if (b[0] > 0 or b[1] < 0) and all(map(math.isfinite, a + b)):
        return _hull([u // v for u in a for v in b])
    return _floor(_divide(a, b))


def _modulo(a: Interval, b: Interval) -> Interval:
    if b[0] == b[1] != 0 and all(map(math.isfinite, a + b)) and a[0] // b[0] == a[1] // b[0]:
        return a[0] % b[0], a[1] % b[0]
    step = 1 if isinstance(b[1], int) and isinstance(a[0], int) else 0
    return min(b[0], 0), max(b[1] - step, 0)


def _absolute(a: Interval) -> Interval:
    return max(a[0], -a[1], 0), max(a[1], -a[0])


def _raised(base: float, exponent: float) -> float:
    try:
        rough = math.pow(base, exponent)
    except OverflowError:
        return -math.inf if base < 0 and exponent % 2 == 1 else math.inf
    except ValueError:
        return math.inf
    return base**exponent if isinstance(base, int) and isinstance(exponent, int) else rough


def _power(a: Interval, b: Interval) -> Interval:
    whole = b[0] == b[1] and math.isfinite(b[0]) and b[0] % 1 == 0
    if a[0] < 0 and whole:
        if b[0] % 2 == 0:
            a = _absolute(a)
        elif b[0] < 0 <= a[1]:
            return ANYTHING
    elif a[0] < 0:
        return ANYTHING
    return _hull([_raised(u, v) for u in a for v in b])


def _exp(a: Interval) -> Interval:
    low, high = (math.exp(v) if v < 709.78 else math.inf for v in a)
    return low, high


def _log(a: Interval) -> Interval:
    low, high = (math.log(v) if v > 0 else -math.inf for v in a)
    return low, high


def _equal(a: Interval, b: Interval) -> Interval:
    return int(a[0] == a[1] == b[0] == b[1]), int(a[0] <= b[1] and b[0] <= a[1])


def _not(a: Interval) -> Interval:
    return 1 - a[1], 1 - a[0]


def _where(c: Interval, a: Interval, b: Interval) -> Interval:
    return a if c[0] else _hull(a + b) if c[1] else b


def _least(*args: Interval) -> Interval:
    return min(a[0] for a in args), min(a[1] for a in args)


def _greatest(*args: Interval) -> Interval:
    return max(a[0] for a in args), max(a[1] for a in args)


_RULES: dict[str, Any] = {
    "add": _sum,
    "mul": lambda *args: functools.reduce(_times, args),
    "neg": lambda a: (-a[1], -a[0]),
    "div": _divide,
    "floordiv": _floor_divide,
    "mod": _modulo,
    "pow": _power,
    "abs": _absolute,
    "floor": _floor,
    "exp": _exp,
    "log": _log,
    "min": _least,
    "max": _greatest,
    "and": _least,
    "or": _greatest,
    "not": _not,
    "lt": lambda a, b: (int(a[1] < b[0]), int(a[0] < b[1])),
    "le": lambda a, b: (int(a[1] <= b[0]), int(a[0] <= b[1])),
    "gt": lambda a, b: (int(b[1] < a[0]), int(b[0] < a[1])),
    "ge": lambda a, b: (int(b[1] <= a[0]), int(b[0] <= a[1])),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "where": _where,
    "mean": lambda a: a,
    "variance": lambda a: (0, _capped((a[1] - a[0]) * (a[1] - a[0])) / 4),
    "throughput": lambda: (0, math.inf),
}


def image(op: str, value: Any, args: Sequence[Interval]) -> Interval:
    """An interval that holds every value that the operation takes where it is defined."""
    if op == "const":
        return _hull([value + 0])
    if op == "var":
        return value.low, value.high
    if op == "lookup":
        first, last = max(args[0][0], 0), min(args[0][1], len(value) - 1)
        return _hull(value[int(first) : int(last) + 1] if first <= last else value)
    rule = _RULES.get(op)
    return rule(*args) if rule else ANYTHING
