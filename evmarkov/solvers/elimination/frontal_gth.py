"""State reduction on a large sparse matrix, by the multifrontal method (Duff and Reid, 1983).

Each block of a `dissection.Plan` is gathered with its border into a small dense matrix, its front, and eliminated there
as in `dense_gth`. What that adds to the rates among the border, the block's update, waits on a stack for its parent.

SuperLU cannot take the place of this, since it subtracts and so loses small probabilities. On kitting it also took
nine times the processor time at 300^2 states, and three times at 30^3 (SciPy 1.17).
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from evmarkov.compiler.kernels.cache import compiled
from evmarkov.compiler.kernels.parallel import GRAIN, both
from evmarkov.compiler.matrices import permuted
from evmarkov.compiler.operators import Side
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, report, require_memory, thread_count
from evmarkov.solvers.elimination import frontal_kernels
from evmarkov.solvers.elimination.dense_gth import Underflow
from evmarkov.solvers.elimination.dissection import Plan
from evmarkov.solvers.elimination.frontal_kernels import STACK_HEIGHT, WAITING_COUNT

# Python notices Ctrl-C and reports progress only between calls of a kernel, so a call gets a fraction of a second.
_FLOPS_PER_CALL = 2e9
_OVERHEAD_FLOPS_PER_STATE = 2000.0  # a rough price for the bookkeeping, which is most of the work along a band

_LEAST_EXPONENT = -3000  # any float times 2 to this power is 0, and it fits the 32 bits that `ldexp` takes


class _Blocks(NamedTuple):
    """The blocks begin..stop - 1 of a plan."""

    begin: int
    stop: int


class _Fronts(NamedTuple):
    """The blocks and their factors, in the order in which the kernels take them. `frontal_kernels` describes them."""

    blocks: Array
    offsets: Array
    borders: Array
    front_starts: Array
    factors: Array


class _Rates(NamedTuple):
    """The matrix of rates in CSR and in CSC form, in the order in which `frontal_kernels.factor` takes them."""

    row_starts: Array
    targets: Array
    row_rates: Array
    column_starts: Array
    sources: Array
    column_rates: Array

    @classmethod
    def of_matrix(cls, rows: scipy.sparse.csr_array) -> _Rates:
        columns = rows.tocsc()
        return cls(rows.indptr, rows.indices, rows.data, columns.indptr, columns.indices, columns.data)


class _Workspace(NamedTuple):
    """What one thread keeps between calls of `frontal_kernels.factor`, which describes it."""

    stack: Array
    waiting: Array
    counters: Array
    front_index: Array

    @classmethod
    def allocate(cls, plan: Plan, stack_size: int) -> _Workspace:
        return cls(
            stack=np.empty(stack_size),
            waiting=np.empty(len(plan.blocks), np.int64),
            counters=np.zeros(2, np.int64),
            front_index=np.empty(len(plan.order), np.int64),
        )

    def take_over(self, other: _Workspace) -> None:
        """Push the update of the one block that waits in another workspace."""
        height = self.counters[STACK_HEIGHT]
        update_size = other.counters[STACK_HEIGHT]
        self.stack[height : height + update_size] = other.stack[:update_size]
        self.waiting[self.counters[WAITING_COUNT]] = other.waiting[0]
        self.counters[STACK_HEIGHT] += update_size
        self.counters[WAITING_COUNT] += 1


class FrontalFactors:
    """The factors of a large chain, with all states but the root eliminated. Raises `Underflow` if a pivot does."""

    def __init__(self, rates: scipy.sparse.csr_array, plan: Plan) -> None:
        self.root = int(plan.order[-1])
        self._order = plan.order
        size = len(plan.order)

        # Two halves are worked on side by side where that pays, and the remaining blocks after them.
        self._halves: list[_Blocks] = []
        if thread_count() > 1 and size > GRAIN:
            self._halves = _independent_halves(plan)
        all_blocks = _Blocks(0, len(plan.blocks))
        self._remaining = all_blocks
        stack_sizes = [_stack_size(plan, all_blocks)]
        if self._halves:
            second_half = self._halves[1]
            self._remaining = _Blocks(second_half.stop, all_blocks.stop)
            stack_sizes.append(_stack_size(plan, second_half))

        front_starts = _front_starts(plan)
        entries = front_starts[-1]
        require_memory(8 * (entries + sum(stack_sizes)), f"Eliminating {count(size)} states")
        self._fronts = _Fronts(plan.blocks, plan.offsets, plan.borders, front_starts, np.zeros(entries))

        ordered_rates = _Rates.of_matrix(permuted(rates, plan.order))
        workspaces = [_Workspace.allocate(plan, stack_size) for stack_size in stack_sizes]
        self._factor(plan, ordered_rates, workspaces)

    def _factor(self, plan: Plan, rates: _Rates, workspaces: list[_Workspace]) -> None:
        """Fill the factors. The first workspace serves the first half, and then the remaining blocks."""
        main = workspaces[0]
        kernel = compiled(frontal_kernels.factor, reorder=True).specialised(*rates, *self._fronts, *main, 0, 0)

        work_done = (plan.flops + _OVERHEAD_FLOPS_PER_STATE * plan.block_sizes).cumsum()  # after each block
        total_work = work_done[-1]
        pauses = np.searchsorted(work_done, np.arange(0, total_work, _FLOPS_PER_CALL))

        def eliminate(blocks: _Blocks, workspace: _Workspace) -> None:
            boundaries = np.clip([blocks.begin, *pauses, blocks.stop], blocks.begin, blocks.stop)
            for begin, stop in itertools.pairwise(np.unique(boundaries).tolist()):
                failed_state = kernel(*rates, *self._fronts, *workspace, begin, stop)
                if failed_state >= 0:
                    raise Underflow(int(plan.order[failed_state]))
                report("eliminating states", work_done[stop - 1] / total_work)

        if self._halves:
            with threadpool_limits(1):  # each half has a core, so BLAS must start no threads of its own
                both(lambda half: eliminate(self._halves[half], workspaces[half]))
            main.take_over(workspaces[1])
        eliminate(self._remaining, main)

    def stationary(self) -> Array:
        """A multiple of the stationary vector, by back substitution from 1 at the root."""
        size = len(self._order)
        mantissas = np.ones(size)
        exponents = np.zeros(size, np.int64)
        substitute = functools.partial(compiled(frontal_kernels.stationary), *self._fronts, mantissas, exponents)
        substitute(*self._remaining)
        if self._halves:
            both(lambda half: substitute(*self._halves[half]))

        highest = exponents[mantissas > 0].max()
        relative_exponents = np.clip(exponents - highest, _LEAST_EXPONENT, 0).astype(np.int32)
        return self._in_chain_order(np.ldexp(mantissas, relative_exponents))

    def solve(self, rhs: Array, side: Side) -> Array:
        """The solution that is 0 at the root."""
        x = rhs[self._order]
        compiled(frontal_kernels.substitute)(*self._fronts, x, side == "left")
        return self._in_chain_order(x)

    def _in_chain_order(self, ordered: Array) -> Array:
        x = np.empty(len(ordered))
        x[self._order] = ordered
        return x


def _front_starts(plan: Plan) -> Array:
    """Where the factors of each block begin, and at the end their total number."""
    entries = plan.block_sizes * (plan.block_sizes + 2 * plan.border_sizes)
    return np.append(0, entries.cumsum())


def _independent_halves(plan: Plan) -> list[_Blocks]:
    """The blocks on the two sides of the last separator, which do not touch each other. A band has none."""
    forks = np.flatnonzero(plan.child_counts == 2)
    if len(forks) == 0:
        return []
    separator = int(forks[-1])
    # How many blocks wait for a parent after each. The first half ends at the last time that only one does.
    waiting_counts = (1 - plan.child_counts[:separator]).cumsum()
    middle = int(np.flatnonzero(waiting_counts == 1)[-1]) + 1
    return [_Blocks(0, middle), _Blocks(middle, separator)]


def _stack_size(plan: Plan, blocks: _Blocks) -> int:
    """The most numbers on the stack at once: the updates that wait, and the one that is being formed above them."""
    child_counts = plan.child_counts[blocks.begin : blocks.stop]
    update_sizes = plan.border_sizes[blocks.begin : blocks.stop] ** 2

    heights = [0]  # of the empty stack, and then above each update that waits
    highest = 0
    for children, update_size in zip(child_counts.tolist(), update_sizes.tolist()):
        highest = max(highest, heights[-1] + update_size)
        del heights[len(heights) - children :]
        heights.append(heights[-1] + update_size)
    return highest
