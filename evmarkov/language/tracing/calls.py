"""A function that could not be traced, as a "call" node of a formula, which is evaluated state by state."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from evmarkov.errors import ModelError
from evmarkov.language.evaluation import Array, evaluate, explain_undefined, undefined
from evmarkov.language.events import Outcome
from evmarkov.language.expressions import ONE, ZERO, Expression, Parameter, Variable, as_expression, node
from evmarkov.language.tracing.freezing import Frozen, changed_since
from evmarkov.language.tracing.state import Leaf, State, StateFunction, parameters_among, variables_among
from evmarkov.runtime.user_code import origin, place

# Some states, as a column of values for each variable and then each parameter of a model.
States = Mapping[Leaf, list[float]]

# The relative change in a function's value that is put down to a worker whose libraries round differently. It is a
# choice of some thousands of roundings: a smaller one could refuse a sound model, a larger one overlook a change.
_ROUNDING_TOLERANCE = 1e-12

# How many states keep their outcomes. A choice: with fewer the function is run more often, and more take more memory.
_MAX_CACHED_STATES = 2**17


@attrs.frozen(eq=False, repr=False)
class Call:
    """The value of a "call" node: one number out of a Python function of the state, or NaN where it raises.

    function: what is run.
    leaves: the variables and parameters whose values it gets, in the order of the node's arguments.
    reason: why it was not traced.
    withheld: the parameters that it gets as formulas, since the state space may not depend on their values.
    source: the frozen function within `function`, which notices when something that it reads has changed.
    declared_values: what it gave in some states when it was declared.
    """

    function: StateFunction
    leaves: tuple[Leaf, ...]
    reason: str
    withheld: tuple[Parameter, ...] = ()
    source: Frozen | None = None
    declared_values: dict[tuple[float, ...], float] = attrs.Factory(dict)

    def require_as_declared(self) -> None:
        """Raise `ModelError` if the function has changed since it was declared.

        Comparing its values also catches changes that `source` cannot see, such as those within a library's object.
        """
        if self.source is not None:
            self.source.require_unchanged()
        current = [self(*state) for state in self.declared_values]
        declared = list(self.declared_values.values())
        if not np.allclose(current, declared, rtol=_ROUNDING_TOLERANCE, atol=0, equal_nan=True):
            raise changed_since("something")

    def everywhere(self, *columns: Array) -> Array:
        """The value in each of some states, given a column for each leaf."""
        if self.source is not None:
            self.source.require_unchanged()
        return np.vectorize(self, otypes=[float])(*columns)

    def __call__(self, *values: float) -> float:
        try:
            return self._run(values)
        except Exception:  # a fault only if the value matters in that state, and `explain` then finds the words
            return math.nan

    def explain(self, *values: float) -> str:
        """Why the function has no usable value in one state."""
        try:
            return f"the function returns {self._run(values)}"
        except Exception as error:
            frame = origin(error)
            location = ""
            if frame:
                location = " at " + place(frame.filename, frame.lineno).removesuffix(": ")
            message = str(error).rstrip(".")
            return f"the function raises {type(error).__name__}{location}: {message}"

    def _run(self, values: Sequence[float]) -> float:
        by_leaf: dict[Leaf, float] = {}
        by_name: dict[str, float | Parameter] = {}
        for leaf, value in zip(self.leaves, values):
            number = int(value) if leaf.kind == "int" else float(value)  # Python's own, where NumPy's may have come in
            by_leaf[leaf] = number
            by_name[leaf.name] = number
        for parameter in self.withheld:
            by_name[parameter.name] = parameter

        result = as_expression(self.function(State(by_name)))
        if self.withheld and "param" in result.uses:
            raise ModelError("its result depends on a parameter. Make that an argument of build")
        if result.op == "const":
            return float(result.value)
        # The function has returned a formula, in variables or parameters that it took from outside its argument.
        if evaluate(undefined(result), by_leaf):
            raise ModelError(explain_undefined(result, by_leaf))
        return float(evaluate(result, by_leaf))

    def __repr__(self) -> str:
        return "<Python function>"


def call_node(
    function: StateFunction, parameters: Sequence[Parameter], reason: str, source: Frozen, samples: States
) -> Expression:
    """The node that runs a function on the values of all variables, and of these parameters."""
    passed = set(parameters)
    withheld = tuple(leaf for leaf in parameters_among(samples) if leaf not in passed)
    leaves: tuple[Leaf, ...] = (*variables_among(samples), *parameters)
    call = Call(function, leaves, reason, withheld, source)

    columns = [samples[leaf] for leaf in leaves]
    for state in zip(*columns):
        call.declared_values[state] = call(*state)
    return node("call", leaves, call)


def called_outcomes(
    outcomes_in: Callable[[State], list[Outcome]], reason: str, source: Frozen, samples: States
) -> tuple[Outcome, ...]:
    """The outcomes of an untraced event's function, with a call node for each new value and each probability.

    There is one for each option of the longest `ev.choice` in the samples. A longer one elsewhere is a fault there.
    """
    options = _Options(outcomes_in, samples)
    outcomes = []
    for index in range(options.count):
        update = {}
        for variable in variables_among(samples):
            new_value = functools.partial(options.new_value, index, variable)
            update[variable] = call_node(new_value, [], reason, source, samples)

        probability = ONE
        if options.count > 1:
            function = functools.partial(options.probability, index)
            probability = call_node(function, parameters_among(samples), reason, source, samples)
        outcomes.append(Outcome(update, probability))
    return tuple(outcomes)


class _Options:
    """Reads single numbers out of the list of outcomes that an event's function gives in a state.

    The lists are cached, since each state is asked about once for every variable of every option. The function gets
    the parameters as formulas, so that one list serves for all their values.
    """

    def __init__(self, outcomes_in: Callable[[State], list[Outcome]], samples: States) -> None:
        self._outcomes_in = outcomes_in
        self._names = [variable.name for variable in variables_among(samples)]
        self._leaves = {leaf.name: leaf for leaf in samples}
        self._cache: dict[tuple[float, ...], list[Outcome]] = {}

        self.count = 1
        for row in zip(*samples.values()):
            try:
                outcomes = self._outcomes(row[: len(self._names)])
            except Exception:  # the event may be disabled in this state
                continue
            self.count = max(self.count, len(outcomes))

    def new_value(self, index: int, variable: Variable, state: State) -> Any:
        update = self._option(index, state).update
        return update.get(variable, state[variable.name])

    def probability(self, index: int, state: State) -> Expression:
        return self._option(index, state).probability

    def _option(self, index: int, state: State) -> Outcome:
        values = tuple(state[name] for name in self._names)
        outcomes = self._outcomes(values)
        if len(outcomes) > self.count:
            raise ModelError("its ev.choice changes in length. Give it the same number of options in every state")
        if index < len(outcomes):
            return outcomes[index]
        return Outcome({}, probability=ZERO)

    def _outcomes(self, values: tuple[float, ...]) -> list[Outcome]:
        """The function's outcomes where the variables have these values."""
        if len(self._cache) > _MAX_CACHED_STATES:
            self._cache.clear()
        if values not in self._cache:
            numbers = dict(zip(self._names, values))
            self._cache[values] = self._outcomes_in(State(self._leaves | numbers))
        return self._cache[values]
