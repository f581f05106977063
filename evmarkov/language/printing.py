"""Expressions as text, the way they are written in a model file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from evmarkov.language.kinds import Node
from evmarkov.language.operations import OPERATIONS, Precedence

# A formula that shares its parts can be exponentially long in print, so each part is cut off. The length is a choice:
# about a screenful, which is more than an error message can usefully show.
_MAX_CHARACTERS = 2000

# The operators for which a op b op c means (a op b) op c, so that the left operand needs no brackets.
_LEFT_ASSOCIATIVE = frozenset({"add", "mul", "div", "floordiv", "mod"})


def show(nodes: Iterable[Node]) -> str:
    """The text of the last of `nodes`, which come arguments first."""
    texts: dict[Node, str] = {}
    text = ""
    for node in nodes:
        text = _text(node, texts)
        if len(text) > _MAX_CHARACTERS:
            text = text[:_MAX_CHARACTERS] + " ..."
        texts[node] = text
    return text


def _text(node: Node, texts: Mapping[Node, str]) -> str:
    """The text of one node, given the texts of all the nodes beneath it."""
    match node.op:
        case "const" | "param" | "call":
            return str(node.value)
        case "var":
            return str(node.value.name)
        case "throughput" | "fail":
            return f"{node.op}({node.value})"
        case "lookup":
            return f"lookup({list(node.value)}, {texts[node.args[0]]})"
        case "pow" if _is_standard_deviation(node):
            variance = node.args[0]
            return f"std({texts[variance.args[0]]})"

    name = OPERATIONS[node.op].text if node.op in OPERATIONS else node.op
    precedence = _precedence(node)
    if precedence == Precedence.ATOM:
        arguments = ", ".join(texts[arg] for arg in node.args)
        return f"{name}({arguments})"
    if len(node.args) == 1:
        return name + _operand(node.args[0], precedence, texts)
    return _infix(node, texts)


def _infix(node: Node, texts: Mapping[Node, str]) -> str:
    """The text of an operator between its operands. The negated terms of a sum are written as subtractions."""
    row = OPERATIONS[node.op]
    first, *others = node.args
    if node.op in _LEFT_ASSOCIATIVE and _precedence(first) == row.precedence:
        text = texts[first]
    else:
        text = _operand(first, row.precedence, texts)

    for arg in others:
        if node.op == "add" and _is_negative_constant(arg):
            text += f" - {-arg.value}"
        elif node.op == "add" and arg.op == "neg":
            text += f" - {_operand(arg.args[0], row.precedence, texts)}"
        else:
            text += f" {row.text} {_operand(arg, row.precedence, texts)}"
    return text


def _operand(node: Node, operator_precedence: Precedence, texts: Mapping[Node, str]) -> str:
    """The text of an operand, in brackets unless it binds more tightly than its operator."""
    if _precedence(node) > operator_precedence:
        return texts[node]
    return f"({texts[node]})"


def _precedence(node: Node) -> Precedence:
    if node.op in OPERATIONS:
        return OPERATIONS[node.op].precedence
    if _is_negative_constant(node):
        return Precedence.UNARY
    return Precedence.ATOM


def _is_negative_constant(node: Node) -> bool:
    return node.op == "const" and node.value < 0


def _is_standard_deviation(power: Node) -> bool:
    base, exponent = power.args
    return base.op == "variance" and exponent.value == 0.5
