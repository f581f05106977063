"""The lowered model: plain moves, each with a guard, an update and a rate, and the faults to look for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NoReturn

import attrs

from evmarkov.compiler.algebra import bind
from evmarkov.errors import ModelError, unknown_name
from evmarkov.language.evaluation import evaluate
from evmarkov.language.expressions import (
    FALSE,
    ZERO,
    Expression,
    Parameter,
    Variable,
    make,
    substitute,
    total,
    variables_in,
    walk,
)

State = tuple[int, ...]
Values = Mapping[Any, Any]


@attrs.frozen(eq=False)
class Move:
    """Where `guard` holds, go to `update` at `rate`. Only the rate may hold parameters."""

    event: str
    guard: Expression
    update: Mapping[Variable, Expression]
    rate: Expression
    counted: tuple[str, ...] = ()  # the events that fire in it: none in a change of phase, several in a slot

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
    discrete: bool = False  # rates are probabilities per slot, and the generator is P - I
    hidden: int = 0  # how many of the last variables the compiler added
    start_formulas: Mapping[State, Expression] = attrs.Factory(dict)  # where the start depends on parameters
    edge: Expression = FALSE  # where a truncation blocks a move
    frequencies: Mapping[str, Expression] = attrs.Factory(dict)  # for events whose moves have been altered
    groups: tuple[tuple[Variable, ...], ...] = ()  # interchangeable variables, whose values are kept sorted
    thresholds: frozenset[Parameter] = frozenset()  # parameters that decide in which states a move can happen
    dormant: tuple[Fault, ...] = ()  # where a move that those rule out at their present values would happen
    ties: tuple[Fault, ...] = ()  # where rounding decides a comparison in an event, which deserves a note

    @property
    def pinned(self) -> frozenset[Parameter]:
        """The parameters for whose present values alone the states are found."""
        return self.thresholds if self.dormant else frozenset()

    @property
    def unbounded(self) -> list[Variable]:
        return [v for v in self.variables if v.high == math.inf]

    @property
    def visible(self) -> tuple[Variable, ...]:
        return self.variables[: len(self.variables) - self.hidden]

    def with_values(self, values: Mapping[Parameter, float]) -> Table:
        start = {state: float(evaluate(formula, values)) for state, formula in self.start_formulas.items()}
        return attrs.evolve(self, values=values, start=start or self.start)

    def unused_name(self, name: str) -> str:
        while any(v.name == name for v in self.variables):
            name += "_"
        return name

    def adopt(self, e: Expression) -> Expression:
        """An expression in the model's variables, in this table's, whose bounds may differ."""
        return substitute(e, {v: self.variable(v) for v in variables_in(e)})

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

    def drift(self, v: Variable) -> Expression:
        """The mean rate at which a variable changes, as a function of the state."""
        return total(make("where", m.guard, m.rate * (m.update[v] - v), 0 * v) for m in self.moves if v in m.update)

    def frequency(self, event: str) -> Expression:
        """The rate at which an event fires, in any state."""
        if event not in self.events:
            raise unknown_name("event", event, self.events)
        if event in self.frequencies:
            return self.frequencies[event]
        return total(move.flow for move in self.moves if event in move.counted)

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

    def require_as_declared(self) -> None:
        """Raise if a Python function that is run state by state no longer does what it did."""
        formulas = [e for move in self.moves for e in (move.guard, move.rate, *move.update.values())]
        formulas += [*self.measures.values(), *(fault.condition for fault in self.faults)]
        for part in walk(*(e for e in formulas if "call" in e.uses)):
            if part.op == "call":
                part.value.require_as_declared()

    def check(self, find: Callable[[Expression], State | None]) -> None:
        """Raise for the first fault for which `find` has a state."""
        for fault, state in self.witnesses(self.faults, find):
            self.fail(fault, state)

    def witnesses(
        self, faults: Iterable[Fault], find: Callable[[Expression], State | None]
    ) -> Iterator[tuple[Fault, State]]:
        """Each of these faults for which `find` has a state, with that state."""
        for fault in faults:
            condition = bind(fault.condition, self.values)
            if condition is not FALSE and (state := find(condition)) is not None:
                yield fault, state

    def explain(self, fault: Fault, state: State) -> str:
        return fault.words(self.at(dict(zip(self.variables, state))), self.describe(state))

    def fail(self, fault: Fault, state: State) -> NoReturn:
        raise ModelError(self.explain(fault, state))
