"""The error that a user allows, and how an estimate compares with it."""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs

from evmarkov.errors import UsageError
from evmarkov.language.expressions import plain_number
from evmarkov.output.digits import error_text, supported
from evmarkov.output.estimates import Estimate, missing

_VALUES_SHOWN = 6  # in a refusal, those that miss by most: about two lines

# The tolerance that a refusal names is so many times the error, since a run at another tolerance takes other steps.
_ADVICE_MARGIN = 1.5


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

    def advice(self, estimates: Mapping[str, Estimate]) -> str:
        """Sentences for a refusal: the values that were reached, and the loosest tolerance that they all meet."""
        reached = {name: estimate for name, estimate in estimates.items() if not estimate.status}
        worst_first = sorted(reached, key=lambda name: -self.excess(reached[name]))
        shown = [f"{name} = {_with_error(reached[name])}" for name in worst_first[:_VALUES_SHOWN]]
        if not shown:
            return "No value was reached."
        values = f"The best values reached are {', '.join(shown)}."

        missing_it = [estimate for estimate in reached.values() if self.excess(estimate) > 1]
        if not missing_it or any(estimate.status == "failed" for estimate in estimates.values()):
            return values
        # A value that its error could make 0 meets no relative tolerance.
        relative = [estimate.error / abs(estimate.value) for estimate in missing_it if _has_a_digit(estimate)]
        absolute = [estimate.error for estimate in missing_it if not _has_a_digit(estimate)]
        flags = []
        if relative:
            flags.append(f"--rtol {_rounded_up(max(relative))}")
        if absolute:
            flags.append(f"--atol {_rounded_up(max(absolute))}")
        return f"{values} Loosen rtol and atol: they would meet {' '.join(flags)}."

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


def _with_error(estimate: Estimate) -> str:
    return f"{supported(estimate.value, estimate.error, extra=1)} ± {error_text(estimate.error)}"


def _has_a_digit(estimate: Estimate) -> bool:
    return estimate.error < abs(estimate.value)


def _rounded_up(error: float) -> str:
    return error_text(_ADVICE_MARGIN * error)


def _require_tolerance(name: str, value: float) -> None:
    if plain_number(value) is None or not 0 <= value < math.inf:
        raise UsageError(f"{name} is {value!r}, but must be a finite number that is not negative.")
