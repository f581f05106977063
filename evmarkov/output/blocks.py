"""What to show of a result or a model: lines and tables of plain text, for a terminal or a notebook to lay out."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from evmarkov.output.digits import error_text, setting_text, supported
from evmarkov.output.estimates import Estimate
from evmarkov.output.records import Definition, Document, PowerSeries, Splitting, Structure
from evmarkov.runtime.resources import count

_MOST_REASONS = 6


class Grid(NamedTuple):
    """A table. Its first `keys` columns say what a row is, and are repeated if it must be split."""

    header: list[str]
    rows: list[list[str]]
    keys: int = 1


Block = str | Grid


def blocks(shown: Document | Definition) -> Iterator[Block]:
    if isinstance(shown, Definition):
        yield shown.name
        yield from _definition(shown)
        return
    yield _heading(shown)
    if shown.structure is not None:
        yield from _inspection(shown.structure)
    if shown.series is not None:
        yield from _series(shown.series)
    if shown.measures:
        yield _measures(shown.measures)
    if shown.sensitivities:
        slopes = shown.sensitivities
        header = ["derivative", *(f"in {parameter}" for parameter in next(iter(slopes.values())))]
        yield Grid(header, [[name, *map(_value, row.values())] for name, row in slopes.items()])
    if shown.points:
        yield from _points(shown)


def _heading(document: Document) -> str:
    parts = []
    if document.states is not None:
        parts.append("1 state" if document.states == 1 else f"{count(document.states)} states")
    if document.lumped_states is not None:
        parts.append(f"lumped to {document.lumped_states:,}")
    if document.sample is not None:
        parts += [f"{document.sample.events:,} events", f"seed {document.sample.seed}"]
    if document.solves is not None:
        parts.append(f"{document.solves} of {len(document.points):,} points solved")
    if document.structure is None:
        parts += [document.solver, f"{sum(document.seconds.values()):.2g} s"]
    return f"{document.model}: {', '.join(parts)}"


def _value(estimate: Estimate) -> str:
    return estimate.status or supported(estimate.value, estimate.error, extra=estimate.guarantee == "confidence")


def _measures(measures: Mapping[str, Estimate]) -> Grid:
    kinds = {e.guarantee for e in measures.values() if not e.status}
    label = {"proven": "proven error", "confidence": "95 % half-width"}.get(
        kinds.pop() if len(kinds) == 1 else "", "error"
    )
    rows = [[name, _value(e), e.reason or error_text(e.error)] for name, e in measures.items()]
    return Grid(["measure", "value", label], rows)


def _points(result: Document) -> Iterator[Block]:
    settings = list(result.points[0].at)
    names = list(dict.fromkeys(name for point in result.points for name in point.measures))
    rows = [
        [*(setting_text(p.at[s]) for s in settings), *(_value(p.measures[n]) if n in p.measures else "" for n in names)]
        for p in result.points
    ]
    errors = (
        [p.measures[n].error for p in result.points if n in p.measures and not p.measures[n].status] for n in names
    )
    rows.append(["largest error", *[""] * (len(settings) - 1), *(error_text(max(e)) if e else "" for e in errors)])
    yield Grid(settings + names, rows, len(settings))
    reasons = []
    for p in result.points:
        at = ", ".join(f"{s}={setting_text(v)}" for s, v in p.at.items())
        for status, reason in dict.fromkeys((e.status, e.reason) for e in p.measures.values() if e.reason):
            alike = [name for name, e in p.measures.items() if e.reason == reason]
            which = "Every measure" if 1 < len(alike) == len(p.measures) else ", ".join(alike)
            reasons.append(f"{which} at {at}: {status}: {reason.rstrip('.')}.")
    if reasons:
        more = [f"... and {len(reasons) - _MOST_REASONS} more; the JSON has every reason."] * (
            len(reasons) > _MOST_REASONS
        )
        yield "\n".join(reasons[:_MOST_REASONS] + more)


def _series(series: PowerSeries) -> Iterator[Block]:
    how = "estimated from the coefficients" if series.radius_method == "coefficients" else "from the spectrum"
    radius = f"{series.radius:.{2 if series.radius_method == 'coefficients' else 7}g} ({how})"
    bound = "" if series.radius_bound is None else f", lower bound {series.radius_bound:.7g}"
    shape = "; Q0 is triangular" * series.triangular
    radius = "unknown" if math.isnan(series.radius) else radius
    yield f"Series in {series.parameter} at {series.center:g}{shape}. Radius {radius}{bound}."
    names = list(series.coefficients)
    columns = [list(map(supported, series.coefficients[name], series.errors[name])) for name in names]
    if names:
        yield Grid(["order", *names], [[str(n), *row] for n, row in enumerate(zip(*columns))])
    if series.reasons:
        yield "\n".join(f"{name} has no power series here: {reason}." for name, reason in series.reasons.items())


def _definition(model: Definition) -> Iterator[Block]:
    yield Grid(
        ["variable", "range", "initial"],
        [[v.name, f"{v.low}..{v.high}", str(v.initial)] for v in model.variables],
    )
    if model.parameters:
        yield Grid(["parameter", "value"], [[name, setting_text(v)] for name, v in model.parameters.items()])
    rows = [
        [event.name, outcome, event.condition, event.rate] if k == 0 else ["", outcome, "", ""]
        for event in model.events
        for k, outcome in enumerate(event.outcomes)
    ]
    yield Grid(["event", "function", "condition", "rate"], rows, keys=4)


def _inspection(found: Structure) -> Iterator[Block]:
    yield from _definition(found.definition)
    yield "\n".join(f"{topic}: {text}" for topic, text in found.findings.items())
    if found.splittings:
        yield "A series at 0 in a parameter is fastest where the generator Q is triangular at that point:"
        yield "\n".join(f"{name}: {_splitting(name, splitting)}" for name, splitting in found.splittings.items())


def _splitting(name: str, found: Splitting) -> str:
    opening = f"Q = Q0 + {name} Q1, and Q0" if found.affine else f"the rates are not affine in it. Q at {name} = 0"
    if found.cycle:
        path = "".join(f"{state} --{event}--> " for state, event in found.cycle) + found.cycle[0][0]
        return f"{opening} is not triangular, because of the cycle {path}"
    if found.triangular:
        return f"{opening} is triangular in the order: {found.order}."
    return f"{opening} is not triangular in any order of the variables."
