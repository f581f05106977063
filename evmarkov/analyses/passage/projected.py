"""The distribution of a passage time, from the states that hold probability. It needs none of the moments."""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.passage.absorption import Absorption, DistributionPoint
from evmarkov.analyses.passage.moments import Question
from evmarkov.analyses.shared.error_model import projection as error_model
from evmarkov.analyses.shared.error_model.passage import distribution_error
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.transient.planning import Evolution
from evmarkov.analyses.transient.poisson import poisson
from evmarkov.analyses.transient.problem import Means, StateFunctions
from evmarkov.analyses.transient.projection.fixed_set import FixedSet
from evmarkov.analyses.transient.projection.omission import Omission
from evmarkov.analyses.transient.projection.refinement import Projection, Sample
from evmarkov.analyses.transient.projection.region import Region
from evmarkov.analyses.transient.projection.window import GoOn, Window
from evmarkov.compiler.algebra import bind, simplify, tighten
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import FALSE, ONE, ZERO, Expression, make, substitute, total
from evmarkov.output.estimates import Estimate, missing

# The places of the fields of a `DistributionPoint` in a sample, whose context is the range of the density.
_CDF = 0
_PDF = 1


class _Record(NamedTuple):
    """What is kept of a stride, which is enough for any time within it. The last two fields hold at its end."""

    start: float
    rate: float
    cdf: float  # at its start
    absorbed: Array
    undecided: Array
    rounding: float
    losses: Array


class _History:
    """A window, and the record of each of its strides."""

    def __init__(self, window: Window) -> None:
        self.window = window
        self.records: list[_Record] = []
        self._cdf = window.at_once

    def record_for(self, time: float, goal: float, go_on: GoOn) -> _Record:
        """That of the stride in which a time above 0 lies."""
        window = self.window
        for start, rate, absorbed, undecided, _ in window.strides(time, goal, go_on):
            record = _Record(start, rate, self._cdf, absorbed, undecided, window.rounding, window.losses)
            self.records.append(record)
            self._cdf = self.values(record, window.time)[_CDF]
        return self.records[bisect.bisect_left(self.records, time, key=lambda record: record.start) - 1]

    def values(self, record: _Record, time: float) -> Array:
        """The fields of a `DistributionPoint`."""
        absorbed = record.absorbed
        if self.window.region.table.discrete:
            slots = int(time - record.start)
            return np.array([record.cdf + absorbed[:slots].sum(), absorbed[slots - 1], record.undecided[slots]])
        weights = poisson(record.rate * (time - record.start), error_model.poisson_tail(self.window.threshold))
        steps = slice(weights.first, min(weights.last + 1, len(absorbed)))
        probabilities = weights.values[: steps.stop - steps.start]
        absorbed_before = np.append(0, absorbed.cumsum())
        cdf = record.cdf + probabilities @ absorbed_before[steps]
        pdf = record.rate * (probabilities @ absorbed[steps])
        return np.array([cdf, pdf, probabilities @ record.undecided[steps]])


