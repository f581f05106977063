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
from evmarkov.output.estimates import Estimate, Point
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
        """The error of a measure, in the shape of its value."""
        return self._field(name, "error")

    def keys(self) -> list[str]:
        """The names of the measures."""
        return list(self.measures)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    @property
    def failed(self) -> bool:
        """Whether some value missed its tolerance, and is NaN."""
        groups = [self.measures, *(point.measures for point in self.points)]
        return any(e.status == "failed" for group in groups for e in group.values())

    def to_dict(self) -> dict[str, list[Any]]:
        """The result as named columns of equal length, as `pandas.DataFrame` takes them."""
        return as_columns(self._document())

    def save(self, path: str | os.PathLike[str], /) -> None:
        """Write the result as .json, .csv or .npz."""
        files.save(self._document(), self._arrays, path)

    def plot(self, path: str | os.PathLike[str] | None = None, /, *, orders: Sequence[int] | None = None) -> Any:
        """Draw the result, and return the matplotlib figure. With a path (.png, .pdf, .svg), save it there.

        A series shows its partial sums of these `orders` against the true curve.
        """
        return draw(self, path, orders=orders)

    def _repr_html_(self) -> str:
        return as_html(self._document())

    def __repr__(self) -> str:
        return as_text(self._document())

    def _field(self, name: str, field: str) -> Any:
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
        """The names of the measures, at any of the points."""
        return list(dict.fromkeys([*self.measures, *(name for point in self.points for name in point.measures)]))

    def _field(self, name: str, field: str) -> Any:
        if name in self.measures or name not in self.keys():
            return super()._field(name, field)
        found = [getattr(p.measures[name], field) if name in p.measures else math.nan for p in self.points]
        return np.reshape(found, [len(values) for values in self.axes.values()]) if self.axes else found[0]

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
