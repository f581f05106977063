"""Read numbers, lists and expressions from text. The text is parsed and never run."""

from __future__ import annotations

import ast
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from evmarkov.errors import EvmarkovError, LimitError, UsageError, unknown_name
from evmarkov.language import functions, measures
from evmarkov.language.expressions import Expression, apply, as_expression, plain_number, total
from evmarkov.language.model import Model, scope_of

MAX_POINTS = 1_000_000

_OPERATIONS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.FloorDiv: "floordiv", ast.Mod: "mod",
    ast.Pow: "pow", ast.BitAnd: "and", ast.BitOr: "or", ast.And: "and", ast.Or: "or", ast.USub: "neg",
    ast.UAdd: "add", ast.Not: "not", ast.Invert: "not", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge",
    ast.Eq: "eq", ast.NotEq: "ne",
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(functions, name) for name in ("all", "any", "where", "minimum", "maximum", "lookup")},
    **{name: getattr(functions, name) for name in ("floor", "exp", "log", "sqrt")},
    **{name: getattr(measures, name) for name in ("mean", "variance", "std", "throughput")},
    "min": functions.minimum,
    "max": functions.maximum,
    "abs": operator.abs,
    "sum": lambda terms: total(map(as_expression, terms)),
}


def parse_expression(text: str, model: Model) -> Expression:
    """An expression as in a model file, without `ev.`; `and`, `or` and `not` work too. `m["odd name"]` is a name."""
    parsed = _parse(text, {**model.measures, **model.events, **scope_of(model).leaves})
    if not isinstance(parsed, Expression):
        raise UsageError(f"{text!r} is not a formula. For how often an event fires, write throughput(name).")
    return parsed


def parse_value(text: str) -> Any:
    """A number (`1e-3`, `1/3`, `inf`), a list (`1,2` or `[1, 2]`), True, False, None, or a word."""
    text = text.strip().replace("\u2212", "-")
    words = {"true": True, "false": False, "none": None, "inf": math.inf}
    if text.isidentifier():
        return words.get(text.lower(), text)
    entries = [entry.strip() for entry in text.split(",")]
    if any(map(str.isidentifier, entries)) and not set(text) & set("[(\"'"):
        return [parse_value(entry) for entry in entries if entry]
    return _plain(_parse(text, {"inf": as_expression(math.inf)}), text)


def parse_values(text: str) -> list[Any]:
    """`a,b,c` or `start:stop:count`. A point that is itself a list goes in brackets."""
    if ":" not in text:
        values = [parse_value(text)] if text.strip().isidentifier() else parse_value(text.strip().rstrip(",") + ",")
        return list(values)
    parts = [parse_value(part) for part in text.split(":")]
    numbers = [v for v in map(plain_number, parts) if v is not None and math.isfinite(v)]
    if len(parts) != 3 or len(numbers) != 3 or numbers[2] % 1 or numbers[2] < 1:
        raise UsageError(f"{text!r} is not a range. Write start:stop:count, as in 0:10:101, or a list, as in 1,2,5.")
    if numbers[2] == 1 and numbers[0] != numbers[1]:
        raise UsageError(f"In {text!r} the last number counts the points, and is not a step. Give at least 2.")
    if numbers[2] > MAX_POINTS:
        raise LimitError(f"{text!r} has more than {MAX_POINTS:,} points, the limit on points. Ask for fewer.")
    return [float(f"{v:.15g}") for v in np.linspace(numbers[0], numbers[1], int(numbers[2]))]


def split_assignment(text: str, option: str) -> tuple[str, str]:
    """NAME=VALUE, split at the first `=` that is not part of a comparison."""
    found = re.fullmatch(r"([^=]*[^=<>!])=(?!=)(.+)", text, re.DOTALL)
    if not found or not found[1].strip():
        raise UsageError(f"{option} takes NAME=VALUE, with no spaces unless it is in quotes, but got {text!r}.")
    return found[1].strip(), found[2].strip()


def _plain(parsed: Any, text: str) -> Any:
    if isinstance(parsed, list):
        return [_plain(entry, text) for entry in parsed]
    if isinstance(parsed, Expression) and parsed.op != "const":
        raise UsageError(f"{text!r} is not a number: `{parsed}` has no value.")
    return parsed.value if isinstance(parsed, Expression) else parsed


def _parse(text: str, names: Mapping[str, Any]) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.strip(), mode="eval").body
        return _read(tree, names)
    except EvmarkovError as error:
        raise UsageError(f"In {text!r}: {error}") from None
    except SyntaxError as error:
        cure = "Write == to compare." if re.search(r"[^=<>!]=[^=]", text) else "Write it as in Python."
        raise UsageError(f"Cannot read {text!r}: {error.msg}. {cure}") from None
    except (RecursionError, MemoryError):
        raise UsageError("The text is nested too deeply to read. Write a long sum as sum([a, b, ...]).") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise UsageError(f"Cannot read {text!r}: {error}.") from None


def _read(tree: ast.expr, names: Mapping[str, Any]) -> Any:
    def read(part: ast.expr) -> Any:
        return _read(part, names)

    match tree:
        case ast.Constant(value=str() as word):
            return word
        case ast.Constant(value=int() | float() as number):
            return as_expression(number)
        case ast.Name(id=name) | ast.Subscript(value=ast.Name(id="m"), slice=ast.Constant(value=str() as name)):
            spelled = name if name in names else {unicodedata.normalize("NFKC", n): n for n in names}.get(name)
            if spelled is None:
                raise unknown_name("name", name, names)
            return names[spelled]
        case ast.List(elts=entries) | ast.Tuple(elts=entries):
            return [read(entry) for entry in entries]
        case ast.UnaryOp(op=sign, operand=operand):
            return apply(_OPERATIONS[type(sign)], read(operand))
        case ast.BinOp():
            links = []
            while isinstance(tree, ast.BinOp):  # a long sum leans left; a loop reads it without recursion
                links.append(tree)
                tree = tree.left
            result = read(tree)
            for link in reversed(links):
                if type(link.op) not in _OPERATIONS:
                    raise UsageError("The operators are + - * / // % ** & | ~. For a power write **.")
                result = apply(_OPERATIONS[type(link.op)], result, read(link.right))
            return result
        case ast.BoolOp(op=word_op, values=operands):
            return apply(_OPERATIONS[type(word_op)], *map(read, operands))
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _OPERATIONS for op in ops):
            sides = [read(side) for side in (left, *rest)]
            return apply("and", *(apply(_OPERATIONS[type(op)], a, b) for op, a, b in zip(ops, sides, sides[1:])))
        case ast.IfExp(test=test, body=then, orelse=otherwise):
            return apply("where", read(test), read(then), read(otherwise))
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="ev"), attr=name), keywords=[]):
            if name not in _FUNCTIONS:
                raise unknown_name("function", name, _FUNCTIONS)
            if name == "throughput" and len(tree.args) == 1 and isinstance(tree.args[0], ast.Name):
                return measures.throughput(tree.args[0].id)  # a measure may share the event's name
            return _FUNCTIONS[name](*map(read, tree.args))
    raise UsageError(f"`{ast.unparse(tree)}` is not allowed here. Use numbers, names, operators and ev's functions.")
