"""What `simulate` returns."""

from __future__ import annotations

import attrs

from evmarkov.analyses.shared.results import Result
from evmarkov.output.records import Document, SampleSize


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Simulation(Result):
    """Estimates whose errors are the half-widths of 95 % confidence intervals."""

    events: int
    """How many were simulated, the warm-up included."""
    seed: int
    """Repeats this run."""

    def _document(self) -> Document:
        return attrs.evolve(super()._document(), sample=SampleSize(self.events, self.seed))
