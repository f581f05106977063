"""For how long an irreducible chain remembers a disturbance. `error_model.memory` has the reasoning."""

from __future__ import annotations

import numpy as np

from evmarkov.analyses.shared.error_model import memory as error_model
from evmarkov.analyses.shared.limiting.equilibrium import HittingTimes, hitting_times
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.problem import Problem


def estimated_memory(problem: Problem, x: Array, to_likely: HittingTimes) -> float:
    """The factor by which a solve can magnify a residual that sums to 0. It takes at most one more solve.

    `problem` is any problem on a chain with one closed class, and `x` is its stationary distribution.
    """
    longest_time = float(to_likely.times.max())
    extra_time = error_model.extra_time(x, to_likely.times)
    if error_model.is_sharp(longest_time, extra_time):
        return longest_time
    try:
        to_typical = hitting_times(problem, x, _typical_state(x, to_likely.likely))
    except AccuracyError:
        return longest_time
    return error_model.memory(longest_time, extra_time, error_model.extra_time(x, to_typical))


def _typical_state(x: Array, likely: int) -> int:
    """A state other than the likely one, drawn by its probability."""
    weights = x.copy()
    weights[likely] = 0
    weights /= weights.sum()
    random = np.random.default_rng(0)  # a fixed seed, so that a model always gets the same errors
    return int(random.choice(len(weights), p=weights))
