"""Expressions as text, the way they are written in a model file."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from evmarkov.language.expressions import Expression

SYMBOLS = {
    "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=", "or": "|", "and": "&",
    "add": "+", "mul": "*", "div": "/", "floordiv": "//", "mod": "%", "pow": "**",
}  # fmt: skip
_STRENGTH = {"or": 2, "and": 3, "add": 4, "mul": 5, "div": 5, "floordiv": 5, "mod": 5, "neg": 6, "not": 6, "pow": 7}
_FUNCTIONS = {"min": "minimum", "max": "maximum"}
_LONGEST = 2000


def _strength(node: Expression) -> int:
    if node.op == "const" and node.value < 0:
        return 6
    return _STRENGTH.get(node.op, 1 if node.op in SYMBOLS else 9)


def show(nodes: Iterable[Expression]) -> str:
    """The text of the last of `nodes`, which come arguments first."""
    texts: dict[Expression, str] = {}
    text = ""
    for node in nodes:
        text = _text(node, texts)
        text = texts[node] = text if len(text) <= _LONGEST else text[:_LONGEST] + " ..."
    return text


def _text(node: Expression, texts: dict[Expression, str]) -> str:
    op, args, strength = node.op, node.args, _strength(node)

    def operand(arg: Expression, above: int = strength) -> str:
        return texts[arg] if _strength(arg) > above else f"({texts[arg]})"

    if op in ("const", "param"):
        return str(node.value)
    if op == "var":
        return str(node.value.name)
    if op in ("neg", "not"):
        return ("-" if op == "neg" else "~") + operand(args[0])
    if op == "add":
        text = operand(args[0])
        for arg in args[1:]:
            if arg.op == "const" and arg.value < 0:
                text += f" - {-arg.value}"
            else:
                text += f" - {operand(arg.args[0])}" if arg.op == "neg" else f" + {operand(arg)}"
        return text
    if op == "pow" and args[0].op == "variance" and args[1].value == 0.5:
        return f"std({texts[args[0].args[0]]})"
    if op in SYMBOLS:
        first = operand(args[0], strength - (strength == 5))
        return f" {SYMBOLS[op]} ".join([first, *map(operand, args[1:])])
    if op == "lookup":
        return f"lookup({list(node.value)}, {texts[args[0]]})"
    if op in ("throughput", "fail"):
        return f"{op}({node.value})"
    if op == "call":
        return str(node.value)
    return f"{_FUNCTIONS.get(op, op)}({', '.join(texts[a] for a in args)})"
