"""A compiled model: its table of moves, its states, and its generator behind one operator interface."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler import graphs
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.box_operator import BoxKernels, BoxOperator
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.compiler.matrices import checked_rates, with_diagonal
from evmarkov.compiler.moments import Moments
from evmarkov.compiler.operators import Operator
from evmarkov.compiler.sparse_operator import SparseOperator
from evmarkov.compiler.states import connectivity
from evmarkov.compiler.states.shifts import live_shifts
from evmarkov.compiler.states.spaces import Box, Edges, Listed, Space
from evmarkov.compiler.states.symmetry import orbit_sizes
from evmarkov.compiler.table import Table
from evmarkov.compiler.ties import rounding_notes
from evmarkov.errors import UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, Parameter, Variable
from evmarkov.language.model import Model
from evmarkov.runtime.resources import count, require_memory

# What listing the states takes. A value is 8 bytes in the list, and as a rule at most 2 in the column it is copied
# from. A box computes a column through about three temporary vectors of 8 bytes.
_BYTES_PER_VALUE = 8 + 2
_SCRATCH_BYTES_PER_STATE = 3 * 8


@attrs.frozen(eq=False, repr=False, slots=False)
class CompiledChain:
    """A Markov chain with generator Q, which in discrete time is P - I. Users see it through the facade `ev.Chain`.

    This is a record of four fields, which never change. All else is computed from them. `operator`, `class_labels`
    and `full_size` are kept once computed, so a chain that has been solved may hold a matrix.
    """

    table: Table
    """The moves, the values of the parameters, the start and the measures. That of a fixed matrix has no moves."""

    space: Space
    """The states, numbered from 0. It may be a `Box` under either storage."""

    model: Model
    """The model that the chain stems from, to compile again with other parameter values.

    It need not describe this chain: the table may be a truncated, stopped or lumped variant of the model's, and a
    fixed matrix keeps the model of the chain that it was derived from.
    """

    operator_source: BoxKernels | SparseOperator | None = None
    """What `operator` is made from. It is handed on to chains with the same states and moves.

    `BoxKernels`: generated loops over the box, which take the parameter values as an argument.
    `SparseOperator`: a fixed matrix, which is the operator itself.
    None: nothing, and the operator is a sparse matrix that is built from the moves.
    """

    @property
    def compiled(self) -> CompiledChain:
        """Itself, so that a solver can be given this or the facade."""
        return self

    @property
    def size(self) -> int:
        """The number of states, and so the length of a vector."""
        return self.space.size

    @functools.cached_property
    def full_size(self) -> int:
        """The number of states before lumping."""
        if not self.table.groups:
            return self.size
        return int(orbit_sizes(self.space, self.table.groups).sum())

    @property
    def storage(self) -> str:
        """Either "box", for generated kernels, or "sparse", for a stored matrix."""
        return "box" if isinstance(self.operator_source, BoxKernels) else "sparse"

    @property
    def is_fixed_matrix(self) -> bool:
        """Whether it is a fixed matrix, without events or parameters."""
        return isinstance(self.operator_source, SparseOperator)

    @property
    def states(self) -> Array:
        """A new array with one row for each state, and one column for each variable."""
        variables = self.table.variables
        bytes_per_state = _BYTES_PER_VALUE * len(variables) + _SCRATCH_BYTES_PER_STATE
        require_memory(self.size * bytes_per_state, f"A list of {count(self.size)} states")

        states = np.empty((self.size, len(variables)), np.int64)
        for index, column in enumerate(self.space.columns(variables).values()):
            states[:, index] = column
        return states

    @functools.cached_property
    def operator(self) -> Operator:
        """Q at the table's parameter values."""
        if self.operator_source is None:
            return SparseOperator.of_moves(self.space, self.rates_at({}))
        if isinstance(self.operator_source, BoxKernels):
            return BoxOperator(self.operator_source, self.table.values)
        return self.operator_source

    def generator(self) -> scipy.sparse.csr_array:
        """Q as a new sparse matrix, with its diagonal."""
        return with_diagonal(self.operator.rates())

    @functools.cached_property
    def class_labels(self) -> Array | None:
        """The closed class of each state, or -1 for a transient state. None if the chain is irreducible."""
        if self._is_plainly_irreducible():
            return None
        return graphs.class_labels(self.operator.rates())

    def _is_plainly_irreducible(self) -> bool:
        """Whether a test that needs no copy of the matrix proves the chain irreducible. False decides nothing."""
        if isinstance(self.space, Box):
            shifts = live_shifts(self.space.shifts, self.rates_at({}))
            if connectivity.is_irreducible(self.table.variables, shifts):
                return True
        if self.size > SMALL and isinstance(self.operator, SparseOperator):
            return self.operator.is_plainly_irreducible()
        return False

    def closed_classes(self) -> list[Array]:
        """The numbers of the states in each closed class."""
        labels = self.class_labels
        if labels is None:
            require_memory(8 * self.size, f"A list of {count(self.size)} states")
            return [np.arange(self.size)]
        order = np.argsort(labels, kind="stable")
        class_starts = np.searchsorted(labels[order], np.arange(labels.max() + 1))
        _transient, *classes = np.split(order, class_starts)
        return classes

    def initial_distribution(self) -> dict[int, float]:
        """The probability of each state that it may start in, by the state's number."""
        start = {state: probability for state, probability in self.table.start.items() if probability > 0}
        states = list(start)
        rows = np.array(states, np.int64).reshape(len(states), -1)
        numbers = self.space.locate(rows).tolist()
        if -1 in numbers:
            missing = states[numbers.index(-1)]
            raise UsageError(
                f"The start {self.table.describe(missing)} is not among this chain's states. "
                "Pass the model instead of the compiled chain, so that the states are found from there."
            )
        return dict(zip(numbers, start.values()))

    def notes(self) -> tuple[str, ...]:
        """What a reader of any result on this chain should know."""
        return rounding_notes(self.table, self.space.find)

    def require_events(self) -> None:
        """Raise UsageError for a fixed matrix."""
        if self.is_fixed_matrix:
            raise UsageError("This chain is a fixed matrix, without events or parameters. Start from the model.")

    def rates_at(self, changes: Mapping[Parameter, float]) -> list[Expression]:
        """The rate of each move as a function of the state alone, with some parameters at other values."""
        values = {**self.table.values, **changes}
        return [bind(move.rate, values) for move in self.table.moves]

    def operator_of(self, rates: Sequence[Expression]) -> Operator:
        """An operator on the same states and in the same storage, in which the moves have other rates."""
        if isinstance(self.operator_source, BoxKernels):
            kernels = BoxKernels(self.operator_source.box, rates, self.operator_source.parameters)
            return BoxOperator(kernels, self.table.values)
        return self._sparse_operator_of(rates)

    def matrix_of(self, rates: Sequence[Expression]) -> scipy.sparse.csr_array:
        """The off-diagonal part of `operator_of(rates)`."""
        return self._sparse_operator_of(rates).rates()

    def _sparse_operator_of(self, rates: Sequence[Expression]) -> SparseOperator:
        bound_rates = [bind(rate, self.table.values) for rate in rates]
        return SparseOperator.of_moves(self.space, bound_rates)

    def moments(self, functions: Sequence[Expression], values: Mapping[Parameter, float]) -> Moments:
        """A callable that sums a vector against each of these functions of the state, at these parameter values."""
        return Moments(self.space, functions, values, generated=self.storage == "box")

    def with_table(self, table: Table) -> CompiledChain:
        """The same states and moves, under a table that differs in something else. Nothing computed is carried over."""
        return CompiledChain(table, self.space, self.model, self.operator_source)

    def with_matrix(self, rates: scipy.sparse.csr_array, rows: Array) -> CompiledChain:
        """A fixed matrix with these rates, whose state k has the variables' values of this chain's state `rows[k]`.

        It starts in its state 0. Measures, throughputs among them, remain the functions of the state that they are.
        """
        table = attrs.evolve(
            self.table,
            start={self.space.state(rows[0]): 1.0},
            start_formulas={},
            moves=(),
            faults=(),
            frequencies={event: self.table.frequency(event) for event in self.table.events},
        )
        columns = self.space.columns(table.variables, rows)
        return _of_matrix(table, columns, self.model, rates)


