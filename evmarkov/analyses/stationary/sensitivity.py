"""The derivative of each long-run measure in each parameter: the first term of a series in each."""

from __future__ import annotations

import numpy as np

from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor import jets
from evmarkov.analyses.shared.taylor.arithmetic import NoSeries
from evmarkov.analyses.shared.taylor.coefficients import Coefficients, measure_series
from evmarkov.analyses.shared.taylor.perturbation import Centre
from evmarkov.analyses.shared.taylor.recursion import taylor
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import ModelError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter, variables_in
from evmarkov.output.estimates import Estimate, missing
from evmarkov.solvers.problem import Solver


def sensitivities(chain: CompiledChain, solver: Solver, guess: Array | None = None) -> dict[str, dict[str, Estimate]]:
    """By measure, then by parameter. All share one factorisation, where the solver makes one."""
    chain.require_events()
    observables, centre = Observables(chain.table, varying=chain.table.values), Centre(chain, solver, guess)
    found: dict[str, dict[str, Estimate]] = {name: {} for name in observables.measures}
    for parameter in chain.table.values:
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


def _require_same_moves(chain: CompiledChain, parameter: Parameter) -> None:
    """The moves that a threshold rules out at its present value must stay out on both sides of it."""
    table = chain.table
    if parameter not in table.pinned:
        return
    own = {parameter: jets.variable_jet(table.values[parameter], 1)}
    for condition in (table.adopt(fault.condition) for fault in table.dormant):
        for columns in chain.space.covering(variables_in(condition)):
            states = dict(zip(columns, (column.ravel() for column in np.broadcast_arrays(*columns.values()))))
            try:
                jets.expand(condition, own, table.at(states), 1)
            except NoSeries as reason:
                raise ModelError(f"At this value of {parameter.name} the chain gains transitions: {reason}.") from None
