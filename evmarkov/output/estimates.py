"""A number with its error, which is what every analysis reports."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs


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
    """The estimate of a measure that has no finite value, or whose value could not be had."""
    return Estimate(value, math.nan, status=status, reason=reason)


@attrs.frozen
class Point:
    """The measures at one setting, such as {"mu": 0.5} or {"time": 5}."""

    at: Mapping[str, Any]
    measures: Mapping[str, Estimate]


def measure_names(points: Iterable[Point]) -> list[str]:
    """Each name once, in order. The measures differ between points where a sweep builds the model again."""
    return list(dict.fromkeys(name for point in points for name in point.measures))
