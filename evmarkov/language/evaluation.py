"""Evaluate expressions with NumPy, in one state or in many at once, and say where and why they have no value.

Evaluation never raises for 1 / 0 or the like. Instead `undefined` builds, as another expression, the condition under
which a formula has no value. A *fault* is such a condition for a single operation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evmarkov.language import intervals
from evmarkov.language.expressions import (
    FALSE,
    STATISTICS,
    TRUE,
    Expression,
    all_of,
    any_of,
    as_expression,
    is_oversized_integer,
    make,
    walk,
)
from evmarkov.language.operations import COMPARISONS, OPERATIONS, operation

Array = NDArray[Any]

_DTYPES = {"bool": np.bool_, "int": np.int64, "real": np.float64}

# A float has 53 significant bits, so it holds every whole number up to this.
_LARGEST_EXACT = 2**53

# Larger whole numbers are rounded, by a relative 2**-53 at each operation. Two of them that are closer than this, which
# is 900 such roundings, may be in the wrong order. It is a choice: a larger one refuses more comparisons that are
# right, and a smaller one would trust a long product.
_TOO_CLOSE_TO_COMPARE = 1e-13


def evaluate(root: Expression, values: Mapping[Any, Any]) -> Array:
    """The value of an expression. `values` maps its leaves to numbers, or to arrays that broadcast together.

    `values` may also hold inner nodes, beneath which nothing is then evaluated. Every operation gives some result
    for any arguments. Where `undefined(root)` holds, that result means nothing.
    """
    return evaluate_all([root], values)[0]


def evaluate_all(roots: Iterable[Expression], values: Mapping[Any, Any]) -> list[Array]:
    """Like `evaluate` for several expressions, whose shared parts are computed once."""
    roots = list(roots)
    results: dict[Expression, Array] = {}
    with np.errstate(all="ignore"):
        for node in walk(*roots, stop=values.__contains__):
            value = values[node] if node in values else _compute(node, results)
            results[node] = np.asarray(value).astype(_DTYPES[node.kind], copy=False)
    return [results[root] for root in roots]


def _compute(node: Expression, results: Mapping[Expression, Array]) -> Any:
    """The value of one node, given `results` that hold those of its arguments."""
    op = node.op
    if op == "const":
        return node.value
    if op == "fail":
        return False
    if op == "call":
        return node.value.everywhere(*[results[arg] for arg in node.args])

    row = operation(op, node.operands)
    operands: list[Array] = []
    for arg, kind in zip(node.args, operand_kinds(node)):
        operands.append(results[arg].astype(_DTYPES[kind], copy=False))
    if op == "lookup":
        return row.array(node.value, *operands)
    if row.folds:
        return functools.reduce(row.array, operands)
    return row.array(*operands)


def operand_kinds(node: Expression) -> list[str]:
    """The kind that each argument is converted to before the operation."""
    if node.op == "where":
        return ["bool", node.operands, node.operands]
    return [node.operands] * len(node.args)


# Where a formula has no value


def undefined(root: Expression) -> Expression:
    """The condition under which evaluating `root` divides by zero, looks up a missing entry or the like.

    `where`, `&` and `|` guard their other arguments, as `if`, `and` and `or` do in Python. What stands beneath a mean
    of the state is left out, since that is judged state by state.
    """
    conditions: dict[Expression, Expression] = {}
    for node in walk(root, stop=_is_statistic_of_state):
        if _is_statistic_of_state(node):
            conditions[node] = FALSE
        else:
            conditions[node] = _node_undefined(node, [conditions[arg] for arg in node.args])
    return conditions[root]


def _is_statistic_of_state(node: Expression) -> bool:
    return node.op in STATISTICS and any("var" in arg.uses for arg in node.args)


def _node_undefined(node: Expression, args_undefined: list[Expression]) -> Expression:
    """The condition under which a node has no value, given that condition for each of its arguments."""
    if all(condition is FALSE for condition in args_undefined):
        return operation_fault(node)
    if node.op == "where":
        in_condition, in_then, in_otherwise = args_undefined
        return in_condition | make("where", node.args[0], in_then, in_otherwise)
    if node.op in ("and", "or"):
        return _connective_undefined(node, args_undefined)
    return any_of([*args_undefined, operation_fault(node)])


def _connective_undefined(node: Expression, args_undefined: list[Expression]) -> Expression:
    """An & or | has no value where some argument has none, and no other argument settles the result."""
    some_undefined = any_of(args_undefined)
    leaves_open = []
    for arg, arg_undefined in zip(node.args, args_undefined):
        is_neutral = arg if node.op == "and" else ~arg
        leaves_open.append(arg_undefined | is_neutral)
    return some_undefined & all_of(leaves_open)


def operation_fault(node: Expression) -> Expression:
    """The condition under which this node's own operation has no value."""
    if node.op not in OPERATIONS:
        return _leaf_fault(node)
    faults = [_infinities_cancel(node), _needs_exact_integers(node)]
    python_raises = OPERATIONS[node.op].fault
    if python_raises is not None:
        operands = (node.value, *node.args) if node.op == "lookup" else node.args
        faults.append(as_expression(python_raises(*operands)))
    return any_of(faults)


