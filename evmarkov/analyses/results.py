"""What every analysis returns: estimates by name, at one point or at many."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from evmarkov.errors import LimitError, UsageError, unknown_name
from evmarkov.language.expressions import is_list, plain_number
from evmarkov.language.parsing import MAX_POINTS


@attrs.frozen
class Estimate:
    """A number and its error.

    `guarantee` is "estimated", "proven" or "confidence" (a 95 % half-width). Where there is no number, `status` is
    "infinite", "undefined" or "failed", and `reason` says why.
    """

    value: float = attrs.field(converter=float)
    error: float = attrs.field(converter=float)
    guarantee: str = "estimated"
    status: str | None = None
    reason: str | None = None


def missing(status: str, reason: str, value: float = math.nan) -> Estimate:
    return Estimate(value, math.nan, status=status, reason=reason)


@attrs.frozen
class Tolerance:
    rtol: float
    atol: float

    def __attrs_post_init__(self) -> None:
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if plain_number(value) is None or not 0 <= value < math.inf:
                raise UsageError(f"{name} is {value!r}, but must be a finite number that is not negative.")

    def excess(self, estimate: Estimate) -> float:
        """The error in units of what is allowed. A measure that has no value fails nothing."""
        if estimate.status:
            return math.inf if estimate.status == "failed" else 0.0
        allowed = self.atol + self.rtol * abs(estimate.value)
        return 0.0 if estimate.error == 0 else estimate.error / allowed if allowed else math.inf

    def worst(self, estimates: Mapping[str, Estimate]) -> tuple[float, str]:
        return max(((self.excess(e), name) for name, e in estimates.items()), default=(0.0, ""))

    def shortfall(self, estimates: Mapping[str, Estimate]) -> str:
        name = self.worst(estimates)[1]
        return f"{name} misses the tolerance: {estimates[name].reason or self._missed(estimates[name])}"

    def judged(self, estimates: Mapping[str, Estimate], advice: str = "") -> dict[str, Estimate]:
        """The same, with each one that misses marked as failed."""
        return {
            name: e if self.excess(e) <= 1 else missing("failed", (e.reason or self._missed(e)) + advice)
            for name, e in estimates.items()
        }

    def _missed(self, e: Estimate) -> str:
        return f"its error of {e.error:.1e} is above the {self.atol + self.rtol * abs(e.value):.1e} allowed"


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, phase: str) -> dict[str, float]:
        """Count the time since the last lap as this phase."""
        before, self._last = self._last, time.perf_counter()
        self.seconds[phase] = self.seconds.get(phase, 0.0) + self._last - before
        return self.seconds


@attrs.frozen
class Point:
    """The measures at one setting, such as {"mu": 0.5} or {"time": 5}."""

    at: Mapping[str, Any]
    measures: Mapping[str, Estimate]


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
        from evmarkov.output.columns import as_columns

        return as_columns(self)

    def save(self, path: str | os.PathLike[str], /) -> None:
        """Write the result as .json, .csv or .npz."""
        from evmarkov.output.files import save

        save(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None, /, *, orders: Sequence[int] | None = None) -> Any:
        """Draw the result, and return the matplotlib figure. With a path (.png, .pdf, .svg), save it there.

        A series shows its partial sums of these `orders` against the true curve.
        """
        from evmarkov.output.plots import plot

        return plot(self, path, orders=orders)

    def _repr_html_(self) -> str:
        from evmarkov.output.html import as_html

        return as_html(self)

    def __repr__(self) -> str:
        from evmarkov.output.text import as_text

        return as_text(self)

    def _field(self, name: str, field: str) -> Any:
        if name not in self.measures:
            raise unknown_name("measure", name, self.keys())
        return getattr(self.measures[name], field)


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


def as_points(values: Any, what: str) -> list[float]:
    """A number or a list of numbers, checked."""
    listed = list(values) if is_list(values) else [values]
    for value in listed:
        if plain_number(value) is None or not math.isfinite(value):
            raise UsageError(f"{what} holds {value!r}, but takes finite numbers only.")
    if not listed:
        raise UsageError(f"{what} is empty. Give at least one value.")
    if len(listed) > MAX_POINTS:
        raise LimitError(f"{what} has more than {MAX_POINTS:,} values, the limit on points. Ask for fewer.")
    return [float(value) for value in listed]


def whole_number(value: Any, what: str, least: int) -> int:
    number = plain_number(value)
    if number is None or not least <= number < math.inf or number % 1:
        raise UsageError(f"{what} is {value!r}, but must be a whole number of at least {least}.")
    return int(number)
