"""What an analysis is given, a model or a chain and a start, as a compiled chain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from evmarkov.compiler.chain import Chain
from evmarkov.compiler.driver import build, compile
from evmarkov.compiler.lowering import lower
from evmarkov.compiler.table import State, Table
from evmarkov.errors import UsageError, unknown_name
from evmarkov.language.expressions import Parameter, plain_number
from evmarkov.language.model import Model, is_list

Start = Mapping[int, float]  # probabilities by state number


def checked(subject: Any) -> Model | Chain:
    if not isinstance(subject, Model | Chain):
        raise UsageError(f"Expected a Model or a Chain, but got {subject!r}. For a file, call ev.load(path) first.")
    return subject


def model_of(subject: Model | Chain) -> Model:
    subject = checked(subject)
    return subject._model if isinstance(subject, Chain) else subject


def prepare(subject: Model | Chain, initial: Any = None) -> tuple[Chain, Start]:
    """`initial` is a state such as {"x1": 3}, a list of (probability, state), or a vector over the chain's states."""
    subject = checked(subject)
    if _is_vector(initial):
        chain = subject if isinstance(subject, Chain) else compile(subject)
        return chain, _vector_start(chain, np.asarray(initial, float))
    if isinstance(subject, Chain):
        chain, start = subject, read_start(subject._table, initial)
    else:
        table = lower(subject)
        start = read_start(table, initial)
        chain = build(attrs.evolve(table, start=start), subject.copy())
    numbered = {}
    for state, probability in start.items():
        if (number := chain._space.index(state)) is None:
            raise UsageError(
                f"The start {chain._table.describe(state)} is not among this chain's states. "
                "Pass the model instead of the compiled chain, so that the states are found from there."
            )
        numbered[number] = probability
    return chain, numbered


def prepare_at(subject: Model | Chain, name: str, value: float) -> tuple[Chain, Parameter]:
    """The chain at one value of a parameter, and that parameter."""
    model = model_of(subject)
    name = name.name if isinstance(name, Parameter) else name
    if name not in model.parameter_values:
        raise unknown_name("parameter", name, model.parameter_values)
    chain, _ = prepare(subject.with_parameters(**{name: value}))
    return chain, chain._table.parameter(name)


def _is_vector(initial: Any) -> bool:
    return is_list(initial) and all(plain_number(entry) is not None for entry in list(initial)[:1])


def _vector_start(chain: Chain, vector: Any) -> Start:
    if vector.shape != (chain.size,):
        raise UsageError(
            f"initial has {vector.size:,} entries, but the chain has {chain.size:,} states. "
            'Give a probability for each, or name a state, as in {"x": 3}.'
        )
    rows = np.flatnonzero(_probabilities(vector))
    return dict(zip(rows.tolist(), (vector[rows] / vector.sum()).tolist()))


def _probabilities(vector: Any) -> Any:
    if not (np.all(vector >= 0) and math.isclose(vector.sum(), 1, rel_tol=1e-9)):
        raise UsageError(
            f"The probabilities of initial sum to {vector.sum():g}. They must sum to 1, and none be negative."
        )
    return vector


def read_start(table: Table, initial: Any) -> Mapping[State, float]:
    if initial is None:
        return table.start
    options: list[Any] = (
        [(1.0, initial)] if isinstance(initial, Mapping) else list(initial) if is_list(initial) else [None]
    )
    if not all(isinstance(o, tuple | list) and len(o) == 2 and isinstance(o[1], Mapping) for o in options):
        raise UsageError(
            f'initial is {initial!r}. Give a state, as in {{"x": 3}}, a list of (probability, state), or a vector.'
        )
    _probabilities(np.array([probability for probability, _ in options], float))
    start: dict[State, float] = {}
    for probability, changes in options:
        given = read_state(table, changes)
        for usual, share in table.start.items():
            state = tuple(given.get(v, x) for v, x in zip(table.variables, usual))
            start[state] = start.get(state, 0.0) + probability * share
    return {state: probability for state, probability in start.items() if probability}


def read_state(table: Table, values: Mapping[Any, Any]) -> dict[Any, int]:
    """Values for some of the variables, checked."""
    state = {}
    for name, value in values.items():
        variable, number = table.variable(name), plain_number(value)
        if number is None or not variable.low <= number <= variable.high or number % 1 != 0:
            raise UsageError(
                f"{variable.name} is {value!r}, but must be a whole number in {variable.low}..{variable.high}."
            )
        state[variable] = int(number)
    return state
