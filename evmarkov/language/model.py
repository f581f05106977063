"""A model: state variables, parameters, events and measures."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

from evmarkov.errors import EvmarkovError, ModelError, UsageError, unknown_name
from evmarkov.language.clocks import Clock
from evmarkov.language.events import Event, check_event
from evmarkov.language.expressions import (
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
from evmarkov.language.measures import as_measure, mean, std
from evmarkov.language.processes import Process
from evmarkov.language.tracing.scope import ARGUMENT_ORDER, Scope
from evmarkov.output.html import as_html
from evmarkov.output.records import Definition, EventRow, VariableRow
from evmarkov.runtime.user_code import caller

# Up to here a float holds every whole number, so that a variable's value is exact in a real formula too.
_LARGEST_BOUND = 2**53

# Makes a model again, from other values for the arguments of the `build` function in its file.
Recipe = Callable[[Mapping[str, Any]], "Model"]


class Model:
    """A Markov model, declared one variable, parameter, event and measure at a time.

    name: the title of its results.
    time: "continuous" or "discrete". In discrete time a rate is a probability per slot. Events then fire
        independently, in the order declared, each seeing the state that the earlier ones left.

    Raises `ModelError` for any other `time`, or a name that is not one line of text.

    A queue with room for two, whose states have probabilities 4/7, 2/7 and 1/7:

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> arrive = m.event("arrive", {n: n + 1}, n < 2, m.parameter("lam", 1.0))
    >>> serve = m.event("serve", {n: n - 1}, n > 0, m.parameter("mu", 2.0))
    >>> round(ev.solve(m)["mean_n"], 6)
    0.571429
    """

    def __init__(self, name: str = "model", *, time: str = "continuous") -> None:
        if time not in ("continuous", "discrete"):
            raise ModelError(f"time is {time!r}, but must be 'continuous' or 'discrete'.")
        _check_name(name, "model")
        self.time = time
        self.name = name
        self._variables: dict[str, Variable] = {}
        self._values: dict[str, float] = {}  # of the parameters
        self._families: dict[str, tuple[str, ...]] = {}  # the members of each name given to `parameters`
        self._events: dict[str, Event] = {}
        self._measures: dict[str, Expression] = {}
        self._arguments: tuple[str, ...] = ()  # of the `build` that made it
        self._recipe: Recipe | None = None

    def variable(self, name: str, low: int, high: float, initial: int | None = None) -> Variable:
        """Declare a state variable, which holds a whole number.

        name: a name that no other variable or parameter has.
        low: its least value.
        high: its greatest value, or `math.inf` for none.
        initial: its value at the start. By default `low`.

        Returns the variable, for use in formulas. Raises `ModelError` if the name is taken, if a number is not whole,
        or unless low <= initial <= high.

        >>> import evmarkov as ev
        >>> m = ev.Model()
        >>> stock = m.variable("stock", 0, 10, initial=4)
        >>> stock.low, stock.high, stock.initial
        (0, 10, 4)
        >>> stock + 1 < 10
        stock + 1 < 10
        """
        with _declaring("variable", name):
            self._claim(name, self._variables, self._values)
            declaration = _checked_declaration(name, low, high, initial)
        variable = node("var", value=declaration)
        self._variables[name] = variable
        return variable

    def variables(self, name: str, low: Any, high: Any, initial: Any = None) -> list[Variable]:
        """Declare several variables. At least one of `low`, `high` and `initial` is a list, which says how many.

        name: the stem of their names, which are `name1`, `name2`, ...
        low: a list of their least values, or one number for all.
        high: a list of their greatest values, or one number for all.
        initial: a list of their values at the start, or one number for all. By default `low`.

        Returns the list of variables. Raises `ModelError` if there is no list or the lists differ in length, and as
        `variable` does.

        >>> import evmarkov as ev
        >>> m = ev.Model()
        >>> buffers = m.variables("x", 0, [10, 20])
        >>> [(x.name, x.high) for x in buffers]
        [('x1', 10), ('x2', 20)]
        """
        arguments = [list(value) if is_list(value) else value for value in (low, high, initial)]
        lengths = sorted({len(value) for value in arguments if isinstance(value, list)})
        with _declaring("variables", name):
            if not lengths:
                raise ModelError(f"no list says how many there are. Give one, as in [{high}] * 3.")
            if len(lengths) > 1:
                raise ModelError(
                    f"the lists differ in length ({lengths[0]} and {lengths[1]}). Give one value for each."
                )

        columns = [_one_for_each(value, lengths[0]) for value in arguments]
        variables = []
        for number, row in enumerate(zip(*columns), start=1):
            variables.append(self.variable(f"{name}{number}", *row))
        return variables

    def parameter(self, name: str, value: float) -> Parameter:
        """Declare a real number that can change without recompiling. A new value of a variable may not depend on it.

        name: a name that no other variable, parameter or family of parameters has.
        value: its value, unless `with_parameters` or an analysis sets another.

        Returns the parameter, for use in formulas. Raises `ModelError` if the name is taken, or if the value is not a
        finite number.

        >>> import evmarkov as ev
        >>> m = ev.Model()
        >>> mu = m.parameter("mu", 1.5)
        >>> 2 * mu
        2 * mu
        >>> m.parameter_values["mu"]
        1.5
        """
        with _declaring("parameter", name):
            self._claim(name, self._variables, self._values, self._families)
            self._values[name] = _finite_number(name, value)
        return node("param", value=name)

    def parameters(self, name: str, values: Iterable[float]) -> list[Parameter]:
        """Declare a family of parameters.

        name: the stem of their names, which are `name1`, `name2`, ... The stem itself sets them all at once.
        values: a list with the value of each.

        Returns the list of parameters. Raises `ModelError` if `values` is no list, and as `parameter` does.

        >>> import evmarkov as ev
        >>> m = ev.Model()
        >>> m.parameters("lam", [1, 2])
        [lam1, lam2]
        >>> dict(m.with_parameters(lam=3).parameter_values)
        {'lam1': 3.0, 'lam2': 3.0}
        """
        with _declaring("parameters", name):
            self._claim(name, self._values, self._families)
            if not is_list(values):
                raise ModelError(f"no list says how many there are. Give one, as in [{values}] * 3.")
        members = []
        for number, value in enumerate(values, start=1):
            members.append(self.parameter(f"{name}{number}", value))
        self._families[name] = tuple(member.name for member in members)
        return members

    def event(self, name: str, function: Any, condition: Any, rate: Any) -> Event:
        """Declare an event: in a state where `condition` holds, it applies `function` at `rate`.

        name: a name that no other event has.
        function: a dict of new values, all computed from the old state, or an `ev.choice` of such dicts.
        condition: where the event can fire. `True` for everywhere.
        rate: a number or a formula, which in discrete time is a probability per slot. Or a clock: `ev.service(...)` or
            `ev.arrivals(...)`.

        Each of the last three may be a Python function of the state instead, such as `lambda s: s.x > 0`. It sees the
        variables and parameters declared so far, and may not draw random numbers.

        Returns the event, for use in `ev.throughput`. Raises `ModelError` if the name is taken, or if a part is of the
        wrong kind, reads a measure, or makes a new value depend on a parameter.

        Two servers with no room to wait, whose states have probabilities 2/5, 2/5 and 1/5:

        >>> import evmarkov as ev
        >>> m = ev.Model("loss system")
        >>> n = m.variable("n", 0, 2)
        >>> arrive = m.event("arrive", {n: n + 1}, n < 2, 1.0)
        >>> serve = m.event("serve", lambda s: {"n": s.n - 1}, lambda s: s.n > 0, lambda s: 1.0 * s.n)
        >>> round(ev.solve(m)["mean_n"], 6)
        0.8
        """
        with _declaring("event", name):
            self._claim(name, self._events)
            scope = scope_of(self)
            outcomes = scope.outcomes(function)
            rate = _rate_in(scope, rate)
            if _look_swapped(condition, rate):
                raise ModelError(
                    f"its condition is the number `{condition}`, and its rate a condition. {ARGUMENT_ORDER}"
                )
            condition = scope.expression(condition, condition=True)
            event = Event(name, outcomes, condition, rate, place=caller())
            check_event(event, self.time)
        self._events[name] = event
        return event

    def measure(self, name: str, definition: Any) -> Expression:
        """Declare a result for the analyses to report.

        name: a name that no other measure has.
        definition: a formula or a function of the state, for its mean; a condition, for its probability; or arithmetic
            on `ev.mean`, `ev.throughput` and the like.

        Returns the measure, for use in further measures. Raises `ModelError` if the name is taken, or if the definition
        names an unknown event or mixes measures with bare variables.

        The time spent in a queue with room for two, by Little's law, is (4/7) / (6/7):

        >>> import evmarkov as ev
        >>> m = ev.Model("queue")
        >>> n = m.variable("n", 0, 2)
        >>> arrive = m.event("arrive", {n: n + 1}, n < 2, 1)
        >>> serve = m.event("serve", {n: n - 1}, n > 0, 2)
        >>> length = m.measure("length", n)
        >>> delay = m.measure("delay", length / ev.throughput(serve))
        >>> round(ev.solve(m)["delay"], 6)
        0.666667
        """
        with _declaring("measure", name):
            self._claim(name, self._measures)
            self._measures[name] = measure_of(self, definition)
        return self._measures[name]

    def with_parameters(self, /, **values: Any) -> Model:
        """A copy with other parameter values.

        **values: the new value of each parameter that is to change. A family takes a list, or one number for all its
            members. A member that is named as well gets its own value.

        Returns the copy. Raises `UsageError` for an unknown name, a list of the wrong length, or a value that is not a
        finite number.

        >>> import evmarkov as ev
        >>> m = ev.Model()
        >>> rates = m.parameters("lam", [1, 1, 1])
        >>> dict(m.with_parameters(lam2=5, lam=2).parameter_values)
        {'lam1': 2.0, 'lam2': 5.0, 'lam3': 2.0}
        """
        changed = self.copy()
        # Families go first, so that a member overrides its family.
        for name, value in values.items():
            if name in self._families:
                changed._set_family(name, value)
        for name, value in values.items():
            if name in self._families:
                continue
            if name not in self._values:
                raise unknown_name("parameter", name, [*self._values, *self._families])
            changed._values[name] = _finite_number(name, value)
        return record_step(changed, self, lambda model: model.with_parameters(**values))

    def with_measures(self, measures: Iterable[str] | Mapping[str, Any], /) -> Model:
        """A copy with only these measures.

        measures: a name or a list of names of measures that the model has, or a dict of new names and definitions.

        Returns the copy. Raises `UsageError` for an unknown name, and `ModelError` as `measure` does.

        >>> import evmarkov as ev
        >>> m = ev.Model()
        >>> n = m.variable("n", 0, 5)
        >>> list(m.with_measures(["mean_n"]).measures)
        ['mean_n']
        >>> list(m.with_measures({"empty": n == 0, "full": n == 5}).measures)
        ['empty', 'full']
        """
        available = self.measures
        changed = self.copy()
        changed._measures = {}
        if isinstance(measures, Mapping):
            # These are new declarations, after which a model cannot be rebuilt. So no step is recorded.
            for name, definition in measures.items():
                changed.measure(name, definition)
            return changed

        names = [measures] if isinstance(measures, str) else list(measures)
        for name in names:
            if name not in available:
                raise unknown_name("measure", name, available)
            changed.measure(name, available[name])
        return record_step(changed, self, lambda model: model.with_measures(names))

    def copy(self) -> Model:
        """A copy that can be extended without changing this model.

        >>> import evmarkov as ev
        >>> m = ev.Model()
        >>> n = m.variable("n", 0, 5)
        >>> variant = m.copy()
        >>> clear = variant.event("clear", {n: 0}, n > 0, 0.1)
        >>> list(m.events), list(variant.events)
        ([], ['clear'])
        """
        # `copy.copy` would share the dicts, and lose the recipe through `__getstate__`.
        copy = object.__new__(type(self))
        for name, value in vars(self).items():
            if isinstance(value, dict):
                value = dict(value)
            vars(copy)[name] = value
        return copy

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
        if self._measures:
            return MappingProxyType(self._measures)
        defaults = {}
        for name, variable in self._variables.items():
            defaults[f"mean_{name}"] = mean(variable)
            defaults[f"std_{name}"] = std(variable)
        return MappingProxyType(defaults)

    def __getitem__(self, name: str) -> Any:
        """The variable or parameter of that name, or else the event."""
        leaves = scope_of(self).leaves
        if name in leaves:
            return leaves[name]
        if name in self._events:
            return self._events[name]
        raise unknown_name("variable, parameter or event", name, [*leaves, *self._events])

    def __contains__(self, name: object) -> bool:
        return name in self._variables or name in self._values or name in self._events

    def __repr__(self) -> str:
        return f"<Model {self.name!r}, variables: {len(self._variables)}, events: {len(self._events)}>"

    def _repr_html_(self) -> str:
        return as_html(definition_of(self))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_recipe": None}  # another process may not have the model's file

    def _claim(self, name: str, *taken: Container[str]) -> None:
        """Check the name of a new declaration, which must be in none of the `taken` collections."""
        _check_name(name, "name")
        if any(name in names for names in taken):
            raise ModelError("that name is taken. Choose another.")
        self._recipe = None  # it would make the model without this declaration

    def _set_family(self, name: str, value: Any) -> None:
        members = self._families[name]
        values = _one_for_each(value, len(members))
        if len(values) != len(members):
            raise UsageError(f"{name} has {len(members)} members but got {len(values)} values. Give 1 or that many.")
        for member, member_value in zip(members, values):
            self._values[member] = _finite_number(member, member_value)


# What the rest of the package needs of a model. These are not methods, since every method is a promise to users.


def scope_of(model: Model) -> Scope:
    """The names that a formula or a function of this model may use."""
    parameters = {name: node("param", value=name) for name in model._values}
    return Scope({**model._variables, **parameters}, dict(model._values))


def measure_of(model: Model, definition: Any) -> Expression:
    """Anything that `Model.measure` accepts, as a checked expression."""
    measure = as_measure(definition, scope_of(model))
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


def record_build(model: Model, arguments: Iterable[str], recipe: Recipe) -> None:
    """Record that `recipe` makes this model again, with other values for these arguments of its `build`."""
    model._arguments = tuple(arguments)
    model._recipe = recipe


def record_step(model: Model, source: Model, step: Callable[[Model], Model]) -> Model:
    """Record that this model is `step(source)`, so that the step can be repeated on other builds. Returns the model."""
    recipe = source._recipe
    if recipe is None:
        model._recipe = None
    else:
        model._recipe = lambda arguments: step(recipe(arguments))
    return model


def can_rebuild(model: Model) -> bool:
    """Whether the model came from a file's `build`, and has had nothing declared on it since."""
    return model._recipe is not None


