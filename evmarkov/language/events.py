"""Events, as a model holds them, and the rules that their parts must keep."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from evmarkov.errors import ModelError
from evmarkov.language.clocks import Clock
from evmarkov.language.expressions import ONE, STATISTICS, TRUE, Expression, Variable


@attrs.frozen(eq=False)
class Choice:
    """Several updates, each with its probability. Made by `ev.choice`."""

    options: tuple[tuple[Any, Any], ...]  # (probability, update) as the user wrote them, checked by `Model.event`


def choice(options: Iterable[tuple[Any, Any]], /) -> Choice:
    """An event's function that picks one of several updates at random.

    options: pairs of a probability and an update. An update is a dict of new values, or anything else that
        `Model.event` takes as its function. The probabilities may depend on the state and on parameters, and must sum
        to 1 wherever the event can fire.

    Returns what to give to `Model.event` as its function. Raises `ModelError` unless it gets one or more pairs.

    A repair that succeeds one time in four is as good as one at a quarter of the rate:

    >>> import evmarkov as ev
    >>> m = ev.Model("machine")
    >>> up = m.variable("up", 0, 1)
    >>> fail = m.event("fail", {up: 0}, up == 1, 1)
    >>> repair = m.event("repair", ev.choice([(0.25, {up: 1}), (0.75, {})]), up == 0, 12)
    >>> round(ev.solve(m)["mean_up"], 6)
    0.75
    """
    pairs = []
    if isinstance(options, Iterable) and not isinstance(options, Mapping):
        pairs = list(options)
    if not pairs or not all(map(_is_pair, pairs)):
        raise ModelError("ev.choice takes a list of (probability, update) pairs, as in [(0.9, {x: x + 1}), (0.1, {})].")
    return Choice(tuple((probability, update) for probability, update in pairs))


def _is_pair(value: object) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


@attrs.frozen(eq=False)
class Outcome:
    """One thing that an event may do: where `case` holds, it makes `update` with `probability`."""

    update: Mapping[Variable, Expression]
    probability: Expression = ONE
    case: Expression = TRUE

    def __str__(self) -> str:
        if self.update:
            text = ", ".join(f"{variable} -> {value}" for variable, value in self.update.items())
        else:
            text = "no change"
        if self.probability is not ONE:
            text += f" with probability {self.probability}"
        if self.case is not TRUE:
            text += f" if {self.case}"
        return text


@attrs.frozen(eq=False, repr=False)
class Event:
    """A declared event. `Model.event` returns it, for use in `ev.throughput`."""

    name: str
    outcomes: tuple[Outcome, ...]
    condition: Expression
    rate: Expression | Clock
    place: str  # "file:line: " of the declaration

    def __repr__(self) -> str:
        return f"<event {self.name!r}>"


def name_of(event: Event | str) -> str:
    """The name of an event that was given either as itself or by its name."""
    if isinstance(event, Event):
        return event.name
    return event


def check_event(event: Event, time: str) -> None:
    """Raise `ModelError` if a part of an event reads what it may not, or if its clock is for the other kind of time."""
    formulas = [event.condition]
    if isinstance(event.rate, Clock):
        _check_clock(event.rate, event.condition, time)
    else:
        formulas.append(event.rate)

    new_values: list[Expression] = []
    for outcome in event.outcomes:
        new_values += outcome.update.values()
    probabilities = [outcome.probability for outcome in event.outcomes]

    for formula in formulas + new_values + probabilities:
        if formula.uses & STATISTICS:
            raise ModelError(f"`{formula}` is a measure, which an event cannot read. Use variables and parameters.")
    for value in new_values:
        if "param" in value.uses:
            raise ModelError(
                f"the new value `{value}` depends on a parameter, and a parameter may not change the state space. "
                "Make it an argument of build."
            )


def _check_clock(clock: Clock, condition: Expression, time: str) -> None:
    process = clock.process
    if time == "discrete" and not process.discrete:
        raise ModelError(f"{process} does not apply in discrete time. Use ev.slots.")
    if time == "continuous" and process.discrete:
        raise ModelError(f'{process} does not apply in continuous time. Declare the model with time="discrete".')
    if "param" in condition.uses:
        raise ModelError("the condition of an event with a clock may not hold a parameter. Use an argument of build.")
