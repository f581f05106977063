"""Scaling and squaring, for small chains over any horizon. Nothing is subtracted.

The matrix for a short time is squared again and again, and each time is put together from the binary digits of its
length. Restoring the row sums after each squaring keeps rounding errors from doubling with it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy.sparse

from evmarkov.analyses.transient.problem import Gauge, InitialValueProblem, Reading
from evmarkov.analyses.transient.uniformization import TAIL
from evmarkov.compiler.operators import staying
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import count, report, require_memory

_TERMS = 36  # of the series for at most one step on average; the next is below 1e-41


class Squaring:
    name = "squaring"

    def __init__(self, course: InitialValueProblem, gauge: Gauge) -> None:
        self.course, self.gauge = course, gauge

    def __call__(self, times: Sequence[float]) -> list[Reading]:
        course, size = self.course, self.course.chain.size
        require_memory(8 * size * (6 * size + 4 * len(times)), f"Squaring a matrix of {count(size)} states")
        found = self._carry(times, course.pace)
        check = found if course.discrete else self._carry(times, 1.37 * course.pace)  # rounds differently throughout
        rounding = EPSILON * (16 + math.sqrt(size)) * math.log2(4 + course.pace * max(times))
        return [
            Reading(*self.gauge.read(x, rounding, TAIL * (time > 0), other - x), int(x.argmax()))
            for time, x, other in zip(times, found, check)
        ]

    def _carry(self, times: Sequence[float], pace: float) -> Array:
        """The distribution at each time, or its average up to then, as rows."""
        course = self.course
        rates = course.chain.operator.rates()
        step = scipy.sparse.csr_array(rates / pace + scipy.sparse.diags_array(staying(rates.sum(axis=1), pace)))
        lengths = [Fraction(time) * Fraction(pace) for time in times]
        wholes = [math.floor(length) for length in lengths]
        x, area = _short(np.tile(course.initial(), (len(times), 1)), step, [float(length % 1) for length in lengths])
        identity = np.eye(course.chain.size)
        power, mean = (step.toarray(), identity) if course.discrete else _short(identity, step, [1.0])
        area /= np.array([float(length) or 1 for length in lengths])[:, None]
        digits = max(wholes).bit_length()
        for digit in range(digits):
            rows = [k for k, whole in enumerate(wholes) if whole >> digit & 1]
            if course.averaged:
                area[rows] += np.array([float(2**digit / lengths[k]) for k in rows])[:, None] * (x[rows] @ mean)
                mean = _stochastic(mean + power @ mean)
            x[rows] = x[rows] @ power
            power = _stochastic(power @ power)
            report("squaring", digit / digits)
        return _stochastic(np.where(np.array(times)[:, None] > 0, area, x) if course.averaged else x)


def _stochastic(matrix: Array) -> Array:
    matrix /= matrix.sum(axis=1, keepdims=True)
    matrix[matrix < 1e-150] = 0  # products of these would be subnormal, which is very slow
    return matrix


def _short(x: Array, step: scipy.sparse.csr_array, lengths: Sequence[float]) -> tuple[Array, Array]:
    """Rows carried over at most one step on average each, and their integrals over that time."""
    weights = np.zeros((len(lengths), _TERMS + 1))
    for row, length in zip(weights, lengths):
        row[0] = math.exp(-length)
        row[1:] = row[0] * np.cumprod(length / np.arange(1, _TERMS + 1))
    later = weights[:, ::-1].cumsum(axis=1)[:, ::-1]
    carried, area = np.zeros(x.shape), np.zeros(x.shape)
    for k in range(_TERMS):
        carried += weights[:, k, None] * x
        area += later[:, k + 1, None] * x
        x = x @ step
    return carried, area
