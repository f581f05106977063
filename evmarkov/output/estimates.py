"""A number with its error, which is what every analysis reports."""

from __future__ import annotations

import math
from collections.abc import Mapping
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
    return Estimate(value, math.nan, status=status, reason=reason)


@attrs.frozen
class Point:
    """The measures at one setting, such as {"mu": 0.5} or {"time": 5}."""

    at: Mapping[str, Any]
    measures: Mapping[str, Estimate]
