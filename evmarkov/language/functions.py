"""The functions of the language: `ev.where`, `ev.all`, `ev.lookup` and the rest.

Each takes expressions, and works just as well inside a function of the state, where its arguments are plain numbers,
or symbols while the function is traced. In this module `all` and `any` are ours, and Python's are in `builtins`.
"""

from __future__ import annotations

import builtins
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from evmarkov.errors import ModelError
from evmarkov.language.arithmetic import Arithmetic
from evmarkov.language.expressions import Expression, apply, as_expression, make, node
from evmarkov.language.tracing.symbols import Symbol, unwrapped


def all(*conditions: Any) -> Any:
    """The condition that every one of several conditions holds.

    Where one of them is false, the others need not have a value.

    Args:
        *conditions: the conditions, or one iterable of them. With none, the result is True.

    Returns:
        A condition, or a plain bool if they are all plain.

    Raises:
        ModelError: if one of them is not a condition. For "is not zero", write `x != 0`.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("inside", ev.all(n > 0, n < 3))
    >>> round(ev.solve(m)["inside"], 6)  # at 1 or 2
    0.5
    """
    return _operation("and", *_listed(conditions))


def any(*conditions: Any) -> Any:
    """The condition that at least one of several conditions holds.

    Where one of them is true, the others need not have a value.

    Args:
        *conditions: the conditions, or one iterable of them. With none, the result is False.

    Returns:
        A condition, or a plain bool if they are all plain.

    Raises:
        ModelError: if one of them is not a condition. For "is not zero", write `x != 0`.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("at_an_end", ev.any(n == end for end in (0, 3)))
    >>> round(ev.solve(m)["at_an_end"], 6)  # at 0 or 3
    0.5
    """
    return _operation("or", *_listed(conditions))


def where(condition: Any, then: Any, otherwise: Any, /) -> Any:
    """One value where a condition holds and another elsewhere, like Python's `then if condition else otherwise`.

    The branch that is not taken need not have a value, so `ev.where(n > 0, 1 / n, 0)` is defined in every state.

    Args:
        condition: a condition, such as `n > 0`.
        then: the number or expression to take where it holds.
        otherwise: the number or expression to take where it does not.

    Returns:
        An expression, or a plain number if all three are plain.

    Raises:
        ModelError: if `condition` is not a condition, or a branch is neither a number nor an expression.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("share", ev.where(n > 0, 6 / n, 0))
    >>> round(ev.solve(m)["share"], 6)  # (0 + 6 + 3 + 2) / 4
    2.75
    """
    return _operation("where", condition, then, otherwise)


def minimum(*values: Any) -> Any:
    """The least of several values. Python's own `min` cannot compare expressions.

    Args:
        *values: numbers or expressions, or one iterable of them.

    Returns:
        An expression, or a plain number if they are all plain.

    Raises:
        ModelError: if there are no values, or one is neither a number nor an expression.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("in_service", ev.minimum(n, 2))
    >>> round(ev.solve(m)["in_service"], 6)  # (0 + 1 + 2 + 2) / 4
    1.25
    """
    operands = _listed(values)
    _require_values("minimum", operands)
    return _operation("min", *operands)


def maximum(*values: Any) -> Any:
    """The greatest of several values. Python's own `max` cannot compare expressions.

    Args:
        *values: numbers or expressions, or one iterable of them.

    Returns:
        An expression, or a plain number if they are all plain.

    Raises:
        ModelError: if there are no values, or one is neither a number nor an expression.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("waiting", ev.maximum(n - 1, 0))
    >>> round(ev.solve(m)["waiting"], 6)  # (0 + 0 + 1 + 2) / 4
    0.75
    """
    operands = _listed(values)
    _require_values("maximum", operands)
    return _operation("max", *operands)


def floor(value: Any, /) -> Any:
    """The greatest whole number that is not above a value.

    Args:
        value: a number or an expression.

    Returns:
        An expression, or a plain number for a plain number.

    Raises:
        ModelError: if the value is neither a number nor an expression.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("pairs", ev.floor(n / 2))
    >>> round(ev.solve(m)["pairs"], 6)  # (0 + 0 + 1 + 1) / 4
    0.5
    """
    return _operation("floor", value)


def exp(value: Any, /) -> Any:
    """The exponential function. `math.exp` cannot take an expression.

    Args:
        value: the exponent, a number or an expression.

    Returns:
        An expression, or a plain number for a plain number.

    Raises:
        ModelError: if the value is neither a number nor an expression.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("discount", ev.exp(-n))
    >>> round(ev.solve(m)["discount"], 6)  # (1 - e**-4) / (1 - e**-1) / 4
    0.38825
    """
    return _operation("exp", value)


