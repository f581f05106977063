"""What `sweep` returns."""

from __future__ import annotations

import attrs

from evmarkov.analyses.shared.results import Curve
from evmarkov.output.records import Document


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Sweep(Curve):
    """Measures over a grid. `sweep[name]` has one axis for each swept name, and NaN where a point failed."""

    solves: int
    """How many of the points were solved. The others were interpolated."""

    def _document(self) -> Document:
        return attrs.evolve(super()._document(), solves=self.solves)
