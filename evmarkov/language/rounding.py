"""Where in a formula the last bit matters: what may not be regrouped, and where rounding decides a comparison.

A *step* is an operation that jumps: a comparison, floor, //, % or lookup. Elsewhere a rounding error stays small, but
beneath a step it can change the result altogether, as in 0.1 * 3 <= 0.3. A *tie* is a state in which a step is at its
jump but for rounding. Below, u = 2**-53 is the unit roundoff.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from evmarkov.language import intervals
from evmarkov.language.expressions import STATISTICS, ZERO, Expression, make, total, walk
from evmarkov.language.operations import COMPARISONS, ROUNDED, STEPS

# The operations whose rounding error `_error_scale` derives from their arguments. For the others it takes the value.
_SCALED_BY_ARGUMENTS = frozenset({"add", "mul", "neg", "abs", "min", "max", "where", "div", "mod"})

# A float has 53 significant bits. So it holds every multiple of a power of two g up to 2**53 g.
_MAX_EXACT_MULTIPLE = 2**53

# Two sides tie if they differ by less than 16 u of their error scales. In c1 * x1 + ... + cn * xn with decimal
# coefficients, a term is rounded once as it is read, once in its product and at most n - 1 times in the sum, which
# makes (n + 1) u of the scale. So every tie of fewer than 15 terms is seen, and longer sums are missed only if their
# roundings mostly fall the same way. A larger tolerance would report sides that truly differ in their 15th digit.
_TIE_TOLERANCE = 2.0**-49

# A number whose grain is coarser than this is taken to be just what was written, as 0.125 is and 0.1 is not. A decimal
# d with k places that is no multiple of 2**-19 is at least 2**-19 / 5**k from one, and reading it moves it by at most
# d u. So it cannot pass for exact while d * 5**k < 2**34: with six places, up to a million. The price is that an exact
# number as fine as 2**-20 counts as rounded, and its // and % are searched for ties.
_FINEST_WRITTEN_GRAIN = 2.0**-20


# Which operations round


def _may_round(node: Expression) -> bool:
    """Whether this node's own operation may round."""
    if node.kind != "real" or node.op not in ROUNDED:
        return False
    return "param" in node.uses or _grain(node) == 0


def _has_rounding_beneath(node: Expression) -> bool:
    return any(map(_may_round, walk(*node.args)))


def _grain(root: Expression) -> float:
    """A power of two that divides every value of a formula, if it is exact in any order, as 0.5 * x + y is. Else 0."""
    grains: dict[Expression, float] = {}
    for node in walk(root, stop=lambda part: part.kind != "real"):
        if node.kind == "real":
            grains[node] = _real_grain(node, [grains[arg] for arg in node.args])
        else:
            grains[node] = 1.0
    return grains[root]


def _real_grain(node: Expression, arg_grains: list[float]) -> float:
    """The grain of a real node, given those of its arguments."""
    arg_sizes = [intervals.magnitude(arg.bounds) for arg in node.args]
    match node.op:
        case "const":
            return _lowest_bit(node.value)
        case "lookup":
            return min(map(_lowest_bit, node.value))
        case "floor" | "floordiv":
            return 1.0
        case "neg" | "abs" | "min" | "max" | "where" | "mod":
            return min(arg_grains)
        case "add":
            return _grain_if_exact(min(arg_grains), sum(arg_sizes))
        case "mul":
            # A factor counts as one grain at least, so that the bound also holds for every partial product.
            size = math.prod(map(max, arg_sizes, arg_grains))
            return _grain_if_exact(math.prod(arg_grains), size)
        case "div" if _is_power_of_two(node.args[1]):
            return arg_grains[0] / arg_grains[1]
    return 0.0


def _grain_if_exact(grain: float, size: float) -> float:
    """`grain` if floats hold all its multiples up to `size`, and else 0."""
    if size <= _MAX_EXACT_MULTIPLE * grain:
        return grain
    return 0.0


def _is_power_of_two(node: Expression) -> bool:
    """Whether a node is a constant that equals its own grain, up to its sign."""
    return node.op == "const" and 0 < _grain(node) == abs(node.value)


def _lowest_bit(value: float) -> float:
    """The greatest power of two that divides a number. For 0 any would do, and for infinity or NaN there is none."""
    if not math.isfinite(value):
        return 0.0
    if value == 0:
        return 1.0
    numerator, denominator = value.as_integer_ratio()
    return (numerator & -numerator) / denominator  # n & -n is the lowest set bit of n


# What may not be regrouped


def _is_real_step(node: Expression) -> bool:
    return node.op in STEPS and node.operands == "real"


