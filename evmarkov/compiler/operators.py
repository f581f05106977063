"""The operator interface to a generator Q, and its implementation over a stored matrix."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np
import scipy.sparse

from evmarkov.compiler.kernels import sparse_kernels
from evmarkov.compiler.kernels.cache import SMALL, compiled
from evmarkov.compiler.kernels.parallel import PIPELINE, Span, pipelined, shared, spans
from evmarkov.compiler.states.spaces import Edges, Space
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression
from evmarkov.runtime.resources import count, require_memory

Side = Literal["left", "right"]


class Operator(Protocol):
    """A generator Q. The left side works on distributions (x Q), the right side on functions of the state (Q x)."""

    size: int

    def exit_rates(self) -> Array:
        """Minus the diagonal of Q."""

    def multiply(self, x: Array, side: Side = "left", out: Array | None = None) -> Array:
        """x Q or Q x, in `out` if given, which must not be x."""

    def step(self, x: Array, pace: float, out: Array) -> Array:
        """x (I + Q / pace) in `out`, as a sum of terms that are not negative."""

    def relax(
        self, x: Array, rhs: Array | None = None, side: Side = "left", omega: float = 1.0, sweeps: int = 1
    ) -> None:
        """Gauss-Seidel sweeps on x Q + rhs = 0 or Q x + rhs = 0, in place and along the flow.

        The entry of a state with no way out tends to 0.
        """

    def rates(self) -> scipy.sparse.csr_array:
        """The part of Q off its diagonal, with no stored zeros."""


class _Rows(NamedTuple):
    """A sparse matrix whose entries are `levels[codes]`. With few distinct rates, an entry takes five bytes."""

    starts: Array
    columns: Array
    codes: Array
    levels: Array


class SparseOperator:
    def __init__(self, starts: Array, targets: Array, codes: Array, levels: Array) -> None:
        self.size = len(starts) - 1
        self._right = _Rows(starts, targets, codes, levels)
        self._work = len(targets) // 2  # in states of a box

    @classmethod
    def of_matrix(cls, rates: scipy.sparse.csr_array) -> SparseOperator:
        starts, targets = (a.astype(np.int32, copy=False) for a in (rates.indptr, rates.indices))
        return cls(starts, targets, np.arange(rates.nnz, dtype=np.int32), rates.data.astype(float, copy=False))

    @classmethod
    def of_moves(cls, space: Space, rates: Sequence[Expression]) -> SparseOperator:
        """The operator in which each move has the given rate, an expression without parameters."""
        edges = space.edges
        levels = np.array([0.0 if "var" in rate.uses else float(evaluate(rate, {})) for rate in rates])
        varying = [number for number, rate in enumerate(rates) if "var" in rate.uses]
        if not varying:
            return cls(edges.starts, edges.targets, edges.moves, levels)
        data = levels[edges.moves]
        for number, (entries, sources) in entries_by_move(edges, varying).items():
            data[entries] = space.evaluate(rates[number], sources)
        return cls(edges.starts, edges.targets, np.arange(len(data), dtype=np.int32), data)

    @functools.cached_property
    def _left(self) -> _Rows:
        starts, targets, codes, levels = self._right
        require_memory(24 * len(targets), f"The transposed matrix of {count(self.size)} states")
        columns = scipy.sparse.csr_array((codes, targets, starts), shape=(self.size, self.size)).tocsc()
        if len(levels) < len(targets):
            return _Rows(columns.indptr, columns.indices, columns.data, levels)
        return _Rows(columns.indptr, columns.indices, np.arange(len(targets), dtype=np.int32), levels[columns.data])

    def entries(self) -> Array:
        """The rate of each transition, in the order in which they were given."""
        return self._right.levels[self._right.codes]

    def _matrix(self) -> scipy.sparse.csr_array:
        starts, targets, codes, levels = self._right
        return scipy.sparse.csr_array((levels[codes], targets, starts), shape=(self.size, self.size))

    @functools.cached_property
    def _small(self) -> dict[str, scipy.sparse.csr_array]:
        generator = self.rates() - scipy.sparse.diags_array(self.exit_rates())
        return {"left": generator.T.tocsr(), "right": generator.tocsr()}

    @functools.cached_property
    def _arrivals(self) -> scipy.sparse.csr_array:
        return self.rates().T.tocsr()

    @functools.cached_property
    def _exit_rates(self) -> Array:
        if self.size <= SMALL:
            return self._matrix() @ np.ones(self.size)
        return self._product(self._right, np.zeros(self.size), np.ones(self.size), np.empty(self.size), 0.0, 1.0)

    @functools.cached_property
    def _inverse(self) -> Array:
        return np.divide(1.0, self._exit_rates, out=np.zeros(self.size), where=self._exit_rates > 0)

    @functools.cached_property
    def _forward(self) -> bool:
        """Whether most jumps go to a later state, judged on a sample of the states."""
        rows = np.arange(0, self.size, self.size // 5000 + 1)
        starts, targets, codes, levels = self._right
        sample = scipy.sparse.csr_array((codes, targets, starts), shape=(self.size, self.size))[rows]
        sources = np.repeat(rows, np.diff(sample.indptr))
        return bool((levels[sample.data] * self._inverse[sources]) @ np.sign(sample.indices - sources) >= 0)

    def exit_rates(self) -> Array:
        return self._exit_rates

    def _product(self, rows: _Rows, exits: Array, x: Array, out: Array, keep: float, scale: float) -> Array:
        shared(
            functools.partial(compiled(sparse_kernels.multiply), *rows, exits, x, out, keep, scale),
            self.size,
            self._work,
        )
        return out

    def multiply(self, x: Array, side: Side = "left", out: Array | None = None) -> Array:
        out = np.empty(self.size) if out is None else out
        if self.size > SMALL:
            return self._product(self._left if side == "left" else self._right, self._exit_rates, x, out, 0.0, 1.0)
        out[:] = self._small[side] @ x
        return out

    def step(self, x: Array, pace: float, out: Array) -> Array:
        if self.size > SMALL:
            return self._product(self._left, self._exit_rates, x, out, 1.0, 1 / pace)
        return np.add(self._arrivals @ x / pace, staying(self._exit_rates, pace) * x, out=out)

    @functools.cached_property
    def _pieces(self) -> tuple[list[Span], Array]:
        """Runs of states for a pipelined sweep, and which of them have a transition between them."""
        pieces, (starts, targets, _, _) = spans(self.size, self._work, PIPELINE), self._right
        firsts, joined = [first for first, _ in pieces], np.eye(len(pieces), dtype=bool)
        for k, (first, last) in enumerate(pieces):
            own = targets[starts[first] : starts[last]]
            ends = np.searchsorted(firsts, [own.min(initial=first), own.max(initial=first)], side="right") - 1
            joined[k, ends[0] : ends[1] + 1] = True
        return pieces, joined | joined.T

    def relax(
        self, x: Array, rhs: Array | None = None, side: Side = "left", omega: float = 1.0, sweeps: int = 1
    ) -> None:
        step = 1 if self._forward == (side == "left") else -1
        pieces, joined = self._pieces[0][::step], self._pieces[1][::step, ::step]
        load = (np.zeros(1), 0) if rhs is None else (rhs, 1)
        args = (*(self._left if side == "left" else self._right), self._inverse, x, *load, float(omega))
        kernel = compiled(sparse_kernels.relax).specialised(*args, 0, 0, 0)
        calls = [(first if step > 0 else last - 1, last - first, step) for first, last in pieces]
        pipelined(lambda _, k: kernel(*args, *calls[k]), [int(np.flatnonzero(row)[-1]) for row in joined], sweeps)

    def seems_irreducible(self) -> bool:
        """True if a few sweeps show that one state leads to all, and all to it. Far cheaper than finding components."""
        for rows in (self._right, self._left):
            marked = np.zeros(self.size, bool)
            marked[0] = True
            sweeps = [(0, 1), (self.size - 1, -1)] * 15
            if all(compiled(sparse_kernels.spread_marks)(*rows, marked, *sweep) for sweep in sweeps):
                return False
        return True

    def rates(self) -> scipy.sparse.csr_array:
        require_memory(24 * len(self._right.columns), f"The matrix of {count(self.size)} states")
        matrix = self._matrix().copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


def staying(exit_rates: Array, pace: float) -> Array:
    """The diagonal of I + Q / pace. Probabilities that sum to 1 but for rounding leave exactly 0."""
    share = 1 - exit_rates / pace
    return share * (share >= 1e-15)


def entries_by_move(edges: Edges, moves: Sequence[int]) -> dict[int, tuple[Array, Array]]:
    """For each of these moves, the places of its transitions and the states that they leave."""
    order, sources = np.argsort(edges.moves, kind="stable"), edges.sources()
    ends = np.append(0, np.bincount(edges.moves, minlength=max(moves, default=0) + 1).cumsum())
    return {k: (entries := order[ends[k] : ends[k + 1]], sources[entries]) for k in moves}
