"""The lowered model: plain moves, each with a guard, an update and a rate, and the faults to look for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import attrs

from evmarkov.compiler.algebra import bind
from evmarkov.errors import ModelError, unknown_name
from evmarkov.language.expressions import FALSE, ZERO, Expression, Parameter, Variable, make, total, walk

State = tuple[int, ...]
Values = Mapping[Any, Any]


@attrs.frozen(eq=False)
class Move:
    """Where `guard` holds, go to `update` at `rate`. Only the rate may hold parameters."""

    event: str
    guard: Expression
    update: Mapping[Variable, Expression]
    rate: Expression

    @property
    def flow(self) -> Expression:
        """The rate in any state: zero where the move is disabled."""
        return make("where", self.guard, self.rate, ZERO)


@attrs.frozen(eq=False)
class Fault:
    """Something that must hold in no reachable state. `words(values, state)` explains it in one where it does."""

    condition: Expression
    words: Callable[[Values, str], str]


@attrs.frozen(eq=False)
class Table:
    """All that the state spaces, the kernels and the analyses know of a model."""

    name: str
    variables: tuple[Variable, ...]
    start: Mapping[State, float]
    moves: tuple[Move, ...]
    values: Mapping[Parameter, float]
    measures: Mapping[str, Expression]
    faults: tuple[Fault, ...] = ()
    events: tuple[str, ...] = ()

    def parameter(self, name: str | Parameter) -> Parameter:
        known = {p.name: p for p in self.values}
        name = name.name if isinstance(name, Parameter) else name
        if name not in known:
            raise unknown_name("parameter", name, known)
        return known[name]

    def variable(self, name: str | Variable) -> Variable:
        known = {v.name: v for v in self.variables}
        name = name.name if isinstance(name, Variable) else name
        if name not in known:
            raise unknown_name("variable", name, known)
        return known[name]

    def frequency(self, event: str) -> Expression:
        """The rate at which an event fires, in any state."""
        if event not in self.events:
            raise unknown_name("event", event, self.events)
        return total(move.flow for move in self.moves if move.event == event)

    def at(self, state: Values) -> dict[Any, Any]:
        """The values of these variables and of all parameters, to evaluate an expression with."""
        return {**self.values, **state}

    def describe(self, state: State) -> str:
        return "(" + ", ".join(f"{v.name}={x}" for v, x in zip(self.variables, state)) + ")"

    def untraced(self) -> dict[str, str]:
        """For each event that holds a Python function that is run state by state, why."""
        return {
            move.event: part.value.reason
            for move in self.moves
            for part in walk(move.guard, move.rate, *move.update.values())
            if part.op == "call"
        }

    def check(self, find: Callable[[Expression], State | None]) -> None:
        """Raise for the first fault for which `find` has a state."""
        for fault in self.faults:
            condition = bind(fault.condition, self.values)
            if condition is not FALSE and (state := find(condition)) is not None:
                self.fail(fault, state)

    def fail(self, fault: Fault, state: State) -> NoReturn:
        raise ModelError(fault.words(self.at(dict(zip(self.variables, state))), self.describe(state)))
