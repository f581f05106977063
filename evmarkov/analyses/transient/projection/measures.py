"""A model's measures at some times, from the states that hold probability."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.transient.problem import Means, StateFunctions
from evmarkov.analyses.transient.projection.fixed_set import FixedSet
from evmarkov.analyses.transient.projection.omission import Omission
from evmarkov.analyses.transient.projection.refinement import Projection, Sample
from evmarkov.analyses.transient.projection.region import Region
from evmarkov.analyses.transient.projection.window import GoOn, Window
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.states.spaces import Space
from evmarkov.compiler.table import State
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import FALSE, Parameter
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate

# The most centres that variances are computed about on one fixed set. It is a choice: each costs a whole run.
_MAX_CENTRES = 4

_Parameters = Mapping[Parameter, float]


class ProjectedMeasures(Projection):
    """With `averaged`, the measures are integrated from the time 0. The context of a sample is its parameters."""

    def __init__(
        self,
        observables: Observables,
        model: Model,
        last_time: float,
        tolerance: Tolerance,
        *,
        averaged: bool,
        rival_seconds: float | None = None,
    ) -> None:
        table = observables.table
        self._observables = observables
        self._averaged = averaged
        self._centre_state: State = max(table.start, key=table.start.__getitem__)

        # What is omitted is bounded for the variances' centres at 0, and moved to other centres from there.
        self._uncentred = {**table.values, **dict.fromkeys(observables.centres, 0.0)}
        functions = [bind(function, self._uncentred) for function in observables.functions]
        super().__init__(table, model, FALSE, Omission(table, functions, last_time), tolerance, rival_seconds)

    def measures(self, times: Sequence[float]) -> list[dict[str, Estimate]]:
        """The estimates at each time. Raises `AccuracyError` if a mean may be infinite."""
        if max(times) > 0:
            self._require_no_objection(self._omission.objection())
        groups = self.estimates(times)
        if max(times) > 0:
            self._require_no_objection(self._omission.objection(self._visits.highest))
        return groups

    def _require_no_objection(self, objection: str | None) -> None:
        if objection is not None:
            cure = "Bound the variables, or the measure with ev.minimum."
            raise AccuracyError(f"The unlikely states cannot be left out: {objection}. {cure}")

    def _window_samples(self, threshold: float, times: Sequence[float], go_on: GoOn) -> Iterator[Sample]:
        window = Window(Region(self.table), self._visits, threshold, integrating=self._averaged)
        parameters = self._observables.values(self._centre_state)
        integrals = np.zeros((2, len(self._observables.functions)))
        for time in times:
            for stride in window.strides(time, times[-1], go_on):
                if self._averaged:
                    integrals += self._sums(window.region, stride.integral, parameters)
            if self._averaged and time > 0:
                values, magnitudes = integrals / time
            else:
                if window.x.any():
                    likeliest = window.region.space(np.array([window.x.argmax()])).state(0)
                    parameters = self._observables.values(likeliest)
                values, magnitudes = self._sums(window.region, window.x, parameters)
            omitted = self._omitted(window.losses, time, parameters)
            yield Sample(values, window.rounding * magnitudes, omitted, window.losses[0], parameters)

    def _sums(self, region: Region, x: Array, parameters: _Parameters) -> Array:
        """The sums of a vector against the functions, and against their absolute values."""
        rows = np.flatnonzero(x)
        terms = self._values(region.space(rows), parameters) * x[rows]
        return np.array([terms.sum(axis=1), abs(terms).sum(axis=1)])

    def _values(self, space: Space, parameters: _Parameters) -> Array:
        """A row for each function, with its values in these states."""
        functions = self._observables.functions
        values = np.empty((len(functions), space.size))
        for row, column in zip(values, evaluate_all(functions, {**parameters, **space.columns(space.variables)})):
            row[:] = column
        return values

    def _omitted(self, losses: Array, time: float, parameters: _Parameters) -> Array:
        """About the centre c, |f - c| is at most |f| + |c|, and likewise for the square."""
        omitted = self._omission.bounds(losses, time)
        if losses[0] == 0 or not np.isfinite(omitted).all():
            return omitted
        # In units of the dropped probability, so that the roundings that `recentred` allows for stay relative to it.
        shifts, errors = self._observables.recentred(0 * omitted, omitted / losses[0], self._uncentred, parameters)
        return losses[0] * (errors + abs(shifts))

    def _fixed_samples(self, fixed: FixedSet, times: Sequence[float]) -> list[Sample]:
        """The times at which rounding alone misses the tolerance are run again, with other centres for variances."""
        samples: dict[float, Sample] = {}
        pending = list(times)
        for _ in range(_MAX_CENTRES):
            parameters = self._observables.values(self._centre_state)
            likely_states = {}
            for time, means in zip(pending, self._fixed_means(fixed, pending, parameters)):
                samples[time] = self._fixed_sample(fixed, time, means, parameters)
                if self._rounding_excess(fixed, parameters, time, means) > 1 and means.likely_state < fixed.size:
                    likely_states[time] = fixed.space.state(means.likely_state)
            pending = list(likely_states)
            if not pending or not self._observables.centres or likely_states[pending[-1]] == self._centre_state:
                break
            self._centre_state = likely_states[pending[-1]]
        return [samples[time] for time in times]

    def _fixed_means(self, fixed: FixedSet, times: Sequence[float], parameters: _Parameters) -> list[Means]:
        """Those of the functions, and last the probability of the outside."""
        values = np.pad(self._values(fixed.space, parameters), ((0, 1), (0, 2)))
        values[-1, -1] = 1
        spreads = np.ptp(values, axis=1)
        spreads[-1] = 0  # probability that is misplaced counts in the errors of the functions already
        both = np.vstack([values, abs(values)])
        functions = StateFunctions(functools.partial(np.dot, both), len(values) + np.arange(len(values)), spreads)
        evolution = fixed.evolution(functions, averaged=self._averaged)
        means = evolution(times, functools.partial(self._rounding_excess, fixed, parameters))
        self._fixed_method = ", ".join(evolution.methods_used)
        return means

    def _fixed_sample(self, fixed: FixedSet, time: float, means: Means, parameters: _Parameters) -> Sample:
        dropped = 0.0 if fixed.is_closed else abs(means.values[-1]) + means.errors[-1]
        losses = dropped * fixed.weights if dropped else self._visits.no_losses()
        omitted = self._omitted(losses, time, parameters)
        return Sample(means.values[:-1], means.errors[:-1], omitted, dropped, parameters)

    def _rounding_excess(self, fixed: FixedSet, parameters: _Parameters, time: float, means: Means) -> float:
        """That of the arithmetic alone. It is 0 while more is dropped, since a better method would gain nothing."""
        sample = self._fixed_sample(fixed, time, means, parameters)
        if (sample.errors < sample.omitted).all() and means.values[-1] > max(means.errors[-1], self._tolerance.rtol):
            return 0.0
        return self._tolerance.largest_excess(self._estimates(time, sample, sample.errors))

    def _estimates(self, time: float, sample: Sample, errors: Array) -> dict[str, Estimate]:
        measures = self._observables.estimates(sample.values, errors, sample.context)
        if self._averaged:
            return integrals(measures, time)
        return measures


def integrals(averages: Mapping[str, Estimate], time: float) -> dict[str, Estimate]:
    """The integrals from 0 to `time` of measures with these averages."""
    return {
        name: attrs.evolve(average, value=time * average.value, error=time * average.error)
        for name, average in averages.items()
    }
