"""State reduction on a large sparse matrix, by the multifrontal method."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse

from evmarkov.compiler.cache import compiled
from evmarkov.compiler.resources import count, report, require_memory
from evmarkov.language.evaluation import Array
from evmarkov.solvers import frontal_kernels
from evmarkov.solvers.dense_gth import Underflow
from evmarkov.solvers.dissection import Plan, permuted

_FLOPS_PER_CALL = 2e9  # Python notices Ctrl-C between calls


class FrontalFactors:
    """All states eliminated but the last of the plan, the `root`."""

    def __init__(self, rates: scipy.sparse.csr_array, plan: Plan) -> None:
        self.root, self._order = int(plan.order[-1]), plan.order
        size = len(plan.order)
        places = np.append(0, (plan.pivots * (plan.pivots + 2 * plan.widths)).cumsum())
        height = _stack_height(plan)
        require_memory(8 * (places[-1] + height), f"Eliminating {count(size)} states")
        self._parts = (plan.blocks, plan.offsets, plan.borders, places, np.zeros(places[-1]))
        rows = permuted(rates, plan.order)
        matrix = [part for m in (rows, rows.tocsc()) for part in (m.indptr, m.indices, m.data)]
        work = (np.empty(height), np.empty(len(plan.blocks), np.int64), np.zeros(2, np.int64), np.empty(size, np.int64))
        done = (plan.flops + 2000.0 * plan.pivots).cumsum()
        stops = np.unique([0, *np.searchsorted(done, np.arange(0, done[-1], _FLOPS_PER_CALL)), len(done)])
        for begin, stop in itertools.pairwise(stops.tolist()):
            failed = compiled(frontal_kernels.factor, reorder=True)(*matrix, *self._parts, *work, begin, stop)
            if failed >= 0:
                raise Underflow(int(plan.order[failed]))
            report("eliminating states", done[stop - 1] / done[-1])

    def stationary(self) -> Array:
        mantissas, exponents = np.ones(len(self._order)), np.zeros(len(self._order), np.int64)
        compiled(frontal_kernels.stationary)(*self._parts, mantissas, exponents)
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


def _stack_height(plan: Plan) -> int:
    """The most numbers that wait for their parents at once, with the front that is being formed."""
    heights, most = [0], 0
    for children, size in zip(plan.blocks[:, 2].tolist(), (plan.widths**2).tolist()):
        most = max(most, heights[-1] + size)
        del heights[len(heights) - children :]
        heights.append(heights[-1] + size)
    return most