def beneath_steps(*roots: Expression, harmless: Callable[[Expression], bool] | None = None) -> list[Expression]:
    """The nodes that may round and that stand beneath a step. Steps for which `harmless` holds are left out."""
    steps = [node for node in walk(*roots) if _is_real_step(node)]
    if harmless is not None:
        # `harmless` may search the states, so it is asked only where its answer matters.
        steps = [step for step in steps if _has_rounding_beneath(step) and not harmless(step)]
    args = [arg for step in steps for arg in step.args]
    return [node for node in walk(*args) if _may_round(node)]


def last_bit_decides(*roots: Expression) -> bool:
    """Whether regrouping or fusing the arithmetic of these formulas could make one of them jump."""
    for node in walk(*roots):
        # On reals, // and % are themselves computed by several operations, which a compiler could regroup.
        if node.op in ("floordiv", "mod") and node.operands == "real":
            return True
    return bool(beneath_steps(*roots))


def may_cancel(*roots: Expression) -> bool:
    """Whether regrouping or fusing could turn a sum that is exactly 0, such as 1 - 0.1 * 10, into one that is not."""
    for node in walk(*roots):
        may_be_zero_sum = node.op == "add" and node.bounds[0] <= 0 and _may_round(node)
        # Two exact terms can be added in one way only.
        if may_be_zero_sum and (len(node.args) > 2 or _has_rounding_beneath(node)):
            return True
    return False


# Ties


def inexact_steps(*roots: Expression) -> Iterator[Expression]:
    """The comparisons, floors, // and % of the state or of parameters in which rounding may play a part."""
    for node in walk(*roots):
        if not _is_real_step(node) or node.op == "lookup" or node.uses & STATISTICS:
            continue
        if _divides_inexactly(node) or _has_inexact_argument(node):
            yield node


def _divides_inexactly(node: Expression) -> bool:
    """Whether it is // or % on numbers that are themselves rounded, as in 1 // 0.1."""
    if node.op not in ("floordiv", "mod"):
        return False
    return not all(_grain(arg) > _FINEST_WRITTEN_GRAIN for arg in node.args)


def _has_inexact_argument(step: Expression) -> bool:
    """Whether a rounding error reaches a step. None passes through a whole number or a lookup, but one passes %."""

    def stops_errors(node: Expression) -> bool:
        return node.kind != "real" or node.op in ("floor", "floordiv", "lookup")

    for node in walk(*step.args, stop=stops_errors):
        if _may_round(node) or (node.op == "mod" and _divides_inexactly(node)):
            return True
    return False


def near_jump(step: Expression) -> Expression:
    """The condition that a step is at a jump, but for rounding."""
    if step.op in COMPARISONS:
        left, right = step.args
        distance = abs(left - right)
        return distance < _TIE_TOLERANCE * (_error_scale(left) + _error_scale(right))
    value, tolerance = _before_floor(step)
    return make("floor", value + tolerance) != make("floor", value - tolerance)


def decided_by_rounding(step: Expression) -> Expression:
    """The condition that a step is at a jump but for rounding, and falls on the other side than it would there."""
    if step.op in ("le", "ge", "eq"):  # these hold where the sides are equal
        return near_jump(step) & ~step
    if step.op in COMPARISONS:
        return near_jump(step) & step
    value, tolerance = _before_floor(step)
    computed = step if step.op == "floor" else make("floordiv", *step.args)
    return make("floor", value + tolerance) != computed


class _Approximation(NamedTuple):
    """A computed value, and how far rounding may have moved it."""

    value: Expression
    tolerance: Expression


def _before_floor(step: Expression) -> _Approximation:
    """What a floor, // or % rounds down."""
    if step.op == "floor":
        value = step.args[0]
        return _Approximation(value, _TIE_TOLERANCE * _error_scale(value))
    dividend, divisor = step.args
    quotient = dividend / divisor
    return _Approximation(quotient, _TIE_TOLERANCE * _error_scale(dividend) / abs(divisor))


def _error_scale(root: Expression) -> Expression:
    """The size that the rounding errors of a formula are in proportion to: its absolute value if nothing cancelled."""

    def is_own_scale(node: Expression) -> bool:
        return node.kind != "real" or node.op not in _SCALED_BY_ARGUMENTS

    scales: dict[Expression, Expression] = {}
    for node in walk(root, stop=is_own_scale):
        if is_own_scale(node):
            scales[node] = abs(node)
        else:
            scales[node] = _combined_scale(node, [scales[arg] for arg in node.args])
    return scales[root]


def _combined_scale(node: Expression, arg_scales: list[Expression]) -> Expression:
    """The error scale of an operation, given those of its arguments."""
    match node.op:
        case "where":
            return make("where", node.args[0], arg_scales[1], arg_scales[2])
        case "mul":
            return make("mul", *arg_scales)
        case "div":
            return arg_scales[0] / abs(node.args[1])
        case "min" | "max":
            # Only the arguments that attain the extreme count.
            return total(make("where", arg == node, scale, ZERO) for arg, scale in zip(node.args, arg_scales))
    return total(arg_scales)
