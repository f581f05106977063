"""The generator as a stored matrix."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from evmarkov.compiler.kernels import sparse_kernels
from evmarkov.compiler.kernels.cache import SMALL, compiled
from evmarkov.compiler.kernels.parallel import PIPELINE, Span, pipelined, shared, spans
from evmarkov.compiler.operators import Side, staying
from evmarkov.compiler.states.spaces import Edges, Space
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression
from evmarkov.runtime.resources import count, require_memory

# A copy or a transpose holds two matrices at once, each with 8 bytes for a rate and 4 for a column.
_BYTES_PER_COPIED_ENTRY = 2 * (8 + 4)


# The next three are choices that affect only speed.
# Work is shared among threads in units of one state of a box. This many stored entries count as one.
_ENTRIES_PER_BOX_STATE = 2
# About this many states vote on the direction of a Gauss-Seidel pass.
_SAMPLED_STATES = 5000
# Passes up and down the states, after which the quick test of irreducibility gives way to a search for components.
_MARKING_ROUNDS = 15


class _Rows(NamedTuple):
    """A sparse matrix, in the order of the kernels' arguments.

    Row i has the entry `values[codes[k]]` in `columns[k]`, for k in starts[i]:starts[i + 1]. With few distinct rates a
    code is one byte, so that an entry takes five where SciPy's CSR takes twelve.
    """

    starts: Array
    columns: Array
    codes: Array
    values: Array


class _Pieces(NamedTuple):
    """Runs of consecutive states, into which a Gauss-Seidel pass is cut so that the next can follow it closely."""

    spans: list[Span]
    joined: Array
    """For each two pieces, whether there may be a transition between them in either direction."""


class SparseOperator:
    """An `Operator` over stored transitions.

    State i goes to `targets[k]` at the rate `values[codes[k]]`, for k in starts[i]:starts[i + 1]. A target may occur
    twice in a row, and a rate may be 0. Up to `SMALL` states SciPy multiplies, which spares loading a compiler.
    """

    def __init__(self, starts: Array, targets: Array, codes: Array, values: Array) -> None:
        self.size = len(starts) - 1
        self._outgoing = _Rows(starts, targets, codes, values)
        self._work = len(targets) // _ENTRIES_PER_BOX_STATE

    @classmethod
    def of_matrix(cls, rates: scipy.sparse.csr_array) -> SparseOperator:
        """The operator with these rates off its diagonal. It shares the matrix's arrays where their types allow."""
        starts = rates.indptr.astype(np.int32, copy=False)
        targets = rates.indices.astype(np.int32, copy=False)
        codes = np.arange(rates.nnz, dtype=np.int32)
        return cls(starts, targets, codes, rates.data.astype(float, copy=False))

    @classmethod
    def of_moves(cls, space: Space, rates: Sequence[Expression]) -> SparseOperator:
        """The operator in which each move has the given rate, an expression without parameters."""
        edges = space.edges
        constant_rates = np.zeros(len(rates))
        varying_moves = []
        for move, rate in enumerate(rates):
            if "var" in rate.uses:
                varying_moves.append(move)
            else:
                constant_rates[move] = float(evaluate(rate, {}))
        if not varying_moves:  # the number of its move is then the code of a transition
            return cls(edges.starts, edges.targets, edges.moves, constant_rates)

        values = constant_rates[edges.moves]
        for move, (entries, sources) in entries_by_move(edges, varying_moves).items():
            values[entries] = space.evaluate(rates[move], sources)
        codes = np.arange(len(values), dtype=np.int32)
        return cls(edges.starts, edges.targets, codes, values)

    def entries(self) -> Array:
        """The rate of each transition, in the order in which they were given."""
        return self._outgoing.values[self._outgoing.codes]

    def rates(self) -> scipy.sparse.csr_array:
        needed = _BYTES_PER_COPIED_ENTRY * len(self._outgoing.columns)
        require_memory(needed, f"The matrix of {count(self.size)} states")
        matrix = self._matrix_with(self.entries()).copy()  # the next two lines rewrite its index arrays
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _matrix_with(self, data: Array) -> scipy.sparse.csr_array:
        """The matrix with one of these numbers for each transition. It shares the operator's index arrays."""
        rows = self._outgoing
        return scipy.sparse.csr_array((data, rows.columns, rows.starts), shape=(self.size, self.size))

    @functools.cached_property
    def _incoming(self) -> _Rows:
        """The transpose: row i has the transitions into state i."""
        outgoing = self._outgoing
        transitions = len(outgoing.columns)
        require_memory(_BYTES_PER_COPIED_ENTRY * transitions, f"The transposed matrix of {count(self.size)} states")
        codes = self._matrix_with(outgoing.codes).tocsc()
        if len(outgoing.values) < transitions:
            return _Rows(codes.indptr, codes.indices, codes.data, outgoing.values)
        # Each transition has a value of its own. Put those in the new order too, so that a kernel reads them in turn.
        in_order = np.arange(transitions, dtype=np.int32)
        return _Rows(codes.indptr, codes.indices, in_order, outgoing.values[codes.data])

    def _rows(self, side: Side) -> _Rows:
        return self._incoming if side == "left" else self._outgoing

    def exit_rates(self) -> Array:
        return self._exit_rates

    @functools.cached_property
    def _exit_rates(self) -> Array:
        if self.size <= SMALL:
            return self._matrix_with(self.entries()) @ np.ones(self.size)
        no_diagonal = np.zeros(self.size)
        return self._product(self._outgoing, no_diagonal, np.ones(self.size), np.empty(self.size))

    def multiply(self, x: Array, side: Side = "left", out: Array | None = None) -> Array:
        if out is None:
            out = np.empty(self.size)
        if self.size > SMALL:
            return self._product(self._rows(side), self._exit_rates, x, out)
        out[:] = self._scipy_generators[side] @ x
        return out

    def step(self, x: Array, uniformization_rate: float, out: Array) -> Array:
        if self.size > SMALL:
            return self._product(self._incoming, self._exit_rates, x, out, keep=1.0, scale=1 / uniformization_rate)
        arriving = self._scipy_incoming @ x / uniformization_rate
        remaining = staying(self._exit_rates, uniformization_rate) * x
        return np.add(arriving, remaining, out=out)

    def _product(
        self, rows: _Rows, exit_rates: Array, x: Array, out: Array, keep: float = 0.0, scale: float = 1.0
    ) -> Array:
        """out = keep * x + scale * (rows @ x - exit_rates * x), by the compiled kernel and on all cores."""
        kernel = compiled(sparse_kernels.multiply)
        on_span = functools.partial(kernel, *rows, exit_rates, x, out, keep, scale)
        shared(on_span, self.size, self._work)
        return out

    @functools.cached_property
    def _scipy_generators(self) -> dict[Side, scipy.sparse.csr_array]:
        """For each side, the matrix that multiplies a column vector."""
        generator = self.rates() - scipy.sparse.diags_array(self.exit_rates())
        return {"left": generator.T.tocsr(), "right": generator.tocsr()}

    @functools.cached_property
    def _scipy_incoming(self) -> scipy.sparse.csr_array:
        return self.rates().T.tocsr()

    def relax(
        self, x: Array, rhs: Array | None = None, side: Side = "left", omega: float = 1.0, passes: int = 1
    ) -> None:
        # Probability is carried along the flow, and the values of a function of the state against it.
        ascending = self._flows_forward == (side == "left")
        direction = 1 if ascending else -1
        pieces = self._pieces.spans[::direction]
        joined = self._pieces.joined[::direction, ::direction]
        reach = [int(np.flatnonzero(row)[-1]) for row in joined]

        rhs_stride = 1
        if rhs is None:  # every state then reads the same zero
            rhs = np.zeros(1)
            rhs_stride = 0
        args = (*self._rows(side), self._holding_times, x, rhs, rhs_stride, float(omega))
        kernel = compiled(sparse_kernels.relax).specialised(*args, 0, 0, 0)

        def relax_piece(_pass_number: int, piece: int) -> None:
            start, stop = pieces[piece]
            first_state = start if ascending else stop - 1
            kernel(*args, first_state, stop - start, direction)

        pipelined(relax_piece, reach, passes)

    @functools.cached_property
    def _holding_times(self) -> Array:
        """1 / exit rate, but 0 for a state with no way out."""
        return np.divide(1.0, self._exit_rates, out=np.zeros(self.size), where=self._exit_rates > 0)

    @functools.cached_property
    def _flows_forward(self) -> bool:
        """Whether a jump more probably goes to a later state than to an earlier one, on a sample of the states."""
        states = np.arange(0, self.size, self.size // _SAMPLED_STATES + 1)
        codes = self._matrix_with(self._outgoing.codes)[states]
        sources = np.repeat(states, np.diff(codes.indptr))
        probabilities = self._outgoing.values[codes.data] * self._holding_times[sources]
        directions = np.sign(codes.indices - sources)
        return bool(probabilities @ directions >= 0)

    @functools.cached_property
    def _pieces(self) -> _Pieces:
        rows = self._outgoing
        pieces = spans(self.size, self._work, PIPELINE)
        piece_starts = [start for start, _ in pieces]
        joined = np.eye(len(pieces), dtype=bool)
        for piece, (start, stop) in enumerate(pieces):
            targets = rows.columns[rows.starts[start] : rows.starts[stop]]
            extremes = [targets.min(initial=start), targets.max(initial=start)]
            lowest, highest = np.searchsorted(piece_starts, extremes, side="right") - 1
            joined[piece, lowest : highest + 1] = True
        return _Pieces(pieces, joined | joined.T)

    def is_plainly_irreducible(self) -> bool:
        """Whether a few passes show that all states lead to state 0, and it to all. False decides nothing.

        This is far cheaper than finding the strongly connected components.
        """
        return all(self._all_lead_to_first(rows) for rows in (self._outgoing, self._incoming))

    def _all_lead_to_first(self, rows: _Rows) -> bool:
        """Mark state 0, and then each state whose row has an entry in a marked column. True once all are marked."""
        spread_marks = compiled(sparse_kernels.spread_marks)
        marked = np.zeros(self.size, bool)
        marked[0] = True
        for _ in range(_MARKING_ROUNDS):
            for first_state, direction in ((0, 1), (self.size - 1, -1)):
                unmarked = spread_marks(*rows, marked, first_state, direction)
                if unmarked == 0:
                    return True
        return False


class Transitions(NamedTuple):
    """The transitions of one move: their places in the arrays of `Edges`, and the states that they leave."""

    entries: Array
    sources: Array


def entries_by_move(edges: Edges, moves: Sequence[int]) -> dict[int, Transitions]:
    """The transitions of each of these moves, which are given by their numbers."""
    by_move = np.argsort(edges.moves, kind="stable")
    sources = edges.sources()
    counts = np.bincount(edges.moves, minlength=max(moves, default=0) + 1)
    starts = np.append(0, counts.cumsum())

    transitions = {}
    for move in moves:
        entries = by_move[starts[move] : starts[move + 1]]
        transitions[move] = Transitions(entries, sources[entries])
    return transitions
