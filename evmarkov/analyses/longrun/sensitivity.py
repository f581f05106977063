"""The derivative of each long-run measure in each parameter: the first term of a series in each."""

from __future__ import annotations

from evmarkov.analyses.expansion.coefficients import Coefficients, measure_series
from evmarkov.analyses.expansion.perturbation import Centre
from evmarkov.analyses.expansion.taylor import taylor
from evmarkov.analyses.observables import Observables
from evmarkov.analyses.results import Estimate, missing
from evmarkov.compiler.chain import Chain
from evmarkov.errors import ModelError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.problem import Solver


def sensitivities(chain: Chain, solver: Solver, guess: Array | None = None) -> dict[str, dict[str, Estimate]]:
    """By measure, then by parameter. All share one factorisation, where the solver makes one."""
    chain._require_events()
    observables, centre = Observables(chain._table), Centre(chain, solver, guess)
    found: dict[str, dict[str, Estimate]] = {name: {} for name in observables.measures}
    for parameter in chain._table.values:
        try:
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
