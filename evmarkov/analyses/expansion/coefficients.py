"""The series of the measures, from those of the means beneath them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evmarkov.analyses.expansion import jets
from evmarkov.analyses.expansion.terms import Terms
from evmarkov.analyses.observables import Observables
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, Parameter, substitute
from evmarkov.solvers.iteration import EPSILON

_TRIALS = 4


class Coefficients(NamedTuple):
    """There may be fewer than the terms, where a ratio of two measures that start with zeros uses some up."""

    values: Array
    errors: Array


def measure_series(
    terms: Terms, observables: Observables, parameter: Parameter
) -> dict[str, Coefficients | jets.NoSeries]:
    """Errors are found by trial: the same arithmetic on means that are disturbed by their own errors."""
    random = np.random.default_rng(0)
    disturbed = terms.errors * random.uniform(0.5, 1, (_TRIALS, *terms.means.shape))
    trials = [terms.means, *(terms.means + disturbed * random.choice([-1, 1], disturbed.shape) * (terms.means != 0))]
    own = {parameter: jets.variable_jet(terms.values[parameter], terms.order)}

    def expand(measure: Expression, means: Array) -> Array:
        known = own | {leaf: jets.Jet(column) for leaf, column in zip(observables.leaves, means.T)}
        series = jets.expand(measure, known, terms.values, terms.order).coefficients()[: terms.order + 1]
        if not np.isfinite(series).all():
            raise jets.NoSeries(f"it is not an analytic function of {parameter.name} there")
        return series + 0.0  # no negative zeros

    found: dict[str, Coefficients | jets.NoSeries] = {}
    for name, measure in observables.measures.items():
        formula = substitute(measure, observables.statistics)
        try:
            exact, *others = (expand(formula, means) for means in trials)
        except jets.NoSeries as reason:
            text = str(reason)
            for statistic, written in observables.statistics.items():
                text = text.replace(f"`{written}`", f"`{statistic}`")
            found[name] = type(reason)(text)
            continue
        length = min(map(len, [exact, *others]))
        errors = 1.5 * np.max([abs(other[:length] - exact[:length]) for other in others], axis=0)
        if formula in set(observables.leaves):
            errors = terms.errors[:length, [leaf is formula for leaf in observables.leaves].index(True)]
        found[name] = Coefficients(exact[:length], errors + EPSILON * abs(exact[:length]))
    return found
