"""Read the `initial` of an analysis: a state, a list of (probability, state), or a vector over a chain's states."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.table import State, Table
from evmarkov.errors import UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Variable, is_list, plain_number

_SUM_TOLERANCE = 1e-9  # the default rtol: the distribution of an earlier result must pass


def is_vector(initial: Any) -> bool:
    """Whether it is a list of numbers, judged by the first."""
    if not is_list(initial):
        return False
    entries = list(initial)
    return not entries or plain_number(entries[0]) is not None


def vector_start(chain: CompiledChain, initial: Any) -> Mapping[State, float]:
    """From a probability for each of the chain's states."""
    vector = np.asarray(initial, float)
    if vector.shape != (chain.size,):
        message = (
            f"initial has {vector.size:,} entries, but the chain has {chain.size:,} states. "
            'Give a probability for each, or name a state, as in {"x": 3}.'
        )
        if chain.table.clock_count:
            message += " They include the phases of clocks, which solve(..., phases=True) lists."
        raise UsageError(message)
    _require_distribution(vector)
    rows = np.flatnonzero(vector)
    columns = chain.space.columns(chain.table.variables, rows)
    states = np.column_stack(list(columns.values()))
    probabilities = vector[rows] / vector.sum()
    return dict(zip(map(tuple, states.tolist()), probabilities.tolist()))


def named_start(table: Table, initial: Any) -> Mapping[State, float]:
    """From a state or a list of (probability, state). A variable that is not named starts as the model says."""
    alternatives = _alternatives(initial)
    _require_distribution(np.array([probability for probability, _ in alternatives], float))
    start: dict[State, float] = {}
    for probability, named in alternatives:
        values = read_state(table, named)
        for declared, share in table.start.items():
            state = tuple(values.get(variable, value) for variable, value in zip(table.variables, declared))
            start[state] = start.get(state, 0.0) + probability * share
    return {state: probability for state, probability in start.items() if probability}


def read_state(table: Table, values: Mapping[Any, Any]) -> dict[Variable, int]:
    """Values for some of the variables, checked."""
    state = {}
    for name, value in values.items():
        variable = table.variable(name)
        number = plain_number(value)
        if number is None or not variable.low <= number <= variable.high or number % 1 != 0:
            raise UsageError(
                f"{variable.name} is {value!r}, but must be a whole number in {variable.low}..{variable.high}."
            )
        state[variable] = int(number)
    return state


def _alternatives(initial: Any) -> list[Any]:
    """As a list of (probability, state)."""
    if isinstance(initial, Mapping):
        return [(1.0, initial)]
    if is_list(initial):
        alternatives = list(initial)
        if all(map(_is_alternative, alternatives)):
            return alternatives
    raise UsageError(
        f'initial is {reprlib.repr(initial)}. Give a state, as in {{"x": 3}}, a list of (probability, state), or a '
        "vector such as result.distribution."
    )


def _is_alternative(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Mapping)


def _require_distribution(probabilities: Array) -> None:
    total = probabilities.sum()
    if not (np.all(probabilities >= 0) and math.isclose(total, 1, rel_tol=_SUM_TOLERANCE)):
        raise UsageError(f"The probabilities of initial sum to {total:g}. They must sum to 1, and none be negative.")
