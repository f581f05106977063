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
from evmarkov.analyses.stationary.geometric import Geometric
from evmarkov.analyses.stationary.laws import Finite, Law
from evmarkov.compiler.faults import measure_faults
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
    """The long-run measures, and the distribution behind them."""

    sensitivities: Mapping[str, Mapping[str, Estimate]] = attrs.Factory(dict)
    """By measure and then by parameter, if they were asked for."""
    _model: Model = attrs.field(alias="definition")
    _law: Law
    _phases: bool
    _solving: Callable[[Mapping[str, Expression]], Mapping[str, Estimate]]  # solves again, for other measures
    _tolerance: Tolerance
    _weight: Expression = ONE  # how much each state counts, beside its probability

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns of `states`."""
        table = self._law.table
        return tuple(v.name for v in (table.variables if self._phases else table.visible))

    @property
    def states(self) -> Array:
        """The states, one row each, in lexicographic order. Raises where they are infinite or too many."""
        return self._listing[0]

    @property
    def distribution(self) -> Array:
        """The probability of each row of `states`."""
        return self._listing[1]

    @property
    def R(self) -> Array:
        """The rate matrix of a `qbd` solution: the probabilities of a block of levels times R are the next block's."""
        if not isinstance(self._law, Geometric):
            raise UsageError(f"Only a qbd solution has a matrix R, and this one is by {self.solver}.")
        return self._law.R.copy()

    def marginal(self, variable: str, /) -> Array:
        """The probability of each value of one variable from its lower bound up, as far as any is left."""
        return self._normalised(self._law.marginal(self._law.table.variable(variable), self._weight))

    def mean(self, expression: Any, /) -> float:
        """The value of anything that `Model.measure` accepts, or of such a formula as text, to the tolerance."""
        given = parse_expression(expression, self._model) if isinstance(expression, str) else expression
        measure = measure_of(self._model, given)
        found = self._estimates({f"`{measure}`": measure}, strict=True)
        if self._tolerance.worst(found)[0] > 1:
            raise AccuracyError(f"With {self.solver}, {self._tolerance.shortfall(found)}. Loosen rtol and atol.")
        return found[f"`{measure}`"].value

    def seen_by(self, event: str | Event, /) -> Stationary:
        """The same result for the states in which an event fires. As a NumPy array, it is their distribution."""
        table, name = self._law.table, name_of(event)
        if table.discrete:
            raise UsageError("seen_by does not apply in discrete time, where an event sees what earlier ones left.")
        flow = table.frequency(name)
        if not self._law.estimates({name: mean(flow)})[name].value > 0:
            raise UsageError(f"{name!r} does not fire in the long run, so it sees nothing. Choose another event.")
        seen = attrs.evolve(self, model=f"{table.name}, seen by {name}", weight=flow, sensitivities={})
        return attrs.evolve(seen, measures=self._tolerance.judged(seen._estimates(table.measures, strict=True)))

    def derivative(self, measure: str, parameter: str, /) -> float:
        """The derivative of a measure in a parameter. Needs `solve(..., sensitivity=True)`."""
        if not self.sensitivities:
            raise UsageError("This result has no derivatives. Solve with sensitivity=True.")
        self[measure]
        return self.sensitivities[measure][self._law.table.parameter(parameter).name].value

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
    def _listing(self) -> tuple[Array, Array]:
        if not isinstance(self._law, Finite) or self.size is None:
            raise LimitError("This model has infinitely many states, which cannot be listed. Use `marginal` or `mean`.")
        states, shares = self._law.listing(len(self.variables), self._weight)
        return states, self._normalised(shares)

    def _normalised(self, shares: Array) -> Array:
        return shares if self._weight is ONE else shares / shares.sum()

    def _estimates(self, measures: Mapping[str, Expression], *, strict: bool = False) -> Mapping[str, Estimate]:
        """From the distribution at hand, unless it cannot vouch for them. A truncation suits only its own measures."""

        def seen(f: Expression) -> Expression:
            return mean(f * self._weight) / mean(self._weight)

        def seen_variance(f: Expression) -> Expression:
            """About the mean, so that a small variance is not the difference of two large numbers."""
            centre = self._law.estimates({f"`{f}`": seen(f)})[f"`{f}`"]
            deviation = f if centre.status else f - centre.value
            return abs(seen(deviation**2) - seen(deviation) ** 2)

        forms = {"mean": seen, "variance": seen_variance} if self._weight is not ONE else {}
        weighted = {part: forms[part.op](part.args[0]) for part in walk(*measures.values()) if part.op in forms}
        measures = {name: substitute(measure, weighted) for name, measure in measures.items()}
        faults = (fault.condition for name, measure in measures.items() for fault in measure_faults(name, measure))
        if self.size is None and (isinstance(self._law, Finite) or any(fault is not FALSE for fault in faults)):
            return self._solving(measures)
        found = self._law.estimates(measures)
        return self._solving(measures) if strict and self._tolerance.worst(found)[0] > 1 else found
