"""Uniformization on a sliding window of states (Munsky and Khammash, 2006; Wolf, Goel, Mateescu and Henzinger, 2010).

Time passes in strides. Each has a uniformization rate of its own, which need only cover the states that hold
probability then. What is left after the dropping is a lower bound on the probability of every state.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model import projection as error_model
from evmarkov.analyses.transient.poisson import poisson, time_shares
from evmarkov.analyses.transient.projection.core import no_core
from evmarkov.analyses.transient.projection.numbering import with_room
from evmarkov.analyses.transient.projection.region import TARGET, Region
from evmarkov.analyses.transient.projection.stepping import Steps
from evmarkov.analyses.transient.projection.visits import Visits
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import report

# These constants are choices that steer the work. What is dropped is counted, whatever they are.

# The mean number of steps in a stride. A long one wastes a smaller share on the Poisson tail, and a short one follows
# rates that change more closely.
_SHORTEST_STRIDE = 8
_FIRST_STRIDE = 64
_LONGEST_STRIDE = 8192

# The uniformization rate over the largest exit rate. The first is as in `problem.py`. The second leaves room for rates
# that are rising, and a stride is lengthened while they rise by less than the third.
_RATE_MARGIN = 1.02
_RISING_MARGIN = 1.3
_SLOW_RISE = 1.12

# The uniformization rate where nothing happens. It can be divided by, and asks for next to no steps.
_IDLE_RATE = 1e-300

# The states that the probability has left are forgotten once they are so many, and this share of the region.
_MANY_LEFT = 512
_SHARE_LEFT = 0.25

# A rough model of the costs, in seconds.
_SECONDS_PER_TRANSITION = 2e-9
_SECONDS_PER_TRANSITION_IN_CORE = 7e-10
_SECONDS_PER_EVALUATION = 8e-7  # with the numbering, sorting and checking of the states
_SECONDS_PER_NUMPY_STEP = 5e-5
_NUMPY_SLOWNESS = 15
_SECONDS_TO_LOAD_KERNEL = 0.3


class Stride(NamedTuple):
    """What happened between two times."""

    start: float
    rate: float
    absorbed: Array
    """For each step, the probability that enters the target in it."""
    undecided: Array
    """For each step, the probability of the other states before it."""
    integral: Array
    """For each state, the mean time spent in it, if the window integrates."""


class Outlook(NamedTuple):
    """What a window has cost, and what the rest would cost at the present rates and size."""

    share_done: float = 0
    steps_taken: int = 0
    seconds_spent: float = 0
    steps_left: float = 0
    seconds_left: float = 0
    has_left_start: bool = False


GoOn = Callable[[Outlook], bool]


class Interrupted(Exception):
    """The window was told to stop. It stands at the end of its last stride, and can go on from there."""


class Window:
    """The distribution `x` over the states of `region` at `time`, less what has been dropped."""

    def __init__(self, region: Region, visits: Visits, threshold: float, *, integrating: bool = False) -> None:
        self.region = region
        self.visits = visits
        self.threshold = threshold
        self.time = 0.0
        self.step_count = 0
        self.stride_count = 0
        self.losses = visits.no_losses()
        """The sums of the dropped probability against the weights of `visits`."""

        rows, probabilities = region.start()
        self.x = np.bincount(rows, probabilities, minlength=region.size)
        self.at_once = float(self.x[TARGET])
        self.x[TARGET] = 0
        rows = np.flatnonzero(self.x)
        visits.check(region.space(rows))
        region.expand(rows[region.unexpanded()[rows]])

        self._integrating = integrating
        self._visited = self.x > 0
        self._is_start = self.x > 0
        self._has_left_start = False
        self._core = no_core()
        self._wasted = 0.0  # since the core was made
        self._mean_steps = _FIRST_STRIDE
        self._margin = _RISING_MARGIN
        self._fastest = float(region.exits[rows].max(initial=0))  # of the states that are likely to be kept next
        self._stepping_seconds = 0.0
        self._numpy_seconds = 0.0

    @property
    def rounding(self) -> float:
        """The relative error of each probability."""
        return error_model.window_rounding(self.step_count, self.stride_count)

    def strides(self, end: float, goal: float, go_on: GoOn) -> Iterator[Stride]:
        """Go on to the time `end`, on the way to `goal`. Raises `Interrupted` as soon as `go_on` says no."""
        while self.time < end:
            rate = 1.0 if self.region.table.discrete else max(self._margin * self._fastest, _IDLE_RATE)
            following = min(self.time + self._mean_steps / rate, end)
            if following == self.time:  # the rates are beyond what the digits of the time can tell
                raise Interrupted
            weights = self._weights(rate, following - self.time)
            steps = Steps(self.region, self._core, self.x, rate, self.threshold, weights, self._wasted)
            if self._run(steps, rate, goal, go_on):
                stride = Stride(self.time, rate, steps.totals[:, 0], steps.totals[:, 1], steps.integral)
                self._accept(steps, following)
                yield stride
                self._forget_what_is_left(steps.touched)
            report("following the likely states", self.time / goal)

    def _weights(self, rate: float, length: float) -> Array:
        """For each step the chance that it is reached, its weight at the end, and that in the integral."""
        if self.region.table.discrete:
            weights = np.zeros((int(length) + 1, 3))
            weights[:, 0] = 1
            weights[-1, 1] = 1
            weights[:-1, 2] = self._integrating
            return weights
        tail = error_model.poisson_tail(self.threshold)
        probabilities = poisson(rate * length, tail)
        weights = np.zeros((probabilities.last + 1, 3))
        weights[probabilities.first :, 1] = probabilities.values
        weights[:, 0] = weights[::-1, 1].cumsum()[::-1]
        if self._integrating and rate * length > 0:
            weights[:, 2] = length * time_shares(rate * length, tail).values
        elif self._integrating:
            weights[0, 2] = length
        return weights

    def _run(self, steps: Steps, rate: float, goal: float, go_on: GoOn) -> bool:
        """Whether the steps came to their end. If a state was too fast, the next try is faster and shorter."""
        while not steps.finished:
            if steps.wants_new_core:
                self._renumber(steps.renew_core())
                self._core = steps.core
            step_seconds = self._step_seconds()
            steps_left = max(rate * (goal - self.time) - steps.step, 0)
            share_done = min((self.time + steps.step / rate) / goal, 1)
            spent = self._stepping_seconds + _SECONDS_PER_EVALUATION * self.region.evaluations
            seconds_left = steps_left * step_seconds
            if not go_on(Outlook(share_done, self.step_count, spent, steps_left, seconds_left, self._has_left_start)):
                raise Interrupted

            # The kernel takes over once NumPy has cost as much as loading it does.
            by_kernel = _has_kernels() or self._numpy_seconds > _SECONDS_TO_LOAD_KERNEL
            before = steps.step
            too_fast = steps.advance(by_kernel=by_kernel)
            self._wasted = steps.wasted
            self._stepping_seconds += (steps.step - before) * step_seconds
            self._numpy_seconds += _SECONDS_PER_NUMPY_STEP + _NUMPY_SLOWNESS * step_seconds
            if too_fast is not None:
                self._fastest = too_fast
                self._margin = _RISING_MARGIN
                self._mean_steps = max(self._mean_steps // 2, _SHORTEST_STRIDE)
                return False
        return True

    def _step_seconds(self) -> float:
        region = self.region
        entries = region.size + region.transition_count
        if self._core.size == 0:
            return _SECONDS_PER_TRANSITION * entries
        return _SECONDS_PER_TRANSITION * len(self._core.runs) + _SECONDS_PER_TRANSITION_IN_CORE * entries

    def _renumber(self, old_numbers: Array) -> None:
        """Follow the region, which may also have grown."""
        room = int(old_numbers.max()) + 1
        self.x = with_room(self.x, room)[old_numbers]
        self._visited = with_room(self._visited, room)[old_numbers]
        self._is_start = with_room(self._is_start, room)[old_numbers]

    def _accept(self, steps: Steps, time: float) -> None:
        region = self.region
        dropped = steps.dropped
        if not region.table.discrete:
            dropped = dropped + error_model.poisson_tail(self.threshold) * steps.touched
        visited = steps.touched | (dropped > 0)
        self._visited = np.pad(self._visited, (0, region.size - len(self._visited)))
        self.visits.check(region.space(np.flatnonzero(visited & ~self._visited)))
        self._visited |= visited

        rows = np.flatnonzero(dropped)
        self.losses = self.losses + self.visits.losses(region.space(rows), dropped[rows])
        self.x = steps.final.copy()
        self._has_left_start = bool(self.x[np.flatnonzero(self._is_start)].sum() < self.threshold)
        self.time = time
        self.step_count += steps.step
        self.stride_count += 1

        fastest = float(region.exits[: region.size][steps.touched].max(initial=0))
        if fastest <= _SLOW_RISE * self._fastest:
            self._mean_steps = min(2 * self._mean_steps, _LONGEST_STRIDE)
        self._margin = _RISING_MARGIN if fastest > self._fastest else _RATE_MARGIN
        self._fastest = fastest

    def _forget_what_is_left(self, touched: Array) -> None:
        """Shrink the region to the states of the last stride, if the probability has left many others behind."""
        rows = np.flatnonzero(touched)
        left = np.count_nonzero(self._visited & ~self.region.unexpanded() & ~touched)
        if left > max(_MANY_LEFT, _SHARE_LEFT * self.region.size):
            self._renumber(self.region.keep(rows))
            self._core = no_core()


def _has_kernels() -> bool:
    return "numba" in sys.modules
