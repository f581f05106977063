"""Simplify expressions within bounds, and separate what depends on parameters from what does not."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from evmarkov.language import intervals
from evmarkov.language.evaluation import undefined
from evmarkov.language.expressions import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Expression,
    Parameter,
    Variable,
    all_of,
    as_expression,
    constant,
    image,
    make,
    rebuild,
    substitute,
    total,
    walk,
)
from evmarkov.language.operations import COMPARISONS

Bounds = Mapping[Any, tuple[float, float]]
Terms = dict[Expression, Expression]

_MOST_TERMS = 200
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


def _ranges(root: Expression, bounds: Bounds) -> dict[Expression, intervals.Interval]:
    """An interval for each node, arguments first."""
    if not bounds:
        return {node: node.bounds for node in walk(root)}
    ranges: dict[Any, intervals.Interval] = {}
    for node in walk(root):
        ranges[node] = bounds.get(node) or image(node, [ranges[a] for a in node.args])
    return ranges


def range_within(root: Expression, bounds: Bounds) -> intervals.Interval:
    return _ranges(root, bounds)[root]


def simplify(root: Expression, bounds: Bounds | None = None) -> Expression:
    """An expression equal to `root` wherever that is defined, with the variables in their ranges or within `bounds`.

    Equal means to the last bit: only whole numbers are regrouped.
    """
    done: dict[Expression, Expression] = {}
    ranges = _ranges(root, bounds or {})
    for node, (low, high) in ranges.items():
        if low == high and math.isfinite(low):
            done[node] = constant(low, node.kind)
            continue
        result = rebuild(node, [done[a] for a in _deciding(node, ranges)])
        if node.op == "abs" and not ranges[node.args[0]][0] < 0 < ranges[node.args[0]][1]:
            result = done[node.args[0]] if ranges[node.args[0]][0] >= 0 else -done[node.args[0]]
        if result.op == "add" and result.kind == "int":
            coefficients, offset = linear(result)
            result = total([*(a if k == 1 else -a if k == -1 else k * a for a, k in coefficients.items()), offset])
        done[node] = result
    return done[root]


def _deciding(node: Expression, ranges: Mapping[Expression, intervals.Interval]) -> tuple[Expression, ...]:
    """The arguments, but for those of a minimum or a maximum that another always beats."""
    if node.op not in ("min", "max"):
        return node.args
    signed = {a: ranges[a] if node.op == "min" else (-ranges[a][1], -ranges[a][0]) for a in node.args}
    best = min(signed, key=lambda a: signed[a][1])
    return tuple(a for a in node.args if a is best or signed[a][0] < signed[best][1] or a.kind != best.kind == "int")


def bind(root: Expression, values: Mapping[Parameter, float]) -> Expression:
    """The expression with numbers in place of these parameters."""
    return simplify(substitute(root, values)) if "param" in root.uses else root


def linear(root: Expression) -> tuple[dict[Expression, float], Expression]:
    """A sum of whole numbers as a coefficient for each of its terms, and a constant."""
    coefficients: dict[Expression, float] = {}
    offset: float = 0
    pending: list[tuple[Expression, float]] = [(root, 1)]
    while pending:
        term, factor = pending.pop()
        if term.op == "const":
            offset += factor * term.value
        elif term.op in ("add", "neg"):
            pending.extend((a, -factor if term.op == "neg" else factor) for a in reversed(term.args))
        elif term.op == "mul" and len(term.args) == 2 and term.args[0].op == "const":
            pending.append((term.args[1], factor * term.args[0].value))
        else:
            coefficients[term] = coefficients.get(term, 0) + factor
    return {term: k for term, k in coefficients.items() if k}, as_expression(offset)


def conjuncts(condition: Expression) -> tuple[Expression, ...]:
    return condition.args if condition.op == "and" else () if condition is TRUE else (condition,)


def as_range(condition: Expression, bounds: Bounds) -> tuple[Variable, float, float] | None:
    """(variable, low, high) if the condition says no more than low <= variable <= high."""
    if condition.op not in COMPARISONS:
        return None
    left, right = condition.args
    op = condition.op
    if left.kind == "real":
        left, right, op = right, left, _MIRRORED[op]
    if left.kind == "real" or (right.kind == "real" and (right.op != "const" or not math.isfinite(right.value))):
        return None  # arithmetic on reals rounds, so its terms cannot change sides
    difference = left if right.kind == "real" else left - right
    coefficients, offset = linear(difference)
    if len(coefficients) != 1 or difference.kind == "real":
        return None
    ((variable, factor),) = coefficients.items()
    if not isinstance(variable, Variable) or abs(factor) != 1:
        return None
    pivot = ((Fraction(right.value) if right.kind == "real" else 0) - offset.value) * factor
    op = op if factor > 0 else _MIRRORED[op]
    low, high = bounds.get(variable, variable.bounds)
    if op == "ne":
        return (variable, low + 1, high) if pivot == low else (variable, low, high - 1) if pivot == high else None
    if op in ("gt", "ge", "eq"):
        low = max(low, math.floor(pivot) + 1 if op == "gt" else math.ceil(pivot))
    if op in ("lt", "le", "eq"):
        high = min(high, math.ceil(pivot) - 1 if op == "lt" else math.floor(pivot))
    return variable, low, high


def tighten(condition: Expression, bounds: Bounds) -> tuple[dict[Variable, tuple[float, float]], Expression]:
    """Move what a condition says about single variables into their bounds. Returns those and what is left of it."""
    tight = dict(bounds)
    while True:
        condition = simplify(condition, tight)
        rest = []
        for part in conjuncts(condition):
            found = as_range(part, tight)
            if found is None:
                rest.append(part)
            elif found[1] > found[2]:
                return tight, FALSE
            else:
                tight[found[0]] = found[1:]
        if len(rest) == len(conjuncts(condition)):
            return tight, condition
        condition = all_of(rest)


def separate(root: Expression) -> Terms:
    """Write `root` as a sum of factor * coefficient, where no coefficient holds a parameter.

    A factor holds variables only where they cannot be taken out of it, as in mu**x.
    """
    done: dict[Expression, Terms] = {}
    for node in walk(root, stop=lambda n: "param" not in n.uses):
        terms = _separated(node, done) if "param" in node.uses else {ONE: node}
        done[node] = terms if len(terms) <= _MOST_TERMS else {node: ONE}
    return {factor: k for factor, coefficient in done[root].items() if (k := simplify(coefficient)).bounds != (0, 0)}


def _separated(node: Expression, done: Mapping[Expression, Terms]) -> Terms:
    op, parts = node.op, [done[a] for a in node.args]
    if "var" not in node.uses and op not in ("mul", "neg", "div"):
        return {node: ONE}
    if op == "add":
        return _collected([pair for terms in parts for pair in terms.items()])
    if op == "neg":
        return {factor: -coefficient for factor, coefficient in parts[0].items()}
    if op == "where":
        return _separated_branches(node, parts[1], parts[2])
    if op == "div" and len(parts[1]) == 1:
        ((below, divisor),) = parts[1].items()
        return {(f if below is ONE else f / below): (k if divisor is ONE else k / divisor) for f, k in parts[0].items()}
    if op == "pow" and node.args[1].op == "const" and node.args[1].value in (1, 2, 3, 4):
        op, parts = "mul", [parts[0]] * int(node.args[1].value)
    if op == "mul" and math.prod(map(len, parts)) <= _MOST_TERMS:
        product = parts[0]
        for terms in parts[1:]:
            product = _collected([(f * g, k * c) for f, k in product.items() for g, c in terms.items()])
        return product
    return {node: ONE}


def _separated_branches(node: Expression, then: Terms, otherwise: Terms) -> Terms:
    """What leaves a `where` loses its guard. So only what has a value in every state may."""
    condition = node.args[0]
    factors = dict.fromkeys([*then, *otherwise])
    if any("var" in factor.uses for factor in factors):
        return {node: ONE}
    if "param" not in condition.uses:
        return {f: make("where", condition, then.get(f, ZERO), otherwise.get(f, ZERO)) for f in factors}
    if "var" not in condition.uses and node.args[2] is ZERO and all(map(_is_total, then.values())):
        return {make("where", condition, f, ZERO): k for f, k in then.items()}
    return {node: ONE}


def _is_total(e: Expression) -> bool:
    finite = e.kind != "real" or all(map(math.isfinite, e.bounds))
    return finite and simplify(undefined(e)) is FALSE


def _collected(pairs: list[tuple[Expression, Expression]]) -> Terms:
    grouped: dict[Expression, list[Expression]] = {}
    for factor, coefficient in pairs:
        grouped.setdefault(factor, []).append(coefficient)
    return {factor: total(coefficients) for factor, coefficients in grouped.items()}


def affine_parts(root: Expression, parameter: Parameter) -> tuple[Expression, Expression] | None:
    """(a, b) with root = a + parameter * b and neither holding the parameter, or None if there are none."""
    done: dict[Expression, tuple[Expression, Expression]] = {}
    for node in walk(root):
        parts = [done[a] for a in node.args]
        sloped = [k for k, (_, slope) in enumerate(parts) if slope is not ZERO]
        constants, slopes = [a for a, _ in parts], [b for _, b in parts]
        if node is parameter:
            done[node] = ZERO, ONE
        elif not sloped:
            done[node] = node, ZERO
        elif node.op in ("add", "neg"):
            done[node] = make(node.op, *constants), make(node.op, *slopes)
        elif node.op == "where" and 0 not in sloped:
            done[node] = make("where", *constants), make("where", constants[0], *slopes[1:])
        elif (node.op == "mul" and len(sloped) == 1) or (node.op == "div" and sloped == [0]):
            k = sloped[0]
            a, b = (make(node.op, *constants[:k], part, *constants[k + 1 :]) for part in parts[k])
            done[node] = ZERO if constants[k] is ZERO else a, b
        else:
            return None
    return simplify(done[root][0]), simplify(done[root][1])
