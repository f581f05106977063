"""Follow many independent paths of one length, and tally what they show.

A path that ends counts with the state that it ends in. One that lasts counts with its time averages over its later
half, its late averages. These are also compared with its early averages, to see whether it is still drifting.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from evmarkov.analyses.shared.error_model import simulation as error_model
from evmarkov.analyses.simulation.walker import CHUNK, Walker
from evmarkov.language.evaluation import Array

# The stages of a path, in sixteenths of its length: a warm-up, and then five windows. The first window is more warm-up,
# the next two give the early averages, and the last two the late ones. Each window has a random length between these
# limits, or a cycle would end every path in the same state. On average the stages add up to 16.
UNITS_PER_PATH = 16
_WARM_UP_UNITS = 3
_SHORTEST_WINDOWS = (0, 1, 1, 3, 3)
_LONGEST_WINDOWS = (2, 3, 3, 5, 5)
_EARLY_WINDOWS = slice(1, 3)
_LATE_WINDOWS = slice(3, 5)

# A stream's paths are pooled into at most so many samples, which bounds the cost of the jackknife.
_SAMPLES_PER_STREAM = 16
# Of a stream's lasting paths, so many leave a state to be examined for transience.
_MOST_KEPT_STATES = 1024
# The chance that settled paths fail the test for drift. A false alarm costs longer paths, or at worst a refusal.
_FALSE_ALARM_PROBABILITY = 1e-3


@attrs.define(eq=False)
class Tally:
    """What some paths of one length showed. The arrays have a first entry for the function 1, like a walker's sums."""

    samples: list[Array]
    """For each group of paths, the sum of what they count with. So the first entry is their number."""
    drift_sums: Array
    """The late average less the early one, summed over the lasting paths."""
    drift_squares: Array
    """The squares of that, summed likewise."""
    lowest: Array
    """The least of the late averages."""
    highest: Array
    """The greatest of the late averages."""
    states: list[Array] = attrs.Factory(list)
    """The states in which some lasting paths began their later half."""
    lasting: int = 0
    """The number of paths that did not end."""
    ended_late: int = 0
    """The number of paths that ended in their later half."""
    events: int = 0

    @classmethod
    def empty(cls, walker: Walker) -> Tally:
        return cls(
            samples=[],
            drift_sums=walker.zeros(),
            drift_squares=walker.zeros(),
            lowest=walker.zeros() + math.inf,
            highest=walker.zeros() - math.inf,
        )

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            samples=self.samples + other.samples,
            drift_sums=self.drift_sums + other.drift_sums,
            drift_squares=self.drift_squares + other.drift_squares,
            lowest=np.minimum(self.lowest, other.lowest),
            highest=np.maximum(self.highest, other.highest),
            states=other.states + self.states,  # the newest are examined first
            lasting=self.lasting + other.lasting,
            ended_late=self.ended_late + other.ended_late,
            events=self.events + other.events,
        )

    @property
    def paths(self) -> int:
        return round(sum(sample[0] for sample in self.samples))

    def add_lasting_path(self, early: Array, late: Array, midway_state: Array) -> None:
        """Record a lasting path's averages, for the tests of whether the paths have settled."""
        drift = late - early
        self.lasting += 1
        self.drift_sums += drift
        self.drift_squares += drift**2
        np.minimum(self.lowest, late, out=self.lowest)
        np.maximum(self.highest, late, out=self.highest)
        if len(self.states) < _MOST_KEPT_STATES:
            self.states.append(midway_state)

    def drifting(self) -> Array:
        """Which of the walker's functions have late averages that differ from their early ones by more than chance.

        This is a two-sided paired t-test, with Bonferroni's correction for the number of functions.
        """
        from scipy.special import stdtrit

        if self.lasting < 2:
            return np.zeros(len(self.drift_sums) - 1, bool)
        degrees_of_freedom = self.lasting - 1
        mean_drift = self.drift_sums / self.lasting
        variance = np.maximum(self.drift_squares / self.lasting - mean_drift**2, 0)
        standard_error = np.sqrt(variance / degrees_of_freedom)
        tail_probability = _FALSE_ALARM_PROBABILITY / (2 * len(mean_drift))
        critical_value = stdtrit(degrees_of_freedom, 1 - tail_probability)
        rounding = error_model.rounding_errors(np.maximum(abs(self.lowest), abs(self.highest)))
        is_drifting = abs(mean_drift) > critical_value * standard_error + rounding
        return is_drifting[1:]


