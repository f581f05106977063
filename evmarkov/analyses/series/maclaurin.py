"""The series over a box whose Q0 is triangular: one substitution sweep a term, over a window, in place.

De Cuypere, De Turck and Fiems, "A Maclaurin-series expansion approach to multiple paired queues". In an order in which
Q0 only goes forward, the absorbing state is the last corner. Term n is zero beyond a distance from that corner which
grows with n, and where Q1 only goes backward each term can overwrite the one before.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor.terms import Terms, propagated, require_finite, support_settled
from evmarkov.compiler.algebra import affine_parts, bind, range_within
from evmarkov.compiler.box_operator import slab_reach
from evmarkov.compiler.chain import CompiledChain, live_shifts
from evmarkov.compiler.kernels.box_sources import Rated, needs_exact, series_source
from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.emitter import compiles_quickly
from evmarkov.compiler.kernels.parallel import PIPELINE, pipelined, spans
from evmarkov.compiler.splitting import triangular_layout
from evmarkov.compiler.states import connectivity
from evmarkov.compiler.states.layout import Layout
from evmarkov.compiler.states.shifts import Shift
from evmarkov.compiler.states.spaces import Box
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import ONE, ZERO, Expression, Parameter, parameters_in
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import count, report, require_memory


class Window:
    """How far from the absorbing corner each variable can be in term n."""

    def __init__(self, layout: Layout, q0: Sequence[Shift], q1: Sequence[Shift]) -> None:
        self.layout = layout
        away0, away1 = ([[-a.sign * s.delta.get(a.variable, 0) for a in layout] for s in shifts] for shifts in (q0, q1))
        # Each move of Q1 adds to the distances. A move of Q0 uses up distance on its leading axis, and may add some
        # on later ones.
        self.pace = [Fraction(max([0, *(step[k] for step in away1)])) for k in range(len(layout))]
        for k in range(len(layout)):
            led = [step for step in away0 if step[k] and not any(step[:k])]
            for j in range(k + 1, len(layout)):
                self.pace[j] += self.pace[k] * max([Fraction(0), *(Fraction(step[j], -step[k]) for step in led)])
        self.margin = [max([0, *(abs(step[k]) for step in away0 + away1)]) for k in range(len(layout))]

    def start(self, n: int) -> list[int]:
        """The first counter on each axis."""
        return [max(axis.length - 1 - math.floor(n * pace), 0) for axis, pace in zip(self.layout, self.pace)]

    def full(self) -> int:
        """The order from which it grows no more."""
        return max([0, *(math.ceil((axis.length - 1) / pace) for axis, pace in zip(self.layout, self.pace) if pace)])

    def spread(self, functions: Sequence[Expression], n: int) -> Array:
        ends = ((axis, axis.first + axis.sign * start) for axis, start in zip(self.layout, self.start(n)))
        bounds = {axis.variable: (min(end, axis.last), max(end, axis.last)) for axis, end in ends}
        return np.array([high - low for low, high in (range_within(f, bounds) for f in functions)], float)


def _structure(chain: CompiledChain, parameter: Parameter) -> tuple[Window, Rated, Rated] | None:
    """The window, and the shifts of Q0 and of Q1 with their rates, if Q0 is triangular with one absorbing state."""
    box, table = chain.space, chain.table
    parts = [affine_parts(move.rate, parameter) for move in table.moves]
    if not isinstance(box, Box) or any(part is None for part in parts):
        return None
    at_centre = chain.rates_at({})
    layout, live = triangular_layout(chain, at_centre), live_shifts(box.shifts, at_centre)
    if layout is None or not connectivity.all_reach_last(layout, live):
        return None
    slopes = [part[1] for part in parts if part]
    q0 = [(s, table.moves[s.move].rate) for s in box.shifts if any(s.move == t.move for t in live)]
    q1 = [(s, slopes[s.move]) for s in box.shifts if slopes[s.move] is not ZERO]
    if not all(connectivity.goes_forward(s, layout) for s, _ in q0):
        return None
    return Window(layout, [s for s, _ in q0], [s for s, _ in q1]), q0, q1


def window_size(chain: CompiledChain, parameter: Parameter, order: int) -> int | None:
    found = _structure(chain, parameter)
    return found and math.prod(axis.length - start for axis, start in zip(found[0].layout, found[0].start(order)))


def maclaurin(chain: CompiledChain, observables: Observables, parameter: Parameter, order: int) -> Terms | None:
    """The terms at the chain's own value of the parameter, or None if the model lacks this structure."""
    tangled = parameter in set(parameters_in(*observables.functions)) or not compiles_quickly(*observables.functions)
    found = None if tangled or chain.storage != "box" else _structure(chain, parameter)
    if found is None:
        return None
    (window, q0, q1), table, layout = found, chain.table, found[0].layout
    corner = {axis.variable: axis.last for axis in layout}
    values = observables.values(tuple(corner[v] for v in table.variables), table)
    sums = _sweeps(window, q0, q1, observables.functions, values, order)
    at_corner = np.array(evaluate_all(observables.functions, {**corner, **values}), float)
    totals, norms, filled = sums[:, -3], sums[:, -2] + abs(sums[:, -3]), sums[:, -1]
    means = sums[:, :-3] - totals[:, None] * at_corner  # the corner takes what makes the term sum to 0
    means[0], norms[0] = at_corner, 1
    functions = [bind(f, values) for f in observables.functions]
    spread = np.array([window.spread(functions, n) for n in range(order + 1)])
    means[1:][spread[1:] == 0] = 0
    scale = np.where(spread > 0, spread + abs(at_corner), 0)
    errors = propagated(2 * EPSILON * norms, norms)[:, None] * scale
    errors[0] = 0
    later = [(order + 1) << k for k in range(max(window.full() // (order + 1), 1).bit_length() + 1)]
    return Terms(
        means=means,
        errors=errors,
        norms=norms,
        spreads=[(n if n < later[-1] else math.inf, window.spread(functions, n)) for n in later],
        explored=2 * window.full() <= order and support_settled(filled),
        growth=_steepest(q0, q1, values),
        values=values,
        triangular=True,
        solver="substitution",
        windowed=True,
    )


def _steepest(q0: Rated, q1: Rated, values: dict[Parameter, float]) -> float:
    """The fastest rate of Q1 over the slowest of Q0, where the formulas show them."""
    slow, fast = ([range_within(bind(rate, values), s.region) for s, rate in q] for q in (q0, q1))
    slowest = min((low for low, _ in slow if low > 0), default=math.inf)
    return max((max(-low, high) for low, high in fast if high - low < math.inf), default=0.0) / slowest


def _sweeps(
    window: Window, q0: Rated, q1: Rated, functions: Sequence[Expression], values: dict[Parameter, float], order: int
) -> Array:
    """For each term, over all states but the corner: the sum against each function and 1, the norm, and the count."""
    layout, lengths = window.layout, [axis.length for axis in window.layout]
    origin = [max(start - margin, 0) for start, margin in zip(window.start(order), window.margin)]
    shape = [length - first for length, first in zip(lengths, origin)]
    in_place = not any(connectivity.goes_forward(s, layout) for s, _ in q1)
    require_memory(
        8 * math.prod(shape) * (2 - in_place),
        f"A series of order {order}, which reaches {count(math.prod(shape))} states,",
        "Ask for a lower order, or use `simulate`.",
    )
    new = np.zeros(math.prod(shape))
    old = new if in_place else np.zeros(len(new))
    strides = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))])
    base = -sum(first * int(stride) for first, stride in zip(origin, strides))
    text = series_source(layout, q0, q1, [*functions, ONE], list(values))
    kernel = Kernel(text, "term", reorder=True, exact=needs_exact([*q0, *q1], functions))
    p = np.array(list(values.values()))
    sums = np.zeros((order + 1, len(functions) + 3))
    jump = window.margin[0]
    cuts = [0, *(first for first, _ in spans(lengths[0], len(new), 4 * PIPELINE, origin[0])[1:]), lengths[0]]
    pieces = list(itertools.pairwise(cuts))
    partial: dict[int, Array] = {}

    def sweep(term: int, piece: int) -> None:
        n, (first, last) = term + 1, pieces[piece]
        source, target = (old, new) if n % 2 else (new, old)
        start = np.array(window.start(n))
        out = partial.setdefault(n, np.zeros((shape[0] if len(shape) > 1 else 1, sums.shape[1])))
        kernel(source, target, p, out, start, base, strides, origin[0], max(first, int(start[0])), last)
        if piece == len(pieces) - 1:
            sums[n] = partial.pop(n).sum(axis=0)
            target[-1] = -sums[n, -3]
            require_finite(sums[n, -2], n)
            report("expanding the series", n / order)

    old[-1] = 1
    pipelined(sweep, slab_reach(pieces, jump), order)  # a term follows the one before at the distance of one move
    return sums
