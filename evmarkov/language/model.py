"""A model: state variables, parameters, a table of events, and measures."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

from evmarkov.errors import EvmarkovError, ModelError, UsageError, unknown_name
from evmarkov.language import measures
from evmarkov.language.clocks import Clock, Process
from evmarkov.language.events import Event
from evmarkov.language.expressions import (
    STATISTICS,
    Declaration,
    Expression,
    Parameter,
    Variable,
    as_expression,
    is_list,
    node,
    plain_number,
    walk,
)
from evmarkov.language.tracing.scope import ORDER, Scope
from evmarkov.output.html import as_html
from evmarkov.output.records import Definition, EventRow, VariableRow
from evmarkov.runtime.user_code import caller

_LARGEST_BOUND = 2**53


class Model:
    """A Markov model, declared one variable, parameter, event and measure at a time.

    With time="discrete" a rate is a probability per slot. Events then fire independently, in the order declared, each
    seeing the state that the earlier ones left.

    >>> m = Model("queue")
    >>> n = m.variable("n", 0, 10)
    >>> arrive = m.event("arrive", {n: n + 1}, n < 10, m.parameter("lam", 1.0))
    >>> serve = m.event("serve", {n: n - 1}, n > 0, m.parameter("mu", 2.0))
    """

    def __init__(self, name: str = "model", *, time: str = "continuous") -> None:
        if time not in ("continuous", "discrete"):
            raise ModelError(f"time is {time!r}, but must be 'continuous' or 'discrete'.")
        self.time = time
        self.name = _checked_name(name, "model")
        self._variables: dict[str, Variable] = {}
        self._values: dict[str, float] = {}
        self._families: dict[str, tuple[str, ...]] = {}
        self._events: dict[str, Event] = {}
        self._measures: dict[str, Expression] = {}
        self._arguments: tuple[str, ...] = ()  # of the `build` that made it
        self._recipe: Callable[[Mapping[str, Any]], Model] | None = None  # makes it again with other arguments

    def variable(self, name: str, low: int, high: float, initial: int | None = None) -> Variable:
        """Declare an integer in `low..high`, both included. It starts at `initial`, by default `low`."""
        with _declaring("variable", name):
            self._claim(name, self._variables, self._values)
            low = _whole(low, "lower bound")
            high = math.inf if plain_number(high) == math.inf else _whole(high, "upper bound")
            initial = low if initial is None else _whole(initial, "initial value")
            if high < low:
                raise ModelError(f"its range {low}..{high} is empty. Give the lower bound first.")
            if not low <= initial <= high:
                raise ModelError(f"it starts at {initial}, outside its range {low}..{high}. Change one of the two.")
        self._variables[name] = node("var", value=Declaration(name, low, high, initial))
        return self._variables[name]

    def variables(self, name: str, low: Any, high: Any, initial: Any = None) -> list[Variable]:
        """Declare `name1`, `name2`, ... At least one of `low`, `high` and `initial` is a list; a number serves all."""
        given = [list(v) if is_list(v) else v for v in (low, high, initial)]
        counts = sorted({len(v) for v in given if isinstance(v, list)})
        with _declaring("variables", name):
            if not counts:
                raise ModelError(f"no list says how many there are. Give one, as in [{high}] * 3.")
            if len(counts) > 1:
                raise ModelError(f"the lists differ in length ({counts[0]} and {counts[1]}). Give one value for each.")
        columns = [v if isinstance(v, list) else [v] * counts[0] for v in given]
        return [self.variable(f"{name}{k}", *row) for k, row in enumerate(zip(*columns), 1)]

    def parameter(self, name: str, value: float) -> Parameter:
        """Declare a real number that can change without recompiling."""
        with _declaring("parameter", name):
            self._claim(name, self._variables, self._values, self._families)
            self._values[name] = _real(name, value)
        return node("param", value=name)

    def parameters(self, name: str, values: Iterable[float]) -> list[Parameter]:
        """Declare `name1`, `name2`, ... with these values. `name` then sets them all at once."""
        with _declaring("parameters", name):
            self._claim(name, self._values, self._families)
            if not is_list(values):
                raise ModelError(f"no list says how many there are. Give one, as in [{values}] * 3.")
        declared = [self.parameter(f"{name}{k}", value) for k, value in enumerate(values, 1)]
        self._families[name] = tuple(p.name for p in declared)
        return declared

    def event(self, name: str, function: Any, condition: Any, rate: Any) -> Event:
        """Declare an event: in a state where `condition` holds, it applies `function` at `rate`.

        `function` is a dict of new values, all computed from the old state, or an `ev.choice` of such dicts.
        Each of the three may be a plain function of the state instead, such as `lambda s: s.x > 0`.
        In place of a rate may stand `ev.service(...)` or `ev.arrivals(...)`.
        """
        with _declaring("event", name):
            self._claim(name, self._events)
            scope = scope_of(self)
            outcomes = scope.outcomes(function)
            if isinstance(rate, Process):
                raise ModelError(f"{rate} is not a rate. Write ev.service({rate}) or ev.arrivals({rate}).")
            rate = rate.mapped(scope.expression) if isinstance(rate, Clock) else scope.expression(rate)
            if isinstance(rate, Expression) and rate.kind == "bool" and rate.args and _is_number(condition):
                raise ModelError(f"its condition is the number `{condition}`, and its rate a condition. {ORDER}")
            event = Event(name, outcomes, scope.expression(condition, condition=True), rate, caller())
            _check_parts(event, self.time)
        self._events[name] = event
        return event

    def measure(self, name: str, definition: Any) -> Expression:
        """Declare a result: an expression (its mean), or arithmetic on `ev.mean`, `ev.throughput` and the like."""
        with _declaring("measure", name):
            self._claim(name, self._measures)
            self._measures[name] = measure_of(self, definition)
        return self._measures[name]

    def with_parameters(self, /, **values: Any) -> Model:
        """A copy with other parameter values. A family takes a list, or one number for all its members."""
        changed = self.copy()
        for name in sorted(values, key=lambda name: name not in self._families):  # a member overrides its family
            if name not in self._values and name not in self._families:
                raise unknown_name("parameter", name, [*self._values, *self._families])
            members = self._families.get(name, (name,))
            spread = name in self._families and is_list(values[name])
            given = list(values[name]) if spread else [values[name]] * len(members)
            if len(given) != len(members):
                raise UsageError(f"{name} has {len(members)} members but got {len(given)} values. Give 1 or that many.")
            changed._values.update((member, _real(member, value)) for member, value in zip(members, given))
        return record_step(changed, self, lambda model: model.with_parameters(**values))

    def with_measures(self, measures: Iterable[str] | Mapping[str, Any], /) -> Model:
        """A copy with only these measures: a list of names that it has, or a dict of names and definitions."""
        changed, known = self.copy(), self.measures
        changed._measures = {}
        names = [measures] if isinstance(measures, str) else list(measures)
        for name in names:
            if not isinstance(measures, Mapping) and name not in known:
                raise unknown_name("measure", name, known)
            changed.measure(name, (measures if isinstance(measures, Mapping) else known)[name])
        return (
            changed if isinstance(measures, Mapping) else record_step(changed, self, lambda m: m.with_measures(names))
        )

    def copy(self) -> Model:
        """A copy that can be extended without changing this model."""
        twin = object.__new__(type(self))
        vars(twin).update(
            {name: dict(value) if isinstance(value, dict) else value for name, value in vars(self).items()}
        )
        return twin

    @property
    def state_variables(self) -> tuple[Variable, ...]:
        """The variables, in the order declared."""
        return tuple(self._variables.values())

    @property
    def parameter_values(self) -> Mapping[str, float]:
        """The value of each parameter."""
        return MappingProxyType(self._values)

    @property
    def events(self) -> Mapping[str, Event]:
        """The events by name, in the order declared."""
        return MappingProxyType(self._events)

    @property
    def measures(self) -> Mapping[str, Expression]:
        """The measures by name. With none declared: the mean and the standard deviation of each variable."""
        statistics = {"mean": measures.mean, "std": measures.std}
        return MappingProxyType(
            self._measures
            or {f"{word}_{v.name}": of(v) for v in self._variables.values() for word, of in statistics.items()}
        )

    def __getitem__(self, name: str) -> Any:
        """The variable, parameter or event of that name."""
        known = {**self._events, **scope_of(self).leaves}
        if name not in known:
            raise unknown_name("variable, parameter or event", name, [*self._variables, *self._values, *self._events])
        return known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._variables or name in self._values or name in self._events

    def __repr__(self) -> str:
        return f"<Model {self.name!r}, variables: {len(self._variables)}, events: {len(self._events)}>"

    def _repr_html_(self) -> str:
        return as_html(definition_of(self))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_recipe": None}  # another process may not have the file

    def _claim(self, name: str, *taken: Mapping[str, Any]) -> None:
        _checked_name(name, "name")
        if any(name in names for names in taken):
            raise ModelError("that name is taken. Choose another.")
        self._recipe = None


# What the rest of the package needs of a model. These are no methods, since every method is a promise to users.


def scope_of(model: Model) -> Scope:
    """The names that a formula or a function of this model may use."""
    parameters = {name: node("param", value=name) for name in model._values}
    return Scope({**model._variables, **parameters}, dict(model._values))


def measure_of(model: Model, definition: Any) -> Expression:
    """Anything that `Model.measure` accepts, as a checked expression."""
    measure = measures.as_measure(definition, scope_of(model))
    for part in walk(measure):
        if part.op == "throughput" and part.value not in model._events:
            raise unknown_name("event", part.value, model._events)
    return measure


def parameter_families(model: Model) -> tuple[str, ...]:
    """The names given to `Model.parameters`, each of which stands for several parameters."""
    return tuple(model._families)


def build_arguments(model: Model) -> tuple[str, ...]:
    """The names of the arguments of the `build` that made the model, if it came from a file."""
    return model._arguments


def record_build(model: Model, arguments: Iterable[str], recipe: Callable[[Mapping[str, Any]], Model]) -> None:
    """Record that `recipe` makes this model again, with other values for these arguments of its `build`."""
    model._arguments = tuple(arguments)
    model._recipe = recipe


def record_step(model: Model, source: Model, step: Callable[[Model], Model]) -> Model:
    """Record that this model is `step(source)`, so that the step can be repeated on other builds."""
    recipe = source._recipe
    model._recipe = None if recipe is None else lambda arguments: step(recipe(arguments))
    return model


def can_rebuild(model: Model) -> bool:
    return model._recipe is not None


def rebuilt(model: Model, arguments: Mapping[str, Any]) -> Model:
    """The model from other arguments of its `build`."""
    return model._recipe(arguments) if arguments and model._recipe else model


def definition_of(model: Model) -> Definition:
    """What the model declares, as plain text and numbers to show."""
    variables = [VariableRow(v.name, v.low, v.high, v.initial) for v in model.state_variables]
    events = [
        EventRow(event.name, [str(outcome) for outcome in event.outcomes], str(event.condition), str(event.rate))
        for event in model.events.values()
    ]
    return Definition(model.name, variables, dict(model.parameter_values), events)


@contextlib.contextmanager
def _declaring(kind: str, name: object) -> Iterator[None]:
    """Put the user's line and the declaration in front of any complaint."""
    try:
        yield
    except EvmarkovError as error:
        raise ModelError(f"{caller()}{kind} {name!r}: {error}") from None


