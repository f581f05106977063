"""The error that a user allows, and how an estimate compares with it."""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs

from evmarkov.errors import UsageError
from evmarkov.language.expressions import plain_number
from evmarkov.output.estimates import Estimate, missing


@attrs.frozen
class Tolerance:
    """An estimate meets it if `error <= atol + rtol * abs(value)`."""

    rtol: float
    atol: float

    def __attrs_post_init__(self) -> None:
        _require_tolerance("rtol", self.rtol)
        _require_tolerance("atol", self.atol)

    def excess(self, estimate: Estimate) -> float:
        """The error in units of what is allowed, so that at most 1 will do."""
        if estimate.status == "failed":
            return math.inf
        if estimate.status or estimate.error == 0:  # a measure that is infinite or undefined fails nothing
            return 0.0
        allowed = self._allowed(estimate)
        if allowed == 0:
            return math.inf
        return estimate.error / allowed

    def largest_excess(self, estimates: Mapping[str, Estimate]) -> float:
        """At most 1 if they all meet the tolerance."""
        return max(map(self.excess, estimates.values()), default=0.0)

    def shortfall(self, estimates: Mapping[str, Estimate]) -> str:
        """A clause for a message, on the measure that misses by most."""
        _, name = max((self.excess(estimate), name) for name, estimate in estimates.items())
        return f"{name} misses the tolerance: {self._why_missed(estimates[name])}"

    def judged(self, estimates: Mapping[str, Estimate], advice: str = "") -> dict[str, Estimate]:
        """The same, with each one that misses marked as failed. `advice` is added to its reason."""
        judged = {}
        for name, estimate in estimates.items():
            if self.excess(estimate) <= 1:
                judged[name] = estimate
            else:
                judged[name] = missing("failed", self._why_missed(estimate) + advice)
        return judged

    def _allowed(self, estimate: Estimate) -> float:
        return self.atol + self.rtol * abs(estimate.value)

    def _why_missed(self, estimate: Estimate) -> str:
        if estimate.reason:
            return estimate.reason
        return f"its error of {estimate.error:.1e} is above the {self._allowed(estimate):.1e} allowed"


def _require_tolerance(name: str, value: float) -> None:
    if plain_number(value) is None or not 0 <= value < math.inf:
        raise UsageError(f"{name} is {value!r}, but must be a finite number that is not negative.")
