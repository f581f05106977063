"""Read numbers, lists and expressions from text. The text is parsed and never run."""

from __future__ import annotations

import ast
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from evmarkov.errors import EvmarkovError, LimitError, UsageError, unknown_name
from evmarkov.language import functions, measures
from evmarkov.language.expressions import Expression, apply, as_expression, plain_number, total
from evmarkov.language.model import Model, scope_of

# The most points in a range or a grid. It is a choice, which stops a mistyped count before it fills the memory.
MAX_POINTS = 1_000_000

# Every decimal of 15 digits survives the trip through a float. So rounding the points of a range to 15 digits turns
# 0.30000000000000004 into the 0.3 that was meant.
_RANGE_DIGITS = 15

_WORDS = {"true": True, "false": False, "none": None, "inf": math.inf}

_MINUS_SIGN = "\u2212"  # as pasted from typeset text

# NAME=VALUE, where the = is not part of ==, <=, >= or !=.
_ASSIGNMENT = r"(?P<name>[^=]*[^=<>!])=(?!=)(?P<value>.+)"
_LONE_EQUALS_SIGN = r"[^=<>!]=[^=]"

_OPERATIONS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.And: "and",
    ast.Or: "or",
    ast.USub: "neg",
    ast.UAdd: "add",  # a sum of one term is that term
    ast.Not: "not",
    ast.Invert: "not",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "all": functions.all,
    "any": functions.any,
    "where": functions.where,
    "minimum": functions.minimum,
    "maximum": functions.maximum,
    "lookup": functions.lookup,
    "floor": functions.floor,
    "exp": functions.exp,
    "log": functions.log,
    "sqrt": functions.sqrt,
    "mean": measures.mean,
    "variance": measures.variance,
    "std": measures.std,
    "throughput": measures.throughput,
    "min": functions.minimum,
    "max": functions.maximum,
    "abs": operator.abs,
    "sum": lambda terms: total(map(as_expression, terms)),
}


def parse_expression(text: str, model: Model) -> Expression:
    """An expression as in a model file, without `ev.`; `and`, `or` and `not` work too. `m["odd name"]` is a name."""
    # Where names clash, a variable or a parameter hides an event, which hides a measure.
    names = {**model.measures, **model.events, **scope_of(model).leaves}
    parsed = _parse(text, names)
    if not isinstance(parsed, Expression):
        raise UsageError(f"{text!r} is not a formula. For how often an event fires, write throughput(name).")
    return parsed


def parse_value(text: str) -> Any:
    """A number (`1e-3`, `1/3`, `inf`), a list (`1,2` or `[1, 2]`), True, False, None, or a word."""
    text = text.strip().replace(_MINUS_SIGN, "-")
    if text.isidentifier():
        return _WORDS.get(text.lower(), text)

    # In a list such as `fifo,lifo` the words are not names. Without brackets or quotes, every comma parts two entries.
    entries = [entry.strip() for entry in text.split(",")]
    has_word = any(entry.isidentifier() for entry in entries)
    has_brackets_or_quotes = any(character in text for character in "[(\"'")
    if has_word and not has_brackets_or_quotes:
        return [parse_value(entry) for entry in entries if entry]

    parsed = _parse(text, {"inf": as_expression(math.inf)})
    return _plain_value(parsed, text)


def _plain_value(parsed: Any, text: str) -> Any:
    """What was read from `text`, with Python's numbers in place of constant expressions."""
    if isinstance(parsed, list):
        return [_plain_value(entry, text) for entry in parsed]
    if not isinstance(parsed, Expression):
        return parsed
    if parsed.op != "const":
        raise UsageError(f"{text!r} is not a number: `{parsed}` has no value.")
    return parsed.value


def parse_values(text: str) -> list[Any]:
    """`a,b,c` or `start:stop:count`. A point that is itself a list goes in brackets."""
    if ":" in text:
        return _parse_range(text)
    text = text.strip()
    if text.isidentifier():
        return [parse_value(text)]
    # A final comma makes a list even of a single point.
    return list(parse_value(text.rstrip(",") + ","))


def _parse_range(text: str) -> list[float]:
    """The evenly spaced points of `start:stop:count`, both ends included."""
    parts = [parse_value(part) for part in text.split(":")]
    numbers = _finite_numbers(parts)
    has_three_numbers = len(parts) == len(numbers) == 3
    if not has_three_numbers or not _is_count(numbers[2]):
        raise UsageError(f"{text!r} is not a range. Write start:stop:count, as in 0:10:101, or a list, as in 1,2,5.")

    start, stop, count = numbers
    if count == 1 and start != stop:
        raise UsageError(f"In {text!r} the last number counts the points, and is not a step. Give at least 2.")
    if count > MAX_POINTS:
        raise LimitError(f"{text!r} has more than {MAX_POINTS:,} points, the limit on points. Ask for fewer.")
    points = np.linspace(start, stop, int(count))
    return [float(f"{point:.{_RANGE_DIGITS}g}") for point in points]


