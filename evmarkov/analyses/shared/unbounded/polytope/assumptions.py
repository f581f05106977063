"""The notes on what is assumed of the states beyond a polytope."""

from __future__ import annotations

import math

from evmarkov.analyses.shared.unbounded.polytope.corners import is_curved, leaps
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.table import Table
from evmarkov.language.expressions import total

_ASSUMED = (
    "No Lyapunov function was found. The cut holds every threshold of the formulas, and its outer shells decay "
    "geometrically. It is assumed that they go on doing so, with no further mode or escape."
)

_NO_POWER_TAIL = (
    "Births at rates without a bound can give a tail that falls as a power. The outer shells of the cut decay "
    "geometrically, and it is assumed that they go on doing so."
)


def assumptions(table: Table, *, is_proven: bool) -> tuple[str, ...]:
    """`is_proven` says whether a Lyapunov function shows that the chain comes back to the cut."""
    notes = [] if is_proven else [_ASSUMED]
    if _multiplies(table):
        notes.append(_NO_POWER_TAIL)
    curved = next(filter(is_curved, leaps(table)), None)
    if curved is not None:
        notes.append(f"`{curved}` could only be sampled beyond the cut. It is assumed to lead to no new phase there.")
    return tuple(notes)


def _multiplies(table: Table) -> bool:
    """Whether a move that may raise the sum of the unbounded variables has a rate without a bound."""
    for move in table.moves:
        jumps = [value - variable for variable, value in move.update.items() if variable.high == math.inf]
        if simplify(total(jumps)).bounds[1] > 0 and bind(move.rate, table.values).bounds[1] == math.inf:
            return True
    return False
