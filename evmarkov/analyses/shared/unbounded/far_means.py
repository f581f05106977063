"""What the states beyond a cut add to each long-run mean: an error, or the share of the paths that escape."""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs
import numpy as np

from evmarkov.analyses.shared.error_model import truncation as error_model
from evmarkov.analyses.shared.limiting.measuring import Solved
from evmarkov.analyses.shared.observables import Observables, WithMagnitudes
from evmarkov.analyses.shared.unbounded.cut import Cut, Fate, Outlet
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.states.spaces import Space
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import ONE, STATISTICS, Expression, Parameter, walk
from evmarkov.output.estimates import Estimate, missing

_OUTGROWS = "it may be infinite, since the probabilities of far states are not shown to fall faster than it grows"


class CutObservables(Observables):
    """Those of the model without a cut, which simplifies nothing by the cut's bounds, for use on the cut's chain."""

    def __init__(self, table: Table, cut_table: Table) -> None:
        super().__init__(table)
        self._cut_table = cut_table

    def with_magnitudes(self) -> WithMagnitudes:
        functions, places = super().with_magnitudes()
        return WithMagnitudes([self._cut_table.adopt(function) for function in functions], places)

    def ranges(self, values: Mapping[Parameter, float], space: Space | None = None) -> Array:
        return self.ranges_of([self._cut_table.adopt(function) for function in self.functions], values, space)


@attrs.frozen(eq=False)
class FarMeans:
    """The outlets of a solved cut, by what they mean for the long run."""

    cut: Cut
    rows: Array
    """The states of the closed classes that have an equilibrium."""
    probabilities: Array
    times: Array
    """The mean time in each transient state."""
    closed: list[Outlet]
    """Those out of these classes."""
    passing: list[Outlet]
    """Those out of transient states, if it matters how the paths through them end."""
    escaping: list[Outlet]
    escape: Estimate | None
    """The probability of the exits into those, if there are any."""

    def undecided(self) -> float:
        """A bound on the probability of the paths that end otherwise on the cut than in the model."""
        return sum(float(self._undecided_flows(outlet).sum()) for outlet in self.passing)

    def _undecided_flows(self, outlet: Outlet) -> Array:
        flows = self.times[outlet.exits.sources] * outlet.exits.rates
        if outlet.beyond.fate is Fate.ESCAPES:
            return np.asarray(flows * outlet.beyond.return_chances(outlet.exits.targets))
        return np.asarray(flows)

    def mass(self) -> float:
        """The probability that is missing or may be misplaced."""
        beyond = sum(outlet.beyond.integral(ONE, self.probabilities) for outlet in self.closed)
        return error_model.SAFETY * (beyond + self.undecided())

    def flow(self) -> float:
        return sum(outlet.flow(self.probabilities) for outlet in self.closed) + self.undecided()

    def weights(self) -> Array:
        """How much each state matters to the answer."""
        times = self.times
        for outlet in self.passing:
            if outlet.beyond.fate is Fate.ESCAPES:
                times = times * outlet.beyond.return_chances(self.cut.chain.states)
        return np.asarray(self.probabilities * bool(self.closed) + times / max(times.sum(), np.finfo(float).tiny))

    def estimates(self, observables: Observables, solved: Solved) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
        """The measures with the errors that no larger cut can lower, and with all their errors."""
        means, own_errors = (column.copy() for column in solved.means)
        errors = own_errors.copy()
        without_value: dict[Expression, Estimate] = {}
        mass = self.mass() / error_model.SAFETY
        for place, (function, leaf) in enumerate(zip(observables.functions, observables.leaves)):
            function = bind(function, solved.values)
            share = self._escaped_share(function) if self.escape is not None else Estimate(0, 0)
            verdict = share if share.status else self._divergence(function)
            if verdict is not None:
                without_value[leaf] = verdict
                continue
            means[place] += share.value
            own_errors[place] += share.error
            errors[place] = own_errors[place] + self.error(function, float(means[place]), mass)

        if mass < error_model.EXHAUSTED_MASS and not np.isinf(errors).any():
            own_errors = errors
        groups = [observables.estimates(means, column, solved.values) for column in (own_errors, errors)]
        for name, estimate in _without_values(observables, without_value, means, solved.values).items():
            for group in groups:
                group[name] = estimate
        return groups[0], groups[1]

    def error(self, function: Expression, mean: float, mass: float) -> float:
        """What the cut adds to the error of a mean, if it lacks this much probability."""
        beyond = sum(outlet.beyond.integral(function, self.probabilities) for outlet in self.closed)
        if self.passing:
            beyond += sum(outlet.beyond.at_rest(function, self.times) for outlet in self.passing)
            values = self.cut.chain.space.evaluate(self.cut.chain.table.adopt(function), self.rows)
            limits = [outlet.beyond.limit(function) for outlet in self.escaping]
            sizes = [abs(limit.value) + limit.error for limit in limits if not limit.status]
            beyond += self.undecided() * max([float(abs(values.astype(float)).max()), *sizes])
        return error_model.mean_error(mean, beyond, mass)

    def _divergence(self, function: Expression) -> Estimate | None:
        """Why no cut gives the mean of a function, if none does."""
        for outlet in self.closed:
            if not outlet.beyond.converges(function):
                sign = outlet.beyond.divergence(function)
                if sign and len(self.closed) == 1:
                    return missing("infinite", "it grows faster than the probabilities fall", sign * math.inf)
                return missing("failed", _OUTGROWS)
        if any(outlet.beyond.rests and not outlet.beyond.converges(function, resting=True) for outlet in self.passing):
            return missing("failed", _OUTGROWS)
        return None

    def _escaped_share(self, function: Expression) -> Estimate:
        """What the paths that escape add to a mean. Where they have several limits, it may be any between them."""
        assert self.escape is not None
        limits = [outlet.beyond.limit(function) for outlet in self.escaping]
        infinite = {limit.value for limit in limits if limit.status == "infinite"}
        unknown = any(limit.status == "failed" for limit in limits)
        low, high = function.bounds
        if len(infinite) == 1 and (not unknown or math.isfinite(low if math.inf in infinite else high)):
            return next(limit for limit in limits if limit.status == "infinite")
        if not infinite and not unknown:
            low = min(limit.value - limit.error for limit in limits)
            high = max(limit.value + limit.error for limit in limits)
        if infinite or not math.isfinite(high - low):
            return missing("failed", "its limit along the paths that escape is not known")
        chance = self.escape
        return Estimate(
            chance.value * (low + high) / 2, chance.value * (high - low) / 2 + chance.error * max(-low, high)
        )