def _leaf_fault(node: Expression) -> Expression:
    if node.op == "call":
        return _is_nan(node)  # a function that raises gives NaN
    if node.op == "fail":
        return TRUE
    if node.op == "const" and math.isnan(node.value):
        return TRUE
    return FALSE


def _is_nan(node: Expression) -> Expression:
    return node != node


def _infinities_cancel(node: Expression) -> Expression:
    """The fault of a NaN from infinities, as in exp(n) / exp(n) for a large n. A comparison would hide it."""
    if node.kind != "real" or node.op not in ("add", "mul", "div", "floordiv", "mod"):
        return FALSE
    if node.op == "add" and not _is_unbounded_both_ways(node):
        return FALSE
    if any(map(_may_be_infinite, node.args)):
        return _is_nan(node)
    return FALSE


def _is_unbounded_both_ways(node: Expression) -> bool:
    """Whether some argument has no lower bound and some has no upper bound."""
    unbounded_below = any(arg.bounds[0] == -math.inf for arg in node.args)
    return unbounded_below and any(arg.bounds[1] == math.inf for arg in node.args)


def _may_be_infinite(root: Expression) -> bool:
    """Whether a formula holds an infinite constant or entry, or an exponential that may overflow.

    Parameters and variables are finite, and are taken to be too moderate for their products and fixed powers to
    overflow.
    """
    for node in walk(root, stop=_is_surely_finite):
        if _is_surely_finite(node):
            continue
        if node.op in ("const", "lookup", "exp"):
            return True
        if node.op == "pow" and node.args[1].op != "const":
            return True
    return False


def _is_surely_finite(node: Expression) -> bool:
    return node.kind != "real" or node.op in STATISTICS or intervals.is_finite(node.bounds)


def _needs_exact_integers(node: Expression) -> Expression:
    """The fault of a % or a comparison that Python would decide on exact whole numbers, where ours are rounded."""
    if node.op == "mod" and is_oversized_integer(node.args[0]):
        return abs(node.args[0]) > _LARGEST_EXACT
    if node.op not in COMPARISONS or not any(map(is_oversized_integer, node.args)):
        return FALSE

    left, right = node.args
    if min(intervals.magnitude(left.bounds), intervals.magnitude(right.bounds)) > _LARGEST_EXACT:
        both_rounded = (abs(left) > _LARGEST_EXACT) & (abs(right) > _LARGEST_EXACT)
        too_close = abs(left - right) <= _TOO_CLOSE_TO_COMPARE * abs(left)
        return both_rounded & too_close
    return FALSE


# Why it has none


def explain_undefined(root: Expression, values: Mapping[Any, Any]) -> str:
    """Why `root` has no value in one state, in words that name the part at fault."""
    node = _part_at_fault(root, values)
    operands = [value.item() for value in evaluate_all(node.args, values)]
    if node.op == "call":
        return str(node.value.explain(*operands))
    if node.op == "fail":
        return str(node.value)
    if node.op == "lookup" and operands[0] not in range(len(node.value)):
        return f"`{node}` asks for entry {operands[0]} of a table with entries 0..{len(node.value) - 1}"
    if node.op in ("div", "floordiv", "mod") and operands[1] == 0:
        return f"`{node}` divides by zero"
    if evaluate(_needs_exact_integers(node), values):
        return f"`{node}` needs whole numbers beyond 2**53, which are not exact"
    return f"`{node}` is not a number"


def _part_at_fault(root: Expression, values: Mapping[Any, Any]) -> Expression:
    """Descend through the arguments that have no value in one state, to a node whose arguments all have one."""
    node = root
    while True:
        arg = _first_undefined_argument(node, values)
        if arg is None:
            return node
        node = arg


def _first_undefined_argument(node: Expression, values: Mapping[Any, Any]) -> Expression | None:
    """The branch that a `where` does not take is passed over."""
    args = node.args
    if node.op == "where":
        condition, then, otherwise = args
        taken = then if evaluate(condition, values) else otherwise
        args = (condition, taken)
    for arg in args:
        if evaluate(undefined(arg), values):
            return arg
    return None
