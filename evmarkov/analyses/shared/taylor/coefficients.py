"""The series of the measures, from those of the means beneath them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor import jets
from evmarkov.analyses.shared.taylor.arithmetic import Jet, NoSeries
from evmarkov.analyses.shared.taylor.terms import Terms
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import Expression, Parameter, substitute, walk
from evmarkov.runtime.floats import EPSILON

_TRIALS = 4


class Coefficients(NamedTuple):
    """There may be fewer than the terms, where a ratio of two measures that start with zeros uses some up."""

    values: Array
    errors: Array


def measure_series(terms: Terms, observables: Observables, parameter: Parameter) -> dict[str, Coefficients | NoSeries]:
    expansion = _Expansion(terms, observables, parameter)
    found: dict[str, Coefficients | NoSeries] = {}
    for name, measure in observables.measures.items():
        try:
            found[name] = expansion.of(substitute(measure, observables.statistics))
        except NoSeries as reason:
            text = str(reason)
            for statistic, written in observables.statistics.items():
                text = text.replace(f"`{written}`", f"`{statistic}`")
            found[name] = NoSeries(text)
    return found


class _Expansion:
    """Errors are found by trial: the same arithmetic on means that are disturbed by their own errors."""

    def __init__(self, terms: Terms, observables: Observables, parameter: Parameter) -> None:
        self.terms = terms
        self.parameter = parameter
        self.places = {leaf: k for k, leaf in enumerate(observables.leaves)}
        random = np.random.default_rng(0)
        shape = (_TRIALS, *terms.means.shape)
        self.noise = terms.errors * random.uniform(0.5, 1, shape) * random.choice([-1, 1], shape)

    def of(self, formula: Expression) -> Coefficients:
        terms = self.terms
        exact = self._expand(formula, terms.means, dict(zip(self.places, terms.errors[0])))
        if formula in self.places:
            return Coefficients(exact, terms.errors[:, self.places[formula]] + EPSILON * abs(exact))
        noise = self.noise
        if self._cancels_zeros(formula):  # the quotient exists only if the leading zeros stay
            noise = noise * np.logical_or.accumulate(terms.means != 0)
        others = [self._expand(formula, terms.means + disturbance, {}) for disturbance in noise]
        length = min(map(len, [exact, *others]))
        errors = 1.5 * np.max([abs(other[:length] - exact[:length]) for other in others], axis=0)
        return Coefficients(exact[:length], errors + EPSILON * abs(exact[:length]))

    def _expand(self, formula: Expression, means: Array, errors: dict[Expression, float]) -> Array:
        terms, parameter = self.terms, self.parameter
        known: dict[Expression, Jet] = {leaf: Jet(means[:, k]) for leaf, k in self.places.items()}
        known[parameter] = jets.variable_jet(terms.values[parameter], terms.order)
        series = jets.expand(formula, known, terms.values, terms.order, errors).coefficients()[: terms.order + 1]
        if not np.isfinite(series).all():
            raise NoSeries(f"it is not an analytic function of {parameter.name} there")
        return series + 0.0  # no negative zeros

    def _cancels_zeros(self, formula: Expression) -> bool:
        """Whether something that is 0 at the centre divides, or is raised to a power that may be negative."""
        parts = list(walk(formula, stop=self.places.__contains__))
        divisors = [part.args[1] for part in parts if part.op == "div"]
        divisors += [part.args[0] for part in parts if part.op == "pow" and part.args[1].bounds[0] < 0]
        known: dict[Any, Any] = {**self.terms.values, **dict(zip(self.places, self.terms.means[0]))}
        return not all(evaluate_all(divisors, known))
