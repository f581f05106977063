"""A compiled model: its states, and its generator behind one operator interface."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler import graphs
from evmarkov.compiler.algebra import affine_parts, bind, simplify
from evmarkov.compiler.box_operator import BoxKernels, BoxOperator
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.compiler.lowering import lower
from evmarkov.compiler.matrices import checked_rates, with_diagonal
from evmarkov.compiler.moments import Moments
from evmarkov.compiler.operators import Operator, Side, SparseOperator
from evmarkov.compiler.resources import count, require_memory
from evmarkov.compiler.states import connectivity
from evmarkov.compiler.states.layout import Layout, along_the_flow, drift
from evmarkov.compiler.states.shifts import Shift
from evmarkov.compiler.states.spaces import Box, Edges, Listed, Space
from evmarkov.compiler.states.symmetry import lumped, orbit_sizes
from evmarkov.compiler.table import Table
from evmarkov.compiler.ties import rounding_notes
from evmarkov.errors import ModelError, UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import FALSE, Expression, Parameter
from evmarkov.language.model import Model


class Chain:
    """A Markov chain with generator Q, which in discrete time is P - I. Made by `ev.compile` or `from_generator`.

    Solvers see it through `multiply`, `relax`, `diagonal` and `generator`, whichever way it is stored.
    """

    def __init__(
        self, table: Table, space: Space, model: Model, stored: BoxKernels | SparseOperator | None = None
    ) -> None:
        self._table, self._space, self._model, self._stored = table, space, model, stored

    @classmethod
    def from_generator(cls, generator: Any, /) -> Chain:
        """The chain of a square matrix, dense or sparse, whose rows sum to 0. Its one variable is `state`, from 0."""
        rates = checked_rates(generator)
        model = Model("generator")
        state = model.variable("state", 0, rates.shape[0] - 1)
        table = Table(model.name, (state,), {(0,): 1.0}, (), {}, dict(model.measures))
        return _of_matrix(table, {state: np.arange(rates.shape[0])}, model, rates)

    @property
    def size(self) -> int:
        """The number of reachable states."""
        return self._space.size

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns of `states`."""
        return tuple(v.name for v in self._table.variables)

    @property
    def states(self) -> Array:
        """The reachable states, one row each, in the order of the chain's matrices."""
        require_memory(self.size * (10 * len(self.variables) + 24), f"A list of {count(self.size)} states")
        states = np.empty((self.size, len(self.variables)), np.int64)
        for k, column in enumerate(self._space.columns(self._table.variables).values()):
            states[:, k] = column
        return states

    @property
    def storage(self) -> str:
        """'box' (generated kernels, no matrix) or 'sparse' (a stored matrix)."""
        return "box" if isinstance(self._stored, BoxKernels) else "sparse"

    def multiply(self, x: Array, /, *, side: Side = "left") -> Array:
        """x Q, or with side="right", Q x."""
        return self._operator.multiply(self._vector(x), _checked_side(side))

    def relax(
        self, x: Array, rhs: Array | None = None, /, *, side: Side = "left", omega: float = 1.0, sweeps: int = 1
    ) -> None:
        """Gauss-Seidel sweeps on x Q + rhs = 0 (or Q x + rhs = 0) that overwrite x, with relaxation factor omega."""
        if self._vector(x) is not x:
            raise UsageError("relax overwrites x, so x must be a contiguous, writeable NumPy array of floats.")
        self._operator.relax(x, None if rhs is None else self._vector(rhs), _checked_side(side), omega, sweeps)

    def diagonal(self) -> Array:
        """The diagonal of Q: minus the rate of leaving each state."""
        return -self._operator.exit_rates()

    def generator(self) -> scipy.sparse.csr_array:
        """Q as a sparse matrix. Its rows sum to 0."""
        return with_diagonal(self._operator.rates())

    def split(self, parameter: str, /) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """(Q0, Q1) with Q = Q0 + parameter * Q1. Raises where a rate is not affine in the parameter."""
        q0, q1 = (with_diagonal(self._matrix_of(rates)) for rates in self._affine_rates(parameter))
        return q0, q1

    def triangular_order(self, parameter: str, /) -> Array | None:
        """A permutation p of the states for which Q0[p][:, p] is upper triangular, or None if there is none."""
        self._require_events()
        rates = self._rates_at({self._table.parameter(parameter): 0.0})
        layout = self._triangular_layout(rates)
        if layout is None:
            return graphs.topological_order(self._matrix_of(rates))
        require_memory(self.size * (16 + 9 * len(layout)), f"An order of {count(self.size)} states")
        columns = self._space.columns([axis.variable for axis in layout])
        return np.lexsort([np.zeros(self.size)] + [a.sign * columns[a.variable].astype(int) for a in reversed(layout)])

    def closed_classes(self) -> list[Array]:
        """The sets of states that the chain never leaves at these parameter values, as arrays of their numbers."""
        if self._labels is None:
            require_memory(8 * self.size, f"A list of {count(self.size)} states")
            return [np.arange(self.size)]
        order = np.argsort(self._labels, kind="stable")
        return np.split(order, np.searchsorted(self._labels[order], np.arange(self._labels.max() + 1)))[1:]

    def with_parameters(self, /, **values: Any) -> Chain:
        """The same states and kernels with other parameter values.

        Where the states were found for the old value of a threshold in a rate, and the new one needs others, they are
        found again.
        """
        self._require_events()
        model = self._model.with_parameters(**values)
        changed = {p: model.parameter_values.get(p.name, value) for p, value in self._table.values.items()}
        table = self._table.with_values(changed)
        if not table.thresholds:
            table.check(self._space.find)
        elif any(table.witnesses(table.dormant + table.faults, self._space.find)):
            return self._compiled_again(model)
        return Chain(table, self._space, model, self._stored)

    def _compiled_again(self, model: Model) -> Chain:
        from evmarkov.compiler.driver import build

        table = lower(model)
        varying = [p for p, value in table.values.items() if value != self._table.values[p]]
        table = lumped(table, varying) if self._table.groups else table
        return build(table, model, "sparse" if self.storage == "sparse" else "auto")

    def embed(self, condition: Any, /) -> Chain:
        """The chain watched only while the condition holds. Its stationary distribution is the conditional one."""
        from evmarkov.analyses.embedding import embed

        return embed(self, condition)

    def jump_chain(self) -> Chain:
        """The discrete-time chain of the states that it visits, one jump a slot."""
        rates, exits = self._operator.rates(), self._operator.exit_rates()
        rates.data /= np.repeat(exits, np.diff(rates.indptr))
        jumps = self._derived(rates, np.arange(self.size))
        return jumps._with_table(attrs.evolve(jumps._table, start=self._table.start, discrete=True))

    def __repr__(self) -> str:
        return f"<Chain {self._table.name!r}: {count(self.size)} states, {self.storage} storage>"

    def _start(self) -> dict[int, float]:
        """The initial distribution, by state number."""
        start = {state: probability for state, probability in self._table.start.items() if probability > 0}
        numbers = self._space.locate(np.array(list(start), np.int64).reshape(len(start), -1)).tolist()
        if -1 in numbers:
            raise UsageError(
                f"The start {self._table.describe(list(start)[numbers.index(-1)])} is not among this chain's states. "
                "Pass the model instead of the compiled chain, so that the states are found from there."
            )
        return dict(zip(numbers, start.values()))

    def _notes(self) -> tuple[str, ...]:
        """What a reader of any result on this chain should know."""
        return rounding_notes(self._table, self._space.find)

    def _with_table(self, table: Table) -> Chain:
        """The same states and moves, under a table that differs in something else."""
        return Chain(table, self._space, self._model, self._stored)

    @property
    def _is_matrix(self) -> bool:
        return isinstance(self._stored, SparseOperator)

    @functools.cached_property
    def _full_size(self) -> int:
        """The number of states before lumping."""
        return int(orbit_sizes(self._space, self._table.groups).sum()) if self._table.groups else self.size

    def _require_events(self) -> None:
        if self._is_matrix:
            raise UsageError("This chain is a fixed matrix, without events or parameters. Start from the model.")

    def _vector(self, x: Array) -> Array:
        """Kernels check no bounds, so nothing else may reach them."""
        vector = np.require(x, float, ["C", "W", "A"])
        if vector.shape != (self.size,):
            raise UsageError(f"The chain has {self.size:,} states, but the vector has shape {vector.shape}.")
        return vector

    @functools.cached_property
    def _operator(self) -> Operator:
        if isinstance(self._stored, BoxKernels):
            return BoxOperator(self._stored, self._table.values)
        return self._stored or SparseOperator.of_moves(self._space, self._rates_at({}))

    def _operator_of(self, rates: Sequence[Expression]) -> Operator:
        """An operator on the same states, in which the moves have other rates."""
        if isinstance(self._stored, BoxKernels):
            return BoxOperator(BoxKernels(self._stored.box, rates, self._stored.parameters), self._table.values)
        return SparseOperator.of_moves(self._space, [bind(rate, self._table.values) for rate in rates])

    def _matrix_of(self, rates: Sequence[Expression]) -> scipy.sparse.csr_array:
        return SparseOperator.of_moves(self._space, [bind(rate, self._table.values) for rate in rates]).rates()

    def _rates_at(self, changes: Mapping[Parameter, float]) -> list[Expression]:
        return [bind(move.rate, {**self._table.values, **changes}) for move in self._table.moves]

    def _affine_rates(self, parameter: str) -> tuple[list[Expression], list[Expression]]:
        self._require_events()
        parts = []
        for move in self._table.moves:
            found = affine_parts(move.rate, self._table.parameter(parameter))
            if found is None:
                raise ModelError(
                    f"event {move.event!r}: its rate `{move.rate}` is not of the form a + b * {parameter}, so Q does "
                    f"not split into Q0 + {parameter} * Q1. Make the rate itself the parameter."
                )
            parts.append(found)
        self._table.parameter(parameter)
        return [a for a, _ in parts], [b for _, b in parts]

    def _moments(self, functions: Sequence[Expression], values: Mapping[Parameter, float]) -> Moments:
        return Moments(self._space, functions, values, generated=self.storage == "box")

    def _triangular_layout(self, rates: Sequence[Expression]) -> Layout | None:
        """An order of the variables in which every move that has one of these rates goes forward."""
        drifts = [drift(move) for move, rate in zip(self._table.moves, rates) if rate.bounds != (0, 0)]
        layout, backwards = along_the_flow(self._table.variables, drifts)
        return None if backwards else layout

    @functools.cached_property
    def _labels(self) -> Array | None:
        """The closed class of each state, or -1. None if the chain is irreducible."""
        if isinstance(self._space, Box):
            live = live_shifts(self._space.shifts, self._rates_at({}))
            if connectivity.is_irreducible(self._table.variables, live):
                return None
        if self.size > SMALL and isinstance(self._operator, SparseOperator) and self._operator.seems_irreducible():
            return None
        return graphs.class_labels(self._operator.rates())

    def _derived(self, rates: scipy.sparse.csr_array, rows: Array) -> Chain:
        """A chain with these rates, whose states take their variables' values from these rows of this one."""
        table = self._table
        frequencies = {event: table.frequency(event) for event in table.events}
        start = {self._space.state(rows[0]): 1.0}
        table = attrs.evolve(table, start=start, start_formulas={}, moves=(), faults=(), frequencies=frequencies)
        return _of_matrix(table, self._space.columns(table.variables, rows), self._model, rates)


def live_shifts(shifts: Sequence[Shift], rates: Sequence[Expression]) -> list[Shift]:
    """The shifts, each only where its rate is positive."""
    narrowed = (attrs.evolve(s, rest=s.rest & simplify(rates[s.move] > 0, s.region)) for s in shifts)
    return [shift for shift in narrowed if shift.rest is not FALSE]


def _of_matrix(table: Table, columns: Mapping[Any, Array], model: Model, rates: scipy.sparse.csr_array) -> Chain:
    edges = Edges(rates.indptr, rates.indices, np.zeros(0, np.int8))
    return Chain(table, Listed(columns, rates.shape[0], edges), model, SparseOperator.of_matrix(rates))


def _checked_side(side: Side) -> Side:
    if side not in ("left", "right"):
        raise UsageError(f"side is {side!r}, but must be 'left' or 'right'.")
    return side
