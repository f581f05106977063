"""What `series` returns: the coefficients of each measure, which can be summed at other values of the parameter."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.polynomial.polynomial import polyval

from evmarkov.analyses.series import METHODS
from evmarkov.analyses.series.evaluation import evaluate_series, formula_in_partial_sums
from evmarkov.analyses.series.expansion import Expansion
from evmarkov.analyses.shared.arguments import as_points, whole_number
from evmarkov.analyses.shared.results import Curve, Result
from evmarkov.analyses.shared.taylor.coefficients import Coefficients
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.sweep.analysis import sweep
from evmarkov.errors import UsageError, unknown_name
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import is_list
from evmarkov.output.estimates import Point
from evmarkov.output.files import NamedArrays
from evmarkov.output.pictures import PartialSums, Picture
from evmarkov.output.records import Document, PowerSeries
from evmarkov.runtime.stopwatch import Stopwatch

# Choices for the picture. It has enough points for smooth curves, and reaches far enough beyond the radius to show the
# partial sums leave the true curve. That curve is solved more finely than can be seen.
_PLOT_POINTS = 121
_PLOT_RADII = 1.6
_PLOT_RTOL = 1e-5
_PLOT_ATOL = 1e-8


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Series(Result):
    """The measures as power series in `parameter - center`. Call it with values of the parameter to evaluate it.

    `series[name]` holds the coefficients of a measure, and `series.error(name)` their errors.
    """

    parameter: str
    """The name of the parameter."""
    center: float
    """The value of the parameter around which the measures were expanded."""
    order: int
    """The highest power."""
    radius: float
    """The radius of convergence."""
    radius_method: str
    """"coefficients" for the estimate from their growth, "spectral" for the computed radius."""
    radius_bound: float | None
    """A lower bound on the radius, where that was asked for."""
    triangular: bool
    """Whether the generator at the centre is triangular, so that a term costs one pass over the states."""
    reasons: Mapping[str, str]
    """For each measure that has no power series here, why."""
    _coefficients: Mapping[str, Coefficients]
    _expansion: Expansion

    def keys(self) -> list[str]:
        """The names of the measures, with those that have no power series.

        Example:
            >>> import evmarkov as ev
            >>> m = ev.Model("machine")
            >>> down = m.variable("down", 0, 1)
            >>> _ = m.event("fail", {down: 1}, down == 0, m.parameter("lam", 1))
            >>> _ = m.event("repair", {down: 0}, down == 1, 2)
            >>> _ = m.measure("downtime", down)
            >>> _ = m.measure("uptime", 1 - down)
            >>> ev.series(m, "lam").keys()
            ['downtime', 'uptime']
        """
        return list(self._expansion.observables.measures)

    def coefficients(self, name: str, /) -> Array:
        """The coefficients of a measure. `error(name)` gives their errors.

        Args:
            name: The name of the measure.

        Returns:
            A new array, whose entry n belongs to `(parameter - center) ** n`.

        Raises:
            UsageError: If there is no such measure, or it has no power series at this centre.

        Example:
            The downtime is lam / (2 + lam), which at lam = 2 has the value 1/2 and the slope 1/8.

            >>> import evmarkov as ev
            >>> m = ev.Model("machine")
            >>> down = m.variable("down", 0, 1)
            >>> _ = m.event("fail", {down: 1}, down == 0, m.parameter("lam", 1))
            >>> _ = m.event("repair", {down: 0}, down == 1, 2)
            >>> _ = m.measure("downtime", down)
            >>> ev.series(m, "lam", center=2, order=2).coefficients("downtime").round(6).tolist()
            [0.5, 0.125, -0.03125]
        """
        return self._field(name, "value")

    def partial_sum(self, name: str, values: Any, /, *, order: int | None = None) -> Any:
        """The plain polynomial of a measure. It has no error figure, and beyond the radius it is nonsense.

        For a measure with no series of its own, it is the measure's formula in the polynomials of its means.

        Args:
            name: The name of the measure.
            values: A value of the parameter, or an array of them.
            order: The highest power to include. By default it is that of the series.

        Returns:
            A number, or an array in the shape of `values`.

        Raises:
            UsageError: If there is no such measure, or `order` is not a whole number up to that of the series.

        Example:
            The downtime is lam / (2 + lam) = lam / 2 - lam**2 / 4 + ...

            >>> import evmarkov as ev
            >>> m = ev.Model("machine")
            >>> down = m.variable("down", 0, 1)
            >>> _ = m.event("fail", {down: 1}, down == 0, m.parameter("lam", 1))
            >>> _ = m.event("repair", {down: 0}, down == 1, 2)
            >>> _ = m.measure("downtime", down)
            >>> ev.series(m, "lam").partial_sum("downtime", [0.2, 1], order=2).round(6).tolist()
            [0.09, 0.25]
        """
        if order is None:
            order = self.order
        order = whole_number(order, "order", 0)
        if order > self.order:
            raise UsageError(f"This series has terms up to order {self.order}, not {order}. Expand it further.")

        values = np.asarray(values, float)
        if name in self.reasons:
            return formula_in_partial_sums(self._expansion, name, values, order)
        with np.errstate(all="ignore"):  # far beyond the radius a polynomial overflows
            return polyval(values - self.center, self.coefficients(name)[: order + 1])

    def __call__(self, values: Any, /, *, rtol: float = 1e-6, atol: float = 1e-12, method: str = "auto") -> Curve:
        """The measures at other values of the parameter, with their errors.

        Each value is checked by a solve, unless the chain is a large box that is proven to drift to its absorbing
        corner there.

        Args:
            values: A value of the parameter, or a list of them.
            rtol: The error allowed, relative to each measure.
            atol: The absolute error allowed on top of that.
            method: "polynomial" sums the terms, which works within the radius. "pade" takes Padé approximants, which
                may reach far beyond it. "auto" takes whichever of the two has the smaller error.

        Returns:
            A `Curve`, with an axis if `values` is a list. A measure that misses the tolerance at a point is NaN there,
            with the status "failed" and a reason.

        Raises:
            UsageError: If a value is not a finite number, a tolerance is not valid, or the method is unknown.
            LimitError: If there are too many values.

        Example:
            The downtime is lam / (2 + lam). Its series has the radius 2, so lam = 6 takes Padé approximants.

            >>> import evmarkov as ev
            >>> m = ev.Model("machine")
            >>> down = m.variable("down", 0, 1)
            >>> _ = m.event("fail", {down: 1}, down == 0, m.parameter("lam", 1))
            >>> _ = m.event("repair", {down: 0}, down == 1, 2)
            >>> _ = m.measure("downtime", down)
            >>> ev.series(m, "lam")([0.5, 6])["downtime"].round(6).tolist()
            [0.2, 0.75]
        """
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        tolerance = Tolerance(rtol, atol)
        stopwatch = Stopwatch()
        listed = as_points(values, self.parameter)

        points = evaluate_series(self._expansion, listed, tolerance, method)
        axes = {self.parameter: listed} if is_list(values) else {}
        return Curve(
            model=self.model,
            size=self.size,
            solver=self.solver,
            seconds=stopwatch.lap("evaluate"),
            points=tuple(points),
            axes=axes,
        )

    def _field(self, name: str, field: str) -> Array:
        if name in self.reasons:
            raise UsageError(
                f"{name} has no power series at {self.parameter} = {self.center:g}: {self.reasons[name]}. "
                "Call the series to evaluate it elsewhere, or choose another centre."
            )
        if name not in self._coefficients:
            raise unknown_name("measure", name, self.keys())
        coefficients = self._coefficients[name]
        if field == "value":
            return np.array(coefficients.values)
        return np.array(coefficients.errors)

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
        """Some partial sums of each measure, against its true curve."""
        values = self._plotted_values(simulated)
        if orders:
            orders = [int(order) for order in as_points(orders, "orders")]
        else:
            orders = sorted({self.order // 4, self.order // 2, self.order})

        model = self._expansion.chain.model
        solved = sweep(model, {self.parameter: values}, rtol=_PLOT_RTOL, atol=_PLOT_ATOL)
        truth = {name: solved[name] for name in self}
        sums = {}
        for name in self:
            sums[name] = [(order, self.partial_sum(name, values, order=order)) for order in orders]
        return PartialSums(self.parameter, self.center, values, truth, sums)

    def _plotted_values(self, simulated: Sequence[Point]) -> Array:
        """A grid over the points that were evaluated or simulated, or else to a little beyond the radius."""
        points = self.points if self.points else simulated
        marked = [point.at[self.parameter] for point in points]
        if len(marked) > 1:
            return np.linspace(min(marked), max(marked), _PLOT_POINTS)

        reach = 1.0
        if 0 < self.radius < math.inf:
            reach = _PLOT_RADII * self.radius
        # Most parameters are rates, so the grid goes below 0 only as far as the centre itself does.
        lowest = max(self.center - reach, min(self.center, 0))
        return np.linspace(lowest, self.center + reach, _PLOT_POINTS)


def expansion_of(series: Series) -> Expansion:
    """The record behind a series, from which another can start."""
    return series._expansion
