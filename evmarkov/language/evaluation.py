"""Evaluate expressions with NumPy, in one state or in many at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evmarkov.language.expressions import (
    FALSE,
    STATISTICS,
    TRUE,
    Expression,
    all_of,
    any_of,
    as_expression,
    is_rounded_whole,
    make,
    walk,
)
from evmarkov.language.operations import COMPARISONS, OPERATIONS, operation

Array = NDArray[Any]

_TYPES = {"bool": np.bool_, "int": np.int64, "real": np.float64}
_EXACT = 2**53  # whole numbers up to this are exact as reals
_CLOSE = 1e-13  # a few hundred roundings


def evaluate(root: Expression, values: Mapping[Any, Any]) -> Array:
    """The value of an expression. `values` maps its leaves to numbers, or to arrays that broadcast together.

    Every operation is total. Where `undefined(root)` holds, the value means nothing.
    """
    return evaluate_all([root], values)[0]


def evaluate_all(roots: Iterable[Expression], values: Mapping[Any, Any]) -> list[Array]:
    roots = list(roots)
    done: dict[Expression, Array] = {}
    with np.errstate(all="ignore"):
        for node in walk(*roots, stop=values.__contains__):
            value = values[node] if node in values else operate(node, [done[a] for a in node.args])
            done[node] = np.asarray(value).astype(_TYPES[node.kind], copy=False)
    return [done[root] for root in roots]


def operate(node: Expression, args: list[Array]) -> Any:
    """One node's operation, on the values of its arguments."""
    op = node.op
    if op == "const":
        return node.value
    if op == "fail":
        return False
    if op == "call":
        return node.value.everywhere(*args)
    row = operation(op, node.operands)
    args = [np.asarray(a).astype(_TYPES[kind], copy=False) for a, kind in zip(args, operand_kinds(node))]
    if op == "lookup":
        return row.array(node.value, *args)
    return functools.reduce(row.array, args) if row.folds else row.array(*args)


def operand_kinds(node: Expression) -> list[str]:
    """The kind that each argument is converted to before the operation."""
    if node.op == "where":
        return ["bool", node.operands, node.operands]
    return [node.operands] * len(node.args)


def undefined(root: Expression) -> Expression:
    """The condition under which evaluating `root` divides by zero, leaves a table or the like.

    `where`, `&` and `|` guard their other arguments, as `if`, `and` and `or` do in Python. What stands beneath a mean
    of the state is left out, since that is judged state by state.
    """
    done: dict[Expression, Expression] = {}
    for node in walk(root, stop=_is_mean_of_state):
        below = [] if _is_mean_of_state(node) else [done[a] for a in node.args]
        if all(b is FALSE for b in below):
            done[node] = own_fault(node)
        elif node.op == "where":
            done[node] = below[0] | make("where", node.args[0], below[1], below[2])
        elif node.op in ("and", "or"):
            undecided = (b | (a if node.op == "and" else ~a) for a, b in zip(node.args, below))
            done[node] = any_of(below) & all_of(undecided)
        else:
            done[node] = any_of([*below, own_fault(node)])
    return done[root]


def _is_mean_of_state(node: Expression) -> bool:
    return node.op in STATISTICS and any("var" in a.uses for a in node.args)


def own_fault(node: Expression) -> Expression:
    """The condition under which this node's own operation has no value."""
    if node.op == "call":
        return node != node  # a function that raises gives NaN
    if node.op not in OPERATIONS:
        return TRUE if node.op == "fail" or (node.op == "const" and math.isnan(node.value)) else FALSE
    faults = [_not_a_number(node), _too_large(node)]
    if (fault := OPERATIONS[node.op].fault) is not None:
        faults.append(as_expression(fault(node.value, *node.args) if node.op == "lookup" else fault(*node.args)))
    return any_of(faults)


def _not_a_number(node: Expression) -> Expression:
    """Where infinities cancel, as in exp(n) / exp(n) for a large n. A comparison would hide that."""
    if node.kind != "real" or node.op not in ("add", "mul", "div", "floordiv", "mod"):
        return FALSE
    if node.op == "add" and not _takes_both_infinities(node):
        return FALSE
    return node != node if any(map(_may_be_infinite, node.args)) else FALSE


def _takes_both_infinities(node: Expression) -> bool:
    return any(a.bounds[0] == -math.inf for a in node.args) and any(a.bounds[1] == math.inf for a in node.args)


def _may_be_infinite(e: Expression) -> bool:
    """Parameters and variables are finite, and it takes a power or an exponential to overflow with them."""

    def finite(n: Expression) -> bool:
        return n.kind != "real" or n.op in STATISTICS or all(map(math.isfinite, n.bounds))

    def overflows(n: Expression) -> bool:
        return n.op in ("const", "lookup", "exp") or (n.op == "pow" and n.args[1].op != "const")

    return any(overflows(n) for n in walk(e, stop=finite) if not finite(n))


def _too_large(node: Expression) -> Expression:
    """Where Python's exact whole numbers would decide, but ours have been rounded."""
    if node.op == "mod" and is_rounded_whole(node.args[0]):
        return abs(node.args[0]) > _EXACT
    if node.op in COMPARISONS and any(map(is_rounded_whole, node.args)):
        a, b = node.args
        if min(max(map(abs, side.bounds)) for side in (a, b)) > _EXACT:
            return (abs(a) > _EXACT) & (abs(b) > _EXACT) & (abs(a - b) <= _CLOSE * abs(a))
    return FALSE


def explain_undefined(root: Expression, values: Mapping[Any, Any]) -> str:
    """Why `root` has no value in one state."""
    node = root
    while True:
        args = node.args
        if node.op == "where":
            args = (args[0], args[1] if evaluate(args[0], values) else args[2])
        guilty = next((a for a in args if evaluate(undefined(a), values)), None)
        if guilty is None:
            break
        node = guilty
    given = [v.item() for v in evaluate_all(node.args, values)]
    if node.op == "call":
        return str(node.value.explain(*given))
    if node.op == "fail":
        return str(node.value)
    if node.op == "lookup" and given[0] not in range(len(node.value)):
        return f"`{node}` asks for entry {given[0]} of a table with entries 0..{len(node.value) - 1}"
    if node.op in ("div", "floordiv", "mod") and given[1] == 0:
        return f"`{node}` divides by zero"
    if evaluate(_too_large(node), values):
        return f"`{node}` needs whole numbers beyond 2**53, which are not exact"
    return f"`{node}` is not a number"
