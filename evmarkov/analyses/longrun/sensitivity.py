"""The derivative of each long-run measure in each parameter: the first term of a series in each."""

from __future__ import annotations

import numpy as np

from evmarkov.analyses.expansion import jets
from evmarkov.analyses.expansion.arithmetic import NoSeries
from evmarkov.analyses.expansion.coefficients import Coefficients, measure_series
from evmarkov.analyses.expansion.perturbation import Centre
from evmarkov.analyses.expansion.taylor import taylor
from evmarkov.analyses.observables import Observables
from evmarkov.analyses.results import Estimate, missing
from evmarkov.compiler.chain import Chain
from evmarkov.errors import ModelError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter, variables_in
from evmarkov.solvers.problem import Solver


def sensitivities(chain: Chain, solver: Solver, guess: Array | None = None) -> dict[str, dict[str, Estimate]]:
    """By measure, then by parameter. All share one factorisation, where the solver makes one."""
    chain._require_events()
    observables, centre = Observables(chain._table, varying=chain._table.values), Centre(chain, solver, guess)
    found: dict[str, dict[str, Estimate]] = {name: {} for name in observables.measures}
    for parameter in chain._table.values:
        try:
            _require_same_moves(chain, parameter)
            series = measure_series(taylor(centre, observables, parameter, 1), observables, parameter)
        except ModelError as error:
            series = dict.fromkeys(found, error)  # type: ignore[arg-type]
        for name, first in series.items():
            if not isinstance(first, Coefficients):
                found[name][parameter.name] = missing("undefined", str(first))
            elif len(first.values) < 2:
                found[name][parameter.name] = missing("undefined", "it is 0/0 here")
            else:
                found[name][parameter.name] = Estimate(first.values[1], first.errors[1])
    return found


def _require_same_moves(chain: Chain, parameter: Parameter) -> None:
    """The moves that a threshold rules out at its present value must stay out on both sides of it."""
    table = chain._table
    if parameter not in table.pinned:
        return
    own = {parameter: jets.variable_jet(table.values[parameter], 1)}
    for condition in (table.adopt(fault.condition) for fault in table.dormant):
        for columns in chain._space.covering(variables_in(condition)):
            states = dict(zip(columns, (column.ravel() for column in np.broadcast_arrays(*columns.values()))))
            try:
                jets.expand(condition, own, table.at(states), 1)
            except NoSeries as reason:
                raise ModelError(f"At this value of {parameter.name} the chain gains transitions: {reason}.") from None