def rebuilt(model: Model, arguments: Mapping[str, Any]) -> Model:
    """The model from other arguments of its `build`. With none, or if it cannot be rebuilt, the model itself."""
    if not arguments or model._recipe is None:
        return model
    return model._recipe(arguments)


def definition_of(model: Model) -> Definition:
    """What the model declares, as plain text and numbers to show."""
    variables = []
    for variable in model.state_variables:
        variables.append(VariableRow(variable.name, variable.low, variable.high, variable.initial))
    events = []
    for event in model.events.values():
        outcomes = [str(outcome) for outcome in event.outcomes]
        events.append(EventRow(event.name, outcomes, str(event.condition), str(event.rate)))
    return Definition(model.name, variables, dict(model.parameter_values), events)


# The checks on what is declared.


@contextlib.contextmanager
def _declaring(kind: str, name: object) -> Iterator[None]:
    """Put the user's line and the declaration in front of any error."""
    try:
        yield
    except EvmarkovError as error:
        raise ModelError(f"{caller()}{kind} {name!r}: {error}") from None


def _check_name(name: object, what: str) -> None:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ModelError(f"A {what} needs printable text on one line as its name, not {name!r}. The name comes first.")


def _checked_declaration(name: str, low: int, high: float, initial: int | None) -> Declaration:
    low = _whole_number(low, "lower bound")
    if plain_number(high) == math.inf:
        high = math.inf
    else:
        high = _whole_number(high, "upper bound")
    if initial is None:
        initial = low
    else:
        initial = _whole_number(initial, "initial value")

    if high < low:
        raise ModelError(f"its range {low}..{high} is empty. Give the lower bound first.")
    if not low <= initial <= high:
        raise ModelError(f"it starts at {initial}, outside its range {low}..{high}. Change one of the two.")
    return Declaration(name, low, high, initial)


