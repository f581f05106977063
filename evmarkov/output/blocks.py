"""What to show of a result or a model: lines and tables of plain text, for a terminal or a notebook to lay out."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from evmarkov.output.digits import error_text, setting_text, supported
from evmarkov.output.estimates import Estimate, Point, measure_names
from evmarkov.output.records import Definition, Document, PowerSeries, Splitting, Structure
from evmarkov.runtime.resources import count

_MOST_REASONS = 6  # lines of them; where a whole sweep fails, more would push the table off the screen


class Grid(NamedTuple):
    """A table. Its first `keys` columns say what a row is, and are repeated if it must be split."""

    header: list[str]
    rows: list[list[str]]
    keys: int = 1


Block = str | Grid


def blocks(shown: Document | Definition) -> Iterator[Block]:
    """All that is shown, from the top down, but for the notes."""
    if isinstance(shown, Definition):
        yield shown.name
        yield from _definition(shown)
        return
    yield _heading(shown)
    if shown.structure is not None:
        yield from _structure(shown.structure)
    if shown.series is not None:
        yield from _series(shown.series)
    if shown.measures:
        yield _measures(shown.measures)
    if shown.sensitivities:
        yield _sensitivities(shown.sensitivities)
    if shown.points:
        yield _points(shown.points)
        yield from _reasons(shown.points)


def _heading(document: Document) -> str:
    parts = []
    if document.states == 1:
        parts.append("1 state")
    elif document.states is not None:
        parts.append(f"{count(document.states)} states")
    if document.lumped_states is not None:
        parts.append(f"lumped to {document.lumped_states:,}")
    if document.sample is not None:
        parts.append(f"{document.sample.events:,} events")
        parts.append(f"seed {document.sample.seed}")
    if document.solves is not None:
        parts.append(f"{document.solves} of {len(document.points):,} points solved")
    if document.structure is None:  # an inspection has run no solver
        parts.append(document.solver)
        parts.append(f"{sum(document.seconds.values()):.2g} s")
    return f"{document.model}: {', '.join(parts)}"


def _value(estimate: Estimate) -> str:
    if estimate.status:
        return estimate.status
    if estimate.guarantee == "confidence":
        # An interval is wide, and without the first uncertain digit a reader could not tell where it lies.
        return supported(estimate.value, estimate.error, extra=1)
    return supported(estimate.value, estimate.error)


def _measures(measures: Mapping[str, Estimate]) -> Grid:
    guarantees = {estimate.guarantee for estimate in measures.values() if not estimate.status}
    if guarantees == {"proven"}:
        label = "proven error"
    elif guarantees == {"confidence"}:
        label = "95 % half-width"
    else:
        label = "error"
    rows = []
    for name, estimate in measures.items():
        remark = estimate.reason or error_text(estimate.error)
        rows.append([name, _value(estimate), remark])
    return Grid(["measure", "value", label], rows)


def _sensitivities(gradients: Mapping[str, Mapping[str, Estimate]]) -> Grid:
    parameters = next(iter(gradients.values()))
    header = ["derivative", *(f"in {parameter}" for parameter in parameters)]
    rows = [[name, *map(_value, gradient.values())] for name, gradient in gradients.items()]
    return Grid(header, rows)


def _points(points: Sequence[Point]) -> Grid:
    settings = list(points[0].at)
    names = measure_names(points)
    rows = []
    for point in points:
        row = [setting_text(point.at[setting]) for setting in settings]
        row += [_value_at(point, name) for name in names]
        rows.append(row)
    footer = ["largest error"] + [""] * (len(settings) - 1)
    footer += [_largest_error(points, name) for name in names]
    return Grid(settings + names, [*rows, footer], keys=len(settings))


def _value_at(point: Point, name: str) -> str:
    if name not in point.measures:
        return ""
    return _value(point.measures[name])


def _largest_error(points: Sequence[Point], name: str) -> str:
    estimates = [point.measures[name] for point in points if name in point.measures]
    errors = [estimate.error for estimate in estimates if not estimate.status]
    if not errors:
        return ""
    return error_text(max(errors))


def _reasons(points: Sequence[Point]) -> Iterator[Block]:
    """Why the table has a status in place of some values."""
    lines = [line for point in points for line in _reasons_at(point)]
    left_out = len(lines) - _MOST_REASONS
    if left_out > 0:
        lines[_MOST_REASONS:] = [f"... and {left_out} more; the JSON has every reason."]
    if lines:
        yield "\n".join(lines)


def _reasons_at(point: Point) -> Iterator[str]:
    """A line for each reason, with all the measures that share it."""
    where = ", ".join(f"{setting}={setting_text(value)}" for setting, value in point.at.items())
    causes = [(estimate.status, estimate.reason) for estimate in point.measures.values() if estimate.reason]
    for status, reason in dict.fromkeys(causes):
        names = [name for name, estimate in point.measures.items() if estimate.reason == reason]
        if 1 < len(names) == len(point.measures):
            which = "Every measure"
        else:
            which = ", ".join(names)
        yield f"{which} at {where}: {status}: {reason.rstrip('.')}."


def _series(series: PowerSeries) -> Iterator[Block]:
    opening = f"Series in {series.parameter} at {series.center:g}"
    if series.triangular:
        opening += "; Q0 is triangular"
    yield f"{opening}. Radius {_radius(series)}."

    names = list(series.coefficients)
    if names:
        rows = []
        for order, coefficients in enumerate(zip(*series.coefficients.values())):
            errors = [series.errors[name][order] for name in names]
            rows.append([str(order), *map(supported, coefficients, errors)])
        yield Grid(["order", *names], rows)

    if series.reasons:
        lines = [f"{name} has no power series here: {reason}." for name, reason in series.reasons.items()]
        yield "\n".join(lines)


def _radius(series: PowerSeries) -> str:
    if math.isnan(series.radius):
        text = "unknown"
    elif series.radius_method == "coefficients":
        text = f"{series.radius:.2g} (estimated from the coefficients)"
    else:
        text = f"{series.radius:.7g} (from the spectrum)"
    if series.radius_bound is not None:
        text += f", lower bound {series.radius_bound:.7g}"
    return text


def _definition(model: Definition) -> Iterator[Block]:
    rows = []
    for variable in model.variables:
        rows.append([variable.name, f"{variable.low}..{variable.high}", str(variable.initial)])
    yield Grid(["variable", "range", "initial"], rows)

    if model.parameters:
        rows = [[name, setting_text(value)] for name, value in model.parameters.items()]
        yield Grid(["parameter", "value"], rows)

    rows = []
    for event in model.events:
        for number, outcome in enumerate(event.outcomes):
            if number == 0:
                rows.append([event.name, outcome, event.condition, event.rate])
            else:
                rows.append(["", outcome, "", ""])
    yield Grid(["event", "function", "condition", "rate"], rows, keys=4)  # all are keys, so it is never split


def _structure(structure: Structure) -> Iterator[Block]:
    yield from _definition(structure.definition)
    yield "\n".join(f"{topic}: {text}" for topic, text in structure.findings.items())
    if structure.splittings:
        yield "A series at 0 in a parameter is fastest where the generator Q is triangular at that point:"
        lines = [f"{name}: {_splitting(name, splitting)}" for name, splitting in structure.splittings.items()]
        yield "\n".join(lines)


def _splitting(parameter: str, splitting: Splitting) -> str:
    if splitting.affine:
        opening = f"Q = Q0 + {parameter} Q1, and Q0"
    else:
        opening = f"the rates are not affine in it. Q at {parameter} = 0"
    if splitting.cycle:
        steps = "".join(f"{state} --{event}--> " for state, event in splitting.cycle)
        first_state, _ = splitting.cycle[0]
        return f"{opening} is not triangular, because of the cycle {steps}{first_state}"
    if splitting.triangular:
        return f"{opening} is triangular in the order: {splitting.order}."
    return f"{opening} is not triangular in any order of the variables."
