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
    findings: Mapping[str, str]
    """A sentence for each topic: storage, classes, plan and so on."""
    splittings: Mapping[str, Splitting]
    storage: str | None = None
    closed_classes: int | None = None

    def _document(self) -> Document:
        structure = Structure(
            definition=definition_of(self.definition),
            storage=self.storage,
            closed_classes=self.closed_classes,
            findings=self.findings,
            splittings=self.splittings,
        )
        return attrs.evolve(super()._document(), structure=structure)
