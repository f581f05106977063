"""State reduction on a dense matrix, in NumPy, for chains that are too small to wait for a compiler.

To eliminate state k is to watch the chain only while it is elsewhere. The rates among the other states become

    q[i, j] += q[i, k] q[k, j] / s,    where the pivot s is the sum of q[k, j] over the states j that are left.

This is Gaussian elimination on -Q, except that the pivot is a sum of rates, and not the updated diagonal. So nothing is
ever subtracted (Grassmann, Taksar and Heyman, 1985). That is why LAPACK's LU cannot take its place: on two pairs of
states that are joined by rates of 1e-12, LU gets only five digits right. Neither SciPy nor NumPy has the method.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse

from evmarkov.compiler.operators import Side
from evmarkov.language.evaluation import Array

# A pivot below this may have lost digits to underflow. Floats lose them below 2e-308, and terms 1e-16 times the pivot
# still count in its sum. `frontal_kernels` has the same limit.
_LEAST_PIVOT = 1e-290

# States are eliminated so many at a time. Within a block the work is NumPy's, a state at a time, and outside it BLAS's.
# A larger block leaves less to BLAS, and a smaller one gives it thin matrices.
_BLOCK = 48


class Underflow(Exception):
    """A state is so much more likely than those still left that the rate of reaching them underflows."""

    def __init__(self, state: int) -> None:
        self.state = state


class DenseFactors:
    """The factors of a small chain, with all states but `root` eliminated. Raises `Underflow` if a pivot does."""

    def __init__(self, rates: scipy.sparse.csr_array, root: int) -> None:
        self.root = root
        size = rates.shape[0]

        # Keep the order of the states, and so the band, but run in the direction that ends nearer the root.
        others = np.delete(np.arange(size), root)
        if 2 * root < size:
            others = others[::-1]
        self._order = np.append(others, root)

        self._reduced = rates.toarray()[np.ix_(self._order, self._order)]
        try:
            reduce_states(self._reduced, size - 1)
        except Underflow as failure:
            raise Underflow(int(self._order[failure.state])) from None

    def stationary(self) -> Array:
        """A multiple of the stationary vector, by back substitution from 1 at the root.

        Each state's entry is the flow into it from the later states, over its pivot. An entry is kept as a mantissa and
        an exponent of 2, so that no ratio of probabilities overflows.
        """
        reduced = self._reduced
        size = len(self._order)
        mantissas = np.ones(size)
        exponents = np.zeros(size, np.int32)
        for state in range(size - 2, -1, -1):
            later = state + 1
            sources = later + np.flatnonzero(reduced[later:, state] * mantissas[later:])

            # The flows are added in units of 2**scale.
            scale = exponents[sources].max() if sources.size else 0
            flows = mantissas[sources] * reduced[sources, state]
            inflow = np.ldexp(flows, exponents[sources] - scale).sum()

            inflow_mantissa, inflow_exponent = np.frexp(inflow)
            pivot_mantissa, pivot_exponent = np.frexp(reduced[state, state])
            mantissas[state] = inflow_mantissa / pivot_mantissa
            exponents[state] = scale + inflow_exponent - pivot_exponent

        highest = exponents[mantissas > 0].max()
        x = np.empty(size)
        x[self._order] = np.ldexp(mantissas, exponents - highest)
        return x

    def solve(self, rhs: Array, side: Side) -> Array:
        """The solution that is 0 at the root: that of x L U = rhs on the left, and of L U x = rhs on the right."""
        factors = _lu_form(self._reduced[:-1, :-1])
        eliminated = self._order[:-1]
        values = rhs[eliminated]
        if side == "left":
            values = _solve_triangular(factors, values, lower=False, trans="T")
            values = _solve_triangular(factors, values, lower=True, trans="T")
        else:
            values = _solve_triangular(factors, values, lower=True)
            values = _solve_triangular(factors, values, lower=False)
        x = np.zeros(len(rhs))
        x[eliminated] = values
        return x


def reduce_states(rates: Array, count: int) -> None:
    """Eliminate the first `count` states from a matrix of rates, in place. Raises `Underflow` if a pivot does.

    Row k then holds, right of the diagonal, the probabilities of where k leads among the later states, and on the
    diagonal its pivot, the rate of going there. Column k holds, below the diagonal, the rates into k. What remains is
    the chain of the other states, whose diagonal means nothing. Only the band is touched.
    """
    for first in range(0, count, _BLOCK):
        end = min(first + _BLOCK, count)
        block = slice(first, end)
        # The later states, as far as the block leads to any, and as far as any leads to the block.
        targets = slice(end, end + _columns_in_use(rates[block, end:]))
        sources = slice(end, end + _columns_in_use(rates[end:, block].T))

        leaving = rates[block, targets].sum(axis=1)
        reduced = _reduced_block(rates[block, block], leaving, first)
        rates[block, block] = reduced

        factors = _lu_form(reduced)
        rates[block, targets] = _solve_triangular(factors, rates[block, targets], lower=True)
        rates[sources, block] = _solve_triangular(factors, rates[sources, block].T, lower=False, trans="T").T
        rates[sources, targets] += product(rates[sources, block], rates[block, targets])


def _reduced_block(within: Array, leaving: Array, first: int) -> Array:
    """Eliminate the states of a block one by one, given the rates within it and each state's total rate out of it.

    The pivots need only that total, so all later states act as one. `first` is the number of the block's first state.
    """
    block = np.column_stack([within, leaving])
    for state in range(len(block)):
        later = state + 1
        row = block[state, later:]
        pivot = row.sum()
        if not pivot > _LEAST_PIVOT:  # also if it is NaN
            raise Underflow(first + state)
        block[state, state] = pivot
        row /= pivot
        block[later:, later:] += block[later:, state, None] * row
    return block[:, :-1]


def fundamental(rates: Array, leaving: Array, rhs: Array) -> Array:
    """N rhs, for the fundamental matrix N of a chain that has these rates and is left at the rates `leaving`.

    N[i, j] is the mean time spent in j after a start in i. The diagonal of `rates` is ignored.
    """
    size = len(leaving)
    with_exit = np.zeros((size + 1, size + 1))
    with_exit[:-1] = np.column_stack([rates, leaving])
    reduce_states(with_exit, size)
    factors = _lu_form(with_exit[:-1, :-1])
    forward = _solve_triangular(factors, rhs, lower=True)
    return _solve_triangular(factors, forward, lower=False)


def product(left: Array, right: Array) -> Array:
    """left @ right, by SciPy's BLAS. NumPy has its own, and their idle threads fight for the cores if both are used."""
    if left.size == 0 or right.size == 0:
        return left @ right
    # BLAS stores by columns, so it can take the transposes without a copy.
    return scipy.linalg.blas.dgemm(1.0, right.T, left.T).T


def _columns_in_use(matrix: Array) -> int:
    """The number of columns up to the last that is not all 0."""
    in_use = np.flatnonzero(matrix.any(axis=0))
    if len(in_use) == 0:
        return 0
    return int(in_use[-1]) + 1


def _lu_form(reduced: Array) -> Array:
    """L and U of -Q = L U in one matrix, where U has a unit diagonal.

    No entry off the diagonal is positive, so what a substitution subtracts is negative, and nothing cancels.
    """
    factors = -reduced
    np.fill_diagonal(factors, reduced.diagonal())
    return factors


def _solve_triangular(factors: Array, rhs: Array, *, lower: bool, trans: str = "N") -> Array:
    """Solve with L or U from `_lu_form`, or with its transpose if `trans` is "T"."""
    if rhs.size == 0:
        return rhs
    return scipy.linalg.solve_triangular(factors, rhs, trans, lower, unit_diagonal=not lower, check_finite=False)
