"""Where a condition can hold and a rate can be other than 0, for some values of the parameters.

Each answer errs on one side only: a state is left out where that is proven from the formula, and nowhere else.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from evmarkov.compiler.algebra import range_within, simplify
from evmarkov.compiler.separation import separate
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

_CONNECTIVES = ("and", "or", "not", "where")

# The operations that give 0 wherever their first argument is 0.
_ZERO_WITH_FIRST = ("neg", "abs", "sqrt", "div", "floordiv", "mod", "floor")


def possibly(condition: Expression) -> Expression:
    """A condition without parameters that holds wherever this one does for some values of them."""

    def is_leaf(node: Expression) -> bool:
        return "param" not in node.uses or node.op not in _CONNECTIVES

    # A negation can hold where its argument can fail, so both are worked out for every node.
    can_hold: dict[Expression, Expression] = {}
    can_fail: dict[Expression, Expression] = {}
    for node in walk(condition, stop=is_leaf):
        if "param" not in node.uses:
            can_hold[node] = node
            can_fail[node] = ~node
        elif node.op == "not":
            can_hold[node] = can_fail[node.args[0]]
            can_fail[node] = can_hold[node.args[0]]
        elif node.op == "and":
            can_hold[node] = all_of(can_hold[arg] for arg in node.args)
            can_fail[node] = any_of(can_fail[arg] for arg in node.args)
        elif node.op == "or":
            can_hold[node] = any_of(can_hold[arg] for arg in node.args)
            can_fail[node] = all_of(can_fail[arg] for arg in node.args)
        elif node.op == "where":
            test, then, otherwise = node.args
            can_hold[node] = (can_hold[test] & can_hold[then]) | (can_fail[test] & can_hold[otherwise])
            can_fail[node] = (can_hold[test] & can_fail[then]) | (can_fail[test] & can_fail[otherwise])
        else:  # a comparison with a parameter in it may go either way
            can_hold[node] = TRUE
            can_fail[node] = TRUE
    return can_hold[condition]


def support(rate: Expression) -> Expression:
    """A condition without parameters that holds wherever the rate is not 0 for some values of them."""
    terms = separate(rate)
    some_term = any_of(_nonzero(factor) & _nonzero(coefficient) for factor, coefficient in terms.items())
    terms_may_cancel = len(terms) > 1 and any("var" in factor.uses for factor in terms)
    if terms_may_cancel:
        return simplify(some_term & _off_vanishing_ends(rate))
    return simplify(some_term)


def _nonzero(root: Expression) -> Expression:
    """As `support`, but operation by operation, and so blind to terms that cancel."""

    def is_leaf(node: Expression) -> bool:
        return node.kind == "bool" or not _mixes_variables_and_parameters(node)

    done: dict[Expression, Expression] = {}
    for node in walk(root, stop=is_leaf):
        if node.kind == "bool":
            done[node] = possibly(node)
        elif "param" not in node.uses:
            done[node] = node != 0
        elif "var" not in node.uses:
            done[node] = TRUE
        else:
            done[node] = _nonzero_operation(node, [done[arg] for arg in node.args])
    return done[root]


def _nonzero_operation(node: Expression, args: Sequence[Expression]) -> Expression:
    """Where an operation on both variables and parameters can be other than 0, given where its arguments can."""
    if node.op == "mul":
        return all_of(args)
    if node.op == "where":
        can_hold, then, otherwise = args
        can_fail = possibly(~node.args[0])
        return (can_hold & then) | (can_fail & otherwise)
    is_positive_power = node.op == "pow" and node.args[1].bounds[0] > 0
    if node.op in _ZERO_WITH_FIRST or is_positive_power:
        return args[0]
    if node.op in ("add", "min", "max"):
        return any_of(args) & _off_vanishing_ends(node)
    return _off_vanishing_ends(node)


def _off_vanishing_ends(formula: Expression) -> Expression:
    """Rules out each end of a variable's range at which a formula is proven to be 0, as 1 - exp(-p * n) is at n = 0."""
    if "call" in formula.uses:
        return TRUE
    conditions = []
    for variable in variables_in(formula):
        for end in variable.bounds:
            if math.isfinite(end) and range_within(formula, {variable: (end, end)}) == (0, 0):
                conditions.append(variable != end)
    return all_of(conditions)


def thresholds(rate: Expression) -> set[Parameter]:
    """The parameters that can move the border of the states in which a rate is 0, as N does in maximum(N - n, 0)."""
    switches = []
    for node in walk(rate, stop=lambda node: "param" not in node.uses):
        if _mixes_variables_and_parameters(node) and _has_jump_or_kink(node):
            switches.append(node)
    return set(parameters_in(*switches))


def _mixes_variables_and_parameters(node: Expression) -> bool:
    return "var" in node.uses and "param" in node.uses


def _has_jump_or_kink(node: Expression) -> bool:
    """Whether an operation may fail to be smooth. An untraced Python function may do anything."""
    if node.op == "pow":
        base, exponent = node.args
        return "param" in exponent.uses and base.bounds[0] <= 0  # 0 ** p is 0, but 0 ** 0 is 1
    return node.op in STEPS or node.op in ("min", "max", "abs", "call")
