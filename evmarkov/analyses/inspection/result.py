"""What `inspect` returns."""

from __future__ import annotations

from collections.abc import Mapping

import attrs

from evmarkov.analyses.shared.results import Result
from evmarkov.language.model import Model, definition_of
from evmarkov.output.records import Document, Splitting, Structure


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Inspection(Result):
    """The structure of a model, and the plan for solving it."""

    definition: Model
    """The model that was inspected."""
    findings: Mapping[str, str]
    """A sentence for each topic: storage, classes, plan and so on."""
    splittings: Mapping[str, Splitting]
    """By parameter, what becomes of the generator when it is 0."""
    storage: str | None = None
    """Either "box" or "sparse"; None for an unbounded model."""
    closed_classes: int | None = None
    """How many there are, or None if that is not known."""

    def _document(self) -> Document:
        structure = Structure(
            definition=definition_of(self.definition),
            storage=self.storage,
            closed_classes=self.closed_classes,
            findings=self.findings,
            splittings=self.splittings,
        )
        return attrs.evolve(super()._document(), structure=structure)