class ProjectedPassage(Projection):
    """`ever` is the probability that the target is reached at all, which may have failed. It helps where paths escape.

    `time` is about the longest that will be asked for. Here `undecided` is 1 - cdf, whatever may still happen.
    """

    def __init__(self, question: Question, ever: Estimate, time: float) -> None:
        table = question.inputs.table
        target = bind(table.adopt(question.target), table.values)
        self._entrance_rate = entrance_rate(table, target)
        omission = Omission(table, [ONE, ONE if table.discrete else self._entrance_rate, ONE], time)
        super().__init__(table, question.inputs.model, target, omission, question.tolerance, None)
        self._solver = question.solver
        self._start_error = question.start_error
        self._ever = ever
        self._may_escape = ever.status is None and ever.value + ever.error < 1
        self._histories: dict[float, _History] = {}  # by threshold
        self._evolutions: dict[FixedSet, Evolution] = {}
        self._chances_within: dict[int, float] = {}  # of the target before the outside, by the size of a fixed set

    def distribution(
        self, times: Sequence[float], tolerance: Tolerance, rival_seconds: float | None = None
    ) -> list[DistributionPoint]:
        """The distribution at each time, which may miss the tolerance. Raises `AccuracyError` if there is none."""
        self._tolerance = tolerance
        self._rival_seconds = rival_seconds
        unknown = missing("undefined", "the paths that escape are not followed")
        return [DistributionPoint(**{"undecided": unknown, **estimates}) for estimates in self.estimates(times)]

    def _estimates(self, time: float, sample: Sample, errors: Array) -> dict[str, Estimate]:
        estimates = {}
        for name, value, error, spread in zip(DistributionPoint._fields, sample.values, errors, (1, sample.context, 1)):
            value = max(value, 0)  # the Krylov method subtracts
            estimates[name] = Estimate(value, distribution_error(value, error, spread, self._start_error))
        if self._may_escape:
            del estimates["undecided"]
        return estimates

    # The window

    def _window_samples(self, threshold: float, times: Sequence[float], go_on: GoOn) -> Iterator[Sample]:
        if threshold not in self._histories:
            self._histories = dict(list(self._histories.items())[-1:])  # only the last two are used again
            self._histories[threshold] = _History(Window(Region(self.table, self._target), self._visits, threshold))
        history = self._histories[threshold]
        for time in times:
            if time == 0:
                yield self._first_sample()
                continue
            record = history.record_for(time, times[-1], go_on)
            values = history.values(record, time)
            omitted = self._omission.bounds(record.losses, time)
            spread = min(self._entrance_rate.bounds[1], max(earlier.rate for earlier in history.records))
            yield Sample(values, record.rounding * values, omitted, record.losses[0], spread)

    def _first_sample(self) -> Sample:
        """That of the time 0."""
        table = self.table
        probabilities = np.array(list(table.start.values()))
        columns = dict(zip(table.variables, np.array(list(table.start)).T))
        arrived = np.broadcast_to(evaluate(self._target, columns), len(probabilities))
        at_once = probabilities[arrived].sum()
        rates = np.broadcast_to(evaluate(self._entrance_rate, columns), len(probabilities))[~arrived]
        pdf = at_once if table.discrete else probabilities[~arrived] @ rates
        values = np.array([at_once, pdf, probabilities[~arrived].sum()])
        spread = 1 if table.discrete else rates.max(initial=0)
        return Sample(values, error_model.window_rounding(0, 0) * values, 0 * values, 0.0, spread)

    # Fixed sets

    def _fixed_samples(self, fixed: FixedSet, times: Sequence[float]) -> list[Sample]:
        if fixed not in self._evolutions:
            self._evolutions = dict(list(self._evolutions.items())[-1:])
            self._evolutions[fixed] = fixed.evolution(_functions(fixed))
        evolution = self._evolutions[fixed]

        def rounding_excess(time: float, means: Means) -> float:
            sample = self._fixed_sample(fixed, time, means)
            if sample.omitted[_CDF] > max(self._tolerance.rtol, 2 * sample.errors[_CDF]):
                return 0.0  # a better method would gain nothing
            return self._tolerance.largest_excess(self._estimates(time, sample, sample.errors))

        # In discrete time, the flow into the target in one slot is the chance of being there first in the next.
        slots_before = [max(time - 1, 0) for time in times if self.table.discrete]
        all_means = evolution([*times, *slots_before], rounding_excess)
        self._fixed_method = ", ".join(evolution.methods_used)
        for means, before in zip(all_means, all_means[len(times) :]):
            means.values[_PDF] = before.values[_PDF]
            means.errors[_PDF] = before.errors[_PDF]
        samples = [self._fixed_sample(fixed, time, means) for time, means in zip(times, all_means)]
        return [sample if time > 0 else self._first_sample() for time, sample in zip(times, samples)]

    def _fixed_sample(self, fixed: FixedSet, time: float, means: Means) -> Sample:
        dropped = 0.0 if fixed.is_closed else abs(means.values[-1]) + means.errors[-1]
        omitted = self._omission.bounds(dropped * fixed.weights if dropped else self._visits.no_losses(), time)
        if self._may_escape and dropped > 0:
            # A path that is about to enter the target does so before long, unless it leaves that state in another way.
            arriving = self._still_to_arrive(fixed)
            fastest = 1 if self.table.discrete else fixed.exit_rates[fixed.entrance_rates > 0].max(initial=0)
            if fastest > 0:
                omitted[_PDF] = min(omitted[_PDF], arriving * fastest)
            omitted[_CDF] = min(omitted[_CDF], arriving)
            dropped = min(dropped, arriving)
        return Sample(means.values[:-1], means.errors[:-1], omitted, dropped, fixed.entrance_rates.max(initial=0))

    def _still_to_arrive(self, fixed: FixedSet) -> float:
        chances = self._chances_within
        if fixed.size not in chances:
            target = np.arange(fixed.chain.size) == fixed.size
            chances[fixed.size] = Absorption(fixed.chain, fixed.start, target, self._solver).laplace(0.0).value
        smaller = [size for size in chances if size < fixed.size]
        earlier = chances[max(smaller)] if smaller else -math.inf
        return error_model.still_to_arrive(self._ever.value, self._ever.error, chances[fixed.size], earlier)


def entrance_rate(table: Table, target: Expression) -> Expression:
    """The rate into the target, as a function of a state outside it."""
    flows = []
    for move in table.moves:
        enters = simplify(move.guard & substitute(target, move.update))
        bounds, rest = tighten(enters, {})
        if rest is not FALSE:
            flows.append(make("where", enters, simplify(bind(move.rate, table.values), bounds), ZERO))
    return total(flows)


def _functions(fixed: FixedSet) -> StateFunctions:
    """Those whose means are the fields of a `DistributionPoint`, and last the probability of the outside."""
    values = np.zeros((4, fixed.size + 2))
    values[_CDF, fixed.size] = 1
    values[_PDF, : fixed.size] = fixed.entrance_rates
    values[2, : fixed.size] = 1
    values[3, -1] = 1
    spreads = np.append(values[:-1].max(axis=1), 0)  # what is misplaced counts in the errors of the others already
    return StateFunctions(functools.partial(np.dot, values), absolute=np.arange(len(values)), spreads=spreads)
