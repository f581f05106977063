"""Show from the formulas that a box which is too large to solve has no trap at some value of the parameter.

The terms of a series weigh a state by how hard it is to reach from the absorbing corner. A trap is a state that is very
hard to reach, but harder still to leave. It is likely all the same, and the terms do not show it. There is no such
state if a weighted sum of the distances from the corner falls at a fair rate wherever it is positive (Foster, 1953).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from evmarkov.compiler.algebra import bind, range_within, simplify
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.logic import never
from evmarkov.compiler.splitting import triangular_layout
from evmarkov.compiler.states.layout import Axis, Layout
from evmarkov.compiler.states.shifts import Shift, live_shifts
from evmarkov.compiler.states.spaces import Box
from evmarkov.language.expressions import ZERO, Expression, Parameter, any_of, make, total

# The least drift towards the corner, as a share of the fastest rate. A step towards the corner then takes at most about
# 100 jumps, so that no state holds the chain for long. Any such margin would do: where it is missed, the point is
# solved.
_LEAST_DRIFT = 0.01

# The weight of each axis in a distance from the corner.
_Weights = Mapping[Axis, float]


def drifts_to_corner(chain: CompiledChain, values: Mapping[Parameter, float]) -> bool:
    """Whether at these values of the parameters the chain is proven to drift to its absorbing corner.

    `chain` is the chain at the centre, where that corner absorbs it.
    """
    box = chain.space
    rates_at_centre = chain.rates_at({})
    layout = triangular_layout(chain, rates_at_centre)
    if not isinstance(box, Box) or layout is None:
        return False

    rates = [bind(move.rate, values) for move in chain.table.moves]
    fastest = max(range_within(rates[shift.move], shift.region)[1] for shift in box.shifts)
    least_drift = _LEAST_DRIFT * fastest

    # Coupled queues fall each by itself.
    if all(_distance_falls({axis: 1}, box.shifts, rates, least_drift) for axis in layout):
        return True
    # Queues in tandem fill one another, so only their remaining work falls.
    weights = _remaining_work(layout, live_shifts(box.shifts, rates_at_centre))
    return _distance_falls(weights, box.shifts, rates, least_drift)


def _distance_falls(
    weights: _Weights, shifts: Sequence[Shift], rates: Sequence[Expression], least_drift: float
) -> bool:
    """Whether the weighted distance is proven to fall faster than `least_drift` wherever it is positive."""
    contributions = []
    for shift in shifts:
        change = _distance_change(shift, weights)
        if change != 0:
            contributions.append(make("where", shift.condition, change * rates[shift.move], ZERO))
    drift = total(contributions)

    away_from_corner = any_of(axis.variable != axis.last for axis in weights)
    falls = drift < -least_drift
    return never(simplify(away_from_corner & ~falls))


def _distance_change(shift: Shift, weights: _Weights) -> float:
    """By how much a shift raises the weighted distance from the corner."""
    return -sum(weight * axis.sign * shift.delta.get(axis.variable, 0) for axis, weight in weights.items())


def _remaining_work(layout: Layout, shifts: Sequence[Shift]) -> dict[Axis, float]:
    """Weights under which each of these shifts, which all go forward, lowers the distance by at least 1.

    A shift comes closer on the first axis that it changes. So the weights are set from the last axis back, each large
    enough to make up for what the shifts that start at its axis add on later ones.
    """
    weights: dict[Axis, float] = {}
    for k in reversed(range(len(layout))):
        axis = layout[k]
        weight = 1.0
        for shift in shifts:
            progress = axis.sign * shift.delta.get(axis.variable, 0)
            changes_earlier_axis = any(shift.delta.get(earlier.variable) for earlier in layout[:k])
            if progress > 0 and not changes_earlier_axis:
                added_later = _distance_change(shift, weights)
                weight = max(weight, (1 + added_later) / progress)
        weights[axis] = weight
    return weights
