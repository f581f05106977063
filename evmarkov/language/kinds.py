"""The type rules of the language: whether a node is a condition, a whole number or a real.

They are Python's own rules, except that a whole number which might not fit in 64 bits is computed as a real.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

from evmarkov.language.intervals import Interval
from evmarkov.language.operations import OPERATIONS, Kind

KIND_OF_TYPE: dict[type, Kind] = {bool: "bool", int: "int", float: "real"}
TYPE_OF_KIND: dict[str, type] = {"bool": bool, "int": int, "real": float}


class Node(Protocol):
    """What is read of an `Expression` by the modules that its own module imports."""

    @property
    def op(self) -> str: ...

    @property
    def args(self) -> Sequence[Node]: ...

    @property
    def value(self) -> Any: ...

    @property
    def kind(self) -> Kind: ...

    @property
    def bounds(self) -> Interval: ...


def operand_kind(node: Node) -> Kind:
    """The kind that the arguments of a node are converted to. For a leaf or a statistic, it is the node's own kind."""
    if node.op not in OPERATIONS:
        return _leaf_kind(node)

    takes = OPERATIONS[node.op].takes
    if takes == "conditions":
        return "bool"
    if takes == "reals":
        return "real"

    if node.op == "where":
        kinds = {branch.kind for branch in node.args[1:]}
        if kinds == {"bool"}:
            return "bool"
    else:
        kinds = {arg.kind for arg in node.args}
    if "real" in kinds:
        return "real"
    if node.op == "pow" and node.args[1].bounds[0] < 0:  # as 2 ** -1 is 0.5
        return "real"
    return "int"


def _leaf_kind(node: Node) -> Kind:
    if node.op == "const":
        return KIND_OF_TYPE[type(node.value)]
    if node.op == "var":
        return "int"
    if node.op == "fail":
        # The narrowest kind, so that a `where` has the kind of its other branch.
        return "bool"
    return "real"


def result_kind(node: Node, operands: Kind) -> Kind:
    """The kind of a node's value, given the kind that its arguments are converted to."""
    if node.op == "lookup":
        return KIND_OF_TYPE[type(node.value[0])]
    row = OPERATIONS.get(node.op)
    if row is None or row.gives is None:
        return operands
    return row.gives


def may_exceed(node: Node, limit: int) -> bool:
    """Whether an operation on whole numbers might give one whose magnitude is beyond `limit`.

    An unbounded variable is only ever evaluated at moderate values. So it counts as within the limit, and so do its
    sums and multiples. Its powers and its products with other unbounded numbers do not, nor does an unbounded floor.
    """
    unbounded_args = 0
    for arg in node.args:
        low, high = arg.bounds
        if math.isinf(low) or math.isinf(high):
            unbounded_args += 1

    if unbounded_args > 0:
        grows_fast = node.op in ("pow", "floor") or (node.op == "mul" and unbounded_args > 1)
        if not grows_fast:
            return False
    low, high = node.bounds
    return max(-low, high) > limit
