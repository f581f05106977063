"""A result as the one JSON shape that every command uses. docs/command-line.md describes its keys."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import attrs

from evmarkov.output.estimates import Estimate, Point, missing
from evmarkov.output.records import Document, PowerSeries, Structure

SCHEMA = 1  # new keys leave it as it is; it rises only if an old key changes its meaning

JsonObject = dict[str, Any]


def json_text(document: Document, *, indent: int | None = 2) -> str:
    """Strict JSON, which has no NaN and no infinity."""
    return json.dumps(_document(document), indent=indent, allow_nan=False)


def estimates_from_json(measures: Mapping[str, Any]) -> dict[str, Estimate]:
    """The inverse of how the measures are written."""
    estimates = {}
    for name, entry in measures.items():
        if entry["value"] is not None:
            estimates[name] = Estimate(entry["value"], entry["error"], entry["guarantee"])
        elif entry["status"] == "infinite":
            estimates[name] = missing("infinite", entry["reason"], math.inf)
        else:
            estimates[name] = missing(entry["status"], entry["reason"])
    return estimates


def _document(document: Document) -> JsonObject:
    top: JsonObject = {
        "schema": SCHEMA,
        "model": document.model,
        "states": document.states,
        "solver": document.solver,
        "seconds": dict(document.seconds),
    }
    if document.lumped_states is not None:
        top["lumped_states"] = document.lumped_states
    if document.measures:
        top["measures"] = _measures(document.measures)
    if document.points:
        top["points"] = [_point(point) for point in document.points]
    if document.axes:
        top["axes"] = _finite(dict(document.axes))
    if document.sample is not None:
        top["events"] = document.sample.events
        top["seed"] = document.sample.seed
    if document.solves is not None:
        top["solves"] = document.solves
    if document.sensitivities:
        top["sensitivities"] = {name: _measures(gradient) for name, gradient in document.sensitivities.items()}
    if document.series is not None:
        top["series"] = _series(document.series)
    if document.structure is not None:
        top["structure"] = _structure(document.structure)
    if document.notes:
        top["notes"] = list(document.notes)
    return top


def _measures(measures: Mapping[str, Estimate]) -> JsonObject:
    return {name: _estimate(estimate) for name, estimate in measures.items()}


def _estimate(estimate: Estimate) -> JsonObject:
    if estimate.status:
        return {"value": None, "status": estimate.status, "reason": estimate.reason}
    return {"value": estimate.value, "error": estimate.error, "guarantee": estimate.guarantee}


def _point(point: Point) -> JsonObject:
    return {"at": _finite(dict(point.at)), "measures": _measures(point.measures)}


def _finite(value: Any) -> Any:
    """JSON has no infinity, so that is written as text, at any depth."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_finite(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def _series(series: PowerSeries) -> JsonObject:
    part: JsonObject = {
        "parameter": series.parameter,
        "center": series.center,
        "radius": series.radius,
        "radius_method": series.radius_method,
        "triangular": series.triangular,
        "coefficients": {name: series.coefficients.get(name) for name in series.names},
        "errors": _finite(dict(series.errors)),
        "reasons": dict(series.reasons),
    }
    if math.isinf(series.radius):
        part.update(radius=None, status="infinite", reason="the series ends")
    elif math.isnan(series.radius):
        part.update(radius=None, status="undefined", reason="order 0 shows none")
    if series.radius_bound is not None and math.isfinite(series.radius_bound):
        part["radius_bound"] = series.radius_bound
    return part


def _structure(structure: Structure) -> JsonObject:
    model = structure.definition
    variables = {}
    for variable in model.variables:
        variables[variable.name] = {"low": variable.low, "high": _finite(variable.high), "initial": variable.initial}
    events = {}
    for event in model.events:
        events[event.name] = {"function": "; ".join(event.outcomes), "condition": event.condition, "rate": event.rate}
    return {
        "variables": variables,
        "parameters": dict(model.parameters),
        "events": events,
        "storage": structure.storage,
        "closed_classes": structure.closed_classes,
        "findings": dict(structure.findings),
        "splittings": {name: attrs.asdict(splitting) for name, splitting in structure.splittings.items()},
    }
