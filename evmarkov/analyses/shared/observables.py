"""Measures in terms of the means of plain functions of the state.

An analysis computes nothing but such means. This module says which functions a set of measures needs, and makes the
measures from their means. `error_model.measures` carries the errors from the one to the other.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model import measures as error_model
from evmarkov.analyses.shared.error_model.measures import Enclosures
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.separation import separate
from evmarkov.compiler.states.spaces import Space
from evmarkov.compiler.states.symmetry import orbit, symmetrised
from evmarkov.compiler.table import State, Table
from evmarkov.language import intervals
from evmarkov.language.evaluation import Array, evaluate, evaluate_all, explain_undefined, operation_fault, undefined
from evmarkov.language.expressions import (
    FALSE,
    ONE,
    STATISTICS,
    ZERO,
    Expression,
    Parameter,
    make,
    node,
    parameters_in,
    total,
    variables_in,
    walk,
)
from evmarkov.language.operations import STEPS
from evmarkov.output.estimates import Estimate, missing

_DIVISIONS = ("div", "mod", "floordiv")


class Means(NamedTuple):
    """The mean of each of the observables' functions, and its error."""

    means: Array
    errors: Array


class WithMagnitudes(NamedTuple):
    """The observables' functions, followed by those of their absolute values that are not among them."""

    functions: list[Expression]
    absolute_places: Array
    """For each of the observables' functions, where its absolute value is in that list."""


class _CentredMoments(NamedTuple):
    """The means of f - centre and of its square, from which the variance of f is made."""

    centre: Parameter
    first: Expression
    second: Expression


