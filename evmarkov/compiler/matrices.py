"""Sparse matrices of rates, which are generators without their diagonal."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from evmarkov.errors import ModelError, UsageError
from evmarkov.language.evaluation import Array


def with_diagonal(rates: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(rates - scipy.sparse.diags_array(rates.sum(axis=1)))


def without_loops(matrix: Any) -> scipy.sparse.csr_array:
    """Overwrites its argument, if that is in CSR form."""
    rates = scipy.sparse.csr_array(matrix)
    rates.setdiag(0)
    rates.eliminate_zeros()
    return rates


def with_exits(rates: scipy.sparse.csr_array, *exits: Array) -> scipy.sparse.csr_array:
    """With one more state, an absorbing one, for each vector of rates into it."""
    wider = scipy.sparse.hstack([rates, scipy.sparse.csr_array(np.column_stack(exits))], format="csr")
    wider.resize((wider.shape[1], wider.shape[1]))
    return wider


def permuted(matrix: scipy.sparse.csr_array, order: Array) -> scipy.sparse.csr_array:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    rows = matrix[order]
    return scipy.sparse.csr_array((rows.data, place[rows.indices], rows.indptr.astype(np.int32)), shape=matrix.shape)


def checked_rates(generator: Any) -> scipy.sparse.csr_array:
    """The rates of a generator that a user supplied."""
    try:
        matrix = scipy.sparse.coo_array(generator if scipy.sparse.issparse(generator) else np.asarray(generator, float))
    except (TypeError, ValueError) as error:
        raise UsageError(f"A generator is a square matrix of numbers, dense or sparse ({error}).") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise UsageError(f"A generator is a square matrix, but this one has shape {matrix.shape}.")
    matrix = matrix.astype(float).tocsr().tocoo()
    off = matrix.row != matrix.col
    for k in np.flatnonzero(~np.isfinite(matrix.data) | (off & (matrix.data < 0)))[:1]:
        raise ModelError(
            f"Entry ({matrix.row[k]}, {matrix.col[k]}) of the generator is {matrix.data[k]:g}, "
            "but a rate is finite and not negative."
        )
    kept = off & (matrix.data > 0)
    rates = scipy.sparse.csr_array((matrix.data[kept], (matrix.row[kept], matrix.col[kept])), shape=matrix.shape)
    exits, diagonal = rates.sum(axis=1), matrix.diagonal()
    for k in np.flatnonzero(abs(exits + diagonal) > 1e-9 * exits)[:1]:
        raise ModelError(
            f"Row {k} of the generator sums to {exits[k] + diagonal[k]:g}, not to 0. Put minus the sum of its rates "
            "on the diagonal. For a transition matrix P, pass P - I."
        )
    return rates
