"""Drop less and less until the tolerance is met: on a sliding window, or for a long time on a fixed set of states."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.error_model.projection import LEAST_THRESHOLD
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.transient.planning import LONGEST, MAX_STEPS
from evmarkov.analyses.transient.projection.fixed_set import FixedSet
from evmarkov.analyses.transient.projection.omission import Omission
from evmarkov.analyses.transient.projection.region import Region
from evmarkov.analyses.transient.projection.visits import Visits
from evmarkov.analyses.transient.projection.window import GoOn, Interrupted, Outlook
from evmarkov.compiler.table import Table
from evmarkov.errors import AccuracyError, LimitError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import count

WINDOW = "sliding window"

# These constants are choices that steer the work. The error is found afterwards, whatever they are.

# The first threshold over rtol, for a measure whose range is 1. What is dropped is about the threshold times the steps
# times the states on the edge, and a second run costs more than a wider window.
_FIRST_THRESHOLD = 1e-7
_LOOSEST_RTOL = 1e-4

# A threshold is lowered by this factor more than the errors ask for, since the edge grows with the window.
_THRESHOLD_MARGIN = 1e-3
_MOST_THRESHOLDS = 8

# A fixed set is tried if the window has so many steps to go, and they would take so many seconds. If that fails, the
# window starts again, and may take so many times what it had expected.
_MANY_STEPS = 100_000
_MANY_SECONDS = 1.0
_PATIENCE_FACTOR = 10

# Where the window can do the work, it first takes so many steps, which show whether the probability moves away.
_TRIAL_STEPS = 1000

# A window with a lower threshold is given up after so many seconds, or so many times those of the first.
_RETRY_SECONDS = 60
_RETRY_FACTOR = 30

# The size of the first fixed set, and that of each over the one before.
_FIRST_SIZE = 48
_SIZE_FACTOR = 2

# Fixed sets have stalled if one loses this share of what the one before did. They are then given up at some size.
_STALLED_SHARE = 0.6
_LAST_STALLED_SIZE = 150_000  # for each unbounded variable

# That size is less where the window can do the work, and least where the probability travels, which the Krylov method
# follows badly. It grows with the seconds that the window would take.
_STALLED_SIZE = 10_000
_TRAVELLING_STALLED_SIZE = 500
_STALLED_SIZE_PER_SECOND = 200

# Dropping less is of no use once the error is within this factor of what it would be if nothing were dropped.
_ROUNDING_DOMINATES = 1.5

# A budget lets the window use so much of the rival method's time at once, and so much more over the whole horizon.
_ADVANCE = 0.02
_ALLOWANCE = 0.7

_CURE = "Ask for an earlier time, bound the variables, or use `simulate`."


class Sample(NamedTuple):
    """The means of some functions at one time, over the paths that were kept."""

    values: Array
    errors: Array
    """Those of the arithmetic."""
    omitted: Array
    """What the other paths may add."""
    dropped: float
    """Their probability."""
    context: Any = None
    """Whatever else it takes to make estimates of it."""


class _Judged(NamedTuple):
    estimates: dict[str, Estimate]
    excess: float
    method: str


class Projection:
    """The search for a projection that is good enough. A subclass says which means are wanted, and what for.

    With `rival_seconds`, another method is at hand that would take so long. The window then gives way to it early.
    """

    def __init__(
        self,
        table: Table,
        model: Model,
        target: Expression,
        omission: Omission,
        tolerance: Tolerance,
        rival_seconds: float | None,
    ) -> None:
        self.table = table
        self.methods: list[str] = []  # those that gave answers, each once
        self._model = model
        self._target = target
        self._omission = omission
        self._tolerance = tolerance
        self._rival_seconds = rival_seconds
        self._visits = Visits(table, omission)
        rtol = min(max(tolerance.rtol, EPSILON), _LOOSEST_RTOL)
        self._thresholds = [max(_FIRST_THRESHOLD * rtol / omission.amplification(), LEAST_THRESHOLD)]
        self._fixed_sets: list[FixedSet] = []  # the last two
        self._fixed_region: Region | None = None
        self._fixed_method = ""
        self._stalled_at = 0  # the size of the last fixed set, if they have stalled for the present times
        self._patience = _MANY_SECONDS  # the seconds to go, above which the window gives way to fixed sets
        self._outlook = Outlook()  # the latest
        self._failure: AccuracyError | None = None

    def _window_samples(self, threshold: float, times: Sequence[float], go_on: GoOn) -> Iterator[Sample]:
        """The sample at each of some rising times, from a window with this threshold."""
        raise NotImplementedError

    def _fixed_samples(self, fixed: FixedSet, times: Sequence[float]) -> list[Sample]:
        """The same from a fixed set. It also sets `_fixed_method`."""
        raise NotImplementedError

    def _estimates(self, time: float, sample: Sample, errors: Array) -> dict[str, Estimate]:
        """What must meet the tolerance, if the sample's values have these errors."""
        raise NotImplementedError

    @property
    def is_estimating(self) -> bool:
        """Whether what is omitted is estimated from a change, for want of a bound."""
        return bool(self._omission.unbounded)

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self.assumptions, *self._visits.notes)

    @property
    def assumptions(self) -> tuple[str, ...]:
        if not self.is_estimating:
            return ()
        assumption = (
            f"No bound on the growth of `{self._omission.unbounded[0]}` could be shown from the formulas. The errors "
            "assume that the states which were too unlikely to follow add less to its mean than the last ones that "
            "were added."
        )
        return (assumption,)

    @np.errstate(over="ignore", invalid="ignore")  # a measure that overflows far out gets an error that shows it
    def estimates(self, times: Sequence[float]) -> list[dict[str, Estimate]]:
        """The best estimates at each time, which may miss the tolerance. Raises `AccuracyError` if there are none."""
        best: dict[float, _Judged] = {}
        self._failure = None
        self._stalled_at = 0
        pending = self._by_window(sorted(set(times)), best)
        while pending and self._rival_seconds is None and self._failure is None:
            outlook = self._outlook
            pending = self._by_fixed_sets(pending, best, self._stalled_size(outlook))
            if not pending or not self._is_long(outlook) or outlook.steps_left > MAX_STEPS:
                break
            self._patience = _PATIENCE_FACTOR * outlook.seconds_left
            self._failure = None
            pending = self._by_window(pending, best)

        if pending and self._failure is None and self.is_estimating:
            function = self._omission.unbounded[0]
            self._failure = AccuracyError(f"The growth of `{function}` has no known bound: its mean may be infinite.")
        if pending and self._failure is not None and not all(self._is_telling(best.get(time)) for time in pending):
            raise self._failure
        if any(time not in best for time in pending):
            raise LimitError(f"The time {max(pending):g} takes more than {MAX_STEPS:,} steps. {_CURE}")
        self.methods = list(dict.fromkeys([*self.methods, *(judged.method for judged in best.values())]))
        return [best[time].estimates for time in times]

    @property
    def failure(self) -> AccuracyError | None:
        """What kept the latest estimates from being better, unless that was rounding."""
        return self._failure

    def _is_telling(self, judged: _Judged | None) -> bool:
        return judged is not None and judged.excess < math.inf

    # The window

    def _by_window(self, times: list[float], best: dict[float, _Judged]) -> list[float]:
        """Lower the threshold while that helps. Returns the times that still miss the tolerance."""
        place = max(len(self._thresholds) - 1 - self.is_estimating, 0)
        earlier: dict[float, dict[str, Estimate]] = {}
        limit = math.inf
        pending = times
        for _ in range(_MOST_THRESHOLDS):
            threshold = self._thresholds[place]
            factors = {}
            try:
                samples = self._window_samples(threshold, pending, functools.partial(self._goes_on, limit))
                for time, sample in zip(pending, samples):
                    factors[time] = self._judge(time, sample, WINDOW, earlier, best)
            except Interrupted:
                pass
            except LimitError as error:
                self._failure = error
                break
            pending = [time for time, factor in factors.items() if factor < 1]
            if not pending or threshold == LEAST_THRESHOLD:
                break
            if limit == math.inf:
                limit = max(_RETRY_SECONDS, _RETRY_FACTOR * self._outlook.seconds_spent)
            place += 1
            if place == len(self._thresholds):
                lower = threshold * max(_THRESHOLD_MARGIN * min(factors.values()), min(threshold, _THRESHOLD_MARGIN))
                self._thresholds.append(max(lower, LEAST_THRESHOLD))
        return [time for time in times if time not in best or best[time].excess > 1]

    def _goes_on(self, limit: float, outlook: Outlook) -> bool:
        self._outlook = outlook
        if self._rival_seconds is not None:
            allowed = self._rival_seconds * (_ADVANCE + _ALLOWANCE * outlook.share_done)
            return outlook.seconds_spent <= allowed and outlook.seconds_left <= self._rival_seconds
        if outlook.steps_left > MAX_STEPS or outlook.steps_taken > MAX_STEPS or outlook.seconds_spent > limit:
            return False
        return not self._is_long(outlook)

    def _is_long(self, outlook: Outlook) -> bool:
        if outlook.steps_taken < _TRIAL_STEPS:
            return False
        return outlook.steps_left > _MANY_STEPS and outlook.seconds_left > self._patience

    # Fixed sets

    def _stalled_size(self, outlook: Outlook) -> float:
        """That at which fixed sets that have stalled are given up."""
        last_size = _LAST_STALLED_SIZE * max(len(self.table.unbounded), 1)
        if outlook.steps_left > MAX_STEPS:
            return last_size
        least_size = _TRAVELLING_STALLED_SIZE if outlook.has_left_start else _STALLED_SIZE
        return min(least_size + _STALLED_SIZE_PER_SECOND * outlook.seconds_left, last_size)

    def _by_fixed_sets(self, times: list[float], best: dict[float, _Judged], stalled_size: float) -> list[float]:
        """Enlarge the set while that helps. Returns the times that still miss the tolerance."""
        if self._stalled_at > stalled_size and self._is_long(self._outlook) and self._outlook.steps_left <= MAX_STEPS:
            return times
        earlier: dict[float, dict[str, Estimate]] = {}
        dropped = math.inf
        pending = times
        try:
            for fixed in self._growing_sets():
                if fixed is not self._fixed_sets[0] and fixed.exit_rates.max() * pending[-1] > LONGEST:
                    raise AccuracyError(
                        f"Within {count(fixed.size)} states of the start the rates rise to "
                        f"{fixed.exit_rates.max():.1e}, which is too fast to follow. The chain may explode. {_CURE}"
                    )
                samples = self._fixed_samples(fixed, pending)
                method = f"{self._fixed_method} on a projection"
                factors = [self._judge(time, sample, method, earlier, best) for time, sample in zip(pending, samples)]
                pending = [time for time, factor in zip(pending, factors) if factor < 1]
                if not pending or fixed.is_closed:
                    break
                is_stalled = samples[-1].dropped >= _STALLED_SHARE * dropped
                dropped = samples[-1].dropped
                if is_stalled and fixed.size > stalled_size:
                    self._stalled_at = fixed.size
                    raise _spreading(pending[-1], fixed.size, dropped)
        except AccuracyError as error:
            self._failure = error
        return [time for time in times if time not in best or best[time].excess > 1]

    def _growing_sets(self) -> Iterator[FixedSet]:
        """The last one that was used, or the last two if the error is estimated from a change, and then new ones."""
        yield from self._fixed_sets[-1 - self.is_estimating :]
        if self._fixed_region is None:
            self._fixed_region = Region(self.table, self._target)
        while True:
            size = _SIZE_FACTOR * self._fixed_region.size if self._fixed_sets else _FIRST_SIZE
            fixed = FixedSet(self._fixed_region, size, self._visits, self._model)
            self._fixed_sets = [*self._fixed_sets[-1:], fixed]
            yield fixed

    # Judging

    def _judge(
        self,
        time: float,
        sample: Sample,
        method: str,
        earlier: dict[float, dict[str, Estimate]],
        best: dict[float, _Judged],
    ) -> float:
        """Enter a sample in `earlier` and `best`. Returns the factor by which less should be dropped, or 1."""
        estimates = self._estimates(time, sample, sample.errors + sample.omitted)
        bounded_excess = self._tolerance.largest_excess(estimates)
        coarser = earlier.get(time)
        earlier[time] = estimates
        if self.is_estimating and sample.dropped > 0:
            if coarser is None:
                return _THRESHOLD_MARGIN
            estimates = {name: _with_change(estimate, coarser[name]) for name, estimate in estimates.items()}

        excess = self._tolerance.largest_excess(estimates)
        if time not in best or excess <= best[time].excess or self.is_estimating:
            best[time] = _Judged(estimates, excess, method)
        if excess <= 1 or sample.dropped == 0:
            return 1.0

        def excess_with(factor: float) -> float:
            errors = sample.errors + factor * sample.omitted if factor else sample.errors
            return self._tolerance.largest_excess(self._estimates(time, sample, errors))

        aim = max(_ROUNDING_DOMINATES * excess_with(0), 1)
        if aim == math.inf:  # as for a ratio of two means that are both 0 so far
            return 0.0
        if excess <= aim * (2 if self.is_estimating else 1) and aim > 1:
            return 1.0 if aim > _ROUNDING_DOMINATES else _THRESHOLD_MARGIN
        if bounded_excess <= aim:
            return _THRESHOLD_MARGIN
        factor = 0.1
        while factor > EPSILON**2 and excess_with(factor) > aim:
            factor /= 100
        return factor if factor > EPSILON**2 else 0.0


def _spreading(time: float, size: int, dropped: float) -> AccuracyError:
    return AccuracyError(
        f"By the time {time:g} the chain leaves the {count(size)} states nearest to its start with the probability "
        f"{dropped:.2g}, and it is too fast to follow step by step. It spreads too far, or it explodes. {_CURE}"
    )


def _with_change(estimate: Estimate, coarser: Estimate) -> Estimate:
    if estimate.status:
        return estimate
    change = math.inf if coarser.status else abs(estimate.value - coarser.value)
    return attrs.evolve(estimate, error=estimate.error + change)