class Observables:
    """The `functions` whose means determine some measures, by default those of the table.

    A measure is a formula in *statistics*: means, variances and throughputs. Each statistic is rewritten as a formula
    in *leaves*, which are the means of the functions. Parameters are taken out of the functions wherever possible, so
    that the same functions serve for all their values. A sum is split up only to take out a `varying` parameter,
    since its parts may cancel.

    A variance is computed about a *centre*, an extra parameter that an analysis sets near the mean, so that a small
    variance is not the difference of two large numbers.
    """

    def __init__(
        self, table: Table, measures: Mapping[str, Expression] | None = None, *, varying: Collection[Parameter] = ()
    ) -> None:
        self.table = table
        self.measures = table.measures if measures is None else measures
        self.centres: dict[Parameter, Expression] = {}  # the function of which each is the centre
        self._varying = set(varying)
        self._centred_moments: dict[Expression, _CentredMoments] = {}
        self._leaf_of: dict[Expression, Expression] = {}

        self.statistics: dict[Expression, Expression] = {}  # the formula of each, in the leaves
        for part in _outer_parts(*self.measures.values()):
            if _is_statistic(part):
                self.statistics[part] = self._formula(part)
        self.functions = list(self._leaf_of)
        self.leaves = list(self._leaf_of.values())

        parts = _outer_parts(*self.measures.values(), *self.statistics.values())
        self._parameter_steps = [part for part in parts if part.op in STEPS and not part.uses & STATISTICS]
        self._undefined_if = {measure: undefined(measure) for measure in self.measures.values()}

    def _formula(self, statistic: Expression) -> Expression:
        """A statistic as a formula in leaves, which are registered on the way."""
        if statistic.op == "throughput":
            return self._mean(self.table.frequency(statistic.value))
        if statistic.op == "mean":
            return self._mean(statistic.args[0])
        return self._variance(statistic.args[0])

    def _mean(self, function: Expression) -> Expression:
        terms = _separated(function)
        if len(terms) > 1 and not self._varies(function):
            return self._leaf(function)
        return total(self._mean_of_product(factor, rest) for factor, rest in terms.items())

    def _mean_of_product(self, factor: Expression, rest: Expression) -> Expression:
        if "var" in factor.uses:  # as in mu**x, where the parameter cannot be taken out
            return self._leaf(factor * rest)
        return factor * self._leaf(rest)

    def _variance(self, function: Expression) -> Expression:
        terms = _separated(function)
        if len(terms) == 1:
            ((factor, rest),) = terms.items()
            if "var" not in factor.uses:
                variance = self._centred_variance(rest)
                return variance if factor is ONE else factor**2 * variance
        if self._varies(function) or not terms:
            # No one centre suits all values of a varying parameter, and the function 0 needs none.
            return self._mean(function * function) - self._mean(function) ** 2
        return self._centred_variance(function)

    def _centred_variance(self, function: Expression) -> Expression:
        if self.table.groups:
            function = orbit(function, self.table.groups)[0]  # interchangeable variables share the work
        if function not in self._centred_moments:
            centre = node("param", value=f"\0centre{len(self.centres)}")  # no user can choose this name
            self.centres[centre] = function
            first = self._leaf(function - centre)
            second = self._leaf((function - centre) ** 2)
            self._centred_moments[function] = _CentredMoments(centre, first, second)
        moments = self._centred_moments[function]
        return moments.second - moments.first**2

    def _varies(self, function: Expression) -> bool:
        return not self._varying.isdisjoint(parameters_in(function))

    def _leaf(self, function: Expression) -> Expression:
        """What stands for the mean of a function. A constant stands for itself."""
        function = symmetrised(simplify(function), self.table.groups)
        if "var" not in function.uses and "param" not in function.uses:
            return function
        return self._leaf_of.setdefault(function, node("mean", (function,)))

    def values(self, near: State, table: Table | None = None) -> dict[Parameter, float]:
        """The parameters of a table, by default its own, with the centres at their functions' values in a state."""
        if table is None:
            table = self.table
        state = dict(zip(self.table.variables, near))
        centre_values = evaluate_all(self.centres.values(), {**table.values, **state})
        values = dict(table.values)
        for centre, value in zip(self.centres, centre_values):
            values[centre] = float(value)
        return values

    def recentred(
        self, means: Array, errors: Array, old: Mapping[Parameter, float], new: Mapping[Parameter, float]
    ) -> Means:
        """The means and their errors about the `new` centres, given those about the `old` ones."""
        means = means.copy()
        errors = errors.copy()
        place_of = {leaf: place for place, leaf in enumerate(self.leaves)}
        for moments in self._centred_moments.values():
            shift = old[moments.centre] - new[moments.centre]
            first = place_of[moments.first]
            second = place_of[moments.second]
            means[second] += shift * (2 * means[first] + shift)
            means[first] += shift
            errors[second] = error_model.recentred_second_error(errors[first], errors[second], shift, means[second])
            errors[first] = error_model.recentred_first_error(errors[first], means[first])
        return Means(means, errors)

    def with_magnitudes(self) -> WithMagnitudes:
        """The functions together with their absolute values, whose means give the scale of rounding errors."""
        absolute_values = [_absolute(function) for function in self.functions]
        functions = list(dict.fromkeys(self.functions + absolute_values))
        place_of = {function: place for place, function in enumerate(functions)}
        absolute_places = [place_of[function] for function in absolute_values]
        return WithMagnitudes(functions, np.array(absolute_places, int))

    def ranges(self, values: Mapping[Parameter, float], space: Space | None = None) -> Array:
        """Bounds on each function, as two rows. Where its formula gives none, they are looked for in `space`."""
        return self.ranges_of(self.functions, values, space)

    @staticmethod
    def ranges_of(functions: list[Expression], values: Mapping[Parameter, float], space: Space | None) -> Array:
        """The same for any functions."""
        bounds = np.empty((2, len(functions)))
        for place, function in enumerate(functions):
            function = bind(function, values)
            bounds[:, place] = function.bounds
            if space is not None and not np.isfinite(bounds[:, place]).all():
                bounds[:, place] = _extremes(function, space)
        return bounds

    def estimates(
        self, means: Array, errors: Array, values: Mapping[Parameter, float], guarantee: str = "estimated"
    ) -> dict[str, Estimate]:
        """The measures, given each function's mean and its error. Interval arithmetic carries the errors."""
        numbers: dict[Expression, float] = {}
        enclosures: Enclosures = {}
        for parameter, value in values.items():
            numbers[parameter] = value
            enclosures[parameter] = (value, value)
        for leaf, mean, error in zip(self.leaves, means.tolist(), errors.tolist()):
            low, high = leaf.bounds
            numbers[leaf] = min(max(mean, low), high)
            enclosures[leaf] = error_model.mean_interval(numbers[leaf], error, leaf.bounds)
        self._pin_parameter_steps(numbers, enclosures)
        self._add_statistics(numbers, enclosures)

        error_model.enclose(list(self.measures.values()), enclosures)
        measure_values = evaluate_all(self.measures.values(), numbers)
        estimates = {}
        for (name, measure), measure_value in zip(self.measures.items(), measure_values):
            estimates[name] = self._estimate(measure, float(measure_value), numbers, enclosures, guarantee)
        return estimates

    def _pin_parameter_steps(self, numbers: Mapping[Expression, float], enclosures: Enclosures) -> None:
        """A step function of the parameters alone is what Python computes, even right at its jump."""
        step_values = evaluate_all(self._parameter_steps, numbers)
        for step, value in zip(self._parameter_steps, step_values):
            if math.isfinite(value):
                enclosures[step] = (float(value), float(value))
            else:
                enclosures[step] = intervals.ANYTHING

    def _add_statistics(self, numbers: dict[Expression, float], enclosures: Enclosures) -> None:
        """Add the value and the interval of each statistic, from those of the leaves."""
        formulas = list(self.statistics.values())
        error_model.enclose(formulas, enclosures)
        formula_values = evaluate_all(formulas, numbers)
        for (statistic, formula), value in zip(self.statistics.items(), formula_values):
            least = 0.0 if statistic.op == "variance" else -math.inf
            low, high = enclosures[formula]
            numbers[statistic] = float(np.maximum(value, least))
            enclosures[statistic] = (max(low, least), max(high, least))

    def _estimate(
        self,
        measure: Expression,
        value: float,
        numbers: Mapping[Expression, float],
        enclosures: Enclosures,
        guarantee: str,
    ) -> Estimate:
        error = error_model.error_within(value, enclosures[measure])
        if not (math.isfinite(value) and math.isfinite(error)):
            return self._without_value(measure, value, numbers, enclosures)
        # A comparison or a look-up can make a finite value of a part that has none.
        undefined_if = self._undefined_if[measure]
        if undefined_if is not FALSE and evaluate(undefined_if, numbers):
            return missing("undefined", explain_undefined(measure, numbers))
        return Estimate(value, error, guarantee)

    def _without_value(
        self, measure: Expression, value: float, numbers: Mapping[Expression, float], enclosures: Enclosures
    ) -> Estimate:
        """Why a measure or its error is not finite. It is infinite or undefined only if that is certain."""
        formulas = []
        for part in _outer_parts(measure):
            formulas.append(part)
            if part in self.statistics:
                formulas.append(self.statistics[part])

        for part in _outer_parts(*formulas):
            if _is_statistic(part) or not _certainly_holds(operation_fault(part), enclosures):
                continue
            cause = _cause_of_fault(part)
            if math.isinf(value) and math.isinf(evaluate(part, numbers)):
                return missing("infinite", cause, value)
            return missing("undefined", cause)
        return missing("failed", "no bound on its error could be found")


