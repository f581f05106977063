"""Separate a formula's parameters from its variables: as a sum of products, or as affine in one parameter."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from evmarkov.compiler.algebra import (
    simplify,
)
from evmarkov.language.evaluation import undefined
from evmarkov.language.expressions import (
    FALSE,
    ONE,
    ZERO,
    Expression,
    Parameter,
    make,
    total,
    walk,
)

Terms = dict[Expression, Expression]
"""The sum of factor * coefficient, as a coefficient for each factor. Only the factors hold parameters."""


# Multiplying out makes exponentially many terms, so `separate` leaves whole what would give more than this, and powers
# other than these. Both are choices. What is left whole is still right, but says less about where a rate is 0.
_MOST_TERMS = 200
_EXPANDED_POWERS = (1, 2, 3, 4)


class Affine(NamedTuple):
    """The expression constant + parameter * slope, where neither part holds that parameter."""

    constant: Expression
    slope: Expression


def separate(root: Expression) -> Terms:
    """Write `root` as a sum of factor * coefficient, where no coefficient holds a parameter or is plainly 0.

    A factor holds variables only where they cannot be taken out of it, as in mu**x. For example, mu * (3 - n) + n
    gives {mu: 3 - n, 1: n}.
    """
    done: dict[Expression, Terms] = {}
    for node in walk(root, stop=lambda node: "param" not in node.uses):
        if "param" not in node.uses:
            done[node] = {ONE: node}
            continue
        terms = _separated(node, [done[arg] for arg in node.args])
        if terms is None or len(terms) > _MOST_TERMS:
            terms = {node: ONE}
        done[node] = terms

    simplified = {factor: simplify(coefficient) for factor, coefficient in done[root].items()}
    return {factor: coefficient for factor, coefficient in simplified.items() if coefficient.bounds != (0, 0)}


def _separated(node: Expression, args: Sequence[Terms]) -> Terms | None:
    """The terms of an operation that holds a parameter, from those of its arguments. None if it stays one factor."""
    if "var" not in node.uses and node.op not in ("mul", "neg", "div"):
        return None  # only its sign and its constant multipliers are worth taking out
    match node.op:
        case "add":
            return _collected(term for terms in args for term in terms.items())
        case "neg":
            return {factor: -coefficient for factor, coefficient in args[0].items()}
        case "mul":
            return _separated_product(args)
        case "div":
            return _separated_quotient(args[0], args[1])
        case "where":
            return _separated_branches(node, args[1], args[2])
        case "pow":
            exponent = node.args[1]
            if exponent.op == "const" and exponent.value in _EXPANDED_POWERS:
                return _separated_product([args[0]] * int(exponent.value))
    return None


def _separated_product(args: Sequence[Terms]) -> Terms | None:
    if math.prod(len(terms) for terms in args) > _MOST_TERMS:
        return None
    product = args[0]
    for terms in args[1:]:
        multiplied_out = []
        for left_factor, left_coefficient in product.items():
            for factor, coefficient in terms.items():
                multiplied_out.append((left_factor * factor, left_coefficient * coefficient))
        product = _collected(multiplied_out)
    return product


def _separated_quotient(numerator: Terms, denominator: Terms) -> Terms | None:
    if len(denominator) != 1:
        return None
    ((factor_below, coefficient_below),) = denominator.items()
    quotient = {}
    for factor, coefficient in numerator.items():
        if factor_below is not ONE:
            factor = factor / factor_below
        if coefficient_below is not ONE:
            coefficient = coefficient / coefficient_below
        quotient[factor] = coefficient
    return quotient


def _separated_branches(node: Expression, then: Terms, otherwise: Terms) -> Terms | None:
    """The terms of a `where`. What is taken out of it loses its guard, so it must have a value in every state."""
    condition, _, else_branch = node.args
    factors = list(then | otherwise)
    if any("var" in factor.uses for factor in factors):
        return None

    if "param" not in condition.uses:  # the condition goes with the coefficients
        terms = {}
        for factor in factors:
            terms[factor] = make("where", condition, then.get(factor, ZERO), otherwise.get(factor, ZERO))
        return terms

    if "var" in condition.uses or else_branch is not ZERO:
        return None
    if not all(_is_always_finite(coefficient) for coefficient in then.values()):
        return None
    return {make("where", condition, factor, ZERO): coefficient for factor, coefficient in then.items()}


def _is_always_finite(expression: Expression) -> bool:
    """Whether it is proven to have a finite value in every state."""
    if expression.kind == "real" and not all(math.isfinite(end) for end in expression.bounds):
        return False
    return simplify(undefined(expression)) is FALSE


def _collected(terms: Iterable[tuple[Expression, Expression]]) -> Terms:
    """Add up the coefficients of equal factors, given pairs of a factor and a coefficient."""
    grouped: dict[Expression, list[Expression]] = {}
    for factor, coefficient in terms:
        grouped.setdefault(factor, []).append(coefficient)
    return {factor: total(coefficients) for factor, coefficients in grouped.items()}


def affine_parts(root: Expression, parameter: Parameter) -> Affine | None:
    """Write `root` as constant + parameter * slope. None if the formula is not of that form."""
    done: dict[Expression, Affine] = {}
    for node in walk(root):
        if node is parameter:
            done[node] = Affine(ZERO, ONE)
            continue
        parts = _affine_operation(node, [done[arg] for arg in node.args])
        if parts is None:
            return None
        done[node] = parts
    return Affine(simplify(done[root].constant), simplify(done[root].slope))


def _affine_operation(node: Expression, args: Sequence[Affine]) -> Affine | None:
    """The parts of an operation from those of its arguments, or None if it is not affine in them."""
    varying = [index for index, arg in enumerate(args) if arg.slope is not ZERO]
    if not varying:
        return Affine(node, ZERO)

    constants = [arg.constant for arg in args]
    slopes = [arg.slope for arg in args]
    if node.op in ("add", "neg"):
        return Affine(make(node.op, *constants), make(node.op, *slopes))
    if node.op == "where" and 0 not in varying:
        condition = constants[0]
        return Affine(make("where", *constants), make("where", condition, *slopes[1:]))

    one_factor_varies = node.op == "mul" and len(varying) == 1
    numerator_varies = node.op == "div" and varying == [0]
    if not (one_factor_varies or numerator_varies):
        return None
    index = varying[0]
    slope = make(node.op, *constants[:index], slopes[index], *constants[index + 1 :])
    if constants[index] is ZERO:
        return Affine(ZERO, slope)
    return Affine(make(node.op, *constants), slope)
