"""Evaluate expressions with NumPy, in one state or in many at once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evmarkov.language.expressions import COMPARISONS, FALSE, TRUE, Expression, all_of, any_of, make, walk

Array = NDArray[Any]

_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": np.add, "mul": np.multiply, "neg": np.negative, "div": np.true_divide, "floordiv": np.floor_divide,
    "mod": np.mod, "pow": np.power, "abs": np.abs, "exp": np.exp, "log": np.log, "min": np.minimum,
    "max": np.maximum, "and": np.logical_and, "or": np.logical_or, "not": np.logical_not, "lt": np.less,
    "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal,
}  # fmt: skip
_TYPES = {"bool": np.bool_, "int": np.int64, "real": np.float64}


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
    if op == "where":
        return np.where(*args)
    if op == "floor":
        return np.floor(args[0]) if node.args[0].kind == "real" else args[0]
    if op == "lookup":
        return np.take(np.asarray(node.value), args[0].astype(np.int64), mode="clip")
    if op == "call":
        return np.vectorize(node.value, otypes=[float])(*args)
    if op == "fail":
        return False
    if op not in COMPARISONS:
        args = [np.asarray(a).astype(_TYPES[node.kind], copy=False) for a in args]
    return _UFUNCS[op](*args) if len(args) == 1 else functools.reduce(_UFUNCS[op], args)


def undefined(root: Expression) -> Expression:
    """The condition under which evaluating `root` divides by zero, leaves a table or the like.

    `where`, `&` and `|` guard their other arguments, as `if`, `and` and `or` do in Python.
    """
    done: dict[Expression, Expression] = {}
    for node in walk(root):
        below = [done[a] for a in node.args]
        if node.op == "where":
            done[node] = below[0] | make("where", node.args[0], below[1], below[2])
        elif node.op in ("and", "or") and any(b is not FALSE for b in below):
            undecided = (b | (a if node.op == "and" else ~a) for a, b in zip(node.args, below))
            done[node] = any_of(below) & all_of(undecided)
        else:
            done[node] = any_of([*below, own_fault(node)])
    return done[root]


def own_fault(node: Expression) -> Expression:
    """The condition under which this node's own operation has no value."""
    op, args = node.op, node.args
    if op in ("div", "floordiv", "mod"):
        return args[1] == 0
    if op == "log":
        return args[0] <= 0
    if op == "pow":
        return ((args[0] == 0) & (args[1] < 0)) | ((args[0] < 0) & fractional(args[1]))
    if op == "lookup":
        missing = [args[0] == k for k, entry in enumerate(node.value) if math.isnan(entry)]
        return (args[0] < 0) | (args[0] >= len(node.value)) | fractional(args[0]) | any_of(missing)
    if op == "call":
        return node != node  # a function that raises gives NaN
    return TRUE if op == "fail" or (op == "const" and math.isnan(node.value)) else FALSE


def fractional(e: Expression) -> Expression:
    return make("floor", e) != e if e.kind == "real" else FALSE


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
    return f"`{node}` " + ("divides by zero" if node.op in ("div", "floordiv", "mod") else "is not a number")
