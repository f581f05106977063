"""A queue in a compiled chain: the variable that counts its customers, and the events by which they come and go."""

from __future__ import annotations

import attrs

from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ZERO, Expression, Variable, make, total


@attrs.frozen(eq=False)
class Queue:
    """`variable` is the chain's own, with the bounds of its truncation. `arrival` and `departure` name events."""

    chain: CompiledChain
    variable: Variable
    arrival: str
    departure: str
    is_cut: bool
    """Whether the model has more states than the chain."""

    @property
    def name(self) -> str:
        return self.variable.name

    def evaluate(self, formula: Expression) -> Array:
        """A formula in the model's own variables and parameters, in each state of the chain."""
        table = self.chain.table
        return self.chain.space.evaluate(bind(table.adopt(formula), table.values))

    def empty_level(self) -> int:
        """The value that stands for no customers: the lower bound, but negative values that never occur hold nobody."""
        least = int(self.chain.space.evaluate(self.variable).min())
        return max(self.variable.low, min(least, 0))

    def flows_past(self, event: str) -> dict[Variable, Expression]:
        """For each of the user's other variables, the rate at which an event changes it and not the queue."""
        table = self.chain.table
        terms: dict[Variable, list[Expression]] = {}
        for move in table.moves:
            if event not in move.counted:
                continue
            queue_stays = move.update.get(self.variable, self.variable) == self.variable
            for other in table.visible:
                if other is self.variable or other not in move.update:
                    continue
                other_changes = move.update[other] != other
                flow = make("where", queue_stays & other_changes, move.flow, ZERO)
                terms.setdefault(other, []).append(flow)
        return {other: bind(total(flows), table.values) for other, flows in terms.items()}
