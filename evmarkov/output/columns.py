"""A result as one table of named columns, for CSV and for data frames."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from evmarkov.output.estimates import Estimate, Point, measure_names, missing
from evmarkov.output.records import Document, PowerSeries

Columns = list[tuple[str, list[Any]]]

_ABSENT = missing("undefined", "the model has no such measure at this point")


def as_columns(document: Document) -> dict[str, list[Any]]:
    """A row for each point; else for each order of a series; else for each measure."""
    if document.points:
        return with_unique_names(_by_point(document.points))
    if document.series is not None:
        return with_unique_names(_by_order(document.series))
    return with_unique_names(_by_measure(document))


def with_unique_names(named: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A dict in which a name that repeats has gained underscores. A user may well call a measure `mean_error`."""
    unique: dict[str, Any] = {}
    for name, value in named:
        while name in unique:
            name += "_"
        unique[name] = value
    return unique


def _by_point(points: Sequence[Point]) -> Columns:
    columns: Columns = []
    for setting in points[0].at:
        columns.append((setting, [point.at[setting] for point in points]))
    for name in measure_names(points):
        estimates = [point.measures.get(name, _ABSENT) for point in points]
        columns += _values_and_errors(name, estimates)
    return columns


def _by_order(series: PowerSeries) -> Columns:
    columns: Columns = [("order", list(range(series.order + 1)))]
    for name, coefficients in series.coefficients.items():
        columns.append((name, coefficients))
        columns.append((f"{name}_error", series.errors[name]))
    return columns


def _by_measure(document: Document) -> Columns:
    estimates = list(document.measures.values())
    columns: Columns = [
        ("measure", list(document.measures)),
        ("value", [estimate.value for estimate in estimates]),
        ("error", [estimate.error for estimate in estimates]),
        ("guarantee", [estimate.guarantee for estimate in estimates]),
        ("status", [estimate.status or "" for estimate in estimates]),
    ]
    gradients = list(document.sensitivities.values())
    if gradients:
        for parameter in gradients[0]:
            derivatives = [gradient[parameter] for gradient in gradients]
            columns += _values_and_errors(f"d/d{parameter}", derivatives)
    return columns


def _values_and_errors(name: str, estimates: list[Estimate]) -> Columns:
    values = [estimate.value for estimate in estimates]
    errors = [estimate.error for estimate in estimates]
    return [(name, values), (f"{name}_error", errors)]
