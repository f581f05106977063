"""What `series` returns: the coefficients of each measure, and their sums at other values of the parameter."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.polynomial.polynomial import polyval

from evmarkov.analyses.series.stability import drifts_to_corner
from evmarkov.analyses.series.summation import Summation
from evmarkov.analyses.shared.arguments import as_points, whole_number
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.results import Curve, Result
from evmarkov.analyses.shared.taylor.coefficients import Coefficients
from evmarkov.analyses.shared.taylor.perturbation import Centre
from evmarkov.analyses.shared.taylor.recursion import taylor
from evmarkov.analyses.shared.taylor.terms import Terms
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.sweep.analysis import sweep
from evmarkov.analyses.sweep.line import Line
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import with_parameters
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.errors import ModelError, UsageError, unknown_name
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Parameter, is_list, substitute
from evmarkov.output.estimates import Estimate, Point, missing
from evmarkov.output.files import NamedArrays
from evmarkov.output.pictures import PartialSums, Picture
from evmarkov.output.records import Document, PowerSeries
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.auto import Auto

METHODS = ("auto", "polynomial", "pade")


_CHECKED = SMALL  # in a chain of up to this many states, a solve costs too little not to check each value by one


_CHECK_MARGIN = 10  # a solve that checks a value uses up a tenth of its tolerance


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Series(Result):
    """The measures as power series in `parameter - center`. Call it with values of the parameter to evaluate it."""

    parameter: str
    center: float
    order: int
    radius: float
    """The radius of convergence."""
    radius_method: str
    """"coefficients" for the estimate from their growth, "spectral" for the computed radius."""
    radius_bound: float | None
    """A lower bound on the radius, where that was asked for."""
    triangular: bool
    """Whether the generator at the centre is triangular, so that a term costs one sweep."""
    reasons: Mapping[str, str]
    """For each measure that has no power series here, why."""
    _series: Mapping[str, Coefficients]
    _terms: Terms
    _observables: Observables
    _chain: CompiledChain
    _symmetry: bool

    def keys(self) -> list[str]:
        """The names of the measures."""
        return list(self._observables.measures)

    def coefficients(self, name: str, /) -> Array:
        """The coefficients of a measure, from the constant term up. Raises for a measure that has none."""
        return self._field(name, "value")

    def partial_sum(self, name: str, values: Any, /, *, order: int | None = None) -> Any:
        """The plain polynomial, cut after `order`. It has no error figure, and beyond the radius it is nonsense.

        For a measure with no series of its own, it is the measure's formula in the polynomials of its means.
        """
        order = self.order if order is None else whole_number(order, "order", 0)
        if order > self.order:
            raise UsageError(f"This series has terms up to order {self.order}, not {order}. Expand it further.")
        at, observables = np.asarray(values, float), self._observables
        with np.errstate(all="ignore"):
            if name not in self.reasons:
                return polyval(at - self.center, self.coefficients(name)[: order + 1])
            means = dict(zip(observables.leaves, polyval(at - self.center, self._terms.means[: order + 1])))
        known = self._chain.table.at({**self._terms.values, self._chain.table.parameter(self.parameter): at}) | means
        return evaluate(substitute(observables.measures[name], observables.statistics), known)[()]

    def __call__(self, values: Any, /, *, rtol: float = 1e-6, atol: float = 1e-12, method: str = "auto") -> Curve:
        """The measures at one value of the parameter, or at a list of them. One that misses the tolerance is NaN.

        `method` is "polynomial", "pade", or "auto" for whichever of the two has the smaller error. Each value is
        checked by a solve, unless the chain is a large box that is proven to drift to its absorbing corner there.
        """
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        tolerance, stopwatch, at = Tolerance(rtol, atol), Stopwatch(), as_points(values, self.parameter)
        steps = np.array(at) - self.center
        means, errors = self._summation.pade(steps) if method == "pade" else self._summation.polynomial(steps)
        if method == "auto":
            other, other_errors = self._summation.pade(steps)
            better = other_errors < np.nan_to_num(errors, nan=math.inf, posinf=math.inf)
            means, errors = np.where(better, other, means), np.where(better, other_errors, errors)
        summed = [
            tolerance.judged(self._at(value, mean, error), self._advice(value))
            for value, mean, error in zip(at, means, errors)
        ]
        checked = self._checked(at, summed, tolerance)
        points = [Point({self.parameter: value}, measures) for value, measures in zip(at, checked)]
        axes = {self.parameter: at} if is_list(values) else {}
        seconds = stopwatch.lap("evaluate")
        return Curve(
            model=self.model, size=self.size, solver=self.solver, seconds=seconds, points=tuple(points), axes=axes
        )

    def _field(self, name: str, field: str) -> Array:
        if name in self.reasons:
            raise UsageError(
                f"{name} has no power series at {self.parameter} = {self.center:g}: {self.reasons[name]}. "
                "Call the series to evaluate it elsewhere, or choose another centre."
            )
        if name not in self._series:
            raise unknown_name("measure", name, self.keys())
        return np.array(getattr(self._series[name], f"{field}s"))

    def _document(self) -> Document:
        expanded = [name for name in self if name not in self.reasons]
        series = PowerSeries(
            parameter=self.parameter,
            center=self.center,
            order=self.order,
            radius=self.radius,
            radius_method=self.radius_method,
            radius_bound=self.radius_bound,
            triangular=self.triangular,
            names=self.keys(),
            coefficients={name: self[name].tolist() for name in expanded},
            errors={name: self.error(name).tolist() for name in expanded},
            reasons=self.reasons,
        )
        return attrs.evolve(super()._document(), series=series)

    def _arrays(self) -> NamedArrays:
        return list(self.to_dict().items())

    def _picture(self, orders: Sequence[int] | None, simulated: Sequence[Point]) -> Picture:
        """Over the points at which the series was evaluated, or else a little beyond its radius."""
        reach = 1.6 * self.radius if 0 < self.radius < math.inf else 1.0
        given = [point.at[self.parameter] for point in self.points or simulated]
        if len(given) > 1:
            at = np.linspace(min(given), max(given), 121)
        else:
            at = np.linspace(max(self.center - reach, min(self.center, 0)), self.center + reach, 121)
        if orders:
            orders = [int(n) for n in as_points(orders, "orders")]
        else:
            orders = sorted({self.order // 4, self.order // 2, self.order})
        solved = sweep(self._chain.model, {self.parameter: at}, rtol=1e-5, atol=1e-8)
        truth = {name: solved[name] for name in self}
        sums = {name: [(order, self.partial_sum(name, at, order=order)) for order in orders] for name in self}
        return PartialSums(self.parameter, self.center, at, truth, sums)

    @functools.cached_property
    def _summation(self) -> Summation:
        return Summation(self._terms)

    def _at(self, value: float, means: Array, errors: Array) -> dict[str, Estimate]:
        observables = self._observables
        try:
            chain = with_parameters(self._chain, {self.parameter: value})
        except ModelError as error:
            return dict.fromkeys(observables.measures, missing("failed", str(error)))
        values = {**self._terms.values, **chain.table.values}
        low, high = observables.ranges(values)
        possible = (means + errors >= low) & (means - errors <= high)
        return observables.estimates(np.where(possible, means, 0), np.where(possible, errors, math.inf), values)

    def _checked(
        self, at: list[float], summed: list[dict[str, Estimate]], tolerance: Tolerance
    ) -> list[dict[str, Estimate]]:
        """No coefficients show what sets in far from the centre, such as a peak in a rate or a slow mode."""
        due = [
            k
            for k, value in enumerate(at)
            if any(e.status != "failed" for e in summed[k].values()) and self._needs_solve(value)
        ]
        aim = Tolerance(tolerance.rtol / _CHECK_MARGIN, tolerance.atol / _CHECK_MARGIN)
        settings = [{self.parameter: at[k]} for k in due]
        checked = list(summed)
        for finished in Line(self._chain.model, settings, self.parameter, Auto(), aim, self._symmetry).run():
            k = due[finished.index_]
            compared = {name: _compared(e, finished.measures[name]) for name, e in summed[k].items()}
            judged = tolerance.judged(compared, ". Use `sweep`, or `partial_sum` for the unchecked polynomial")
            checked[k] = {name: e if e.status == "failed" else judged[name] for name, e in summed[k].items()}
        return checked

    def _needs_solve(self, value: float) -> bool:
        if value == self.center:
            return False
        if self._chain.size <= _CHECKED or not self._terms.windowed:
            return True
        table = self._chain.table
        return not drifts_to_corner(self._chain, {**table.values, table.parameter(self.parameter): value})

    def _advice(self, value: float) -> str:
        beyond = f"; this point is beyond the radius of about {self.radius:.3g}" * (
            abs(value - self.center) > self.radius
        )
        early = "; the terms have not yet explored the whole chain" * (not self._terms.explored)
        return f"{beyond}{early}. Raise the order, move the centre, or use `sweep`"


def _compared(summed: Estimate, solved: Estimate) -> Estimate:
    """The sum of the series, with an error that reaches to the far end of the solve's."""
    if solved.status == "failed":
        return missing("failed", f"it could not be checked by a solve: {str(solved.reason).rstrip('.')}")
    if summed.status != solved.status:
        return missing("failed", f"the series gives {summed.value:g} here, but a solve {solved.value:g}")
    if summed.status:
        return solved
    return attrs.evolve(summed, error=max(summed.error, abs(summed.value - solved.value) + solved.error))


def earlier_terms(start: Series | None, chain: CompiledChain, parameter: Parameter, center: float) -> list[Array]:
    """The vectors of an earlier expansion, if they can be had and this centre lies within its radius."""
    if start is None:
        return []
    if not isinstance(start, Series) or start.parameter != parameter.name or start.size != chain.full_size:
        raise UsageError("start must be a series of the same model in the same parameter.")
    terms = start._terms
    if not abs(center - start.center) < start.radius or start._chain.size != chain.size:
        return []
    if terms.vectors is None and terms.triangular:
        terms = taylor(Centre(start._chain, Auto()), start._observables, parameter, terms.order)
    return terms.vectors or []
