"""What every analysis returns: estimates by name, at one point or at many."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from evmarkov.errors import UsageError, unknown_name
from evmarkov.output import files, plots
from evmarkov.output.columns import as_columns
from evmarkov.output.estimates import Estimate, Point, measure_names
from evmarkov.output.files import NamedArrays
from evmarkov.output.html import as_html
from evmarkov.output.pictures import Curves, Picture, Values
from evmarkov.output.records import Document
from evmarkov.output.text import as_text


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Result:
    """`result[name]` is the value of a measure and `result.error(name)` its error."""

    model: str
    """The name of the model."""
    size: int | None
    """The number of states, or None where they were not counted."""
    lumped_size: int | None = None
    """The number of classes of states that were solved for, where symmetry was used."""
    solver: str
    """The method that gave the answer."""
    seconds: Mapping[str, float]
    """The time that each stage took."""
    notes: tuple[str, ...] = ()
    """What a reader of the numbers should know, such as that the chain has several closed classes."""
    measures: Mapping[str, Estimate] = attrs.Factory(dict)
    """The estimates by name, unless they differ from point to point."""
    points: tuple[Point, ...] = ()
    """The estimates at each time or setting, with the last axis running fastest."""

    def __getitem__(self, name: str) -> Any:
        return self._field(name, "value")

    def error(self, name: str, /) -> Any:
        """The error of a measure, in the shape of its value.

        name: the name of the measure.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> up = m.variable("up", 0, 1)
        >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
        >>> _ = m.event("fail", {up: 0}, up == 1, 1)
        >>> _ = m.measure("available", up)
        >>> result = ev.solve(m)
        >>> abs(result["available"] - 0.75) <= result.error("available") < 1e-9
        True
        """
        return self._field(name, "error")

    def keys(self) -> list[str]:
        """The names of the measures.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> up = m.variable("up", 0, 1)
        >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
        >>> _ = m.event("fail", {up: 0}, up == 1, 1)
        >>> _ = m.measure("available", up)
        >>> ev.solve(m).keys()
        ['available']
        """
        return list(self.measures)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    @property
    def failed(self) -> bool:
        """Whether some value missed its tolerance, and is NaN."""
        estimates = list(self.measures.values())
        for point in self.points:
            estimates.extend(point.measures.values())
        return any(estimate.status == "failed" for estimate in estimates)

    def to_dict(self) -> dict[str, list[Any]]:
        """The result as named columns of equal length, as `pandas.DataFrame` takes them.

        There is a row for each point; else for each order of a series; else for each measure.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> up = m.variable("up", 0, 1)
        >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
        >>> _ = m.event("fail", {up: 0}, up == 1, 1)
        >>> _ = m.measure("available", up)
        >>> list(ev.sweep(m, {"mu": [1, 3]}).to_dict())
        ['mu', 'available', 'available_error']
        """
        return as_columns(self._document())

    def save(self, path: str | os.PathLike[str], /) -> None:
        """Write the result to a file, which appears whole or not at all.

        path: its suffix chooses the format. .json holds all that is shown, .csv the columns of `to_dict`, and .npz the
            JSON with arrays, such as the distribution. `load_result` reads .json and .npz.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> up = m.variable("up", 0, 1)
        >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
        >>> _ = m.event("fail", {up: 0}, up == 1, 1)
        >>> _ = m.measure("available", up)
        >>> ev.solve(m).save("machine.json")
        >>> round(ev.load_result("machine.json")["available"], 9)
        0.75
        """
        files.save(self._document(), self._arrays, path)

    def plot(self, path: str | os.PathLike[str] | None = None, /, *, orders: Sequence[int] | None = None) -> Any:
        """Draw the result, and return the matplotlib figure.

        Points give curves, a stationary result its marginals, a passage time its cdf and pdf, and a series its partial
        sums against the true curve.

        path: a .png, .pdf or .svg file to save it in. Without one, the figure is pyplot's, and a notebook shows it.
        orders: for a series, the orders of the partial sums. By default a quarter, a half and all of its order.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> up = m.variable("up", 0, 1)
        >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
        >>> _ = m.event("fail", {up: 0}, up == 1, 1)
        >>> _ = m.measure("available", up)
        >>> figure = ev.sweep(m, {"mu": [1, 2, 3]}).plot("machine.png")
        >>> figure.axes[0].get_xlabel()
        'mu'
        """
        return draw(self, path, orders=orders)

    def _repr_html_(self) -> str:
        return as_html(self._document())

    def __repr__(self) -> str:
        return as_text(self._document())

    def _field(self, name: str, field: str) -> Any:
        """The "value" or the "error" of a measure."""
        if name not in self.measures:
            raise unknown_name("measure", name, self.keys())
        return getattr(self.measures[name], field)

    # What is shown, saved and drawn. Each kind of result overrides these three to add what is its own.

    def _document(self) -> Document:
        return Document(
            model=self.model,
            states=self.size,
            lumped_states=self.lumped_size,
            solver=self.solver,
            seconds=self.seconds,
            notes=self.notes,
            measures=self.measures,
            points=self.points,
        )

    def _arrays(self) -> NamedArrays:
        """What an .npz file holds beside the document."""
        if self.points:
            return list(self.to_dict().items())
        return self._measure_arrays()

    def _picture(self, orders: Sequence[int] | None, simulated: Sequence[Point]) -> Picture:
        if self.points:
            return Curves(self.points, simulated)
        if self.measures:
            return Values(self.measures)
        raise UsageError("This result has nothing to draw.")

    def _measure_arrays(self) -> NamedArrays:
        arrays: NamedArrays = []
        for name in self:
            arrays.append((name, self[name]))
            arrays.append((f"{name}_error", self.error(name)))
        return arrays


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Curve(Result):
    """Measures at many points. `curve[name]` is an array with one axis for each entry of `axes`."""

    axes: Mapping[str, list[Any]]
    """The values along each axis, by its name."""

    def keys(self) -> list[str]:
        """The names of the measures, at any of the points.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> up = m.variable("up", 0, 1)
        >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
        >>> _ = m.event("fail", {up: 0}, up == 1, 1)
        >>> _ = m.measure("available", up)
        >>> ev.transient(m, [1, 2]).keys()
        ['available']
        """
        return list(dict.fromkeys([*self.measures, *measure_names(self.points)]))

    def _field(self, name: str, field: str) -> Any:
        if name in self.measures or name not in self.keys():
            return super()._field(name, field)
        entries = []
        for point in self.points:
            if name in point.measures:
                entries.append(getattr(point.measures[name], field))
            else:
                entries.append(math.nan)
        if not self.axes:  # one point was asked for, and not a list of them
            return entries[0]
        return np.reshape(entries, [len(values) for values in self.axes.values()])

    def _document(self) -> Document:
        return attrs.evolve(super()._document(), axes=self.axes)

    def _arrays(self) -> NamedArrays:
        axes: NamedArrays = []
        for name, values in self.axes.items():
            if not all(isinstance(value, int | float) for value in values):
                values = [str(value) for value in values]  # anything else would need a pickle
            axes.append((name, values))
        return axes + self._measure_arrays()


def document_of(result: Result) -> Document:
    """The plain record from which a result is shown and saved."""
    return result._document()


def draw(
    result: Result,
    path: str | os.PathLike[str] | None,
    *,
    orders: Sequence[int] | None = None,
    simulated: Sequence[Point] = (),
) -> Any:
    """As `Result.plot`, with `simulated` points beside the curves."""
    plots.require_matplotlib()  # before the picture, which may take solves
    return plots.plot(result.model, result._picture(orders, simulated), path)
