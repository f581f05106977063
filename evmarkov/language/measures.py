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
class _Deferred:
    """A function of the state inside `ev.mean` or the like. It is traced once the model is known."""

    source: Frozen

    def __repr__(self) -> str:
        return "<Python function>"


def _statistic(op: str, value: Any) -> Expression:
    if isinstance(value, Event):
        raise ModelError(
            f"{value.name!r} is an event, which has no {op}. Write ev.throughput(event) for its frequency."
        )
    inner = node("call", value=_Deferred(Frozen(value))) if callable(value) else as_expression(value)
    if inner.uses & STATISTICS:
        raise ModelError(
            f"`{inner}` holds a measure already, and measures do not nest. "
            "Expand it: the covariance of x and y is ev.mean(x * y) - ev.mean(x) * ev.mean(y)."
        )
    return node(op, (inner,))


def mean(value: Any, /) -> Expression:
    """The mean of an expression or of a function of the state. For a condition, its probability."""
    return _statistic("mean", value)


def variance(value: Any, /) -> Expression:
    """The variance of an expression or of a function of the state."""
    return _statistic("variance", value)


def std(value: Any, /) -> Expression:
    """The standard deviation of an expression or of a function of the state."""
    return variance(value) ** 0.5


def throughput(event: Event | str, /) -> Expression:
    """How often an event fires per unit of time. Takes the event or its name."""
    if not isinstance(event, Event | str):
        raise ModelError(f"ev.throughput takes an event or its name, not `{event}`. Use what m.event(...) returned.")
    return node("throughput", value=event if isinstance(event, str) else event.name)


def as_measure(definition: Any, scope: Scope) -> Expression:
    """A measure in which every variable stands inside a mean or a variance."""
    if isinstance(definition, Event):
        mean(definition)
    measure = scope.expression(definition)
    deferred = [n for n in walk(measure) if isinstance(n.value, _Deferred)]
    for part in deferred:
        part.value.source.require_unchanged()
    measure = substitute(measure, {n: scope.expression(n.value.source.function) for n in deferred})
    if not measure.uses & STATISTICS:
        return mean(measure)
    if "var" in measure.uses:
        raise ModelError(f"`{measure}` mixes measures with bare variables. Put each variable inside ev.mean(...).")
    return measure