def _checked_name(name: object, what: str) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ModelError(f"A {what} needs printable text on one line as its name, not {name!r}. The name comes first.")
    return name


def _is_number(part: Any) -> bool:
    return (isinstance(part, Expression) or plain_number(part) is not None) and as_expression(part).kind != "bool"


def _check_parts(event: Event, time: str) -> None:
    if isinstance(event.rate, Clock):
        if event.rate.process.discrete != (time == "discrete"):
            cure = "Use ev.slots." if time == "discrete" else 'Declare the model with time="discrete".'
            raise ModelError(f"{event.rate.process} does not apply in {time} time. {cure}")
        if "param" in event.condition.uses:
            raise ModelError(
                "the condition of an event with a clock may not hold a parameter. Use an argument of build."
            )
    rates = [] if isinstance(event.rate, Clock) else [event.rate]
    updates = [value for outcome in event.outcomes for value in outcome.update.values()]
    for part in [event.condition, *rates, *updates, *(outcome.probability for outcome in event.outcomes)]:
        if part.uses & STATISTICS:
            raise ModelError(f"`{part}` is a measure, which an event cannot read. Use variables and parameters.")
    for value in updates:
        if "param" in value.uses:
            raise ModelError(
                f"the new value `{value}` depends on a parameter, and a parameter may not change the state space. "
                "Make it an argument of build."
            )


def _whole(value: Any, what: str) -> int:
    number = plain_number(value)
    if number is None or not abs(number) <= _LARGEST_BOUND or number % 1:
        cure = " Make it an argument of build." if isinstance(value, Expression) else ""
        cure += " Only the upper bound may be infinite; count the other way." * (number == -math.inf)
        raise ModelError(f"its {what} is {value!r}, but must be a whole number of at most 2**53.{cure}")
    return int(number)


def _real(name: str, value: Any) -> float:
    number = plain_number(value)
    if number is None or not math.isfinite(number):
        raise UsageError(f"{name} must be one finite number, not {value!r}.")
    return float(number)
