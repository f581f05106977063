"""Where a condition can hold and a rate can be other than 0, for some values of the parameters.

Each answer errs on one side only: a state is left out where that is proven from the formula, and nowhere else.
"""

from __future__ import annotations

import math

from evmarkov.compiler.algebra import range_within, separate, simplify
from evmarkov.language.expressions import (
    TRUE,
    Expression,
    Parameter,
    all_of,
    any_of,
    parameters_in,
    variables_in,
    walk,
)
from evmarkov.language.operations import STEPS

_ZERO_WITH_FIRST = ("neg", "abs", "sqrt", "div", "floordiv", "mod", "floor")


def possibly(condition: Expression) -> Expression:
    """A condition without parameters that holds wherever this one does for some values of them."""
    holds: dict[Expression, Expression] = {}
    fails: dict[Expression, Expression] = {}
    for node in walk(condition, stop=lambda n: "param" not in n.uses or n.op not in ("and", "or", "not", "where")):
        args = node.args
        if "param" not in node.uses:
            holds[node], fails[node] = node, ~node
        elif node.op == "not":
            holds[node], fails[node] = fails[args[0]], holds[args[0]]
        elif node.op == "and":
            holds[node], fails[node] = all_of(holds[a] for a in args), any_of(fails[a] for a in args)
        elif node.op == "or":
            holds[node], fails[node] = any_of(holds[a] for a in args), all_of(fails[a] for a in args)
        elif node.op == "where":
            holds[node], fails[node] = (
                (holds[args[0]] & side[args[1]]) | (fails[args[0]] & side[args[2]]) for side in (holds, fails)
            )
        else:
            holds[node] = fails[node] = TRUE
    return holds[condition]


def support(rate: Expression) -> Expression:
    """A condition without parameters that holds wherever the rate is not 0 for some values of them."""
    terms = separate(rate)
    somewhere = any_of(_nonzero(factor) & _nonzero(coefficient) for factor, coefficient in terms.items())
    if len(terms) > 1 and any("var" in factor.uses for factor in terms):  # the terms may cancel
        somewhere &= _off_vanishing_ends(rate)
    return simplify(somewhere)


def _nonzero(root: Expression) -> Expression:
    def is_leaf(e: Expression) -> bool:
        return not {"var", "param"} <= e.uses or e.kind == "bool"

    done: dict[Expression, Expression] = {}
    for node in walk(root, stop=is_leaf):
        if "param" not in node.uses:
            done[node] = node if node.kind == "bool" else node != 0
        elif is_leaf(node):
            done[node] = possibly(node) if node.kind == "bool" else TRUE
        else:
            done[node] = _nonzero_operation(node, [done[a] for a in node.args])
    return done[root]


def _nonzero_operation(node: Expression, args: list[Expression]) -> Expression:
    """Where an operation on both variables and parameters can be other than 0, given where its arguments can."""
    if node.op == "mul":
        return all_of(args)
    if node.op == "where":
        return (args[0] & args[1]) | (possibly(~node.args[0]) & args[2])
    if node.op in _ZERO_WITH_FIRST or (node.op == "pow" and node.args[1].bounds[0] > 0):
        return args[0]
    if node.op in ("add", "min", "max"):
        return any_of(args) & _off_vanishing_ends(node)
    return _off_vanishing_ends(node)


def _off_vanishing_ends(e: Expression) -> Expression:
    """Rules out each end of a variable's range at which a formula is proven to be 0, as 1 - exp(-p * n) is at n = 0."""
    if "call" in e.uses:
        return TRUE
    ends = [(v, end) for v in variables_in(e) for end in v.bounds if math.isfinite(end)]
    return all_of(v != end for v, end in ends if range_within(e, {v: (end, end)}) == (0, 0))


def thresholds(rate: Expression) -> set[Parameter]:
    """The parameters that can move the border of the states in which a rate is 0, as N does in maximum(N - n, 0)."""

    def switches(e: Expression) -> bool:
        jumps_at_zero = e.op == "pow" and "param" in e.args[1].uses and e.args[0].bounds[0] <= 0  # 0 ** 0 is 1
        return e.op in STEPS or e.op in ("min", "max", "abs", "call") or jumps_at_zero

    tangled = (e for e in walk(rate, stop=lambda n: "param" not in n.uses) if {"var", "param"} <= e.uses)
    return set(parameters_in(*filter(switches, tangled)))
