"""Power series of the measures in one parameter."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.polynomial.polynomial import polyval

from evmarkov.analyses.expansion import jets
from evmarkov.analyses.expansion import radius as radii
from evmarkov.analyses.expansion.arithmetic import NoSeries
from evmarkov.analyses.expansion.coefficients import Coefficients, measure_series
from evmarkov.analyses.expansion.maclaurin import maclaurin, window_size
from evmarkov.analyses.expansion.perturbation import Centre
from evmarkov.analyses.expansion.stability import drifts_to_corner
from evmarkov.analyses.expansion.summation import Summation
from evmarkov.analyses.expansion.taylor import shifted, taylor
from evmarkov.analyses.expansion.terms import MAX_ORDER, Terms, estimated_radius
from evmarkov.analyses.fitting.line import Line
from evmarkov.analyses.observables import Observables
from evmarkov.analyses.results import (
    Curve,
    Estimate,
    Point,
    Result,
    Stopwatch,
    Tolerance,
    as_points,
    missing,
    whole_number,
)
from evmarkov.analyses.subject import Subject, subject_at
from evmarkov.compiler.chain import Chain
from evmarkov.compiler.driver import as_box
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.compiler.states.symmetry import lumped, lumped_volume
from evmarkov.errors import LimitError, ModelError, UsageError, unknown_name
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Parameter, is_list, substitute
from evmarkov.language.model import Model
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver

METHODS = ("auto", "polynomial", "pade")

_BOX_GAIN = 100  # a state of a window costs about this much less than one of a lumped chain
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
    _chain: Chain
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
        known = self._chain._table.at({**self._terms.values, self._chain._table.parameter(self.parameter): at}) | means
        return evaluate(substitute(observables.measures[name], observables.statistics), known)[()]

    def __call__(self, values: Any, /, *, rtol: float = 1e-6, atol: float = 1e-12, method: str = "auto") -> Curve:
        """The measures at one value of the parameter, or at a list of them. One that misses the tolerance is NaN.

        `method` is "polynomial", "pade", or "auto" for whichever of the two has the smaller error. Each value is
        checked by a solve, unless the chain is a large box that is proven to drift to its absorbing corner there.
        """
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        tolerance, watch, at = Tolerance(rtol, atol), Stopwatch(), as_points(values, self.parameter)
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
        seconds = watch.lap("evaluate")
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

    @functools.cached_property
    def _summation(self) -> Summation:
        return Summation(self._terms)

    def _at(self, value: float, means: Array, errors: Array) -> dict[str, Estimate]:
        observables = self._observables
        try:
            chain = self._chain.with_parameters(**{self.parameter: value})
        except ModelError as error:
            return dict.fromkeys(observables.measures, missing("failed", str(error)))
        values = {**self._terms.values, **chain._table.values}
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
        for finished in Line(self._chain._model, settings, self.parameter, Auto(), aim, self._symmetry).run():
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
        table = self._chain._table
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


def series(
    model: Model | Chain,
    parameter: str,
    /,
    *,
    order: int = 20,
    center: float = 0.0,
    solver: str | Solver = "auto",
    radius: bool = False,
    start: Series | None = None,
    symmetry: bool = True,
) -> Series:
    """Expand every measure in one parameter, around a centre at which the chain has one closed class.

    With `radius`, the radius of convergence is computed rather than estimated. `start` is an earlier expansion of the
    same model, from which an iterative solver then starts each term.
    """
    order, method, watch = whole_number(order, "order", 0), find_solver(solver), Stopwatch()
    if order > MAX_ORDER:
        raise LimitError(f"order is {order:,}, but the limit on the order of a series is {MAX_ORDER:,}.")
    (center,) = as_points([center], "center")
    subject, variable = subject_at(model, parameter, center)
    chain = _compiled(subject, variable, order, symmetry and not radius)
    _require_smooth(chain, variable)
    observables = Observables(chain._table, varying=[variable])
    watch.lap("compile")
    earlier = _earlier_terms(start, chain, variable, center)

    def guess(n: int) -> Array | None:
        return shifted(earlier, center - start.center, n) if start else None

    at_centre = functools.cache(lambda: Centre(chain, method, guess(0)))

    def expand(order: int) -> tuple[Terms, dict[str, Coefficients | NoSeries]]:
        terms = maclaurin(chain, observables, variable, order) if isinstance(method, Auto) else None
        terms = terms or taylor(at_centre(), observables, variable, order, guess)
        return terms, measure_series(terms, observables, variable)

    terms, found = expand(order)
    lost = max((order + 1 - len(c.values) for c in found.values() if isinstance(c, Coefficients)), default=0)
    if lost:  # to ratios of series that start with zeros
        terms, found = expand(order + lost)
    kept = {
        name: Coefficients(*(a[: order + 1] for a in c)) for name, c in found.items() if isinstance(c, Coefficients)
    }
    return Series(
        model=chain._table.name,
        size=chain._full_size,
        lumped_size=chain.size if chain._table.groups else None,
        solver=terms.solver,
        notes=(*terms.notes, *chain._notes()),
        parameter=variable.name,
        center=center,
        order=order,
        radius=radii.spectral_radius(at_centre(), variable) if radius else estimated_radius(terms.norms),
        radius_method="spectral" if radius else "coefficients",
        radius_bound=radii.lower_bound(at_centre(), variable) if radius else None,
        triangular=terms.triangular,
        reasons={name: str(reason) for name, reason in found.items() if name not in kept},
        series=kept,
        terms=terms,
        observables=observables,
        chain=chain,
        symmetry=symmetry,
        seconds=watch.lap("solve"),
    )


def _compiled(subject: Subject, parameter: Parameter, order: int, symmetry: bool) -> Chain:
    """Lumped where there is symmetry, unless sweeping a window of the whole box costs less."""
    table = (
        lumped(subject.table, [parameter])
        if symmetry and not subject.chain and not subject.table.unbounded
        else subject.table
    )
    if not table.groups:
        return subject.compile()
    box = as_box(subject.table)
    window = None if box is None else window_size(Chain(subject.table, box, subject.model), parameter, order)
    return subject.compile(
        symmetry=window is None or window > _BOX_GAIN * lumped_volume(table, table.groups), varying=[parameter]
    )


def _require_smooth(chain: Chain, parameter: Parameter) -> None:
    for move in chain._table.moves:
        if not jets.is_smooth(move.rate, parameter):
            raise ModelError(
                f"event {move.event!r}: its rate `{move.rate}` is not an analytic formula in {parameter.name}, so a "
                "series would hold only up to an unknown point. Use `sweep` instead."
            )
    if parameter in chain._table.pinned:
        raise ModelError(
            f"{parameter.name} is a threshold that decides which states the chain has, so a series would hold only up "
            "to an unknown point. Use `sweep` instead."
        )


def _earlier_terms(start: Series | None, chain: Chain, parameter: Parameter, center: float) -> list[Array]:
    """The vectors of an earlier expansion, if they can be had and this centre lies within its radius."""
    if start is None:
        return []
    if not isinstance(start, Series) or start.parameter != parameter.name or start.size != chain._full_size:
        raise UsageError("start must be a series of the same model in the same parameter.")
    terms = start._terms
    if not abs(center - start.center) < start.radius or start._chain.size != chain.size:
        return []
    if terms.vectors is None and terms.triangular:
        terms = taylor(Centre(start._chain, Auto()), start._observables, parameter, terms.order)
    return terms.vectors or []
