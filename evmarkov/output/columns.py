"""A result as one table of named columns, for CSV and for data frames."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from evmarkov.output.estimates import Estimate, missing
from evmarkov.output.records import Document

_ABSENT = missing("undefined", "the model has no such measure at this point")


def unique(named: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A dict in which a name that repeats has gained underscores."""
    found: dict[str, Any] = {}
    for name, value in named:
        while name in found:
            name += "_"
        found[name] = value
    return found


def as_columns(result: Document) -> dict[str, list[Any]]:
    """A row for each point; else for each order of a series; else for each measure."""
    if result.points:
        named = [(name, [point.at[name] for point in result.points]) for name in result.points[0].at]
        for name in dict.fromkeys(name for point in result.points for name in point.measures):
            named += _pair(name, [point.measures.get(name, _ABSENT) for point in result.points])
    elif result.series is not None:
        named = [("order", list(range(result.series.order + 1)))]
        for name, coefficients in result.series.coefficients.items():
            named += [(name, coefficients), (f"{name}_error", result.series.errors[name])]
    else:
        estimates = list(result.measures.values())
        named = [("measure", list(result.measures))]
        named += [(field, [getattr(e, field) for e in estimates]) for field in ("value", "error", "guarantee")]
        named += [("status", [e.status or "" for e in estimates])]
        slopes = list(result.sensitivities.values())
        for parameter in slopes[0] if slopes else ():
            named += _pair(f"d/d{parameter}", [row[parameter] for row in slopes])
    return unique(named)


def _pair(name: str, estimates: list[Estimate]) -> list[tuple[str, list[Any]]]:
    return [(name, [e.value for e in estimates]), (f"{name}_error", [e.error for e in estimates])]
