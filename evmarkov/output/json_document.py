"""A result as the one JSON shape that every command uses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs

from evmarkov.output.estimates import Estimate
from evmarkov.output.records import Document, PowerSeries, Structure

SCHEMA = 1


def as_json(document: Document) -> dict[str, Any]:
    """The document in the types that `json.dumps` takes."""
    found: dict[str, Any] = {
        "schema": SCHEMA,
        "model": document.model,
        "states": document.states,
        "solver": document.solver,
        "seconds": dict(document.seconds),
    }
    if document.lumped_states is not None:
        found["lumped_states"] = document.lumped_states
    if document.measures:
        found["measures"] = _measures(document.measures)
    if document.points:
        found["points"] = [{"at": _finite(dict(p.at)), "measures": _measures(p.measures)} for p in document.points]
    if document.axes:
        found["axes"] = _finite(dict(document.axes))
    if document.sample is not None:
        found["events"] = document.sample.events
        found["seed"] = document.sample.seed
    if document.solves is not None:
        found["solves"] = document.solves
    if document.sensitivities:
        found["sensitivities"] = {name: _measures(row) for name, row in document.sensitivities.items()}
    if document.series is not None:
        found["series"] = _series(document.series)
    if document.structure is not None:
        found["structure"] = _structure(document.structure)
    if document.notes:
        found["notes"] = list(document.notes)
    return found


def _measures(measures: Mapping[str, Estimate]) -> dict[str, Any]:
    return {
        name: {"value": None, "status": e.status, "reason": e.reason}
        if e.status
        else {"value": e.value, "error": e.error, "guarantee": e.guarantee}
        for name, e in measures.items()
    }


def _finite(value: Any) -> Any:
    """JSON has no infinity, so that is written as text."""
    if isinstance(value, dict | list):
        return {k: _finite(v) for k, v in value.items()} if isinstance(value, dict) else list(map(_finite, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _series(series: PowerSeries) -> dict[str, Any]:
    part: dict[str, Any] = {
        "parameter": series.parameter,
        "center": series.center,
        "radius": series.radius if math.isfinite(series.radius) else None,
        "radius_method": series.radius_method,
        "triangular": series.triangular,
        "coefficients": {name: series.coefficients.get(name) for name in series.names},
        "errors": _finite(dict(series.errors)),
        "reasons": dict(series.reasons),
    }
    if not math.isfinite(series.radius):
        ended = math.isinf(series.radius)
        part["status"], part["reason"] = (
            ("infinite", "the series ends") if ended else ("undefined", "order 0 shows none")
        )
    if series.radius_bound is not None and math.isfinite(series.radius_bound):
        part["radius_bound"] = series.radius_bound
    return part


def _structure(found: Structure) -> dict[str, Any]:
    model = found.definition
    return {
        "variables": {v.name: {"low": v.low, "high": _finite(v.high), "initial": v.initial} for v in model.variables},
        "parameters": dict(model.parameters),
        "events": {
            e.name: {"function": "; ".join(e.outcomes), "condition": e.condition, "rate": e.rate} for e in model.events
        },
        "storage": found.storage,
        "closed_classes": found.closed_classes,
        "findings": dict(found.findings),
        "splittings": {name: attrs.asdict(splitting) for name, splitting in found.splittings.items()},
    }


def estimates_from_json(measures: Mapping[str, Any]) -> dict[str, Estimate]:
    return {
        name: Estimate(
            math.inf if e["status"] == "infinite" else math.nan, math.nan, status=e["status"], reason=e["reason"]
        )
        if e["value"] is None
        else Estimate(e["value"], e["error"], e["guarantee"])
        for name, e in measures.items()
    }