def of_generator(generator: object) -> CompiledChain:
    """The chain of a user's matrix, dense or sparse. Its one variable is `state`, from 0."""
    rates = checked_rates(generator)
    size = rates.shape[0]
    model = Model("generator")
    state = model.variable("state", 0, size - 1)
    table = Table(
        name=model.name,
        variables=(state,),
        start={(0,): 1.0},
        moves=(),
        values={},
        measures=dict(model.measures),
    )
    return _of_matrix(table, {state: np.arange(size)}, model, rates)


def jump_chain(chain: CompiledChain) -> CompiledChain:
    """The discrete-time chain of the states that a chain visits: P[i, j] = Q[i, j] / -Q[i, i] for j other than i."""
    rates = chain.operator.rates()
    rates.data /= np.repeat(chain.operator.exit_rates(), np.diff(rates.indptr))
    jumps = chain.with_matrix(rates, np.arange(chain.size))
    table = attrs.evolve(jumps.table, start=chain.table.start, discrete=True)
    return jumps.with_table(table)


def _of_matrix(
    table: Table, columns: Mapping[Variable, Array], model: Model, rates: scipy.sparse.csr_array
) -> CompiledChain:
    """The chain of a fixed matrix, on the states that `columns` lists."""
    no_moves = np.zeros(0, np.int8)
    edges = Edges(rates.indptr, rates.indices, no_moves)
    space = Listed(columns, rates.shape[0], edges)
    return CompiledChain(table, space, model, SparseOperator.of_matrix(rates))
