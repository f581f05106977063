"""What an analysis finds on one finite chain, before it becomes a result."""

from __future__ import annotations

from typing import Generic, TypedDict, TypeVar

import attrs

from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.expressions import FALSE
from evmarkov.output.estimates import Estimate

Solution = TypeVar("Solution")


class Heading(TypedDict):
    """The arguments that every kind of `Result` takes."""

    model: str
    size: int | None
    lumped_size: int | None
    solver: str
    notes: tuple[str, ...]


@attrs.frozen(eq=False)
class Answer(Generic[Solution]):
    """One or more groups of estimates, such as the measures at each time."""

    chain: CompiledChain
    groups: list[dict[str, Estimate]]
    method: str
    solution: Solution
    """What the estimates were computed from, for an analysis whose result goes on using it."""
    notes: tuple[str, ...] = ()
    edge_probability: float = 0.0
    """A bound on the probability of the paths that a cut has changed."""

    def heading(self) -> Heading:
        table = self.chain.table
        return Heading(
            model=table.name,
            size=self.chain.full_size if table.edge is FALSE else None,
            lumped_size=self.chain.size if table.groups else None,
            solver=self.method,
            notes=(*self.notes, *self.chain.notes()),
        )
