"""Recognise the functions that are polynomials in an unbounded variable, from some level on."""

from __future__ import annotations

import math
from typing import NamedTuple

from evmarkov.analyses.shared.unbounded.levels import first_level
from evmarkov.compiler.algebra import simplify
from evmarkov.language.expressions import Expression, Variable, walk

# A polynomial's tail is summed from its finite differences, which lose about a bit to cancellation with each order.
# One of a higher degree than this is summed term by term, like any other function.
_HIGHEST_DEGREE = 12

# How far up to look. Only formulas are examined, so a high threshold costs next to nothing here.
_LEVELS_SEARCHED = 1 << 40


class PolynomialTail(NamedTuple):
    """A function is a polynomial of this degree at all levels from `start` on."""

    start: int
    degree: int


def polynomial_tail(function: Expression, variable: Variable, least: int) -> PolynomialTail | None:
    """The first level from `least` on above which the formula shows a polynomial, if there is one."""

    def is_polynomial_from(level: int) -> bool:
        return _degree(function, variable, level) <= _HIGHEST_DEGREE

    start = first_level(is_polynomial_from, least, _LEVELS_SEARCHED)
    if start is None:
        return None
    return PolynomialTail(start, int(_degree(function, variable, start)))


def _degree(function: Expression, variable: Variable, start: int) -> float:
    """The degree of a function in the variable from the level `start` on. Not finite if it is no polynomial."""
    function = simplify(function, {variable: (start, math.inf)})
    degrees: dict[Expression, float] = {}
    for part in walk(function):
        if part is variable:
            degrees[part] = 1
        else:
            degrees[part] = _degree_of_operation(part, [degrees[argument] for argument in part.args])
    return degrees[function]


def _degree_of_operation(part: Expression, argument_degrees: list[float]) -> float:
    if not any(argument_degrees):
        return 0
    match part.op:
        case "add" | "neg":
            return max(argument_degrees)
        case "mul":
            return sum(argument_degrees)
        case "where" if argument_degrees[0] == 0:  # the condition does not depend on the level
            return max(argument_degrees)
        case "div" if argument_degrees[1] == 0:
            return argument_degrees[0]
        case "pow":
            exponent = part.args[1]
            if exponent.op == "const" and exponent.value in range(_HIGHEST_DEGREE):
                return argument_degrees[0] * exponent.value
    return math.inf
