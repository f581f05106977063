"""The derivative of each long-run measure in each parameter: the term of first order of its Taylor series."""

from __future__ import annotations

import numpy as np

from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor import jets
from evmarkov.analyses.shared.taylor.arithmetic import NoSeries
from evmarkov.analyses.shared.taylor.centre import Centre
from evmarkov.analyses.shared.taylor.coefficients import Coefficients, measure_series
from evmarkov.analyses.shared.taylor.recursion import taylor
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import ModelError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter, variables_in
from evmarkov.output.estimates import Estimate, missing
from evmarkov.solvers.problem import Solver

_ORDER = 1


def sensitivities(chain: CompiledChain, solver: Solver, guess: Array | None = None) -> dict[str, dict[str, Estimate]]:
    """The derivatives by measure, then by parameter. All share one factorisation, where the solver makes one.

    `guess` is the stationary vector, if that is known.
    """
    chain.require_events()
    observables = Observables(chain.table, varying=chain.table.values)
    centre = Centre(chain, solver, guess)
    by_measure: dict[str, dict[str, Estimate]] = {name: {} for name in observables.measures}
    for parameter in chain.table.values:
        for name, derivative in _derivatives(chain, centre, observables, parameter).items():
            by_measure[name][parameter.name] = derivative
    return by_measure


def _derivatives(
    chain: CompiledChain, centre: Centre, observables: Observables, parameter: Parameter
) -> dict[str, Estimate]:
    """The derivative of each measure in one parameter, or why it has none."""
    try:
        _require_same_moves(chain, parameter)
        terms = taylor(centre, observables, parameter, _ORDER)
        series_by_measure = measure_series(terms, observables, parameter)
    except ModelError as error:
        return dict.fromkeys(observables.measures, missing("undefined", str(error)))

    derivatives = {}
    for name, series in series_by_measure.items():
        if not isinstance(series, Coefficients):
            derivatives[name] = missing("undefined", str(series))
        elif len(series.values) <= _ORDER:  # cancelling a common zero in a quotient has used up a term
            derivatives[name] = missing("undefined", "it is 0/0 here")
        else:
            derivatives[name] = Estimate(series.values[_ORDER], series.errors[_ORDER])
    return derivatives


def _require_same_moves(chain: CompiledChain, parameter: Parameter) -> None:
    """The moves that a threshold rules out at its present value must stay out on both sides of it."""
    table = chain.table
    if parameter not in table.pinned:
        return
    parameter_jet = {parameter: jets.parameter_jet(table.values[parameter], _ORDER)}
    for fault in table.dormant:
        condition = table.adopt(fault.condition)
        for columns in chain.space.covering(variables_in(condition)):
            full_columns = np.broadcast_arrays(*columns.values())
            states = {variable: column.ravel() for variable, column in zip(columns, full_columns)}
            try:
                # A condition has a series only if it is the same on both sides.
                jets.expand(condition, parameter_jet, table.at(states), _ORDER)
            except NoSeries as reason:
                raise ModelError(f"At this value of {parameter.name} the chain gains transitions: {reason}.") from None
