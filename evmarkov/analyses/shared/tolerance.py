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
    rtol: float
    atol: float

    def __attrs_post_init__(self) -> None:
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if plain_number(value) is None or not 0 <= value < math.inf:
                raise UsageError(f"{name} is {value!r}, but must be a finite number that is not negative.")

    def excess(self, estimate: Estimate) -> float:
        """The error in units of what is allowed. A measure that has no value fails nothing."""
        if estimate.status:
            return math.inf if estimate.status == "failed" else 0.0
        allowed = self.atol + self.rtol * abs(estimate.value)
        return 0.0 if estimate.error == 0 else estimate.error / allowed if allowed else math.inf

    def worst(self, estimates: Mapping[str, Estimate]) -> tuple[float, str]:
        return max(((self.excess(e), name) for name, e in estimates.items()), default=(0.0, ""))

    def shortfall(self, estimates: Mapping[str, Estimate]) -> str:
        name = self.worst(estimates)[1]
        return f"{name} misses the tolerance: {estimates[name].reason or self._missed(estimates[name])}"

    def judged(self, estimates: Mapping[str, Estimate], advice: str = "") -> dict[str, Estimate]:
        """The same, with each one that misses marked as failed."""
        return {
            name: e if self.excess(e) <= 1 else missing("failed", (e.reason or self._missed(e)) + advice)
            for name, e in estimates.items()
        }

    def _missed(self, e: Estimate) -> str:
        return f"its error of {e.error:.1e} is above the {self.atol + self.rtol * abs(e.value):.1e} allowed"
