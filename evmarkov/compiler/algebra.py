"""Simplify expressions within bounds on their variables.

No function here recurses, since an expression may be nested deeper than Python's stack. Each visits the nodes with
their arguments first, and keeps its result for every node in a dict called `done`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from evmarkov.compiler.linear import Bounds, as_range, collect_terms
from evmarkov.language.expressions import (
    FALSE,
    TRUE,
    Expression,
    Parameter,
    Variable,
    all_of,
    constant,
    image,
    rebuild,
    substitute,
    walk,
)
from evmarkov.language.intervals import Interval


class Tightened(NamedTuple):
    """A condition as ranges of single variables, and the rest, which must hold too."""

    bounds: dict[Variable, Interval]
    rest: Expression


def range_within(root: Expression, bounds: Bounds) -> Interval:
    """An interval that holds every value of an expression, with the variables in their ranges or within `bounds`."""
    return _ranges(root, bounds)[root]


def _ranges(root: Expression, bounds: Bounds | None) -> dict[Expression, Interval]:
    """An interval for each node, arguments first."""
    if not bounds:
        return {node: node.bounds for node in walk(root)}
    ranges: dict[Expression, Interval] = {}
    for node in walk(root):
        if node in bounds:
            ranges[node] = bounds[node]
        else:
            ranges[node] = image(node, [ranges[arg] for arg in node.args])
    return ranges


def simplify(root: Expression, bounds: Bounds | None = None) -> Expression:
    """An expression equal to `root` wherever that is defined, with the variables in their ranges or within `bounds`.

    Equal means to the last bit: only whole numbers are regrouped.
    """
    done: dict[Expression, Expression] = {}
    ranges = _ranges(root, bounds)
    for node, (low, high) in ranges.items():
        if low == high and math.isfinite(low):
            done[node] = constant(low, node.kind)
            continue

        if node.op in ("min", "max"):
            result = rebuild(node, [done[arg] for arg in _unbeaten_args(node, ranges)])
        elif node.op == "abs":
            result = _simplified_abs(node, done[node.args[0]], ranges[node.args[0]])
        else:
            result = rebuild(node, [done[arg] for arg in node.args])

        if result.op == "add" and result.kind == "int":
            result = collect_terms(result)
        done[node] = result
    return done[root]


def _unbeaten_args(node: Expression, ranges: Mapping[Expression, Interval]) -> list[Expression]:
    """The arguments of a minimum or a maximum, without those that another always beats."""
    # A maximum is treated as the minimum of the negated arguments.
    lows = {}
    highs = {}
    for arg in node.args:
        low, high = ranges[arg]
        lows[arg] = low if node.op == "min" else -high
        highs[arg] = high if node.op == "min" else -low
    best = min(highs, key=highs.__getitem__)

    kept = []
    for arg in node.args:
        may_win = arg is best or lows[arg] < highs[best]
        may_set_kind = best.kind == "int" and arg.kind != "int"  # a real makes the result a real, even if it loses
        if may_win or may_set_kind:
            kept.append(arg)
    return kept


def _simplified_abs(node: Expression, argument: Expression, argument_range: Interval) -> Expression:
    low, high = argument_range
    if low < 0 < high:
        return rebuild(node, [argument])
    return argument if low >= 0 else -argument


def bind(root: Expression, values: Mapping[Parameter, float]) -> Expression:
    """The expression with numbers in place of these parameters."""
    if "param" not in root.uses:
        return root
    return simplify(substitute(root, values))


def conjuncts(condition: Expression) -> tuple[Expression, ...]:
    """The conditions of which this one is the `and`."""
    if condition is TRUE:
        return ()
    if condition.op == "and":
        return condition.args
    return (condition,)


def tighten(condition: Expression, bounds: Bounds) -> Tightened:
    """Move what a condition says about single variables into their bounds.

    Narrower bounds may simplify the rest into more such statements, so this repeats until nothing moves.
    """
    tight = dict(bounds)
    while True:
        condition = simplify(condition, tight)
        parts = conjuncts(condition)
        rest = []
        for part in parts:
            allowed = as_range(part, tight)
            if allowed is None:
                rest.append(part)
            elif allowed.low > allowed.high:
                return Tightened(tight, FALSE)
            else:
                tight[allowed.variable] = (allowed.low, allowed.high)
        if len(rest) == len(parts):
            return Tightened(tight, condition)
        condition = all_of(rest)
