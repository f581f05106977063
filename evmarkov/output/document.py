"""A result as the one JSON shape that every command uses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs

from evmarkov.analyses.inspection import Inspection
from evmarkov.analyses.results import Curve, Estimate, Result
from evmarkov.analyses.series import Series
from evmarkov.analyses.simulation import Simulation
from evmarkov.analyses.stationary import Stationary
from evmarkov.analyses.sweep import Sweep

SCHEMA = 1


def as_document(result: Result) -> dict[str, Any]:
    document: dict[str, Any] = {
        "schema": SCHEMA,
        "model": result.model,
        "states": result.size,
        "solver": result.solver,
        "seconds": dict(result.seconds),
    }
    if result.lumped_size is not None:
        document["lumped_states"] = result.lumped_size
    if result.measures:
        document["measures"] = _measures(result.measures)
    if result.points:
        document["points"] = [{"at": _finite(dict(p.at)), "measures": _measures(p.measures)} for p in result.points]
    if isinstance(result, Curve) and result.axes:
        document["axes"] = _finite(dict(result.axes))
    if isinstance(result, Simulation):
        document["events"], document["seed"] = result.events, result.seed
    if isinstance(result, Sweep):
        document["solves"] = result.solves
    if isinstance(result, Stationary) and result.sensitivities:
        document["sensitivities"] = {name: _measures(row) for name, row in result.sensitivities.items()}
    if isinstance(result, Series):
        document["series"] = _series(result)
    if isinstance(result, Inspection):
        document["structure"] = _structure(result)
    if result.notes:
        document["notes"] = list(result.notes)
    return document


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


def _series(series: Series) -> dict[str, Any]:
    part: dict[str, Any] = {
        "parameter": series.parameter,
        "center": series.center,
        "radius": series.radius if math.isfinite(series.radius) else None,
        "radius_method": series.radius_method,
        "triangular": series.triangular,
        "coefficients": {name: None if name in series.reasons else series[name].tolist() for name in series},
        "errors": {name: _finite(series.error(name).tolist()) for name in series if name not in series.reasons},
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


def _structure(found: Inspection) -> dict[str, Any]:
    model = found.definition
    return {
        "variables": {
            v.name: {"low": v.low, "high": _finite(v.high), "initial": v.initial} for v in model.state_variables
        },
        "parameters": dict(model.parameter_values),
        "events": {
            e.name: {"function": "; ".join(map(str, e.outcomes)), "condition": str(e.condition), "rate": str(e.rate)}
            for e in model.events.values()
        },
        "storage": found.storage,
        "closed_classes": found.closed_classes,
        "findings": dict(found.findings),
        "splittings": {name: attrs.asdict(splitting) for name, splitting in found.splittings.items()},
    }
