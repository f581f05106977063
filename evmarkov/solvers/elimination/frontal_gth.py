"""State reduction on a large sparse matrix, by the multifrontal method."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from evmarkov.compiler.kernels.cache import compiled
from evmarkov.compiler.kernels.parallel import GRAIN, Span, both
from evmarkov.compiler.matrices import permuted
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, report, require_memory, thread_count
from evmarkov.solvers.elimination import frontal_kernels
from evmarkov.solvers.elimination.dense_gth import Underflow
from evmarkov.solvers.elimination.dissection import Plan

_FLOPS_PER_CALL = 2e9  # Python notices Ctrl-C between calls


class _Work(NamedTuple):
    stack: Array
    waiting: Array
    state: Array
    local: Array


class FrontalFactors:
    """All states eliminated but the last of the plan, the `root`."""

    def __init__(self, rates: scipy.sparse.csr_array, plan: Plan) -> None:
        self.root, self._order = int(plan.order[-1]), plan.order
        size = len(plan.order)
        places = np.append(0, (plan.pivots * (plan.pivots + 2 * plan.widths)).cumsum())
        halves = _halves(plan) if thread_count() > 1 and size > GRAIN else []
        heights = [_stack_height(plan, 0, len(plan.blocks)), *(_stack_height(plan, *half) for half in halves[1:])]
        require_memory(8 * (places[-1] + sum(heights)), f"Eliminating {count(size)} states")
        self._parts, self._halves = (plan.blocks, plan.offsets, plan.borders, places, np.zeros(places[-1])), halves
        rows = permuted(rates, plan.order)
        matrix = [part for m in (rows, rows.tocsc()) for part in (m.indptr, m.indices, m.data)]
        works = [
            _Work(np.empty(h), np.empty(len(plan.blocks), np.int64), np.zeros(2, np.int64), np.empty(size, np.int64))
            for h in heights
        ]
        done = (plan.flops + 2000.0 * plan.pivots).cumsum()
        stops = np.searchsorted(done, np.arange(0, done[-1], _FLOPS_PER_CALL))
        kernel = compiled(frontal_kernels.factor, reorder=True).specialised(*matrix, *self._parts, *works[0], 0, 0)

        def eliminate(work: _Work, first: int, last: int) -> None:
            for begin, stop in itertools.pairwise(np.unique(np.clip([first, *stops, last], first, last)).tolist()):
                if (failed := kernel(*matrix, *self._parts, *work, begin, stop)) >= 0:
                    raise Underflow(int(plan.order[failed]))
                report("eliminating states", done[stop - 1] / done[-1])

        if halves:
            with threadpool_limits(1):
                both(lambda k: eliminate(works[k], *halves[k]))
            main, other = works
            (depth, height), more = main.state.tolist(), other.state[1]
            main.stack[height : height + more], main.waiting[depth] = other.stack[:more], other.waiting[0]
            main.state[:] = depth + 1, height + more
        eliminate(works[0], halves[1][1] if halves else 0, len(plan.blocks))

    def stationary(self) -> Array:
        mantissas, exponents = np.ones(len(self._order)), np.zeros(len(self._order), np.int64)
        substitute = functools.partial(compiled(frontal_kernels.stationary), *self._parts, mantissas, exponents)
        substitute(self._halves[1][1] if self._halves else 0, len(self._parts[0]))
        if self._halves:
            both(lambda k: substitute(*self._halves[k]))
        below = np.clip(exponents - exponents[mantissas > 0].max(), -3000, 0)
        return self._unpermuted(np.ldexp(mantissas, below.astype(np.int32)))

    def solve(self, rhs: Array, side: str) -> Array:
        """The solution that is 0 at the root."""
        x = rhs[self._order]
        compiled(frontal_kernels.substitute)(*self._parts, x, side == "left")
        return self._unpermuted(x)

    def _unpermuted(self, x: Array) -> Array:
        result = np.empty(len(x))
        result[self._order] = x
        return result


def _halves(plan: Plan) -> list[Span]:
    """The blocks on the two sides of the last separator, which have nothing to do with each other."""
    children = plan.blocks[:, 2]
    if not (children == 2).any():
        return []
    top = int(np.flatnonzero(children == 2)[-1])
    waiting = (1 - children[:top]).cumsum()
    middle = int(np.flatnonzero(waiting == 1)[-1]) + 1
    return [(0, middle), (middle, top)]


def _stack_height(plan: Plan, first: int, last: int) -> int:
    """The most numbers that wait for their parents at once, with the front that is being formed."""
    heights, most = [0], 0
    for children, size in zip(plan.blocks[first:last, 2].tolist(), (plan.widths[first:last] ** 2).tolist()):
        most = max(most, heights[-1] + size)
        del heights[len(heights) - children :]
        heights.append(heights[-1] + size)
    return most
