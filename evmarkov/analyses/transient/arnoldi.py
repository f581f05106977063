"""Arnoldi's process for the resolvent A = g (g - Q)^-1, and the exponential in the space that it builds.

The process gives an orthonormal basis V of the span of x, x A, x A^2, ..., and the Hessenberg matrix H of A in that
basis. Since Q = g (1 - 1/A),

    x exp(t Q)  is about  |x| * sum over k of  exp(Z)[k, 0] V[k],  where Z = g t (1 - 1/H).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from evmarkov.compiler import vectors
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON

# The most basis vectors. It is a choice: each takes memory and a solve, and with fewer a long time takes more strides.
MAX_DIMENSION = 70

# The places on the first axis of an array of weights: for the distribution at a time, and for its average up to then.
FINAL = 0
AVERAGE = 1

# A product with A that has no more than this outside the space is in it, but for rounding: basis vectors have length 1.
_EXHAUSTED = 2 * EPSILON

# An eigenvalue of H below this belongs to a mode that decays within a thousandth of 1 / g.
_FAST_EIGENVALUE = 1e-3

# Put below the diagonal of a triangular matrix, this changes no digit of its exponential. It keeps `expm` from its
# shortcut for such matrices, which loses digits at close eigenvalues.
_NOT_TRIANGULAR = 1e-200


class Product(NamedTuple):
    """A vector times A."""

    vector: Array
    error: float  # in the 1-norm


class KrylovSpace:
    """The span of x, x A, x A^2, ..., which grows by one dimension at a time."""

    def __init__(self, x: Array, multiply: Callable[[Array], Product]) -> None:
        self.basis: list[Array] = []
        self.basis_sums: list[float] = []  # the 1-norm of each basis vector
        self.solve_errors = np.zeros(MAX_DIMENSION)  # the error of each one's product with A
        self._multiply = multiply
        self._hessenberg = np.zeros((MAX_DIMENSION + 1, MAX_DIMENSION))
        self.start_length = vectors.norm(x)
        # The part of the latest product that lies outside the space. It gives the next basis vector.
        self._remainder = x
        self._remainder_length = self.start_length

    @property
    def exhausted(self) -> bool:
        """Whether A maps the space into itself, so that the exponential in it is exact."""
        return self._remainder_length <= _EXHAUSTED

    def grow(self) -> None:
        """Add a basis vector, and its column of H. This takes one solve."""
        column = len(self.basis)
        newest = self._remainder / self._remainder_length
        self.basis.append(newest)
        self.basis_sums.append(vectors.absolute_sum(newest))
        product = self._multiply(newest)
        self.solve_errors[column] = product.error
        self._remainder = product.vector

        # Modified Gram-Schmidt. The second pass removes what cancellation left of the first.
        for _ in range(2):
            for row, vector in enumerate(self.basis):
                projection = vectors.dot(vector, self._remainder)
                self._hessenberg[row, column] += projection
                self._remainder_length = vectors.update(self._remainder, 1, -projection, vector)
        self._hessenberg[column + 1, column] = self._remainder_length

    def weights(self, lengths: list[float]) -> Array:
        """The weights of the basis vectors after times of these `lengths`, in units of 1 / g.

        The axes are FINAL or AVERAGE, the time, and the basis vector. The last is filled up with zeros, so that the
        weights of different dimensions can be compared.
        """
        dimension = len(self.basis)
        hessenberg = self._hessenberg[:dimension, :dimension]
        weights = np.zeros((2, len(lengths), MAX_DIMENSION))
        with np.errstate(all="ignore"):  # weights that overflow fail the stopping rule
            columns = _first_columns(hessenberg, lengths)
        weights[:, :, :dimension] = self.start_length * columns
        return weights

    def combination(self, weights: Array) -> Array:
        """The sum of the basis vectors, each times its weight."""
        x = np.zeros(len(self._remainder))
        for weight, vector in zip(weights, self.basis):
            vectors.update(x, 1, weight, vector)
        return x

    def envelope(self, weights: Array) -> Array:
        """The sum of the absolute values of the terms of `combination`."""
        total = np.zeros(len(self._remainder))
        for weight, vector in zip(weights, self.basis):
            total += abs(weight * vector)
        return total


def _is_slow(eigenvalue: complex) -> bool:
    """Whether the mode of an eigenvalue of H is to be followed. The others are taken to decay at once.

    One that is nearly 0 would give Z a huge norm, and spoil the rest. The spectrum of A lies in the disc with centre
    and radius 1/2. An eigenvalue far outside it, beyond the disc with centre and radius 2, is spurious and would grow.
    """
    modulus = abs(eigenvalue)
    return modulus > _FAST_EIGENVALUE and eigenvalue.real > modulus**2 / 4


def _first_columns(hessenberg: Array, lengths: list[float]) -> Array:
    """For each length s, the first columns of exp(Z) and of its average (exp(Z) - 1) / Z, where Z = s (1 - 1/H).

    The Schur form H = U [[S, C], [0, F]] U* has the slow modes in S and the fast ones in F. The solution X of
    S X - X F = -C uncouples them. The result is NaN if there is no such form.
    """
    dimension = len(hessenberg)
    columns = np.full((2, len(lengths), dimension), np.nan)
    try:
        triangular, unitary, split = scipy.linalg.schur(hessenberg, output="complex", sort=_is_slow)
    except np.linalg.LinAlgError:
        return columns
    slow = triangular[:split, :split]
    fast = triangular[split:, split:]
    coupling = triangular[:split, split:]
    if coupling.size:
        coupling = scipy.linalg.solve_sylvester(slow, -fast, -coupling)

    start = unitary[0].conj()
    fast_start = start[split:]
    slow_start = start[:split] - coupling @ fast_start

    # The fast modes are gone by the end, but add their integral over all time, (1 - F)^-1 F, to the average.
    fast_integral = np.linalg.solve(np.eye(len(fast)) - fast, fast @ fast_start)

    # The exponential of [[Z, v], [0, 0]] holds exp(Z) and, in its last column, (exp(Z) - 1) / Z times v.
    augmented = np.zeros((split + 1, split + 1), complex)
    augmented[:split, split] = slow_start
    augmented[split, 0] += _NOT_TRIANGULAR
    slow_generator = np.eye(split) - np.linalg.inv(slow)

    for index, length in enumerate(lengths):
        augmented[:split, :split] = length * slow_generator
        exponential = scipy.linalg.expm(augmented)
        final = exponential[:split, :split] @ augmented[:split, split]
        columns[FINAL, index] = (unitary[:, :split] @ final).real

        slow_average = exponential[:split, split] + coupling @ fast_integral / length
        average = np.concatenate([slow_average, fast_integral / length])
        columns[AVERAGE, index] = (unitary @ average).real
    return columns
