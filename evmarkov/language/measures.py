"""The measure algebra: means, variances and throughputs, which combine by ordinary arithmetic."""

from __future__ import annotations

from typing import Any

import attrs

from evmarkov.errors import ModelError
from evmarkov.language.events import Event
from evmarkov.language.expressions import STATISTICS, Expression, as_expression, node, substitute, walk
from evmarkov.language.tracing.freezing import Frozen
from evmarkov.language.tracing.scope import Scope


@attrs.frozen(eq=False)
class _UntracedFunction:
    """A function of the state inside `ev.mean` or the like. It is traced once the model is known."""

    source: Frozen

    def __repr__(self) -> str:
        return "<Python function>"


def mean(value: Any, /) -> Expression:
    """The mean of a quantity that depends on the state. For a condition, that is its probability.

    Args:
        value: an expression, a condition, or a function of the state such as `lambda s: s.n > 0`.

    Returns:
        A measure for `Model.measure`. Measures combine with one another and with parameters by ordinary arithmetic.

    Raises:
        ModelError: if the value is an event, holds a measure already, or is none of the above.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("mean_if_busy", ev.mean(n) / ev.mean(n > 0))
    >>> round(ev.solve(m)["mean_if_busy"], 6)  # 1.5 / 0.75
    2.0
    """
    return _statistic("mean", value)


def variance(value: Any, /) -> Expression:
    """The variance of a quantity that depends on the state.

    Args:
        value: an expression, a condition, or a function of the state such as `lambda s: s.n > 0`.

    Returns:
        A measure for `Model.measure`. Measures combine with one another and with parameters by ordinary arithmetic.

    Raises:
        ModelError: if the value is an event, holds a measure already, or is none of the above.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("spread", ev.variance(n))
    >>> round(ev.solve(m)["spread"], 6)  # (0 + 1 + 4 + 9) / 4 - 1.5**2
    1.25
    """
    return _statistic("variance", value)


def std(value: Any, /) -> Expression:
    """The standard deviation of a quantity that depends on the state: the square root of its variance.

    Args:
        value: an expression, a condition, or a function of the state such as `lambda s: s.n > 0`.

    Returns:
        A measure for `Model.measure`. Measures combine with one another and with parameters by ordinary arithmetic.

    Raises:
        ModelError: if the value is an event, holds a measure already, or is none of the above.

    A random walk that is equally likely to be at 0, 1, 2 and 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("spread", ev.std(n >= 2))
    >>> round(ev.solve(m)["spread"], 6)  # that of a fair coin
    0.5
    """
    return variance(value) ** 0.5


def throughput(event: Event | str, /) -> Expression:
    """How often an event fires per unit of time, or per slot in discrete time.

    Args:
        event: what `Model.event` returned, or the event's name.

    Returns:
        A measure for `Model.measure`. Measures combine with one another and with parameters by ordinary arithmetic.

    Raises:
        ModelError: if `event` is neither an event nor a name.

    A queue with room for 3 and equal rates, which is full a quarter of the time:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> n = m.variable("n", 0, 3)
    >>> up = m.event("up", {n: n + 1}, n < 3, 1)
    >>> down = m.event("down", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("arrivals", ev.throughput(up))
    >>> _ = m.measure("time_in_system", ev.mean(n) / ev.throughput("up"))  # Little's law
    >>> result = ev.solve(m)
    >>> round(result["arrivals"], 6), round(result["time_in_system"], 6)
    (0.75, 2.0)
    """
    if not isinstance(event, Event | str):
        raise ModelError(f"ev.throughput takes an event or its name, not `{event}`. Use what m.event(...) returned.")
    name = event if isinstance(event, str) else event.name
    return node("throughput", value=name)


def _statistic(op: str, value: Any) -> Expression:
    """The node for the "mean" or the "variance" of what a user gave."""
    _refuse_event(op, value)
    if callable(value):
        function = _UntracedFunction(Frozen(value))
        quantity = node("call", value=function)
    else:
        quantity = as_expression(value)
    if quantity.uses & STATISTICS:
        raise ModelError(
            f"`{quantity}` holds a measure already, and measures do not nest. "
            "Expand it: the covariance of x and y is ev.mean(x * y) - ev.mean(x) * ev.mean(y)."
        )
    return node(op, (quantity,))


def _refuse_event(op: str, value: Any) -> None:
    if isinstance(value, Event):
        raise ModelError(
            f"{value.name!r} is an event, which has no {op}. Write ev.throughput(event) for its frequency."
        )


def as_measure(definition: Any, scope: Scope) -> Expression:
    """A measure in which every variable stands inside a mean or a variance.

    A definition that holds no statistic at all stands for its own mean.
    """
    _refuse_event("mean", definition)
    measure = _with_functions_traced(scope.expression(definition), scope)
    if not measure.uses & STATISTICS:
        return mean(measure)
    if "var" in measure.uses:
        raise ModelError(f"`{measure}` mixes measures with bare variables. Put each variable inside ev.mean(...).")
    return measure


def _with_functions_traced(measure: Expression, scope: Scope) -> Expression:
    """Replace each function of the state that was given to `ev.mean` or the like by its formula in this model."""
    calls = [part for part in walk(measure) if isinstance(part.value, _UntracedFunction)]
    for call in calls:
        call.value.source.require_unchanged()
    formulas = {call: scope.expression(call.value.source.function) for call in calls}
    return substitute(measure, formulas)
