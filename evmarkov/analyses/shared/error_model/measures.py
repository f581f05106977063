"""From the errors of means to the error of a measure, which is a formula in those means.

    error = max(high - value, value - low)

Here [low, high] holds every value that the formula takes while each mean stays within its error. It is found by
interval arithmetic with outward rounding (Moore, 1966). So this step is a bound: the error of a measure is proven if
those of its means are, and an estimate if they are estimates. A mean that occurs twice in a formula is treated as two,
which can only widen the interval.

In test_measures_errors.py, the worst ratio of the true error to this one is 0.5 where the means are exact, which
leaves only rounding. As their errors grow it approaches 1, from below.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from evmarkov.language.expressions import Expression, image, walk
from evmarkov.language.intervals import ANYTHING, Interval
from evmarkov.language.operations import ROUNDED
from evmarkov.runtime.floats import EPSILON

Enclosures = dict[Expression, Interval]
"""For each part of a formula, an interval that holds its true value."""


def mean_interval(mean: float, error: float, bounds: Interval) -> Interval:
    """The values within the error of a mean, as far as they lie within the bounds of its function.

    The ends are rounded to nearest, which can move them inwards by EPSILON / 2 of the mean. The error must have room
    for that. A proven one has: see `proof.summation_error`.
    """
    if not math.isfinite(mean + error):
        return ANYTHING
    low, high = bounds
    return max(mean - error, low), min(mean + error, high)


def enclose(formulas: Sequence[Expression], enclosures: Enclosures) -> None:
    """Add an interval for each part of the formulas to `enclosures`, which holds those of the means and parameters."""
    for part in walk(*formulas, stop=enclosures.__contains__):
        if part in enclosures:
            continue
        operands = [enclosures[argument] for argument in part.args]
        low, high = image(part, operands)
        if part.op in ROUNDED:
            low, high = _rounded_outwards(part.op, operands, low, high)
        # The comparison fails if either end is NaN.
        enclosures[part] = (low, high) if low <= high else ANYTHING


def _rounded_outwards(operation: str, operands: Sequence[Interval], low: float, high: float) -> Interval:
    """The computed ends of an interval, each moved out by EPSILON of its size for each operand.

    A sum or a product of n operands rounds n - 1 times, by at most EPSILON / 2 each, and moving the end rounds once
    more. The ranges of `exp`, `log` and `pow` come widened for the C library: see `library_intervals`.
    """
    low_size = abs(low)
    high_size = abs(high)
    if operation == "add" and len(operands) > 2:
        # The partial sums are rounded too, and can be far larger than the total.
        low_size = sum(abs(operand_low) for operand_low, _ in operands)
        high_size = sum(abs(operand_high) for _, operand_high in operands)
    relative_error = len(operands) * EPSILON
    return low - relative_error * low_size, high + relative_error * high_size


def error_within(value: float, interval: Interval) -> float:
    """The distance from a value to the farther end of an interval."""
    low, high = interval
    return max(high - value, value - low, 0.0)


def recentred_first_error(first_error: float, new_first: float) -> float:
    """The error of m1 + s, the first moment about a centre that is moved by -s: that of m1, and one rounding."""
    return first_error + EPSILON * abs(new_first)


def recentred_second_error(first_error: float, second_error: float, shift: float, new_second: float) -> float:
    """The error of m2 + s (2 m1 + s), the second moment about a centre that is moved by -s.

    It is linear in m1 and m2, so their errors carry over exactly. The last term estimates the rounding.
    """
    return second_error + (2 * abs(shift) * first_error + EPSILON * abs(new_second))
