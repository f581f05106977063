"""What an analysis is given, a model or a chain and a start, as a compiled chain."""

from __future__ import annotations

import copy
import math
import reprlib
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.shared.arguments import as_condition
from evmarkov.analyses.shared.chain import Chain
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import as_box, build, compile_model
from evmarkov.compiler.faults import measure_faults, no_value, ties
from evmarkov.compiler.lowering import lower
from evmarkov.compiler.states.symmetry import lumped, lumped_volume
from evmarkov.compiler.table import State, Table
from evmarkov.errors import UsageError, unknown_name
from evmarkov.language.expressions import TRUE, Expression, Parameter, is_list, plain_number
from evmarkov.language.model import Model
from evmarkov.runtime.resources import available_memory

Start = Mapping[int, float]  # probabilities by state number


_BYTES_PER_LUMP = 300


def model_of(given: Model | Chain) -> Model:
    if isinstance(given, Chain):
        return given.compiled.model
    if not isinstance(given, Model):
        raise UsageError(f"Expected a Model or a Chain, but got {given!r}. For a file, call ev.load(path) first.")
    return given


class Inputs:
    """`initial` is a state such as {"x1": 3}, a list of (probability, state), or a vector over the chain's states."""

    def __init__(self, given: Model | Chain, initial: Any = None) -> None:
        self.model = model_of(given).copy()
        self.chain: CompiledChain | None = None
        if isinstance(given, Chain):
            self.chain = given.compiled
        elif _is_vector(initial):
            self.chain = compile_model(given)
        table = self.chain.table if self.chain else lower(self.model)
        if isinstance(given, Chain):
            table.require_as_declared()
        if initial is not None:
            start = (
                _vector_start(self.chain, initial)
                if self.chain and _is_vector(initial)
                else _named_start(table, initial)
            )
            table = attrs.evolve(table, start=start, start_formulas={})
        self.table = table

    def changed(self, table: Table) -> Inputs:
        twin = copy.copy(self)
        twin.table, twin.chain = table, None
        return twin

    def measuring(self, measures: Mapping[str, Expression]) -> Inputs:
        """With these measures in place of its own."""
        faults = (*self.table.faults, *(fault for name, m in measures.items() for fault in measure_faults(name, m)))
        twin = self.changed(attrs.evolve(self.table, measures=measures, faults=faults))
        twin.chain = self.chain and self.chain.with_table(attrs.evolve(self.chain.table, measures=measures))
        return twin

    def table_with_events(self) -> Table:
        """The table, for an analysis that needs events."""
        if self.chain is not None:
            self.chain.require_events()
        return self.table

    def compile(self, *, symmetry: bool = False, varying: Collection[Parameter] = ()) -> CompiledChain:
        """With `symmetry`, lumped in a way that holds for all values of the `varying` parameters."""
        if self.chain is not None:
            return self.chain
        table = lumped(self.table, varying) if symmetry else self.table
        if table.groups and _BYTES_PER_LUMP * lumped_volume(table, table.groups) > available_memory()[0]:
            table = self.table if as_box(self.table) else table  # a box is refused at once, and with its size
        return build(table, self.model)

    def start(self, chain: CompiledChain) -> Start:
        return (chain.with_table(self.table) if chain is self.chain else chain).initial_distribution()

    def condition(self, given: Any, what: str) -> Expression:
        """A condition on the state, as an expression or as a function."""
        condition = as_condition(given, self.model, what)
        fault = no_value(what, condition, TRUE)
        self.table = attrs.evolve(self.table, faults=(*self.table.faults, fault))
        self.table = attrs.evolve(self.table, ties=(*self.table.ties, *ties(what, condition, TRUE)))
        if self.chain is not None:
            attrs.evolve(self.table, faults=(fault,)).check(self.chain.space.find)
        return condition


def inputs_at(given: Model | Chain, name: str | Parameter, value: float) -> tuple[Inputs, Parameter]:
    """The inputs at one value of a parameter, and that parameter."""
    model, name = model_of(given), name.name if isinstance(name, Parameter) else name
    if name not in model.parameter_values:
        raise unknown_name("parameter", name, model.parameter_values)
    inputs = Inputs(given.with_parameters(**{name: value}))
    return inputs, inputs.table.parameter(name)


def _is_vector(initial: Any) -> bool:
    return is_list(initial) and all(plain_number(entry) is not None for entry in list(initial)[:1])


def _vector_start(chain: CompiledChain, initial: Any) -> Mapping[State, float]:
    vector = np.asarray(initial, float)
    if vector.shape != (chain.size,):
        raise UsageError(
            f"initial has {vector.size:,} entries, but the chain has {chain.size:,} states. "
            'Give a probability for each, or name a state, as in {"x": 3}.'
            + " They include the phases of clocks, which solve(..., phases=True) lists."
            * bool(chain.table.hidden)
        )
    rows = np.flatnonzero(_probabilities(vector))
    states = np.column_stack(list(chain.space.columns(chain.table.variables, rows).values()))
    return dict(zip(map(tuple, states.tolist()), (vector[rows] / vector.sum()).tolist()))


def _probabilities(vector: Any) -> Any:
    if not (np.all(vector >= 0) and math.isclose(vector.sum(), 1, rel_tol=1e-9)):
        raise UsageError(
            f"The probabilities of initial sum to {vector.sum():g}. They must sum to 1, and none be negative."
        )
    return vector


def _named_start(table: Table, initial: Any) -> Mapping[State, float]:
    options: list[Any] = (
        [(1.0, initial)] if isinstance(initial, Mapping) else list(initial) if is_list(initial) else [None]
    )
    if not all(isinstance(o, tuple | list) and len(o) == 2 and isinstance(o[1], Mapping) for o in options):
        raise UsageError(
            f'initial is {reprlib.repr(initial)}. Give a state, as in {{"x": 3}}, a list of (probability, state), or a '
            "vector such as result.distribution."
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
