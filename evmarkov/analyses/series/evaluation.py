"""The measures at other values of the parameter, from the series of their means."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval

from evmarkov.analyses.series.checking import checked_by_solves
from evmarkov.analyses.series.expansion import Expansion
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.compiler.driver import with_parameters
from evmarkov.errors import ModelError
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import substitute
from evmarkov.output.estimates import Estimate, Point, missing


def evaluate_series(expansion: Expansion, values: Sequence[float], tolerance: Tolerance, method: str) -> list[Point]:
    """The measures at each value of the parameter, checked. One that misses the tolerance is marked as failed."""
    distances = np.array(values) - expansion.center
    if method == "polynomial":
        sums = expansion.summation.polynomial(distances)
    elif method == "pade":
        sums = expansion.summation.pade(distances)
    else:
        sums = expansion.summation.best(distances)

    points = []
    for value, means, errors in zip(values, sums.values, sums.errors):
        measures = _measures_at(expansion, value, means, errors)
        measures = tolerance.judged(measures, _advice(expansion, value))
        points.append(Point({expansion.parameter.name: value}, measures))
    return checked_by_solves(expansion, points, tolerance)


def _measures_at(expansion: Expansion, value: float, means: Array, errors: Array) -> dict[str, Estimate]:
    """The measures at one value of the parameter, from the sums for the means and their errors."""
    observables = expansion.observables
    try:
        chain = with_parameters(expansion.chain, {expansion.parameter.name: value})
    except ModelError as error:
        # The series goes on where the model does not, such as to a negative rate.
        return dict.fromkeys(observables.measures, missing("failed", str(error)))

    parameters = {**expansion.terms.values, **chain.table.values}
    low, high = observables.ranges(parameters)
    # A mean that lies outside the range of its function by more than its error shows that the error is wrong.
    possible = (means + errors >= low) & (means - errors <= high)
    means = np.where(possible, means, 0)
    errors = np.where(possible, errors, math.inf)
    return observables.estimates(means, errors, parameters)


def _advice(expansion: Expansion, value: float) -> str:
    """The end of the reason why a measure misses the tolerance at this value."""
    causes = ""
    if abs(value - expansion.center) > expansion.radius:
        causes += f"; this point is beyond the radius of about {expansion.radius:.3g}"
    if not expansion.terms.explored:
        causes += "; the terms have not yet explored the whole chain"
    return f"{causes}. Raise the order, move the centre, or use `sweep`"


def formula_in_partial_sums(expansion: Expansion, name: str, values: Array, order: int) -> Array:
    """A measure at these values of the parameter, with each mean replaced by its polynomial of this order."""
    observables = expansion.observables
    with np.errstate(all="ignore"):  # far beyond the radius a polynomial overflows
        partial_sums = polyval(values - expansion.center, expansion.terms.means[: order + 1])
    means = dict(zip(observables.leaves, partial_sums))
    parameters = expansion.chain.table.at({**expansion.terms.values, expansion.parameter: values})
    formula = substitute(observables.measures[name], observables.statistics)
    # A formula that reads no mean gives one number for all the values.
    results = np.broadcast_to(evaluate(formula, parameters | means), values.shape)
    return results.copy()[()]  # the index turns an array without axes into a number
