"""What an analysis is given, a model or a chain and a start, as a compiled chain."""

from __future__ import annotations

import copy
import math
import reprlib
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

from evmarkov.compiler.chain import Chain
from evmarkov.compiler.driver import as_box, build, compile
from evmarkov.compiler.faults import measure_faults, no_value, ties
from evmarkov.compiler.lowering import lower
from evmarkov.compiler.resources import available_memory
from evmarkov.compiler.states.symmetry import lumped, lumped_volume
from evmarkov.compiler.table import State, Table
from evmarkov.errors import ModelError, UsageError, unknown_name
from evmarkov.language.expressions import STATISTICS, TRUE, Expression, Parameter, is_list, plain_number
from evmarkov.language.model import Model
from evmarkov.language.parsing import parse_expression

Start = Mapping[int, float]  # probabilities by state number


_BYTES_PER_LUMP = 300


def model_of(subject: Model | Chain) -> Model:
    if not isinstance(subject, Model | Chain):
        raise UsageError(f"Expected a Model or a Chain, but got {subject!r}. For a file, call ev.load(path) first.")
    return subject._model if isinstance(subject, Chain) else subject


class Subject:
    """`initial` is a state such as {"x1": 3}, a list of (probability, state), or a vector over the chain's states."""

    def __init__(self, given: Model | Chain, initial: Any = None) -> None:
        self.model = model_of(given).copy()
        self.chain = given if isinstance(given, Chain) else compile(given) if _is_vector(initial) else None
        table = self.chain._table if self.chain else lower(self.model)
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

    def changed(self, table: Table) -> Subject:
        twin = copy.copy(self)
        twin.table, twin.chain = table, None
        return twin

    def measuring(self, measures: Mapping[str, Expression]) -> Subject:
        """With these measures in place of its own."""
        faults = (*self.table.faults, *(fault for name, m in measures.items() for fault in measure_faults(name, m)))
        twin = self.changed(attrs.evolve(self.table, measures=measures, faults=faults))
        twin.chain = self.chain and self.chain._with_table(attrs.evolve(self.chain._table, measures=measures))
        return twin

    def movable(self) -> Table:
        """The table, for an analysis that needs events."""
        if self.chain is not None:
            self.chain._require_events()
        return self.table

    def compile(self, *, symmetry: bool = False, varying: Collection[Parameter] = ()) -> Chain:
        """With `symmetry`, lumped in a way that holds for all values of the `varying` parameters."""
        if self.chain is not None:
            return self.chain
        table = lumped(self.table, varying) if symmetry else self.table
        if table.groups and _BYTES_PER_LUMP * lumped_volume(table, table.groups) > available_memory()[0]:
            table = self.table if as_box(self.table) else table  # a box is refused at once, and with its size
        return build(table, self.model)

    def start(self, chain: Chain) -> Start:
        return (chain._with_table(self.table) if chain is self.chain else chain)._start()

    def condition(self, given: Any, what: str) -> Expression:
        """A condition on the state, as an expression or as a function."""
        if isinstance(given, str):
            given = parse_expression(given, self.model)
            given = given.args[0] if given.op == "mean" and given.args[0].kind == "bool" else given  # a measure's name
        try:
            condition = self.model._scope().expression(given, condition=True)
        except ModelError as error:
            raise UsageError(f"{what}: {error}") from None
        if condition.uses & STATISTICS:
            raise UsageError(f"{what} is `{condition}`, but takes a condition on the state, not on measures.")
        fault = no_value(what, condition, TRUE)
        self.table = attrs.evolve(self.table, faults=(*self.table.faults, fault))
        self.table = attrs.evolve(self.table, ties=(*self.table.ties, *ties(what, condition, TRUE)))
        if self.chain is not None:
            attrs.evolve(self.table, faults=(fault,)).check(self.chain._space.find)
        return condition


def subject_at(given: Model | Chain, name: str | Parameter, value: float) -> tuple[Subject, Parameter]:
    """The subject at one value of a parameter, and that parameter."""
    model, name = model_of(given), name.name if isinstance(name, Parameter) else name
    if name not in model.parameter_values:
        raise unknown_name("parameter", name, model.parameter_values)
    subject = Subject(given.with_parameters(**{name: value}))
    return subject, subject.table.parameter(name)


def _is_vector(initial: Any) -> bool:
    return is_list(initial) and all(plain_number(entry) is not None for entry in list(initial)[:1])


def _vector_start(chain: Chain, initial: Any) -> Mapping[State, float]:
    vector = np.asarray(initial, float)
    if vector.shape != (chain.size,):
        raise UsageError(
            f"initial has {vector.size:,} entries, but the chain has {chain.size:,} states. "
            'Give a probability for each, or name a state, as in {"x": 3}.'
            + " They include the phases of clocks, which solve(..., phases=True) lists."
            * bool(chain._table.hidden)
        )
    rows = np.flatnonzero(_probabilities(vector))
    states = np.column_stack(list(chain._space.columns(chain._table.variables, rows).values()))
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
