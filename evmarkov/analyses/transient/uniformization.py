"""Uniformization (Grassmann, 1977): steps of the chain I + Q / pace, weighted by Poisson probabilities.

Nothing is subtracted, so even tiny probabilities come out right. One pass serves all times.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from evmarkov.analyses.transient.problem import Gauge, InitialValueProblem, Reading
from evmarkov.compiler import vectors
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import report

TAIL = 1e-40  # the Poisson probability that is left out: so little that even its square root is nothing
QUICK_TAIL = 1e-18

_LONG = 1500  # steps, beyond which it pays to solve for the limit and watch for it
_ARRIVED = 3e-13


def last_step(mean: float, tail: float = TAIL) -> float:
    """A count that a Poisson variable exceeds with a probability below `tail`, by Bernstein's inequality."""
    level = -math.log(tail / 2)
    return mean + level / 3 + math.sqrt(level**2 / 9 + 2 * level * mean) if mean else 0.0


def _first_step(mean: float, tail: float) -> int:
    return max(math.floor(mean - math.sqrt(-2 * math.log(tail / 2) * mean)), 0)


def poisson(mean: float, tail: float = TAIL) -> tuple[int, Array]:
    """The first count that matters and the probabilities from there, built from the mode so that none underflows."""
    mode, last = int(mean), math.ceil(last_step(mean, tail))
    first = _first_step(mean, tail)
    above, below = (
        np.cumprod(mean / np.arange(mode + 1, last + 1)),
        np.cumprod(np.arange(mode, first, -1) / (mean or 1)),
    )
    weights = np.concatenate([below[::-1], [1.0], above])
    kept = len(weights) - np.searchsorted(weights[::-1].cumsum(), tail / 2 * weights.sum())
    return first, weights[:kept] / weights.sum()


class Uniformization:
    """Keeps the means after each step, so that later calls repeat no work."""

    name = "uniformization"

    def __init__(self, course: InitialValueProblem, gauge: Gauge, *, quick: bool = False) -> None:
        """A `quick` one leaves out more of the Poisson tail, and stops on reaching the limit."""
        self.course, self.gauge, self.watch = course, gauge, quick
        self.tail = QUICK_TAIL if quick else TAIL
        self._restart()

    def _restart(self) -> None:
        self._x, self._step = self.course.initial(), 0
        self._sums: dict[int, Array] = {}
        self._likely: dict[int, int] = {}
        self._settled: float | None = None  # how far any later distribution can be from the present one

    def __call__(self, times: Sequence[float]) -> list[Reading]:
        means = [self.course.pace * time for time in times]
        windows = [self._window(mean) for mean in means]
        wanted = _Wanted(windows, [int(mean) for mean in means])
        if any(k < self._step and k not in self._sums for k in wanted.steps_below(self._step)):
            self._restart()
        self._advance(wanted)
        return [self._reading(mean, last) for mean, (_, last) in zip(means, windows)]

    def _window(self, mean: float) -> tuple[int, int]:
        if self.course.discrete:
            return (0, max(int(mean) - 1, 0)) if self.course.averaged else (int(mean), int(mean))
        first, weights = poisson(mean, self.tail)
        return 0 if self.course.averaged else first, first + len(weights) - 1

    def _advance(self, wanted: _Wanted) -> None:
        course, spare = self.course, np.empty(len(self._x))
        while True:
            if self._step not in self._sums and (self._settled is not None or wanted.covers(self._step)):
                self._sums[self._step] = self.gauge.moments(self._x) / self._x.sum()
            if self._step in wanted.modes:
                self._likely[self._step] = int(self._x.argmax())
            if self._step >= wanted.last or self._settled is not None:
                return
            self._x, spare = course.chain.operator.step(self._x, course.pace, spare), self._x
            self._step += 1
            if self._step % 32 == 0:
                report("stepping through time", self._step / wanted.last)
                if self.watch and wanted.last > _LONG and self._step >= _LONG // 4:
                    self._look_for_limit(spare)

    def _look_for_limit(self, spare: Array) -> None:
        """The distance to the limit never grows, so once it is tiny the rest is known. Small steps prove nothing."""
        self.watch = False
        with contextlib.suppress(AccuracyError):
            limit, error, _ = self.course.limit
            np.copyto(spare, limit)
            vectors.update(spare, -1, 1 / self._x.sum(), self._x)
            distance, self.watch = vectors.absolute_sum(spare), True
            self._settled = distance + error if distance <= _ARRIVED else None

    def _reading(self, mean: float, last: int) -> Reading:
        course, gauge, reached = self.course, self.gauge, min(last, self._step)
        first, weights = self._weights(mean, reached)
        sums = weights @ np.array([self._sums[k] for k in range(first, first + len(weights))])
        misplaced = (self._settled or 0.0) * (last > self._step) + self.tail * (mean > 0 and not course.discrete)
        errors = EPSILON * (8 + reached) * sums[gauge.absolute] + misplaced * gauge.spread
        return Reading(
            sums[: len(errors)], errors, self._likely.get(int(mean), int(self._x.argmax()) if last > reached else 0)
        )

    def _weights(self, mean: float, reached: int) -> tuple[int, Array]:
        """Weights that sum to 1 for the steps up to `reached`, which stands in for all later ones."""
        averaged = self.course.averaged and mean > 0
        if self.course.discrete or _first_step(mean, self.tail) > reached:
            first, weights = (0, np.full(reached + 1, 1 / mean)) if averaged else (reached, np.ones(1))
        else:
            first, weights = poisson(mean, self.tail)
            if averaged:  # the mean share of the time that is spent between steps k and k + 1
                later = np.append(weights[::-1].cumsum()[::-1][1:], 0.0)
                first, weights = 0, np.concatenate([np.ones(first), later]) / mean
                weights[0] = -math.expm1(-mean) / mean
            first, weights = min(first, reached), weights[: max(reached + 1 - first, 1)]
        if self._settled is not None and reached == self._step:
            weights[-1] += max(1 - weights.sum(), 0)
        return first, weights


class _Wanted:
    """The steps at which means are needed."""

    def __init__(self, windows: list[tuple[int, int]], modes: list[int]) -> None:
        self.modes = set(modes)
        self._firsts, lasts = np.array(sorted(windows), float).T
        self._lasts = np.maximum.accumulate(lasts)
        self.last = max(last for _, last in windows)

    def covers(self, step: int) -> bool:
        k = np.searchsorted(self._firsts, step, side="right")
        return bool(k and step <= self._lasts[k - 1])

    def steps_below(self, end: int) -> list[int]:
        return [step for step in range(end) if self.covers(step)]
