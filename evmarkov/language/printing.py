"""Expressions as text, the way they are written in a model file."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from evmarkov.language.operations import OPERATIONS

_LONGEST = 2000  # characters; a formula that shares its parts can be exponentially long in print
_FUNCTION = 9  # the strength of what needs no brackets


class Node(Protocol):
    """What printing reads of an `Expression`, which prints itself through this module."""

    @property
    def op(self) -> str: ...

    @property
    def args(self) -> Sequence[Node]: ...

    @property
    def value(self) -> Any: ...


def _strength(node: Node) -> int:
    if node.op == "const" and node.value < 0:
        return OPERATIONS["neg"].strength
    return OPERATIONS[node.op].strength if node.op in OPERATIONS else _FUNCTION


def show(nodes: Iterable[Node]) -> str:
    """The text of the last of `nodes`, which come arguments first."""
    texts: dict[Node, str] = {}
    text = ""
    for node in nodes:
        text = _text(node, texts)
        text = texts[node] = text if len(text) <= _LONGEST else text[:_LONGEST] + " ..."
    return text


def _text(node: Node, texts: dict[Node, str]) -> str:
    op, args, strength = node.op, node.args, _strength(node)
    name = OPERATIONS[op].text if op in OPERATIONS else op

    def operand(arg: Node, above: int = strength) -> str:
        return texts[arg] if _strength(arg) > above else f"({texts[arg]})"

    if op in ("const", "param", "call"):
        return str(node.value)
    if op == "var":
        return str(node.value.name)
    if op in ("throughput", "fail"):
        return f"{op}({node.value})"
    if op == "lookup":
        return f"lookup({list(node.value)}, {texts[args[0]]})"
    if op == "pow" and args[0].op == "variance" and args[1].value == 0.5:
        return f"std({texts[args[0].args[0]]})"
    if strength == _FUNCTION:
        return f"{name}({', '.join(texts[a] for a in args)})"
    if len(args) == 1:
        return name + operand(args[0])
    groups_left = op in ("add", "mul", "div", "floordiv", "mod")
    text = operand(args[0], strength - groups_left)
    for arg in args[1:]:
        if op == "add" and arg.op == "const" and arg.value < 0:
            text += f" - {-arg.value}"
        elif op == "add" and arg.op == "neg":
            text += f" - {operand(arg.args[0])}"
        else:
            text += f" {name} {operand(arg)}"
    return text
