"""The functions of the language: `ev.where`, `ev.all`, `ev.lookup` and the rest.

Each takes expressions, and works just as well inside a function of the state, where its arguments are plain numbers.
"""

from __future__ import annotations

import builtins
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from evmarkov.errors import ModelError
from evmarkov.language.arithmetic import Arithmetic
from evmarkov.language.expressions import Expression, apply, as_expression, make, node
from evmarkov.language.tracing.symbols import Symbol, unwrapped


def _lifted(build: Callable[..., Expression], operands: Sequence[Any]) -> Any:
    """Build an expression, and give it the form that the operands came in."""
    built = build(*(as_expression(unwrapped(v)) for v in operands))
    for operand in operands:
        if isinstance(operand, Symbol):
            return operand.path.symbol(built)
    plain = built.op == "const" and not builtins.any(isinstance(v, Expression) for v in operands)
    return built.value if plain else built


def _operation(op: str, *operands: Any) -> Any:
    return _lifted(lambda *args: apply(op, *args), operands)


def _spread(name: str, operands: tuple[Any, ...], least: int = 0) -> list[Any]:
    """Accept both f(a, b) and f([a, b])."""
    single = len(operands) == 1 and isinstance(operands[0], Iterable)
    listed = list(operands[0] if single else operands)
    if len(listed) < least:
        raise ModelError(f"ev.{name} got no values. Give it at least one.")
    return listed


def all(*conditions: Any) -> Any:
    """The condition that every one of an iterable of conditions holds."""
    return _operation("and", *_spread("all", conditions))


def any(*conditions: Any) -> Any:
    """The condition that at least one of an iterable of conditions holds."""
    return _operation("or", *_spread("any", conditions))


def where(condition: Any, then: Any, otherwise: Any, /) -> Any:
    """`then` where the condition holds, `otherwise` elsewhere. The other one may be undefined there."""
    return _operation("where", condition, then, otherwise)


def minimum(*values: Any) -> Any:
    """The least of several values, or of an iterable of them."""
    return _operation("min", *_spread("minimum", values, 1))


def maximum(*values: Any) -> Any:
    """The greatest of several values, or of an iterable of them."""
    return _operation("max", *_spread("maximum", values, 1))


def floor(value: Any, /) -> Any:
    """The greatest whole number that is not above the value."""
    return _operation("floor", value)


def exp(value: Any, /) -> Any:
    """The exponential function."""
    return _operation("exp", value)


def log(value: Any, /) -> Any:
    """The natural logarithm."""
    return _operation("log", value)


def sqrt(value: Any, /) -> Any:
    """The square root."""
    return _operation("sqrt", value)


def lookup(table: Iterable[Any], index: Any, /) -> Any:
    """Entry `index` of a list of numbers or expressions, counted from 0. An index outside it is an error."""
    if isinstance(table, Arithmetic | dict | str) or not isinstance(table, Iterable):
        raise ModelError(f"ev.lookup takes a list and then an index, but its first argument is {table!r}.")
    return _lifted(select, [index, *_spread("lookup", (table,), 1)])


def select(index: Expression, *entries: Expression) -> Expression:
    if builtins.all(entry.op == "const" for entry in entries):
        cast = float if builtins.any(entry.kind == "real" for entry in entries) else int
        values = [cast(entry.value) for entry in entries]
        found = make("lookup", index, value=tuple(values))
        return found != 0 if builtins.all(entry.kind == "bool" for entry in entries) else found
    chosen = node("fail", value=f"`{index}` is outside a table with entries 0..{len(entries) - 1}")
    if index.kind != "real" and 0 <= index.bounds[0] <= index.bounds[1] < len(entries):
        *others, chosen = entries[: int(index.bounds[1]) + 1]
        entries = tuple(others)
    for k in reversed(range(len(entries))):
        chosen = make("where", index == k, entries[k], chosen)
    return chosen
