"""Sparse matrices of rates, which are generators without their diagonal."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from evmarkov.errors import ModelError, UsageError
from evmarkov.language.evaluation import Array

# How far a row of a user's generator may be from summing to 0, relative to its exit rate. A choice: far above what
# rounding leaves, and far below a missing rate. The diagonal is only checked, and then computed again from the rates.
_ROW_SUM_TOLERANCE = 1e-9


def with_diagonal(rates: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """The generator with these rates, whose rows sum to 0."""
    exit_rates = scipy.sparse.diags_array(rates.sum(axis=1))
    return scipy.sparse.csr_array(rates - exit_rates)


def without_loops(matrix: scipy.sparse.sparray | Array) -> scipy.sparse.csr_array:
    """The matrix without its diagonal and without stored zeros. Overwrites its argument, if that is in CSR form."""
    rates = scipy.sparse.csr_array(matrix)
    rates.setdiag(0)
    rates.eliminate_zeros()
    return rates


def with_exits(rates: scipy.sparse.csr_array, *exits: Array) -> scipy.sparse.csr_array:
    """The rates with one more state, an absorbing one, for each vector of rates into it."""
    exit_columns = scipy.sparse.csr_array(np.column_stack(exits))
    extended = scipy.sparse.hstack([rates, exit_columns], format="csr")
    size = extended.shape[1]
    extended.resize((size, size))
    return extended


def permuted(matrix: scipy.sparse.csr_array, order: Array) -> scipy.sparse.csr_array:
    """`matrix[order][:, order]`, with the 32-bit indices that the kernels take, and with no second copy of the data."""
    new_numbers = np.empty(len(order), np.int32)
    new_numbers[order] = np.arange(len(order))
    rows = matrix[order]
    columns = new_numbers[rows.indices]
    starts = rows.indptr.astype(np.int32)
    return scipy.sparse.csr_array((rows.data, columns, starts), shape=matrix.shape)


def checked_rates(generator: object) -> scipy.sparse.csr_array:
    """The rates of a generator that a user supplied.

    Raises UsageError if it is not a square matrix of numbers, and ModelError if it is one but is no generator.
    """
    matrix = _as_square_matrix(generator)
    off_diagonal = matrix.row != matrix.col
    _require_valid_entries(matrix, off_diagonal)

    is_rate = off_diagonal & (matrix.data > 0)
    rates = scipy.sparse.csr_array(
        (matrix.data[is_rate], (matrix.row[is_rate], matrix.col[is_rate])),
        shape=matrix.shape,
    )
    _require_zero_row_sums(rates.sum(axis=1), matrix.diagonal())
    return rates


def _as_square_matrix(generator: object) -> scipy.sparse.coo_array:
    """A matrix of floats with each entry once, row by row."""
    try:
        if scipy.sparse.issparse(generator):
            matrix = scipy.sparse.coo_array(generator)
        else:
            matrix = scipy.sparse.coo_array(np.asarray(generator, float))
    except (TypeError, ValueError) as error:
        raise UsageError(f"A generator is a square matrix of numbers, dense or sparse ({error}).") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise UsageError(f"A generator is a square matrix, but this one has shape {matrix.shape}.")
    return matrix.astype(float).tocsr().tocoo()  # the way through CSR adds up repeated entries


def _require_valid_entries(matrix: scipy.sparse.coo_array, off_diagonal: Array) -> None:
    negative_rate = off_diagonal & (matrix.data < 0)
    invalid = negative_rate | ~np.isfinite(matrix.data)
    if invalid.any():
        first = invalid.argmax()
        raise ModelError(
            f"Entry ({matrix.row[first]}, {matrix.col[first]}) of the generator is {matrix.data[first]:g}, "
            "but a rate is finite and not negative."
        )


def _require_zero_row_sums(exit_rates: Array, diagonal: Array) -> None:
    row_sums = exit_rates + diagonal
    invalid = abs(row_sums) > _ROW_SUM_TOLERANCE * exit_rates
    if invalid.any():
        row = invalid.argmax()
        raise ModelError(
            f"Row {row} of the generator sums to {row_sums[row]:g}, not to 0. Put minus the sum of its rates "
            "on the diagonal. For a transition matrix P, pass P - I."
        )
