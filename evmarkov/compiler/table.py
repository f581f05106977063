"""The lowered model: plain moves, each with a guard, an update and a rate, and the faults to look for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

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
"""A value for each of a table's variables, in their order."""

Values = Mapping[Any, Any]
"""A number or an array for each variable and parameter. `Any`, since the key type of a `Mapping` is invariant."""

FindState = Callable[[Expression], State | None]
"""Gives a state that meets a condition without parameters, or None if there is none, as `Space.find` does."""


@attrs.frozen(eq=False)
class Move:
    """A row of a table: where `guard` holds, make `update` at `rate`. Only the rate may hold parameters."""

    event: str
    """The name of the event that it comes from. In discrete time, the names of those in the slot, joined by "+"."""
    guard: Expression
    update: Mapping[Variable, Expression]
    """The new values, as functions of the old state. The other variables keep theirs."""
    rate: Expression
    counted: tuple[str, ...] = ()
    """The events that fire in it: none in a change of phase, and maybe several in a slot."""

    @property
    def flow(self) -> Expression:
        """The rate in any state: zero where the move is disabled."""
        return make("where", self.guard, self.rate, ZERO)


@attrs.frozen(eq=False)
class Fault:
    """A condition that must hold in no reachable state, and what to tell the user if it does."""

    condition: Expression
    message: Callable[[Values, str], str]
    """Takes the values of the variables and parameters in such a state, and that state as text."""


class Witness(NamedTuple):
    """A state in which the condition of a fault holds."""

    fault: Fault
    state: State


@attrs.frozen(eq=False)
class Table:
    """All that the state spaces, the kernels and the analyses know of a model."""

    name: str
    variables: tuple[Variable, ...]
    start: Mapping[State, float]
    """The probability of each state at time 0."""
    moves: tuple[Move, ...]
    values: Mapping[Parameter, float]
    measures: Mapping[str, Expression]
    faults: tuple[Fault, ...] = ()
    """In the order in which they are looked for."""
    events: tuple[str, ...] = ()
    """The names of the model's events."""
    discrete: bool = False
    """Whether rates are probabilities per slot, so that the generator is P - I."""
    clock_count: int = 0
    """How many of the last variables the compiler added, for the phases of clocks."""
    start_formulas: Mapping[State, Expression] = attrs.Factory(dict)
    """`start` as a function of the parameters. If this is empty, `start` holds for all their values."""
    edge: Expression = FALSE
    """The states in which a truncation blocks a move."""
    frequencies: Mapping[str, Expression] = attrs.Factory(dict)
    """The rate at which an event fires in the model, where its moves here are altered or gone."""
    groups: tuple[tuple[Variable, ...], ...] = ()
    """Interchangeable variables. The chain is lumped by keeping the values in each group sorted."""
    thresholds: frozenset[Parameter] = frozenset()
    """The parameters that decide in which states a move can happen."""
    dormant: tuple[Fault, ...] = ()
    """Where a move would happen that was left out for the thresholds' values. In such a state the table is invalid."""
    ties: tuple[Fault, ...] = ()
    """Where rounding decides a comparison in an event. That deserves a note, and is no error."""

    @property
    def pinned(self) -> frozenset[Parameter]:
        """The parameters for whose present values alone the states are found."""
        if self.dormant:
            return self.thresholds
        return frozenset()

    @property
    def unbounded(self) -> list[Variable]:
        """The variables without an upper bound."""
        return [variable for variable in self.variables if variable.high == math.inf]

    @property
    def visible(self) -> tuple[Variable, ...]:
        """The variables that the user declared."""
        return self.variables[: len(self.variables) - self.clock_count]

    def with_values(self, values: Mapping[Parameter, float]) -> Table:
        """The table with these values for all its parameters, and with the start that follows from them."""
        start = self.start
        if self.start_formulas:
            start = {state: float(evaluate(formula, values)) for state, formula in self.start_formulas.items()}
        return attrs.evolve(self, values=values, start=start)

    def unused_name(self, name: str) -> str:
        """The name, with as many underscores after it as it takes to differ from those of the variables."""
        while any(variable.name == name for variable in self.variables):
            name += "_"
        return name

    def adopt(self, expression: Expression) -> Expression:
        """Rewrite an expression in the model's variables in this table's namesakes, whose bounds may differ."""
        namesakes = {variable: self.variable(variable) for variable in variables_in(expression)}
        return substitute(expression, namesakes)

    def parameter(self, name: str | Parameter) -> Parameter:
        """This table's parameter of that name."""
        if isinstance(name, Parameter):
            name = name.name
        known = {parameter.name: parameter for parameter in self.values}
        if name not in known:
            raise unknown_name("parameter", name, known)
        return known[name]

    def variable(self, name: str | Variable) -> Variable:
        """This table's variable of that name."""
        if isinstance(name, Variable):
            name = name.name
        known = {variable.name: variable for variable in self.variables}
        if name not in known:
            raise unknown_name("variable", name, known)
        return known[name]

    def drift(self, variable: Variable) -> Expression:
        """The mean rate at which a variable changes, as a function of the state."""
        terms = []
        for move in self.moves:
            if variable in move.update:
                change = move.update[variable] - variable
                terms.append(make("where", move.guard, move.rate * change, 0 * variable))
        return total(terms)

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
        """A state as messages show it: (parts=5, kits=0)."""
        settings = [f"{variable.name}={value}" for variable, value in zip(self.variables, state)]
        return f"({', '.join(settings)})"

    def untraced(self) -> dict[str, str]:
        """For each event that holds a Python function that is run state by state, why it could not be traced."""
        reasons = {}
        for move in self.moves:
            for part in walk(*_formulas(move)):
                if part.op == "call":
                    reasons[move.event] = part.value.reason
        return reasons

    def require_as_declared(self) -> None:
        """Raise if a Python function that is run state by state no longer does what it did when it was declared."""
        formulas: list[Expression] = []
        for move in self.moves:
            formulas += _formulas(move)
        formulas += self.measures.values()
        formulas += [fault.condition for fault in self.faults]

        with_calls = [formula for formula in formulas if "call" in formula.uses]
        for part in walk(*with_calls):
            if part.op == "call":
                part.value.require_as_declared()

    def check(self, find: FindState) -> None:
        """Raise ModelError for the first fault for which `find` has a state."""
        witness = next(self.witnesses(self.faults, find), None)
        if witness is not None:
            self.fail(witness.fault, witness.state)

    def witnesses(self, faults: Iterable[Fault], find: FindState) -> Iterator[Witness]:
        """Each of these faults for which `find` has a state, with that state. They are looked for one at a time."""
        for fault in faults:
            condition = bind(fault.condition, self.values)
            if condition is FALSE:
                continue
            state = find(condition)
            if state is not None:
                yield Witness(fault, state)

    def explain(self, fault: Fault, state: State) -> str:
        """The message for a fault, in a state where its condition holds."""
        values = self.at(dict(zip(self.variables, state)))
        return fault.message(values, self.describe(state))

    def fail(self, fault: Fault, state: State) -> NoReturn:
        """Raise the ModelError for a fault, in a state where its condition holds."""
        raise ModelError(self.explain(fault, state))


def _formulas(move: Move) -> list[Expression]:
    return [move.guard, move.rate, *move.update.values()]
