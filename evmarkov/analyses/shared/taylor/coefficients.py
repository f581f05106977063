"""The series of the measures, such as variances and ratios, from those of the means beneath them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model import series as error_model
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor import jets
from evmarkov.analyses.shared.taylor.arithmetic import Jet, NoSeries
from evmarkov.analyses.shared.taylor.terms import Terms
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import Expression, Parameter, substitute, walk


class Coefficients(NamedTuple):
    """The coefficients of a measure from the constant one up, and their errors.

    There may be fewer than there are terms, since a ratio of two series that start with zeros uses some up.
    """

    values: Array
    errors: Array

    def up_to(self, order: int) -> Coefficients:
        """Without those beyond `order`."""
        return Coefficients(self.values[: order + 1], self.errors[: order + 1])


def measure_series(terms: Terms, observables: Observables, parameter: Parameter) -> dict[str, Coefficients | NoSeries]:
    """The coefficients of each measure, or why it has none."""
    formulas = _FormulaSeries(terms, observables, parameter)
    series: dict[str, Coefficients | NoSeries] = {}
    for name, measure in observables.measures.items():
        try:
            series[name] = formulas.coefficients(substitute(measure, observables.statistics))
        except NoSeries as reason:
            series[name] = _as_written(reason, observables)
    return series


def _as_written(reason: NoSeries, observables: Observables) -> NoSeries:
    """The same reason, with each statistic as the user wrote it and not as its formula in the means."""
    text = str(reason)
    for statistic, formula in observables.statistics.items():
        text = text.replace(f"`{formula}`", f"`{statistic}`")
    return NoSeries(text)


class _FormulaSeries:
    """Expands formulas in the means and the parameters.

    Errors are found by trial: the same arithmetic is done on means that are disturbed by their own errors.
    """

    def __init__(self, terms: Terms, observables: Observables, parameter: Parameter) -> None:
        self.terms = terms
        self.parameter = parameter
        self.columns = {mean: column for column, mean in enumerate(observables.leaves)}
        self.disturbances = error_model.disturbances(terms.errors)

    def coefficients(self, formula: Expression) -> Coefficients:
        """Raises `NoSeries` if the formula has none."""
        terms = self.terms
        errors_at_centre = dict(zip(self.columns, terms.errors[0]))
        values = self._expand(formula, terms.means, errors_at_centre)
        if formula in self.columns:
            errors = terms.errors[:, self.columns[formula]]
        else:
            trials = self._trials(formula)
            length = min(len(series) for series in [values, *trials])
            values = values[:length]
            errors = error_model.formula_errors(values, [trial[:length] for trial in trials])
        return Coefficients(values, error_model.with_rounding(errors, values))

    def _trials(self, formula: Expression) -> list[Array]:
        """The coefficients of the formula under each of the disturbances."""
        means = self.terms.means
        disturbances = self.disturbances
        if self._divides_by_zero(formula):
            # The quotient exists only if the leading zeros of the means stay exactly 0.
            past_leading_zeros = np.logical_or.accumulate(means != 0)
            disturbances = disturbances * past_leading_zeros.astype(float)
        return [self._expand(formula, means + disturbance, {}) for disturbance in disturbances]

    def _expand(self, formula: Expression, means: Array, errors_at_centre: Mapping[Expression, float]) -> Array:
        """The coefficients of the formula, given those of the means."""
        order = self.terms.order
        values = self.terms.values
        leaves: dict[Expression, Jet] = {mean: Jet(means[:, column]) for mean, column in self.columns.items()}
        leaves[self.parameter] = jets.parameter_jet(values[self.parameter], order)

        jet = jets.expand(formula, leaves, values, order, errors_at_centre)
        coefficients = jet.coefficients()[: order + 1]
        if not np.isfinite(coefficients).all():
            raise NoSeries(f"it is not an analytic function of {self.parameter.name} there")
        return coefficients + 0.0  # turns -0.0 into 0.0

    def _divides_by_zero(self, formula: Expression) -> bool:
        """Whether something that is 0 at the centre divides, or is raised to a power that may be negative."""
        divisors = []
        for node in walk(formula, stop=self.columns.__contains__):
            if node.op == "div":
                divisors.append(node.args[1])
            elif node.op == "pow":
                base, exponent = node.args
                if exponent.bounds[0] < 0:
                    divisors.append(base)

        means_at_centre = dict(zip(self.columns, self.terms.means[0]))
        values = evaluate_all(divisors, {**self.terms.values, **means_at_centre})
        return any(value == 0 for value in values)
