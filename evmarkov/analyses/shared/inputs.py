"""What an analysis is given, a model or a chain and a start, on its way to a compiled chain."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from typing import Any

import attrs

from evmarkov.analyses.shared.arguments import as_condition
from evmarkov.analyses.shared.chain import Chain, compiled_behind
from evmarkov.analyses.shared.starts import is_vector, named_start, vector_start
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import as_box, build, compile_model
from evmarkov.compiler.faults import measure_faults, no_value, ties
from evmarkov.compiler.lowering import lower
from evmarkov.compiler.states.symmetry import lumped, lumped_volume
from evmarkov.compiler.table import Table
from evmarkov.errors import UsageError, unknown_name
from evmarkov.language.expressions import TRUE, Expression, Parameter
from evmarkov.language.model import Model
from evmarkov.runtime.resources import available_memory

# A rough size of one lumped state with its row of the matrix. It only chooses which refusal a huge model gets: too
# low, and the search runs until the memory is full; too high, and a model that would just fit is not lumped.
_BYTES_PER_LUMPED_STATE = 300


class Inputs:
    """A model's table, which an analysis may change before it compiles it.

    Where the user gave a `Chain`, that is used as it is, for as long as the analysis leaves the moves alone.
    """

    model: Model
    """A copy, so that a result stays true if the user goes on declaring."""
    chain: CompiledChain | None
    """The chain that is already compiled, if there is one."""
    table: Table
    """It starts from `initial`, which the table of `chain` does not."""

    def __init__(self, given: Model | Chain, initial: Any = None) -> None:
        self.model = model_of(given).copy()
        if isinstance(given, Chain):
            self.chain = compiled_behind(given)
            self.table = self.chain.table
            self.table.require_as_declared()
        elif is_vector(initial):  # its entries mean nothing until the states are numbered
            self.chain = compile_model(given)
            self.table = self.chain.table
        else:
            self.chain = None
            self.table = lower(self.model)
        if initial is not None:
            self._start_from(initial)

    def _start_from(self, initial: Any) -> None:
        if self.chain is not None and is_vector(initial):
            start = vector_start(self.chain, initial)
        else:
            start = named_start(self.table, initial)
        self.table = attrs.evolve(self.table, start=start, start_formulas={})

    def changed(self, table: Table) -> Inputs:
        """With another table, which will be compiled anew."""
        changed = copy.copy(self)
        changed.table = table
        changed.chain = None
        return changed

    def measuring(self, measures: Mapping[str, Expression]) -> Inputs:
        """With these measures in place of its own."""
        faults = list(self.table.faults)
        for name, measure in measures.items():
            faults.extend(measure_faults(name, measure))
        changed = self.changed(attrs.evolve(self.table, measures=measures, faults=tuple(faults)))
        if self.chain is not None:
            changed.chain = self.chain.with_table(attrs.evolve(self.chain.table, measures=measures))
        return changed

    def table_with_events(self) -> Table:
        """The table, for an analysis that needs events. A chain that is only a matrix is refused."""
        if self.chain is not None:
            self.chain.require_events()
        return self.table

    def compile(self, *, symmetry: bool = False, varying: Collection[Parameter] = ()) -> CompiledChain:
        """With `symmetry`, lumped in a way that holds for all values of the `varying` parameters."""
        if self.chain is not None:
            return self.chain
        table = self.table
        if symmetry:
            table = lumped(table, varying)
        if table.groups and _is_too_large(table) and as_box(self.table):
            table = self.table  # a box is refused at once, and with its size
        return build(table, self.model)

    def start(self, chain: CompiledChain) -> Mapping[int, float]:
        """The probabilities of the start, by the numbers of the states in a chain that `compile` gave."""
        if chain is self.chain:
            chain = chain.with_table(self.table)
        return chain.initial_distribution()

    def condition(self, given: Any, what: str) -> Expression:
        """A condition on the state, as text, an expression or a function. Its faults join those of the table."""
        condition = as_condition(given, self.model, what)
        fault = no_value(what, condition, TRUE)
        self.table = attrs.evolve(
            self.table,
            faults=(*self.table.faults, fault),
            ties=(*self.table.ties, *ties(what, condition, TRUE)),
        )
        if self.chain is not None:  # no later compilation would look for it
            attrs.evolve(self.table, faults=(fault,)).check(self.chain.space.find)
        return condition


def model_of(given: Model | Chain) -> Model:
    """The model itself, or the one that a chain was compiled from."""
    if isinstance(given, Chain):
        return given.compiled.model
    if not isinstance(given, Model):
        raise UsageError(f"Expected a Model or a Chain, but got {given!r}. For a file, call ev.load(path) first.")
    return given


def inputs_at(given: Model | Chain, parameter: str | Parameter, value: float) -> tuple[Inputs, Parameter]:
    """The inputs at one value of a parameter, and that parameter."""
    model = model_of(given)
    name = parameter.name if isinstance(parameter, Parameter) else parameter
    if name not in model.parameter_values:
        raise unknown_name("parameter", name, model.parameter_values)
    inputs = Inputs(given.with_parameters(**{name: value}))
    return inputs, inputs.table.parameter(name)


def _is_too_large(table: Table) -> bool:
    available, _ = available_memory()
    return _BYTES_PER_LUMPED_STATE * lumped_volume(table, table.groups) > available
