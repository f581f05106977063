"""A compiled model: its table of moves, its states, and its generator behind one operator interface."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler import graphs
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.box_operator import BoxKernels, BoxOperator
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.compiler.matrices import checked_rates, with_diagonal
from evmarkov.compiler.moments import Moments
from evmarkov.compiler.operators import Operator, SparseOperator
from evmarkov.compiler.states import connectivity
from evmarkov.compiler.states.shifts import Shift
from evmarkov.compiler.states.spaces import Box, Edges, Listed, Space
from evmarkov.compiler.states.symmetry import orbit_sizes
from evmarkov.compiler.table import Table
from evmarkov.compiler.ties import rounding_notes
from evmarkov.errors import UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import FALSE, Expression, Parameter
from evmarkov.language.model import Model
from evmarkov.runtime.resources import count, require_memory


@attrs.frozen(eq=False, repr=False, slots=False)
class CompiledChain:
    """A Markov chain with generator Q, which in discrete time is P - I. Users see it through the facade `ev.Chain`.

    The four fields never change. All else is computed from them, and what is costly is kept once computed.
    """

    table: Table
    """The moves, the values of the parameters, the start and the measures."""
    space: Space
    """The states, numbered from 0."""
    model: Model
    """What the user declared."""
    stored: BoxKernels | SparseOperator | None = None
    """Generated kernels, or a fixed matrix. With None, a sparse matrix is built from the moves when first needed."""

    @property
    def compiled(self) -> CompiledChain:
        """Itself, so that a solver can be given this or the facade."""
        return self

    @property
    def size(self) -> int:
        return self.space.size

    @functools.cached_property
    def full_size(self) -> int:
        """The number of states before lumping."""
        if not self.table.groups:
            return self.size
        return int(orbit_sizes(self.space, self.table.groups).sum())

    @property
    def storage(self) -> str:
        return "box" if isinstance(self.stored, BoxKernels) else "sparse"

    @property
    def is_matrix(self) -> bool:
        """Whether it is a fixed matrix, without events or parameters."""
        return isinstance(self.stored, SparseOperator)

    @property
    def states(self) -> Array:
        """One row for each state, and one column for each variable."""
        variables = self.table.variables
        require_memory(self.size * (10 * len(variables) + 24), f"A list of {count(self.size)} states")
        states = np.empty((self.size, len(variables)), np.int64)
        for k, column in enumerate(self.space.columns(variables).values()):
            states[:, k] = column
        return states

    @functools.cached_property
    def operator(self) -> Operator:
        if isinstance(self.stored, BoxKernels):
            return BoxOperator(self.stored, self.table.values)
        return self.stored or SparseOperator.of_moves(self.space, self.rates_at({}))

    def generator(self) -> scipy.sparse.csr_array:
        return with_diagonal(self.operator.rates())

    @functools.cached_property
    def class_labels(self) -> Array | None:
        """The closed class of each state, or -1 for a transient state. None if the chain is irreducible."""
        if isinstance(self.space, Box):
            live = live_shifts(self.space.shifts, self.rates_at({}))
            if connectivity.is_irreducible(self.table.variables, live):
                return None
        if self.size > SMALL and isinstance(self.operator, SparseOperator) and self.operator.seems_irreducible():
            return None
        return graphs.class_labels(self.operator.rates())

    def closed_classes(self) -> list[Array]:
        """The numbers of the states in each closed class."""
        labels = self.class_labels
        if labels is None:
            require_memory(8 * self.size, f"A list of {count(self.size)} states")
            return [np.arange(self.size)]
        order = np.argsort(labels, kind="stable")
        firsts = np.searchsorted(labels[order], np.arange(labels.max() + 1))
        _transient, *classes = np.split(order, firsts)
        return classes

    def initial_distribution(self) -> dict[int, float]:
        """The probability of each state that it may start in, by the state's number."""
        start = {state: probability for state, probability in self.table.start.items() if probability > 0}
        states = list(start)
        numbers = self.space.locate(np.array(states, np.int64).reshape(len(states), -1)).tolist()
        if -1 in numbers:
            raise UsageError(
                f"The start {self.table.describe(states[numbers.index(-1)])} is not among this chain's states. "
                "Pass the model instead of the compiled chain, so that the states are found from there."
            )
        return dict(zip(numbers, start.values()))

    def notes(self) -> tuple[str, ...]:
        """What a reader of any result on this chain should know."""
        return rounding_notes(self.table, self.space.find)

    def require_events(self) -> None:
        if self.is_matrix:
            raise UsageError("This chain is a fixed matrix, without events or parameters. Start from the model.")

    def rates_at(self, changes: Mapping[Parameter, float]) -> list[Expression]:
        """The rate of each move as a function of the state alone, with some parameters at other values."""
        values = {**self.table.values, **changes}
        return [bind(move.rate, values) for move in self.table.moves]

    def operator_of(self, rates: Sequence[Expression]) -> Operator:
        """An operator on the same states, in which the moves have other rates."""
        if isinstance(self.stored, BoxKernels):
            return BoxOperator(BoxKernels(self.stored.box, rates, self.stored.parameters), self.table.values)
        return self._sparse_operator_of(rates)

    def matrix_of(self, rates: Sequence[Expression]) -> scipy.sparse.csr_array:
        """The off-diagonal part of `operator_of(rates)`."""
        return self._sparse_operator_of(rates).rates()

    def moments(self, functions: Sequence[Expression], values: Mapping[Parameter, float]) -> Moments:
        """What sums a vector against each of these functions of the state."""
        return Moments(self.space, functions, values, generated=self.storage == "box")

    def with_table(self, table: Table) -> CompiledChain:
        """The same states and moves, under a table that differs in something else."""
        return CompiledChain(table, self.space, self.model, self.stored)

    def derived(self, rates: scipy.sparse.csr_array, rows: Array) -> CompiledChain:
        """A fixed matrix with these rates, whose states take their variables' values from these rows of this chain."""
        table = attrs.evolve(
            self.table,
            start={self.space.state(rows[0]): 1.0},
            start_formulas={},
            moves=(),
            faults=(),
            frequencies={event: self.table.frequency(event) for event in self.table.events},
        )
        return _of_matrix(table, self.space.columns(table.variables, rows), self.model, rates)

    def _sparse_operator_of(self, rates: Sequence[Expression]) -> SparseOperator:
        return SparseOperator.of_moves(self.space, [bind(rate, self.table.values) for rate in rates])


