"""What holds beyond the cut of a model with several unbounded variables. Each answer may be that nothing is known.

The table is neither cut nor lumped. States are rows of whole numbers, with a column for each of its variables.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.unbounded.far_field.cells import Cells
from evmarkov.analyses.shared.unbounded.far_field.dynamics import Dynamics, Inside
from evmarkov.analyses.shared.unbounded.far_field.escapes import Supermartingale, supermartingales
from evmarkov.analyses.shared.unbounded.far_field.instability import why_unstable
from evmarkov.analyses.shared.unbounded.far_field.limits import constant_limit, tends_to_infinity
from evmarkov.analyses.shared.unbounded.far_field.lyapunov import draws_back
from evmarkov.analyses.shared.unbounded.far_field.probes import follow
from evmarkov.analyses.shared.unbounded.far_field.traps import traps
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, Variable

# The probes start from so many of the likeliest states of the cut, and as many from all over it. A choice.
_STARTS = 1000

# A far mode is covered to so many of a Poisson variable's standard deviations past its centre. There the probability
# is falling again, which the shells of the wider cut will show. A choice.
_DEVIATIONS = 3


class Inward(NamedTuple):
    """Whether the chain comes back to a cut from outside it."""

    proven: bool
    """A Lyapunov function has a negative drift in every state outside the cut."""
    plausible: bool
    """No place was found from which the drift leads away for good."""
    cover: dict[Variable, int]
    """If far modes were found, the level of each unbounded variable that a cut must reach to hold them."""
    doubt: str | None
    """If it is not plausible, where the drift leads away."""


UNPROVEN = Inward(False, True, {}, None)


@attrs.frozen(eq=False)
class Escape:
    """A proof that far states escape for good."""

    _cells: Cells
    _bounds: list[Supermartingale]
    _happening: list[Supermartingale]
    """The bounds that are below 1 in a state that is known to be reachable."""

    @property
    def description(self) -> str:
        """What escapes, as part of a sentence."""
        variables = self._cells.dynamics.variables
        sums = []
        for exponent in (self._happening or self._bounds)[0].exponents:
            sums.append(" + ".join(variables[column].name for column in np.flatnonzero(exponent.weights)))
        return f"{' and '.join(sums)} may grow for good"

    def return_chance(self, rows: Array) -> Array:
        """For each state, an upper bound on the chance of ever being in a recurrent class."""
        return np.min([bound.at(np.asarray(rows, float)) for bound in self._bounds], axis=0)

    def limit(self, function: Expression) -> float | None:
        """The limit of the mean of a function of the state, over the paths that escape. None if it is not known."""
        table = self._cells.dynamics.table
        function = bind(table.adopt(function), table.values)
        for sign in (1, -1):
            grows = functools.partial(tends_to_infinity, self._cells, function=sign * function)
            if any(map(grows, self._happening)) or all(map(grows, self._bounds)):
                return sign * math.inf
        values = {constant_limit(self._cells, bound, function) for bound in self._bounds}
        return values.pop() if len(values) == 1 else None


@np.errstate(all="ignore")
def instability(table: Table, states: Array) -> str | None:
    """Why the model has no stationary distribution, if that is proven. The proof needs none of the `states`."""
    cells = _cells(table)
    return why_unstable(cells) if cells.reached else None


@np.errstate(all="ignore")
def inward(table: Table, states: Array, probabilities: Array, inside: Inside) -> Inward:
    """Prove that the chain returns to the cut with these states, or else probe for far modes and for an escape."""
    cells = _cells(table)
    dynamics = cells.dynamics
    if not dynamics.flows or draws_back(cells, states, inside):
        return Inward(True, True, {}, None)

    likeliest = np.argsort(-probabilities, kind="stable")[:_STARTS]
    starts = np.vstack([states[likeliest], states[:: 1 + len(states) // _STARTS]]).astype(float)
    suspects = cells.corners
    if len(suspects):
        suspects = suspects[~inside(suspects.astype(np.int64))]

    cover: dict[Variable, int] = {}
    for trap in traps(dynamics, follow(dynamics, starts, suspects), inside):
        if trap.escaping.any():
            names = " and ".join(table.variables[column].name for column in np.flatnonzero(trap.escaping))
            place = table.describe(tuple(int(value) for value in trap.state))
            return Inward(False, False, {}, f"the mean drift of {names} is upwards as far out as {place}")
        for column in np.flatnonzero(dynamics.unbounded):
            variable = table.variables[column]
            centre = trap.state[column]
            level = math.ceil(centre + _DEVIATIONS * math.sqrt(max(centre - variable.low, 0)))
            cover[variable] = max(level, cover.get(variable, level))
    return Inward(False, True, cover, None)


@np.errstate(all="ignore")
def escape(table: Table, states: Array) -> Escape | None:
    """The proof that far states escape, if one is found. `states` are some that can be reached."""
    cells = _cells(table)
    bounds = supermartingales(cells) if cells.reached else []
    if not bounds:
        return None
    return Escape(cells, bounds, [bound for bound in bounds if np.any(bound.at(states) < 1)])


@np.errstate(all="ignore")
def corners(table: Table) -> Array:
    """The states at which the formulas change their form, if they are piecewise polynomials."""
    return _cells(table).corners.astype(np.int64)


@functools.lru_cache(maxsize=1)
def _cells(table: Table) -> Cells:
    """A solve asks about one table many times."""
    return Cells(Dynamics(table))
