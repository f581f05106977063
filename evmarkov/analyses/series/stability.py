"""Show from the formulas that a box which is too large to solve has no trap at some value of the parameter.

The terms of a series weigh a state by how hard it is to reach from the absorbing corner. A state that is very hard to
reach, but harder still to leave, is likely all the same, and the terms do not show it. There is no such state if a
linear function of the distances from the corner falls at a fair rate wherever it is positive (Foster's criterion).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from evmarkov.compiler.algebra import bind, range_within, simplify
from evmarkov.compiler.chain import CompiledChain, live_shifts
from evmarkov.compiler.logic import never
from evmarkov.compiler.splitting import triangular_layout
from evmarkov.compiler.states.layout import Axis, Layout
from evmarkov.compiler.states.shifts import Shift
from evmarkov.compiler.states.spaces import Box
from evmarkov.language.expressions import ZERO, Parameter, any_of, make, total

# Of the fastest rate. A step towards the corner then takes at most about 100 jumps, so that no state holds the chain
# for long. Any such margin would do: where it is missed, the point is solved.
_LEAST_DRIFT = 0.01


def drifts_to_corner(centre: CompiledChain, values: Mapping[Parameter, float]) -> bool:
    """Whether at these values the chain is proven to drift to the corner that absorbs it at the centre."""
    box, at_centre = centre.space, centre.rates_at({})
    layout = triangular_layout(centre, at_centre)
    if not isinstance(box, Box) or layout is None:
        return False
    rates = [bind(move.rate, values) for move in centre.table.moves]
    fastest = max(range_within(rates[shift.move], shift.region)[1] for shift in box.shifts)

    def falls(weights: Mapping[Axis, float]) -> bool:
        steps = ((shift, _step(shift, weights)) for shift in box.shifts)
        drift = total(make("where", s.condition, step * rates[s.move], ZERO) for s, step in steps if step)
        away = any_of(axis.variable != axis.last for axis in weights)
        return never(simplify(away & ~(drift < -_LEAST_DRIFT * fastest)))

    # Coupled queues fall each by itself. Queues in tandem fill one another, so only their remaining work falls.
    return all(falls({axis: 1}) for axis in layout) or falls(_work(layout, live_shifts(box.shifts, at_centre)))


def _step(shift: Shift, weights: Mapping[Axis, float]) -> float:
    """By how much a shift raises the weighted distance from the corner."""
    return -sum(weight * axis.sign * shift.delta.get(axis.variable, 0) for axis, weight in weights.items())


def _work(layout: Layout, forward: Sequence[Shift]) -> dict[Axis, float]:
    """Weights under which each move of the centre lowers the distance by at least 1."""
    weights: dict[Axis, float] = {}
    for k in reversed(range(len(layout))):
        earlier = [axis.variable for axis in layout[:k]]
        weight = 1.0
        for shift in forward:
            gain = -_step(shift, {layout[k]: 1})
            if gain > 0 and not any(shift.delta.get(variable) for variable in earlier):
                weight = max(weight, (1 + _step(shift, weights)) / gain)
        weights[layout[k]] = weight
    return weights