def _is_statistic(part: Expression) -> bool:
    return part.op in STATISTICS


def _outer_parts(*formulas: Expression) -> Iterator[Expression]:
    """The parts of formulas down to their statistics, without the functions of the state inside those."""
    return walk(*formulas, stop=_is_statistic)


def _separated(function: Expression) -> dict[Expression, Expression]:
    """As `separate`, for a function that has a value in every state that the chain reaches.

    A factor such as 1 / p may have none all the same, if it comes out of a branch that no state takes. It is then 0.
    """
    terms = separate(function)
    if "var" not in function.uses or "where" not in function.uses:
        return terms
    guarded = {}
    for factor, rest in terms.items():
        if "var" not in factor.uses:
            factor = make("where", undefined(factor), ZERO, factor)
        guarded[factor] = rest
    return guarded


def _absolute(function: Expression) -> Expression:
    low, _ = function.bounds
    return function if low >= 0 else abs(function)


def _extremes(function: Expression, space: Space) -> intervals.Interval:
    """The least and the greatest value of a function in the states."""
    minima = []
    maxima = []
    for columns in space.covering(variables_in(function)):
        values = evaluate(function, columns)
        minima.append(np.min(values))
        maxima.append(np.max(values))
    return min(minima), max(maxima)


def _certainly_holds(condition: Expression, enclosures: Enclosures) -> bool:
    """Whether a condition holds for all values within the intervals."""
    enclosures = dict(enclosures)
    error_model.enclose([condition], enclosures)
    low, _ = enclosures[condition]
    return bool(low)


def _cause_of_fault(part: Expression) -> str:
    if part.op in _DIVISIONS:
        return f"`{part.args[1]}` is 0"
    return f"`{part}` has no value"
