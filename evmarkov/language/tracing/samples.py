"""Run a function on plain numbers in some states, to see that it repeats itself and that its formula agrees with it."""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from evmarkov.language.evaluation import evaluate_all, undefined
from evmarkov.language.events import Outcome
from evmarkov.language.expressions import ZERO, Expression, Variable, make, total
from evmarkov.language.tracing.calls import Call, States
from evmarkov.language.tracing.randomness import not_repeatable
from evmarkov.language.tracing.state import Leaf, StateFunction
from evmarkov.language.tracing.symbols import Untraceable

# The samples are a second line of defence, which every declared function pays for, and so they are few.
_SAMPLE_COUNT = 12

# How far above its lower bound an unbounded variable is sampled. Any moderate number would do.
_UNBOUNDED_SPAN = 50

# The most states in which a function is compared with its formula: about a second, for one that uses pandas.
_MAX_COMPARED_STATES = 20_000

# The comparison looks for a formula that means something else, so it leaves ample room for rounding. The absolute
# tolerance only lets values near underflow pass.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-300


def sample_states(leaves: Iterable[Leaf], parameter_values: Mapping[str, float]) -> States:
    """The initial state, the lowest and the highest corner, and some random states, the same ones every time."""
    generator = random.Random(0)
    states: dict[Leaf, list[float]] = {}
    for leaf in leaves:
        if isinstance(leaf, Variable):
            states[leaf] = _sample_values(leaf, generator)
        else:
            states[leaf] = [parameter_values[leaf.name]] * _SAMPLE_COUNT
    return states


def _sample_values(variable: Variable, generator: random.Random) -> list[float]:
    high = variable.high
    if high == math.inf:
        high = variable.low + _UNBOUNDED_SPAN
    values = [variable.initial, variable.low, high]
    while len(values) < _SAMPLE_COUNT:
        values.append(generator.randint(variable.low, high))
    return values


def with_all_values(samples: States, variables: Sequence[Variable]) -> States:
    """The samples, and a state for every combination of values of these variables, with the others as at the start."""
    count = math.prod(variable.high - variable.low + 1 for variable in variables)
    if count > _MAX_COMPARED_STATES:
        raise Untraceable("it hands the state to a library, and the states are too many to check what that does")
    ranges = [range(variable.low, variable.high + 1) for variable in variables]
    combinations = itertools.product(*ranges)
    columns: dict[Leaf, Sequence[float]] = dict(zip(variables, zip(*combinations)))

    states = {}
    for leaf, sampled in samples.items():
        if leaf in columns:
            states[leaf] = [*sampled, *columns[leaf]]
        else:
            initial = sampled[0]
            states[leaf] = sampled + [initial] * count
    return states


def values_in(function: StateFunction, states: States) -> list[float]:
    """What a function gives in each of some states, with NaN where it raises."""
    call = Call(function, tuple(states), reason="")
    return [call(*row) for row in zip(*states.values())]


def require_repeatable(function: StateFunction, states: States, repeats: int) -> None:
    """Raise `ModelError` unless the function gives the same values each time."""
    first = values_in(function, states)
    for _ in range(repeats):
        again = values_in(function, states)
        if not np.array_equal(first, again, equal_nan=True):
            raise not_repeatable()


def require_agreement(formula: Expression, function: StateFunction, states: States) -> None:
    """Raise `Untraceable` unless the formula has the function's value, or none where that has no finite one."""
    columns = {leaf: np.array(column) for leaf, column in states.items()}
    traced, is_undefined = evaluate_all([formula, undefined(formula)], columns)
    if states:
        actual = np.array(values_in(function, states), dtype=float)
    else:  # the model has no variable or parameter yet, and so no state to run the function in
        actual = np.array(traced, dtype=float)

    is_close = np.isclose(traced, actual, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE)
    agrees = np.where(is_undefined, ~np.isfinite(actual), is_close)
    if not np.all(agrees):
        raise Untraceable("it treats a symbol differently from a number")


def checksum_weights(variables: Iterable[Variable]) -> dict[Variable, float]:
    """The square roots of 2, 3, ...: distinct and mostly irrational, so that steps of two variables seldom cancel."""
    return {variable: math.sqrt(k) for k, variable in enumerate(variables, start=2)}


def checksum(outcomes: Iterable[Outcome], weights: Mapping[Variable, float]) -> Expression:
    """One number for all that an event's function does in a state, by which two forms of it can be compared.

    It is the sum, over the outcomes that apply, of probability * (1 + the weighted sum of the variables' steps).
    """
    terms = []
    for outcome in outcomes:
        steps = (weights[variable] * (value - variable) for variable, value in outcome.update.items())
        term = outcome.probability * (1 + sum(steps))
        terms.append(make("where", outcome.case, term, ZERO))
    return total(terms)