def _whole_number(value: object, what: str) -> int:
    number = plain_number(value)
    if number is not None and abs(number) <= _LARGEST_BOUND and number % 1 == 0:
        return int(number)

    message = f"its {what} is {value!r}, but must be a whole number of at most 2**53."
    if isinstance(value, Expression):
        message += " Make it an argument of build."
    if number == -math.inf:
        message += " Only the upper bound may be infinite; count the other way."
    raise ModelError(message)


def _finite_number(name: str, value: object) -> float:
    number = plain_number(value)
    if number is None or not math.isfinite(number):
        raise UsageError(f"{name} must be one finite number, not {value!r}.")
    return float(number)


def _one_for_each(value: Any, count: int) -> list[Any]:
    """A list as it is, or a single value `count` times."""
    if is_list(value):
        return list(value)
    return [value] * count


def _rate_in(scope: Scope, rate: object) -> Expression | Clock:
    """The rate or the clock of an event, in the model's own names."""
    if isinstance(rate, Process):
        raise ModelError(f"{rate} is not a rate. Write ev.service({rate}) or ev.arrivals({rate}).")
    if isinstance(rate, Clock):
        return rate.mapped(scope.expression)
    return scope.expression(rate)


def _look_swapped(condition: object, rate: Expression | Clock) -> bool:
    """Whether the rate is a comparison or the like while the condition is a number."""
    if not isinstance(rate, Expression) or rate.kind != "bool" or not rate.args:
        return False
    if not isinstance(condition, Expression) and plain_number(condition) is None:
        return False
    return as_expression(condition).kind != "bool"
