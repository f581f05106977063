"""Long-run measures."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.equilibrium import Approximation
from evmarkov.analyses.limit import Limit, measure, settled
from evmarkov.analyses.observables import Observables
from evmarkov.analyses.results import Estimate, Result, Stopwatch, Tolerance
from evmarkov.analyses.sensitivity import sensitivities
from evmarkov.analyses.subject import prepare
from evmarkov.compiler import faults
from evmarkov.compiler.chain import Chain
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.model import Model
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Stationary(Result):
    """The long-run measures, and the distribution behind them."""

    sensitivities: Mapping[str, Mapping[str, Estimate]]
    """By measure and then by parameter, if they were asked for."""
    _chain: Chain
    _found: Approximation

    @functools.cached_property
    def _sorted(self) -> tuple[Array, Array]:
        states = self._chain.states
        order = np.lexsort([np.zeros(len(states)), *states.T[::-1]])
        return states[order], self._found.vector[order]

    @property
    def states(self) -> Array:
        """The states, one row each, in lexicographic order."""
        return self._sorted[0]

    @property
    def distribution(self) -> Array:
        """The probability of each row of `states`."""
        return self._sorted[1]

    def derivative(self, measure: str, parameter: str, /) -> float:
        """The derivative of a measure in a parameter. Needs `solve(..., sensitivity=True)`."""
        if not self.sensitivities:
            raise UsageError("This result has no derivatives. Solve with sensitivity=True.")
        self[measure]
        return self.sensitivities[measure][self._chain._table.parameter(parameter).name].value

    @property
    def _model(self) -> Model:
        return self._chain._model

    def marginal(self, variable: str, /) -> Array:
        """The probability of each value of one variable, from its lower bound up."""
        v, space = self._chain._table.variable(variable), self._chain._space
        parts = (
            np.bincount(space.columns([v], rows)[v].astype(int) - v.low, self._found.vector[rows], v.high - v.low + 1)
            for rows in space.chunks()
        )
        return functools.reduce(np.add, parts)

    def mean(self, expression: Any, /) -> float:
        """The value of anything that `Model.measure` accepts."""
        chain = self._chain
        definition = chain._model._as_measure(expression)
        attrs.evolve(chain._table, faults=tuple(faults.measure_faults("mean", definition))).check(chain._space.find)
        return measure(chain, Observables(chain._table, {"": definition}), self._found).estimates[""].value


def solve(
    model: Model | Chain,
    /,
    *,
    solver: str | Solver = "auto",
    rtol: float = 1e-9,
    atol: float = 1e-12,
    initial: Any = None,
    sensitivity: bool = False,
) -> Stationary:
    """The long-run value of each measure, with `error <= atol + rtol * abs(value)`.

    Raises `AccuracyError`, with the best result attached, where that cannot be had. `initial` matters only to a chain
    with several closed classes: a state such as {"x1": 3}, a list of (probability, state), or a vector.
    With `sensitivity`, the result also has the derivative of each measure in each parameter.
    """
    tolerance, method, watch = Tolerance(rtol, atol), find_solver(solver), Stopwatch()
    chain, start = prepare(model, initial)
    watch.lap("compile")
    limit = Limit(chain, start, method, rtol)
    solved = settled(limit, Observables(chain._table), tolerance)
    slopes = sensitivities(chain, method, solved.found.vector) if sensitivity and solved.trouble is None else {}
    result = Stationary(
        model=chain._table.name,
        size=chain.size,
        solver=limit.method,
        seconds=watch.lap("solve"),
        notes=limit.notes,
        measures=solved.estimates,
        sensitivities=slopes,
        chain=chain,
        found=solved.found,
    )
    if solved.trouble is not None:
        cure = "Loosen rtol and atol" + ("." if isinstance(method, Auto) else ", or try the solver auto.")
        message = f"{solved.trouble} With {limit.method}, {tolerance.shortfall(solved.estimates)}. {cure}"
        raise AccuracyError(message.strip(), result)
    return result