def _finite_numbers(values: Iterable[Any]) -> list[float]:
    numbers = map(plain_number, values)
    return [number for number in numbers if number is not None and math.isfinite(number)]


def _is_count(number: float) -> bool:
    return number >= 1 and number % 1 == 0


def split_assignment(text: str, option: str) -> tuple[str, str]:
    """The name and the value in NAME=VALUE, split at the first `=`. `option` is the flag that an error names."""
    assignment = re.fullmatch(_ASSIGNMENT, text, re.DOTALL)
    if assignment is None or not assignment["name"].strip():
        raise UsageError(f"{option} takes NAME=VALUE, with no spaces unless it is in quotes, but got {text!r}.")
    return assignment["name"].strip(), assignment["value"].strip()


def _parse(text: str, names: Mapping[str, Any]) -> Any:
    """The expression, string, named thing or list of them that a text stands for. Any failure is a `UsageError`."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Python's parser warns of such as `1if`
            tree = ast.parse(text.strip(), mode="eval").body
        return _Reader(names).read(tree)
    except EvmarkovError as error:
        raise UsageError(f"In {text!r}: {error}") from None
    except SyntaxError as error:
        cure = "Write it as in Python."
        if re.search(_LONE_EQUALS_SIGN, text):
            cure = "Write == to compare."
        raise UsageError(f"Cannot read {text!r}: {error.msg}. {cure}") from None
    except (RecursionError, MemoryError):
        raise UsageError("The text is nested too deeply to read. Write a long sum as sum([a, b, ...]).") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise UsageError(f"Cannot read {text!r}: {error}.") from None


class _Reader:
    """Turns Python's syntax tree into expressions. Whatever syntax `read` does not list is refused."""

    def __init__(self, names: Mapping[str, Any]) -> None:
        self._names = names

    def read(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(value=str() as word):
                return word
            case ast.Constant(value=int() | float() as number):
                return as_expression(number)
            case ast.Name(id=name):
                return self._named(name)
            case ast.Subscript(value=ast.Name(id="m"), slice=ast.Constant(value=str() as name)):
                return self._named(name)
            case ast.List() | ast.Tuple():
                return [self.read(entry) for entry in tree.elts]
            case ast.UnaryOp():
                return apply(_OPERATIONS[type(tree.op)], self.read(tree.operand))
            case ast.BinOp():
                return self._binary_operation(tree)
            case ast.BoolOp():
                return apply(_OPERATIONS[type(tree.op)], *map(self.read, tree.values))
            case ast.Compare() if all(type(op) in _OPERATIONS for op in tree.ops):
                return self._comparison(tree)
            case ast.IfExp():
                return apply("where", self.read(tree.test), self.read(tree.body), self.read(tree.orelse))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, tree.args)
            case ast.Call(func=ast.Attribute(value=ast.Name(id="ev"), attr=name), keywords=[]):
                return self._call(name, tree.args)
        raise UsageError(
            f"`{ast.unparse(tree)}` is not allowed here. Use numbers, names, operators and ev's functions."
        )

    def _named(self, name: str) -> Any:
        if name in self._names:
            return self._names[name]
        # Python normalizes identifiers as it parses them, so that the micro sign arrives as the Greek letter mu.
        spellings = {unicodedata.normalize("NFKC", spelling): spelling for spelling in self._names}
        if name not in spellings:
            raise unknown_name("name", name, self._names)
        return self._names[spellings[name]]

    def _binary_operation(self, tree: ast.expr) -> Expression:
        """A long sum is a tree that leans left. A loop down its left side reads it without deep recursion."""
        operations = []
        while isinstance(tree, ast.BinOp):
            operations.append(tree)
            tree = tree.left

        result = self.read(tree)
        for operation in reversed(operations):
            if type(operation.op) not in _OPERATIONS:
                raise UsageError("The operators are + - * / // % ** & | ~. For a power write **.")
            result = apply(_OPERATIONS[type(operation.op)], result, self.read(operation.right))
        return result

    def _comparison(self, tree: ast.Compare) -> Expression:
        """As in Python, a < b < c means (a < b) & (b < c)."""
        sides = [self.read(side) for side in (tree.left, *tree.comparators)]
        comparisons = []
        for op, left, right in zip(tree.ops, sides, sides[1:]):
            comparisons.append(apply(_OPERATIONS[type(op)], left, right))
        return apply("and", *comparisons)

    def _call(self, function: str, args: list[ast.expr]) -> Any:
        if function not in _FUNCTIONS:
            raise unknown_name("function", function, _FUNCTIONS)
        if function == "throughput" and len(args) == 1 and isinstance(args[0], ast.Name):
            # The name is an event's here, even if something else shares it.
            return measures.throughput(args[0].id)
        return _FUNCTIONS[function](*map(self.read, args))