def tally_paths(walker: Walker, random: np.random.Generator, length: int, events: int) -> Tally:
    """Follow paths of about `length` steps until so many events are spent.

    The last path is finished too, since to drop it would favour short paths.
    """
    sampler = _PathSampler(walker, random, length)
    for number in range(1, _SAMPLES_PER_STREAM + 1):
        sampler.add_sample(event_limit=number * events / _SAMPLES_PER_STREAM)
    return sampler.tally


class _PathSampler:
    """Follows the paths of one stream, and keeps their `tally`."""

    def __init__(self, walker: Walker, random: np.random.Generator, length: int) -> None:
        self.tally = Tally.empty(walker)
        self._walker = walker
        self._random = random
        unit = length // UNITS_PER_PATH
        self._warm_up_steps = _WARM_UP_UNITS * unit
        self._shortest_windows = np.array(_SHORTEST_WINDOWS) * unit
        self._window_choices = np.array(_LONGEST_WINDOWS) * unit - self._shortest_windows + 1

    def add_sample(self, event_limit: float) -> None:
        """Pool whole paths into one sample, until the tally has so many events."""
        sample = self._walker.zeros()
        while self.tally.events < event_limit:
            state = self._warm_up(sample, event_limit)
            if state is not None:
                self._follow_windows(state, sample)
        if sample[0] > 0:  # a long path of the sample before may have spent the events of this one
            self.tally.samples.append(sample)

    def _warm_up(self, sample: Array, event_limit: float) -> Array | None:
        """Run paths until one outlasts the warm-up, and return its state. Those that end are counted in `sample`.

        The event loop starts each new path itself, so that very short paths cost no call each. Once the events are
        spent it starts no more, and if the present path then ends, this returns None.
        """
        walker = self._walker
        state = walker.draw_start(self._random)
        discarded_sums = walker.zeros()
        age = 0  # the steps of the present path
        while age < self._warm_up_steps:
            most_steps = min(self._warm_up_steps - age, CHUNK)
            restart = self.tally.events < event_limit
            if restart:
                most_steps = min(most_steps, math.ceil(event_limit - self.tally.events))
            uniforms = self._random.random(most_steps)
            steps, ended_at = walker.advance(state, uniforms, discarded_sums, sample, restart=restart)
            self.tally.events += steps
            if not ended_at:
                age += steps
            elif restart:
                age = steps - ended_at
            else:
                return None
        return state

    def _follow_windows(self, state: Array, sample: Array) -> None:
        """Follow a path from the end of its warm-up through its windows, and count it in `sample`."""
        tally = self.tally
        uniforms = self._random.random(len(_SHORTEST_WINDOWS))
        lengths = (self._shortest_windows + uniforms * self._window_choices).astype(int)
        sums = np.zeros((len(lengths), len(sample)))
        for window, steps in enumerate(lengths.tolist()):
            if window == _LATE_WINDOWS.start:
                midway_state = state.copy()
            ended_at = self._walker.follow(state, steps, self._random, sums[window], sample)
            if ended_at is not None:
                tally.events += ended_at
                if window >= _LATE_WINDOWS.start:
                    tally.ended_late += 1
                return
            tally.events += steps
        early = _time_averages(sums[_EARLY_WINDOWS], lengths[_EARLY_WINDOWS])
        late = _time_averages(sums[_LATE_WINDOWS], lengths[_LATE_WINDOWS])
        sample += late
        tally.add_lasting_path(early, late, midway_state)


def _time_averages(sums: Array, steps: Array) -> Array:
    """The time averages over two windows, which have a row of `sums` and a number of `steps` each.

    A ratio of two sums has a bias of order 1 / steps, which no number of paths would average away. The mean of the
    windows' own ratios, weighted by their steps, has twice the bias of their joint ratio. So it cancels in
    2 * joint - mean (Quenouille, 1956).
    """
    joint_sums = sums[0] + sums[1]
    twice_joint_ratio = 2 * joint_sums / joint_sums[0]
    window_times = sums[:, 0]
    mean_ratio = (steps / window_times) @ sums / (steps[0] + steps[1])
    return twice_joint_ratio - mean_ratio
