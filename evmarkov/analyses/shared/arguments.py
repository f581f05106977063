"""Check the arguments that users give to the analyses."""

from __future__ import annotations

import math
from typing import Any

from evmarkov.errors import LimitError, ModelError, UsageError
from evmarkov.language.expressions import STATISTICS, Expression, is_list, plain_number
from evmarkov.language.model import Model, scope_of
from evmarkov.language.parsing import MAX_POINTS, parse_expression


def as_points(values: Any, what: str) -> list[float]:
    """A number or a list of numbers, as a list. `what` names the argument in messages."""
    if not is_list(values):
        values = [values]
    listed = list(values)
    for value in listed:
        if plain_number(value) is None or not math.isfinite(value):
            raise UsageError(f"{what} holds {value!r}, but takes finite numbers only.")
    if not listed:
        raise UsageError(f"{what} is empty. Give at least one value.")
    if len(listed) > MAX_POINTS:
        raise LimitError(f"{what} has more than {MAX_POINTS:,} values, the limit on points. Ask for fewer.")
    return [float(value) for value in listed]


def whole_number(value: Any, what: str, least: int) -> int:
    """An int, from anything that stands for one, such as 1e7."""
    number = plain_number(value)
    if number is None or not least <= number < math.inf or number % 1:
        raise UsageError(f"{what} is {value!r}, but must be a whole number of at least {least}.")
    return int(number)


def as_condition(given: Any, model: Model, what: str) -> Expression:
    """A condition on the state, from text, an expression or a function."""
    if isinstance(given, str):
        given = parse_expression(given, model)
        if given.op == "mean" and given.args[0].kind == "bool":  # the name of a measure that is a probability
            given = given.args[0]
    try:
        condition = scope_of(model).expression(given, condition=True)
    except ModelError as error:
        raise UsageError(f"{what}: {error}") from None
    if condition.uses & STATISTICS:
        raise UsageError(f"{what} is `{condition}`, but takes a condition on the state, not on measures.")
    return condition