def log(value: Any, /) -> Any:
    """The natural logarithm. `math.log` cannot take an expression.

    Args:
        value: a number or an expression. The logarithm has a value only where this is positive.

    Returns:
        An expression, or a plain number for a plain number.

    Raises:
        ModelError: if the value is neither a number nor an expression.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("utility", ev.log(n + 1))
    >>> round(ev.solve(m)["utility"], 6)  # log(1 * 2 * 3 * 4) / 4
    0.794513
    """
    return _operation("log", value)


def sqrt(value: Any, /) -> Any:
    """The square root. `math.sqrt` cannot take an expression.

    Args:
        value: a number or an expression. The root has no value where this is negative.

    Returns:
        An expression, or a plain number for a plain number.

    Raises:
        ModelError: if the value is neither a number nor an expression.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("root_mean_square", ev.sqrt(ev.mean(n * n)))
    >>> round(ev.solve(m)["root_mean_square"], 6)  # sqrt((0 + 1 + 4 + 9) / 4)
    1.870829
    """
    return _operation("sqrt", value)


def lookup(table: Iterable[Any], index: Any, /) -> Any:
    """The entry of a list at an index that may depend on the state. `table[index]` cannot take an expression.

    Args:
        table: the entries, which are numbers or expressions.
        index: the position of the entry, counted from 0. Where it is negative, fractional or beyond the last entry,
            the lookup has no value, and an analysis that needs the value there raises an error.

    Returns:
        An expression, or a plain number if the index and the entries are all plain.

    Raises:
        ModelError: if `table` is empty, or is not a list of numbers and expressions.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("cost", ev.lookup([0, 10, 15, 17], n))
    >>> round(ev.solve(m)["cost"], 6)  # (0 + 10 + 15 + 17) / 4
    10.5
    """
    if isinstance(table, Arithmetic | dict | str) or not isinstance(table, Iterable):
        raise ModelError(f"ev.lookup takes a list and then an index, but its first argument is {table!r}.")
    entries = list(table)
    _require_values("lookup", entries)
    return _build_like_operands(select, [index, *entries])


def select(index: Expression, *entries: Expression) -> Expression:
    """The formula for entry `index`, which has no value where there is no such entry."""
    if builtins.all(entry.op == "const" for entry in entries):
        return _select_constant(index, entries)
    return _select_formula(index, entries)


def _select_constant(index: Expression, entries: Sequence[Expression]) -> Expression:
    """One `lookup` node. Its entries are all reals or all whole numbers, so conditions are stored as 0 and 1."""
    kinds = {entry.kind for entry in entries}
    number_type = float if "real" in kinds else int
    values = tuple(number_type(entry.value) for entry in entries)
    selected = make("lookup", index, value=values)
    if kinds == {"bool"}:
        return selected != 0
    return selected


def _select_formula(index: Expression, entries: Sequence[Expression]) -> Expression:
    """A chain where(index == 0, entries[0], where(index == 1, ...)), which is built from its far end."""
    low, high = index.bounds
    if index.kind != "real" and 0 <= low <= high < len(entries):
        # The index is always in range, so the last entry that it can reach needs no test.
        tested_entries = int(high)
        selected = entries[tested_entries]
    else:
        tested_entries = len(entries)
        selected = node("fail", value=f"`{index}` is outside a table with entries 0..{len(entries) - 1}")
    for position in reversed(range(tested_entries)):
        selected = make("where", index == position, entries[position], selected)
    return selected


def _operation(op: str, *operands: Any) -> Any:
    return _build_like_operands(functools.partial(apply, op), operands)


def _build_like_operands(build: Callable[..., Expression], operands: Sequence[Any]) -> Any:
    """Build an expression, and return it in the form of the operands: as a symbol, an expression or a plain number."""
    args = [as_expression(unwrapped(operand)) for operand in operands]
    result = build(*args)
    for operand in operands:
        if isinstance(operand, Symbol):
            return operand.path.symbol(result)
    if result.op != "const" or builtins.any(isinstance(operand, Expression) for operand in operands):
        return result
    return result.value


def _listed(arguments: tuple[Any, ...]) -> list[Any]:
    """The operands of a function that is called either as f(a, b) or as f([a, b])."""
    if len(arguments) == 1 and isinstance(arguments[0], Iterable):
        return list(arguments[0])
    return list(arguments)


def _require_values(function: str, values: Sequence[Any]) -> None:
    if not values:
        raise ModelError(f"ev.{function} got no values. Give it at least one.")
