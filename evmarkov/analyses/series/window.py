"""The part of a box in which the terms of a series can differ from 0, for Q = Q0 + t Q1 with a triangular Q0.

In a layout in which Q0 only goes forward, the absorbing state is the last corner of the box, and term 0 lies there.
Each later term takes one move of Q1 from the states of the term before, and then any number of moves of Q0. So the
distance from the corner that term n can reach on each axis grows in proportion to n.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from evmarkov.compiler.algebra import range_within
from evmarkov.compiler.states.layout import Layout
from evmarkov.compiler.states.shifts import Shift
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression


class Window:
    """For each order, a smaller box at the absorbing corner, outside which the term of that order is 0.

    Attributes:
        layout: The axes of the box. The counter of each runs up to the corner.
        widening: For each axis, by how much the window grows from one term to the next.
        longest_steps: For each axis, the most that one move changes its counter.
    """

    def __init__(self, layout: Layout, q0: Sequence[Shift], q1: Sequence[Shift]) -> None:
        self.layout = layout
        q0_steps = [_step_from_corner(shift, layout) for shift in q0]
        q1_steps = [_step_from_corner(shift, layout) for shift in q1]
        self.widening = _widening(len(layout), q0_steps, q1_steps)
        self.longest_steps = []
        for k in range(len(layout)):
            lengths = [abs(step[k]) for step in q0_steps + q1_steps]
            self.longest_steps.append(max(lengths, default=0))

    def start(self, n: int) -> list[int]:
        """The first counter on each axis in the window of term n."""
        counters = []
        for axis, widening in zip(self.layout, self.widening):
            corner = axis.length - 1
            counters.append(max(corner - math.floor(n * widening), 0))
        return counters

    def size(self, n: int) -> int:
        """The number of states in the window of term n."""
        return math.prod(axis.length - start for axis, start in zip(self.layout, self.start(n)))

    def order_when_full(self) -> int:
        """The order from which the window grows no more."""
        order = 0
        for axis, widening in zip(self.layout, self.widening):
            if widening > 0:
                order = max(order, math.ceil((axis.length - 1) / widening))
        return order

    def spread(self, functions: Sequence[Expression], n: int) -> Array:
        """A bound on how far each function varies over the window of term n."""
        bounds = {}
        for axis, start in zip(self.layout, self.start(n)):
            farthest = axis.first + axis.sign * start
            bounds[axis.variable] = (min(farthest, axis.last), max(farthest, axis.last))
        ranges = [range_within(function, bounds) for function in functions]
        return np.array([high - low for low, high in ranges], float)


def _step_from_corner(shift: Shift, layout: Layout) -> list[int]:
    """By how much a shift raises the distance from the corner, on each axis."""
    return [-axis.sign * shift.delta.get(axis.variable, 0) for axis in layout]


def _widening(axes: int, q0_steps: Sequence[list[int]], q1_steps: Sequence[list[int]]) -> list[Fraction]:
    """The most distance from the corner that each axis can gain from one term to the next."""
    widening = []
    for k in range(axes):
        gains = [step[k] for step in q1_steps if step[k] > 0]
        widening.append(Fraction(max(gains, default=0)))

    # A move of Q0 uses up distance on the first axis that it changes, and may add some on later ones, as when a
    # customer goes on to the next queue. At worst, all distance on the earlier axis is turned over at the best ratio.
    for k in range(axes):
        leading_steps = [step for step in q0_steps if step[k] != 0 and not any(step[:k])]
        for later in range(k + 1, axes):
            ratios = [Fraction(step[later], -step[k]) for step in leading_steps]
            best_ratio = max([Fraction(0), *ratios])
            widening[later] += widening[k] * best_ratio
    return widening
