"""Scaling and squaring, for small chains over any horizon.

Time is counted in units of one step of the uniformized chain on average. The matrix M = exp(Q / q) for one unit comes
from the series of uniformization. A time of n + r units, with n whole and r below 1, has

    x = x(0) exp(r Q / q) M^n,

and M^n is the product of the squares M, M^2, M^4, ... that the binary digits of n name. The average B(n) of the
matrices over n units doubles along with them: B(2 n) = (B(n) + M^n B(n)) / 2.

Unlike in SciPy's `expm` nothing is subtracted, so tiny probabilities come out right. Restoring the row sums after each
squaring keeps rounding errors from doubling with it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy.sparse

from evmarkov.analyses.shared.error_model import transient as error_model
from evmarkov.analyses.transient.problem import InitialValueProblem, Means, StateFunctions
from evmarkov.compiler.operators import staying
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, report, require_memory

# What is in memory at once, temporaries included: so many dense matrices, and so many vectors for each time.
_MATRICES = 6
_VECTORS_PER_TIME = 4


class Squaring:
    """Computes everything twice, at two uniformization rates. The runs round differently, which shows their error."""

    name = "squaring"

    def __init__(self, problem: InitialValueProblem, functions: StateFunctions) -> None:
        self._problem = problem
        self._functions = functions

    def __call__(self, times: Sequence[float]) -> list[Means]:
        size = self._problem.chain.size
        vectors = _MATRICES * size + _VECTORS_PER_TIME * len(times)
        require_memory(8 * size * vectors, f"Squaring a matrix of {count(size)} states")

        rate = self._problem.uniformization_rate
        first_run = self._distributions(times, rate)
        if self._problem.discrete:
            second_run = first_run  # a slot has no other rate
        else:
            second_run = self._distributions(times, error_model.SECOND_RATE_FACTOR * rate)

        rounding = error_model.squaring_rounding(size, rate * max(times))
        means = []
        for time, x, other in zip(times, first_run, second_run):
            misplaced = error_model.squaring_misplaced(time)
            means.append(self._functions.means(x, rounding, misplaced, correction=other - x))
        return means

    def _distributions(self, times: Sequence[float], rate: float) -> Array:
        """The distribution at each time, or its average up to then, as rows."""
        problem = self._problem
        step = self._step_matrix(rate)

        # As fractions, since a rounded product would lose the lower digits of a long time.
        lengths = [Fraction(time) * Fraction(rate) for time in times]
        whole_units = [math.floor(length) for length in lengths]
        remainders = [float(length % 1) for length in lengths]

        x, average = _series(np.tile(problem.initial(), (len(times), 1)), step, remainders)
        for row, length in zip(average, lengths):
            if float(length) > 0:
                row /= float(length)

        # At each digit, `power` is M^n and `mean_power` is B(n), for n = 2^digit.
        power, mean_power = self._one_unit(step)
        digits = max(whole_units).bit_length()
        negligible = error_model.negligible_entry(problem.chain.size, rate * max(times))
        for digit in range(digits):
            rows = [row for row, units in enumerate(whole_units) if (units >> digit) & 1]
            if problem.averaged:
                shares = np.array([float(2**digit / lengths[row]) for row in rows])
                average[rows] += shares[:, None] * (x[rows] @ mean_power)
                mean_power = _normalised(mean_power + power @ mean_power, negligible)
            x[rows] = x[rows] @ power
            power = _normalised(power @ power, negligible)
            report("squaring", digit / digits)

        if problem.averaged:
            positive = np.array(times) > 0  # the average over no time is x(0)
            x = np.where(positive[:, None], average, x)
        return _normalised(x, negligible)

    def _step_matrix(self, rate: float) -> scipy.sparse.csr_array:
        """I + Q / rate."""
        rates = self._problem.chain.operator.rates()
        diagonal = scipy.sparse.diags_array(staying(rates.sum(axis=1), rate))
        return scipy.sparse.csr_array(rates / rate + diagonal)

    def _one_unit(self, step: scipy.sparse.csr_array) -> tuple[Array, Array]:
        """M and B(1), as dense matrices."""
        identity = np.eye(self._problem.chain.size)
        if self._problem.discrete:
            return step.toarray(), identity
        return _series(identity, step, [1.0])


def _normalised(matrix: Array, negligible: float) -> Array:
    """The matrix, changed in place so that its rows sum to 1 and its entries below `negligible` are 0."""
    matrix /= matrix.sum(axis=1, keepdims=True)
    matrix[matrix < negligible] = 0
    return matrix


def _series(x: Array, step: scipy.sparse.csr_array, lengths: Sequence[float]) -> tuple[Array, Array]:
    """The rows of x after times of at most one unit, and their integrals over those times, by uniformization.

    There is a length for each row, or one for all.
    """
    terms = error_model.SERIES_TERMS
    probabilities = np.zeros((len(lengths), terms + 1))  # of each number of steps
    for row, length in zip(probabilities, lengths):
        row[0] = math.exp(-length)
        row[1:] = row[0] * np.cumprod(length / np.arange(1, terms + 1))
    at_least = probabilities[:, ::-1].cumsum(axis=1)[:, ::-1]

    final = np.zeros(x.shape)
    integral = np.zeros(x.shape)
    for steps in range(terms):
        final += probabilities[:, steps, None] * x
        integral += at_least[:, steps + 1, None] * x
        x = x @ step
    return final, integral
