"""What `solve` returns: the long-run measures, and the distribution behind them."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.shared.results import Result
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.stationary.geometric import GeometricLaw
from evmarkov.analyses.stationary.laws import FiniteLaw, Law, Listing, faults_of
from evmarkov.errors import AccuracyError, LimitError, UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.events import Event, name_of
from evmarkov.language.expressions import FALSE, ONE, Expression, substitute, walk
from evmarkov.language.measures import mean
from evmarkov.language.model import Model, measure_of
from evmarkov.language.parsing import parse_expression
from evmarkov.output.estimates import Estimate, Point
from evmarkov.output.files import NamedArrays
from evmarkov.output.pictures import Marginal, Marginals, Picture
from evmarkov.output.plots import MOST_PANELS
from evmarkov.output.records import Document

_DRAWN_MASS = 0.9999  # the rest of an unbounded variable's tail is too thin to see


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Stationary(Result):
    """The long-run measures, and the distribution behind them. Made by `ev.solve`."""

    sensitivities: Mapping[str, Mapping[str, Estimate]] = attrs.Factory(dict)
    """The derivatives by measure and then by parameter, if they were asked for."""
    _model: Model = attrs.field(alias="definition")
    _law: Law
    _phases: bool
    """Whether `states` shows the phases of clocks."""
    _solve_again: Callable[[Mapping[str, Expression]], Mapping[str, Estimate]] = attrs.field(alias="solving")
    """Solves the same model for other measures."""
    _tolerance: Tolerance
    _weight: Expression = ONE
    """How much each state counts, beside its probability. In a result of `seen_by` it is the event's rate."""

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns of `states`."""
        table = self._law.table
        shown = table.variables if self._phases else table.visible
        return tuple(variable.name for variable in shown)

    @property
    def states(self) -> Array:
        """The states, one row each, in lexicographic order. Raises `LimitError` where they are infinite or too many."""
        return self._listing.states

    @property
    def distribution(self) -> Array:
        """The probability of each row of `states`."""
        return self._listing.probabilities

    @property
    def R(self) -> Array:
        """The rate matrix of a `qbd` solution: the probabilities of a block of levels times R are the next block's."""
        if not isinstance(self._law, GeometricLaw):
            raise UsageError(f"Only a qbd solution has a matrix R, and this one is by {self.solver}.")
        return self._law.R.copy()

    def marginal(self, variable: str, /) -> Array:
        """The long-run distribution of one variable.

        variable: its name.

        Returns the probability of each value, from the variable's lower bound up. For an unbounded variable it ends
        where the rest is negligible. Raises `UsageError` for an unknown name, and `LimitError` if the values are too
        many to list.

        In a queue with two places at load 1/2, the probabilities are as 4 : 2 : 1.

        >>> import evmarkov as ev
        >>> model = ev.Model("queue")
        >>> n = model.variable("n", 0, 2)
        >>> _ = model.event("arrive", {n: n + 1}, n < 2, 1)
        >>> _ = model.event("serve", {n: n - 1}, n > 0, 2)
        >>> (7 * ev.solve(model).marginal("n")).round(9).tolist()
        [4.0, 2.0, 1.0]
        """
        shares = self._law.marginal(self._law.table.variable(variable), self._weight)
        return self._normalised(shares)

    def mean(self, expression: Any, /) -> float:
        """The long-run value of a measure that the model need not have declared.

        expression: anything that `Model.measure` accepts, or such a formula as text.

        Returns the value, to the tolerance of the solve. Where the distribution at hand is not accurate enough for it,
        the model is solved again. Raises `AccuracyError` if that does not help either.

        An M/M/1 queue at load 1/2 holds three or more customers for 1/8 of the time, and its length has the variance 2:

        >>> import evmarkov as ev
        >>> model = ev.Model("queue")
        >>> n = model.variable("n", 0, float("inf"))
        >>> _ = model.event("arrive", {n: n + 1}, True, 1)
        >>> _ = model.event("serve", {n: n - 1}, n > 0, 2)
        >>> result = ev.solve(model)
        >>> round(result.mean("n >= 3"), 9), round(result.mean(ev.variance(n)), 9)
        (0.125, 2.0)
        """
        if isinstance(expression, str):
            expression = parse_expression(expression, self._model)
        measure = measure_of(self._model, expression)
        name = f"`{measure}`"
        estimates = self._estimates({name: measure})
        if self._misses_tolerance(estimates):
            shortfall = self._tolerance.shortfall(estimates)
            raise AccuracyError(f"With {self.solver}, {shortfall}. {self._tolerance.advice(estimates)}")
        return estimates[name].value

    def seen_by(self, event: str | Event, /) -> Stationary:
        """The same result for the states in which an event fires, just before it does.

        event: the event, or its name.

        Returns a `Stationary` in which each state counts in proportion to the event's rate there. As a NumPy array, it
        is that distribution. Throughputs stay as they are, and a measure that misses the tolerance is marked as failed.
        Raises `UsageError` in discrete time, and for an event that does not fire in the long run.

        In a queue with two places at load 1/2, the arrivals that get in find it empty twice as often as not:

        >>> import evmarkov as ev
        >>> model = ev.Model("queue")
        >>> n = model.variable("n", 0, 2)
        >>> _ = model.event("arrive", {n: n + 1}, n < 2, 1)
        >>> _ = model.event("serve", {n: n - 1}, n > 0, 2)
        >>> ev.solve(model).seen_by("arrive").distribution.round(4).tolist()
        [0.6667, 0.3333, 0.0]
        """
        table = self._law.table
        name = name_of(event)
        if table.discrete:
            raise UsageError("seen_by does not apply in discrete time, where an event sees what earlier ones left.")
        rate = table.frequency(name)
        throughput = self._law.estimates({name: mean(rate)})[name]
        if self.size is None and throughput.value == 0:  # it may fire beyond the cut alone
            throughput = self._solve_again({name: mean(rate)})[name]
            if throughput.value == 0 and throughput.error > 0:
                raise AccuracyError(
                    f"{name!r} fires at a rate below {throughput.error:.1e}, if at all. Solve with a lower atol."
                )
        if not throughput.value > 0:
            raise UsageError(f"{name!r} does not fire in the long run, so it sees nothing. Choose another event.")
        seen = attrs.evolve(self, model=f"{table.name}, seen by {name}", weight=rate, sensitivities={})
        measures = self._tolerance.judged(seen._estimates(table.measures))
        return attrs.evolve(seen, measures=measures)

    def derivative(self, measure: str, parameter: str, /) -> float:
        """The derivative of a measure in a parameter. Needs `solve(..., sensitivity=True)`.

        measure: the name of the measure.
        parameter: the name of the parameter.

        Returns the derivative, or NaN where there is none. `sensitivities` has its error, or the reason. Raises
        `UsageError` for an unknown name, and if the solve was without `sensitivity`.

        A machine that fails at the rate 1 is up for mu / (1 + mu) of the time, whose derivative is 1 / (1 + mu)^2:

        >>> import evmarkov as ev
        >>> model = ev.Model("machine")
        >>> up = model.variable("up", 0, 1)
        >>> _ = model.event("fail", {up: 0}, up == 1, 1)
        >>> _ = model.event("repair", {up: 1}, up == 0, model.parameter("mu", 3))
        >>> _ = model.measure("availability", up)
        >>> round(ev.solve(model, sensitivity=True).derivative("availability", "mu"), 9)
        0.0625
        """
        if not self.sensitivities:
            raise UsageError("This result has no derivatives. Solve with sensitivity=True.")
        self[measure]  # raises for an unknown name, and suggests the nearest
        parameter = self._law.table.parameter(parameter).name
        return self.sensitivities[measure][parameter].value

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.distribution, dtype)

    def _document(self) -> Document:
        return attrs.evolve(super()._document(), sensitivities=self.sensitivities)

    def _arrays(self) -> NamedArrays:
        arrays = super()._arrays()
        with contextlib.suppress(LimitError):  # too large or infinite: the measures are still saved
            arrays += [("distribution", self.distribution), ("states", self.states)]
        return arrays

    def _picture(self, orders: Sequence[int] | None, simulated: Sequence[Point]) -> Picture:
        marginals = []
        for variable in self._model.state_variables[:MOST_PANELS]:
            probabilities = self.marginal(variable.name)
            if variable.high == math.inf:
                last = np.searchsorted(probabilities.cumsum(), _DRAWN_MASS)
                probabilities = probabilities[: last + 1]
            marginals.append(Marginal(variable.name, variable.low, probabilities))
        return Marginals(marginals)

    @functools.cached_property
    def _listing(self) -> Listing:
        if not isinstance(self._law, FiniteLaw) or self.size is None:
            raise LimitError("This model has infinitely many states, which cannot be listed. Use `marginal` or `mean`.")
        states, shares = self._law.listing(len(self.variables), self._weight)
        return Listing(states, self._normalised(shares))

    def _normalised(self, shares: Array) -> Array:
        """Weighted probabilities as a distribution."""
        if self._weight is ONE:
            return shares
        return shares / shares.sum()

    def _misses_tolerance(self, estimates: Mapping[str, Estimate]) -> bool:
        excess = self._tolerance.largest_excess(estimates)
        return excess > 1

    def _estimates(self, measures: Mapping[str, Expression]) -> Mapping[str, Estimate]:
        """The measures from the distribution at hand, or from a new solve where that cannot vouch for them."""
        measures = self._weighted(measures)
        if self._needs_own_solve(measures):
            return self._solve_again(measures)
        estimates = self._law.estimates(measures)
        if self._misses_tolerance(estimates):
            return self._solve_again(measures)
        return estimates

    def _needs_own_solve(self, measures: Mapping[str, Expression]) -> bool:
        """Whether the chain is infinite, and its law says too little about the states that these measures look at."""
        if self.size is not None:
            return False
        if isinstance(self._law, FiniteLaw):  # a truncation suits only the measures that it was grown for
            return True
        # Only a solve checks that a function has a value at every level.
        return any(fault.condition is not FALSE for fault in faults_of(measures))

    def _weighted(self, measures: Mapping[str, Expression]) -> dict[str, Expression]:
        """The measures, with each mean and variance rewritten as the weighted one."""
        replacements = {}
        if self._weight is not ONE:
            for part in walk(*measures.values()):
                if part.op == "mean":
                    replacements[part] = self._weighted_mean(part.args[0])
                elif part.op == "variance":
                    replacements[part] = self._weighted_variance(part.args[0])
        return {name: substitute(measure, replacements) for name, measure in measures.items()}

    def _weighted_mean(self, function: Expression) -> Expression:
        return mean(function * self._weight) / mean(self._weight)

    def _weighted_variance(self, function: Expression) -> Expression:
        """About the mean, so that a small variance is not the difference of two large numbers."""
        name = f"`{function}`"
        centre = self._law.estimates({name: self._weighted_mean(function)})[name]
        deviation = function if centre.status else function - centre.value
        return abs(self._weighted_mean(deviation**2) - self._weighted_mean(deviation) ** 2)
