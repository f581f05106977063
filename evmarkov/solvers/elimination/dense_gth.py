"""State reduction on a dense matrix, in NumPy, for chains that are too small to wait for a compiler."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from evmarkov.language.evaluation import Array

TINY = 1e-290  # a pivot below this has lost digits to underflow

_BLOCK = 48


class Underflow(Exception):
    """A state is so much more likely than those still left that the rate of reaching them underflows."""

    def __init__(self, state: int) -> None:
        self.state = state


def reduce_states(f: Array, count: int) -> None:
    """Eliminate the first `count` states from a matrix of rates, in place and without subtracting.

    Row k then holds, right of the diagonal, the probabilities of where k leads among the later states, and on the
    diagonal the rate of going there. Column k holds the rates into k. What remains is the chain of the other states,
    whose diagonal means nothing. Only the band is touched.
    """
    for a in range(0, count, _BLOCK):
        b = min(a + _BLOCK, count)
        right, below = (b + _extent(part) for part in (f[a:b, b:].any(axis=0), f[b:, a:b].any(axis=1)))
        block = np.column_stack([f[a:b, a:b], f[a:b, b:right].sum(axis=1)])
        for k in range(b - a):
            row = block[k, k + 1 :]
            block[k, k] = pivot = row.sum()
            if not pivot > TINY:
                raise Underflow(a + k)
            row /= pivot
            block[k + 1 :, k + 1 :] += block[k + 1 :, k, None] * row
        f[a:b, a:b] = block[:, :-1]
        signed = _signed(block[:, :-1])
        f[a:b, b:right] = _triangular(signed, f[a:b, b:right], lower=True)
        f[b:below, a:b] = _triangular(signed, f[b:below, a:b].T, lower=False, trans="T").T
        f[b:below, b:right] += product(f[b:below, a:b], f[a:b, b:right])


def product(a: Array, b: Array) -> Array:
    """a @ b by SciPy's BLAS. NumPy has its own, and their idle threads fight for the cores if both are used in turn."""
    return scipy.linalg.blas.dgemm(1.0, b.T, a.T).T if a.size and b.size else a @ b


def _extent(flags: Any) -> int:
    return int(np.flatnonzero(flags)[-1]) + 1 if flags.any() else 0


def _signed(reduced: Array) -> Array:
    """L and U of -Q = L U in one matrix; U has a unit diagonal. Substitution then only ever adds."""
    signed = -reduced
    np.fill_diagonal(signed, reduced.diagonal())
    return signed


def _triangular(signed: Array, rhs: Array, *, lower: bool, trans: str = "N") -> Array:
    if not rhs.size:
        return rhs
    return scipy.linalg.solve_triangular(signed, rhs, trans, lower, unit_diagonal=not lower, check_finite=False)


def fundamental(rates: Array, leak: Array, rhs: Array) -> Array:
    """N rhs, where N holds the mean times in the states of a chain that has these rates and is left at `leak`."""
    f = np.zeros((len(leak) + 1,) * 2)
    f[:-1] = np.column_stack([rates, leak])
    reduce_states(f, len(leak))
    signed = _signed(f[:-1, :-1])
    return _triangular(signed, _triangular(signed, rhs, lower=True), lower=False)


class DenseFactors:
    """All states eliminated but `root`."""

    def __init__(self, rates: scipy.sparse.csr_array, root: int) -> None:
        self.root, size = root, rates.shape[0]
        others = np.delete(np.arange(size), root)
        self._order = np.append(others if 2 * root >= size else others[::-1], root)
        self._reduced = rates.toarray()[np.ix_(self._order, self._order)]
        try:
            reduce_states(self._reduced, size - 1)
        except Underflow as failure:
            raise Underflow(int(self._order[failure.state])) from None

    def stationary(self) -> Array:
        """Back substitution with an exponent beside each entry, so that no ratio of probabilities overflows."""
        f, size = self._reduced, len(self._order)
        mantissas, exponents = np.ones(size), np.zeros(size, np.int32)
        for k in range(size - 2, -1, -1):
            sources = k + 1 + np.flatnonzero(f[k + 1 :, k] * mantissas[k + 1 :])
            top = exponents[sources].max() if sources.size else 0
            inflow = np.ldexp(mantissas[sources] * f[sources, k], exponents[sources] - top).sum()
            (above, up), (below, down) = np.frexp(inflow), np.frexp(f[k, k])
            mantissas[k], exponents[k] = above / below, top + up - down
        x = np.empty(size)
        x[self._order] = np.ldexp(mantissas, exponents - exponents[mantissas > 0].max())
        return x

    def solve(self, rhs: Array, side: str) -> Array:
        """The solution that is 0 at the root."""
        signed, kept = _signed(self._reduced[:-1, :-1]), self._order[:-1]
        y = rhs[kept]
        for lower in (False, True) if side == "left" else (True, False):
            y = _triangular(signed, y, lower=lower, trans="T" if side == "left" else "N")
        x = np.zeros(len(rhs))
        x[kept] = y
        return x
