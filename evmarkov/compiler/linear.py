"""Sums of whole numbers as linear forms, and comparisons that only bound one variable.

Whole numbers are exact, so their terms may be collected and may change sides. Arithmetic on reals rounds, and is left
as it was written.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from evmarkov.language.expressions import Expression, Variable, as_expression, total
from evmarkov.language.intervals import Interval
from evmarkov.language.operations import COMPARISONS

Bounds = Mapping[Any, Interval]
"""Narrower ranges for some variables or other nodes. `Any`, since the key type of a `Mapping` is invariant."""

# The comparison that says the same with its sides exchanged, or with both negated.
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


class LinearForm(NamedTuple):
    """The sum of coefficient * term, plus a constant. No coefficient is 0."""

    coefficients: dict[Expression, float]
    offset: Expression


class Range(NamedTuple):
    """The condition low <= variable <= high, which never holds if low > high."""

    variable: Variable
    low: float
    high: float


def linear_form(root: Expression) -> LinearForm:
    """Take a sum of whole numbers apart. Whatever is not a sum, a negation or a constant multiple is a term."""
    coefficients: dict[Expression, float] = {}
    offset: float = 0
    pending: list[tuple[Expression, float]] = [(root, 1)]
    while pending:
        term, factor = pending.pop()
        if term.op == "const":
            offset += factor * term.value
        elif term.op == "add":
            pending.extend((arg, factor) for arg in reversed(term.args))  # so that the terms keep their order
        elif term.op == "neg":
            pending.append((term.args[0], -factor))
        elif term.op == "mul" and len(term.args) == 2 and term.args[0].op == "const":
            multiplier, multiplicand = term.args
            pending.append((multiplicand, factor * multiplier.value))
        else:
            coefficients[term] = coefficients.get(term, 0) + factor
    nonzero = {term: coefficient for term, coefficient in coefficients.items() if coefficient != 0}
    return LinearForm(nonzero, as_expression(offset))


def collect_terms(root: Expression) -> Expression:
    """A sum of whole numbers with each term once and the constant last, so that (n + 1) - n is 1."""
    form = linear_form(root)
    terms = []
    for term, coefficient in form.coefficients.items():
        if coefficient == 1:
            terms.append(term)
        elif coefficient == -1:
            terms.append(-term)
        else:
            terms.append(coefficient * term)
    return total([*terms, form.offset])


def as_range(condition: Expression, bounds: Bounds) -> Range | None:
    """The range, within `bounds`, to which a condition confines one variable. None if it says anything else."""
    if condition.op not in COMPARISONS:
        return None
    op = condition.op
    left, right = condition.args
    if left.kind == "real":
        left, right = right, left
        op = _MIRRORED[op]
    if left.kind == "real":
        return None

    # Bring it to the form `whole op limit`, with a constant limit.
    limit: Fraction | int
    if right.kind != "real":
        whole = left - right
        limit = 0
    elif right.op == "const" and math.isfinite(right.value):
        whole = left
        limit = Fraction(right.value)
    else:
        return None

    form = linear_form(whole)
    if len(form.coefficients) != 1 or whole.kind == "real":  # a difference that may overflow is a real
        return None
    ((variable, sign),) = form.coefficients.items()
    if not isinstance(variable, Variable) or abs(sign) != 1:
        return None

    # Solve `sign * variable + offset op limit` for the variable.
    if sign < 0:
        op = _MIRRORED[op]
    return _range_where(variable, op, (limit - form.offset.value) * sign, bounds)


def _range_where(variable: Variable, op: str, limit: float, bounds: Bounds) -> Range | None:
    """The whole numbers within `bounds` for which `variable op limit` holds, if they are known to form a range."""
    low, high = bounds.get(variable, variable.bounds)
    if op == "ne":
        if limit == low:
            return Range(variable, low + 1, high)
        if limit == high:
            return Range(variable, low, high - 1)
        return None

    if op == "gt":
        low = max(low, math.floor(limit) + 1)
    elif op in ("ge", "eq"):
        low = max(low, math.ceil(limit))

    if op == "lt":
        high = min(high, math.ceil(limit) - 1)
    elif op in ("le", "eq"):
        high = min(high, math.floor(limit))
    return Range(variable, low, high)
