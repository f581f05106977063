"""Uniformization (Jensen, 1953; Grassmann, 1977): steps of a discrete chain, weighted by Poisson probabilities.

With q the uniformization rate and P = I + Q / q,

    x(t) = sum over k of  exp(-q t) (q t)^k / k!  x(0) P^k.

Nothing is subtracted, so even tiny probabilities come out right. One run of steps serves all times, and costs a little
over q t products with P for the longest.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model import transient as error_model
from evmarkov.analyses.transient.poisson import Weights, first_step, poisson, time_shares
from evmarkov.analyses.transient.problem import InitialValueProblem, Means, StateFunctions
from evmarkov.compiler import vectors
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import report

# A run of more steps than this solves for the limit, to stop on reaching it. It is a choice: in a short run the solve
# costs more than the steps that it can save.
_LONG_RUN = 1500

# The first step at which a long run looks for the limit. It is a choice: a chain that settles sooner wastes steps.
_FIRST_LOOK = _LONG_RUN // 4

# The steps between two looks. A look costs about as much as a step.
_LOOK_INTERVAL = 32

# The 1-norm distance at which the limit counts as reached. It enters the error, and so is below the default `atol`.
# Much less could not be told from the error of the limit itself, which is solved for to 1e-13.
_SETTLED_DISTANCE = 3e-13


class _Window(NamedTuple):
    """The first and the last step that have a weight at one time."""

    first: int
    last: int


class _WantedSteps:
    """The steps at which moments are needed: the union of some windows. At the `modes`, a likely state is too."""

    def __init__(self, windows: list[_Window], modes: set[int]) -> None:
        windows = sorted(windows)
        self.modes = modes
        self.last = max(window.last for window in windows)
        self._firsts = np.array([window.first for window in windows], float)
        lasts = np.array([window.last for window in windows], float)
        self._farthest = np.maximum.accumulate(lasts)  # the last step in each window or any before it

    def __contains__(self, step: int) -> bool:
        begun = np.searchsorted(self._firsts, step, side="right")
        return bool(begun > 0 and step <= self._farthest[begun - 1])


class Uniformization:
    """Keeps the moments of the steps that it has used, so that a later call goes on from where the last one stopped.

    A `quick` one leaves out more of the Poisson tails, and stops on reaching the limit. Both cost tiny means their
    relative accuracy.
    """

    name = "uniformization"

    def __init__(self, problem: InitialValueProblem, functions: StateFunctions, *, quick: bool = False) -> None:
        self._problem = problem
        self._functions = functions
        self._stops_at_limit = quick
        self._tail = error_model.QUICK_TAIL if quick else error_model.TAIL
        self._restart()

    def __call__(self, times: Sequence[float]) -> list[Means]:
        rate = self._problem.uniformization_rate
        step_counts = [rate * time for time in times]
        windows = [self._window(mean_steps) for mean_steps in step_counts]
        modes = {int(mean_steps) for mean_steps in step_counts}
        wanted = _WantedSteps(windows, modes)
        if self._has_skipped(wanted):
            self._restart()
        self._advance(wanted)
        return [self._means(mean_steps, window) for mean_steps, window in zip(step_counts, windows)]

    def _restart(self) -> None:
        self._step = 0
        self._x = self._problem.initial()
        self._moments: dict[int, Array] = {}  # by step
        self._likely_states: dict[int, int] = {}  # by step
        # Once the limit is reached: the probability that all later steps together can move.
        self._still_to_move: float | None = None

    def _has_skipped(self, wanted: _WantedSteps) -> bool:
        """Whether an earlier call went past a step that is wanted, without keeping its moments."""
        return any(step in wanted and step not in self._moments for step in range(self._step))

    def _window(self, mean_steps: float) -> _Window:
        problem = self._problem
        if problem.discrete:
            slots = int(mean_steps)
            if problem.averaged:
                return _Window(0, max(slots - 1, 0))
            return _Window(slots, slots)
        weights = poisson(mean_steps, self._tail)
        if problem.averaged:
            return _Window(0, weights.last)
        return _Window(weights.first, weights.last)

    def _advance(self, wanted: _WantedSteps) -> None:
        """Take steps up to the last that is wanted, or until the limit is reached."""
        operator = self._problem.chain.operator
        rate = self._problem.uniformization_rate
        spare = np.empty(len(self._x))
        self._record(wanted)
        while self._step < wanted.last and self._still_to_move is None:
            following = operator.step(self._x, rate, spare)
            spare = self._x
            self._x = following
            self._step += 1
            if self._step % _LOOK_INTERVAL == 0:
                report("stepping through time", self._step / wanted.last)
                if self._stops_at_limit and wanted.last > _LONG_RUN and self._step >= _FIRST_LOOK:
                    self._look_for_limit(spare)
            self._record(wanted)

    def _record(self, wanted: _WantedSteps) -> None:
        """Keep what is needed of the present step. The one at which the limit is reached stands for all later ones."""
        step = self._step
        settled = self._still_to_move is not None
        if step not in self._moments and (settled or step in wanted):
            # Rounding lets the sum of x drift away from 1.
            self._moments[step] = self._functions.moments(self._x) / self._x.sum()
        if step in wanted.modes:
            self._likely_states[step] = int(self._x.argmax())

    def _look_for_limit(self, spare: Array) -> None:
        """Compare with the solved limit, overwriting `spare`.

        The distance to the limit never grows, so once it is tiny the rest is known. A small change from one step to the
        next would prove nothing: a slow mode makes one too.
        """
        try:
            limit = self._problem.limit
        except AccuracyError:
            self._stops_at_limit = False
            return
        np.copyto(spare, limit.vector)
        vectors.update(spare, -1, 1 / self._x.sum(), self._x)
        distance = vectors.absolute_sum(spare)
        if distance <= _SETTLED_DISTANCE:
            self._still_to_move = error_model.distance_after_settling(distance, limit.error)

    def _means(self, mean_steps: float, window: _Window) -> Means:
        """The weighted sum of the steps' moments, for one time."""
        reached = min(window.last, self._step)
        stopped_early = reached < window.last
        weights = self._weights(mean_steps, reached)
        steps = range(weights.first, weights.last + 1)
        moments = weights.values @ np.array([self._moments[step] for step in steps])

        misplaced = 0.0
        if stopped_early:
            assert self._still_to_move is not None
            misplaced += self._still_to_move
        if not self._problem.discrete:
            averaged = self._problem.averaged
            misplaced += error_model.poisson_misplaced(mean_steps, self._tail, window.last, averaged=averaged)

        rounding = error_model.uniformization_rounding(reached)
        likely_state = self._likely_state(int(mean_steps), stopped_early)
        return self._functions.from_moments(moments, rounding, misplaced, likely_state)

    def _likely_state(self, mode: int, stopped_early: bool) -> int:
        if mode in self._likely_states:
            return self._likely_states[mode]
        if stopped_early:
            return int(self._x.argmax())
        return 0  # any state is valid: it only serves as the centre of variances

    def _weights(self, mean_steps: float, reached: int) -> Weights:
        """The weights of the steps up to `reached`. If the limit was reached there, it gets those of all later ones."""
        weights = self._weights_up_to(mean_steps, reached)
        if self._still_to_move is not None and reached == self._step:
            weights.values[-1] += max(1 - weights.values.sum(), 0)
        return weights

    def _weights_up_to(self, mean_steps: float, reached: int) -> Weights:
        averaged = self._problem.averaged and mean_steps > 0
        if self._problem.discrete or first_step(mean_steps, self._tail) > reached:
            # Each step up to `reached` is sure to be taken.
            if averaged:
                return Weights(0, np.full(reached + 1, 1 / mean_steps))
            return Weights(reached, np.ones(1))
        if averaged:
            first, values = time_shares(mean_steps, self._tail)
        else:
            first, values = poisson(mean_steps, self._tail)
        return Weights(first, values[: reached + 1 - first])