def live_shifts(shifts: Sequence[Shift], rates: Sequence[Expression]) -> list[Shift]:
    """The shifts, each only where its rate is positive."""
    live = []
    for shift in shifts:
        rest = shift.rest & simplify(rates[shift.move] > 0, shift.region)
        if rest is not FALSE:
            live.append(attrs.evolve(shift, rest=rest))
    return live


def of_generator(generator: Any) -> CompiledChain:
    """The chain of a user's matrix. Its one variable is `state`, from 0."""
    rates = checked_rates(generator)
    size = rates.shape[0]
    model = Model("generator")
    state = model.variable("state", 0, size - 1)
    table = Table(model.name, (state,), {(0,): 1.0}, (), {}, dict(model.measures))
    return _of_matrix(table, {state: np.arange(size)}, model, rates)


def jump_chain(chain: CompiledChain) -> CompiledChain:
    """The discrete-time chain of the states that a chain visits."""
    rates = chain.operator.rates()
    rates.data /= np.repeat(chain.operator.exit_rates(), np.diff(rates.indptr))
    jumps = chain.derived(rates, np.arange(chain.size))
    return jumps.with_table(attrs.evolve(jumps.table, start=chain.table.start, discrete=True))


def _of_matrix(
    table: Table, columns: Mapping[Any, Array], model: Model, rates: scipy.sparse.csr_array
) -> CompiledChain:
    edges = Edges(rates.indptr, rates.indices, np.zeros(0, np.int8))
    space = Listed(columns, rates.shape[0], edges)
    return CompiledChain(table, space, model, SparseOperator.of_matrix(rates))
