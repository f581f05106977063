"""The two ways to run a process as an event's clock: as a service, or as a stream of arrivals."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn

import attrs

from evmarkov.errors import ModelError
from evmarkov.language.expressions import (
    Expression,
    plain_number,
)
from evmarkov.language.processes import (
    Process,
)


@attrs.frozen(eq=False, repr=False)
class Clock:
    """What stands in place of a rate. Made by `ev.service` or `ev.arrivals`."""

    process: Process
    mode: str  # "restart" or "resume" for a service; "always" for arrivals

    def mapped(self, change: Callable[[Expression], Expression]) -> Clock:
        """The clock with each of its formulas passed through `change`."""
        process = self.process
        phase_changes = {phases: change(rate) for phases, rate in process.phase_changes.items()}
        firings = {phases: change(rate) for phases, rate in process.firings.items()}
        rules = []
        for rule in process.rules:
            value, low, high = map(change, (rule.value, rule.low, rule.high))
            rules.append(rule._replace(value=value, low=low, high=high))
        start = tuple(map(change, process.start))
        changed = attrs.evolve(process, start=start, phase_changes=phase_changes, firings=firings, rules=tuple(rules))
        return Clock(changed, self.mode)

    def __mul__(self, other: object) -> NoReturn:
        raise ModelError(f"{self} is one clock, and cannot be multiplied. Give each server a variable and an event.")

    __rmul__ = __mul__

    def __repr__(self) -> str:
        if self.mode == "always":
            return f"arrivals({self.process})"
        return f"service({self.process}, {self.mode})"


def service(distribution: Process, /, *, interrupted: str = "restart") -> Clock:
    """A clock that runs only while the event's condition holds.

    distribution: the time until the event fires, such as `ev.erlang(2, 1.0)`.
    interrupted: what happens if the condition ends before that. With "restart" the time is drawn anew, and with
        "resume" it goes on from where it stopped.

    Returns what to give to `Model.event` as its rate. Raises `ModelError` if it gets anything but a distribution.

    A single server with no room to wait is busy for 3 out of every 1 + 3 units of time, whatever the distribution:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> busy = m.variable("busy", 0, 1)
    >>> arrive = m.event("arrive", {busy: 1}, busy == 0, 1.0)
    >>> serve = m.event("serve", {busy: 0}, busy == 1, ev.service(ev.erlang(2, mean=3.0)))
    >>> round(ev.solve(m)["mean_busy"], 6)
    0.75
    """
    if interrupted not in ("restart", "resume"):
        raise ModelError(f"interrupted is {interrupted!r}, but must be 'restart' or 'resume'.")
    _require_process(distribution, "service")
    if not distribution.renews:
        raise ModelError(f"ev.service takes a distribution, and {distribution} is an arrival process. Use ev.arrivals.")
    return Clock(distribution, interrupted)


def arrivals(process: Process, /) -> Clock:
    """A clock that always runs. An occurrence is lost if the event's condition does not hold at that moment.

    process: the distribution of the time between occurrences, or an arrival process such as `ev.mmpp(...)`.

    Returns what to give to `Model.event` as its rate. Raises `ModelError` if it gets neither.

    An arrival is lost if the last service outlasts both stages of the time between arrivals, with probability 1/4:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> busy = m.variable("busy", 0, 1)
    >>> arrive = m.event("arrive", {busy: 1}, busy == 0, ev.arrivals(ev.erlang(2, mean=1.0)))
    >>> serve = m.event("serve", {busy: 0}, busy == 1, 2.0)
    >>> admitted = m.measure("admitted", ev.throughput(arrive))
    >>> round(ev.solve(m)["admitted"], 6)
    0.75
    """
    _require_process(process, "arrivals")
    return Clock(process, "always")


def _require_process(value: object, function_name: str) -> None:
    if isinstance(value, Process):
        return
    message = f"ev.{function_name} takes a distribution such as ev.erlang(2, 1.0), not {value!r}."
    if plain_number(value) is not None:
        message += " Many stages come near a fixed time, and ev.slots gives one."
    raise ModelError(message)