def _without_values(
    observables: Observables, leaves: Mapping[Expression, Estimate], means: Array, values: Mapping[Parameter, float]
) -> dict[str, Estimate]:
    """The measures that rest on a mean which is infinite or unknown."""
    numbers: dict[Expression, float] = dict(zip(observables.leaves, means.tolist()))
    numbers.update(values.items())
    numbers |= {leaf: estimate.value for leaf, estimate in leaves.items()}
    causes: dict[Expression, list[Estimate]] = {}
    for statistic, formula in observables.statistics.items():
        causes[statistic] = [leaves[part] for part in walk(formula) if part in leaves]
    statistics = {statistic: float(evaluate(formula, numbers)) for statistic, formula in observables.statistics.items()}
    for statistic, own in causes.items():
        if statistic.op == "variance" and any(cause.status == "infinite" for cause in own):
            causes[statistic] = [cause for cause in own if cause.status == "infinite"]
            statistics[statistic] = math.inf

    estimates = {}
    for name, measure in observables.measures.items():
        parts = walk(measure, stop=lambda part: part.op in STATISTICS)
        own = [cause for part in parts for cause in causes.get(part, [])]
        if not own:
            continue
        failures = [cause for cause in own if cause.status == "failed"]
        value = float(evaluate(measure, {**values, **statistics}))
        if failures:
            estimates[name] = failures[0]
        elif math.isinf(value):
            estimates[name] = attrs.evolve(own[0], value=value)
        else:
            estimates[name] = missing("undefined", "it is made of a mean that is infinite")
    return estimates
