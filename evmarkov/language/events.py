"""Events, as a model holds them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from evmarkov.errors import ModelError
from evmarkov.language.clocks import Clock
from evmarkov.language.expressions import ONE, TRUE, Expression, Variable


@attrs.frozen(eq=False)
class Choice:
    """Several updates, each with its probability. Made by `ev.choice`."""

    options: tuple[tuple[Any, Any], ...]


def choice(options: Iterable[tuple[Any, Any]], /) -> Choice:
    """An event's function that picks one of several updates: `ev.choice([(0.9, {x: x + 1}), (0.1, {})])`.

    The probabilities may depend on the state and on parameters. They must sum to 1 wherever the event can fire.
    """
    listed = list(options) if isinstance(options, Iterable) and not isinstance(options, Mapping) else []
    if not listed or not all(isinstance(option, tuple | list) and len(option) == 2 for option in listed):
        raise ModelError("ev.choice takes a list of (probability, update) pairs, as in [(0.9, {x: x + 1}), (0.1, {})].")
    return Choice(tuple((probability, update) for probability, update in listed))


@attrs.frozen(eq=False)
class Outcome:
    """One thing that an event may do: where `case` holds, it makes `update` with `probability`."""

    update: Mapping[Variable, Expression]
    probability: Expression = ONE
    case: Expression = TRUE

    def __str__(self) -> str:
        text = ", ".join(f"{variable} -> {value}" for variable, value in self.update.items()) or "no change"
        text += "" if self.probability is ONE else f" with probability {self.probability}"
        return text + ("" if self.case is TRUE else f" if {self.case}")


@attrs.frozen(eq=False, repr=False)
class Event:
    """A row of the event table. `Model.event` returns it, for use in `ev.throughput`."""

    name: str
    outcomes: tuple[Outcome, ...]
    condition: Expression
    rate: Expression | Clock
    place: str  # "file:line: " of the declaration

    def __repr__(self) -> str:
        return f"<event {self.name!r}>"


def name_of(event: Event | str) -> str:
    return event.name if isinstance(event, Event) else event
