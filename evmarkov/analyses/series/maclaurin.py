"""The series over a box with Q = Q0 + t Q1 and a triangular Q0: each term is one pass of substitution over a window.

The terms obey p_n Q0 = -p_(n-1) Q1. Term n is 0 outside a window that grows with n, so the box itself is never stored.
Where Q1 only goes backward, each term can overwrite the one before. See De Cuypere, De Turck and Fiems, "A
Maclaurin-series expansion approach to multiple paired queues".
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.series.window import Window
from evmarkov.analyses.shared.error_model import series as error_model
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor.terms import Spread, Terms, estimated_radius, require_finite, support_settled
from evmarkov.compiler.algebra import bind, range_within
from evmarkov.compiler.box_operator import slab_reach
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.kernels.box_sources import Rated, needs_exact, series_source
from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.emitter import compiles_quickly
from evmarkov.compiler.kernels.parallel import PIPELINE, pipelined, spans
from evmarkov.compiler.separation import affine_parts
from evmarkov.compiler.splitting import triangular_layout
from evmarkov.compiler.states import connectivity
from evmarkov.compiler.states.shifts import live_shifts
from evmarkov.compiler.states.spaces import Box
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import ONE, ZERO, Expression, Parameter, parameters_in
from evmarkov.runtime.resources import count, report, require_memory

# The most pieces into which a pass is cut, so that several terms can be under way on different cores. It is more than
# for a pass over a whole box, since all but the last windows cover only some of the pieces.
_PIECES = 4 * PIPELINE

# The kernel's output has a column for each function, and then these three.
_EXTRA_COLUMNS = 3
_TOTAL = -3
_ABSOLUTE_TOTAL = -2
_NONZERO_COUNT = -1


class _Splitting(NamedTuple):
    """The shifts of Q0 and of Q1, each with its rate, and the window that they give."""

    q0: Rated
    q1: Rated
    window: Window


class _TermSums(NamedTuple):
    """Sums over all states but the corner, with a row for each term. The row of term 0 is all zeros."""

    moments: Array  # of the term times each function
    totals: Array
    absolute_totals: Array
    nonzero_counts: Array


def window_size(chain: CompiledChain, parameter: Parameter, order: int) -> int | None:
    """The number of states that a series of this order reaches, or None if the chain lacks the structure."""
    splitting = _triangular_splitting(chain, parameter)
    if splitting is None:
        return None
    return splitting.window.size(order)


def maclaurin(chain: CompiledChain, observables: Observables, parameter: Parameter, order: int) -> Terms | None:
    """The terms about the chain's own value of the parameter, or None if the model lacks the structure."""
    # The functions become part of the kernel, which takes them to be the same for every term.
    if parameter in set(parameters_in(*observables.functions)):
        return None
    if not compiles_quickly(*observables.functions) or chain.storage != "box":
        return None
    splitting = _triangular_splitting(chain, parameter)
    if splitting is None:
        return None

    window = splitting.window
    corner = {axis.variable: axis.last for axis in window.layout}
    corner_state = tuple(corner[variable] for variable in chain.table.variables)
    values = observables.values(corner_state, chain.table)
    sums = _Passes(splitting, observables.functions, values, order).run()

    # Term 0 is 1 in the corner. In each later term, the corner takes what makes the term sum to 0.
    at_corner = np.array(evaluate_all(observables.functions, {**corner, **values}), float)
    means = sums.moments - sums.totals[:, None] * at_corner
    means[0] = at_corner
    norms = sums.absolute_totals + abs(sums.totals)
    norms[0] = 1

    # A function that is constant over a term's window has the coefficient 0, whatever rounding has left.
    functions = [bind(function, values) for function in observables.functions]
    widths = np.array([window.spread(functions, n) for n in range(order + 1)])
    means[1:][widths[1:] == 0] = 0

    return Terms(
        means=means,
        errors=error_model.window_mean_errors(norms, estimated_radius(norms), widths, at_corner),
        norms=norms,
        spreads=_later_spreads(window, functions, order),
        explored=2 * window.order_when_full() <= order and support_settled(sums.nonzero_counts),
        unexplored_growth=_unexplored_growth(splitting, values),
        values=values,
        triangular=True,
        solver="substitution",
        windowed=True,
        order_when_full=window.order_when_full(),
    )


def _triangular_splitting(chain: CompiledChain, parameter: Parameter) -> _Splitting | None:
    """Q0 and Q1, if the chain is a box, Q is affine in the parameter, and Q0 is triangular with one absorbing state."""
    box = chain.space
    if not isinstance(box, Box):
        return None
    moves = chain.table.moves
    slopes = []
    for move in moves:
        parts = affine_parts(move.rate, parameter)
        if parts is None:
            return None
        _, slope = parts
        slopes.append(slope)

    rates_at_centre = chain.rates_at({})
    layout = triangular_layout(chain, rates_at_centre)
    live = live_shifts(box.shifts, rates_at_centre)
    if layout is None or not connectivity.all_reach_last(layout, live):
        return None

    live_moves = {shift.move for shift in live}
    q0_shifts = [shift for shift in box.shifts if shift.move in live_moves]
    q1_shifts = [shift for shift in box.shifts if slopes[shift.move] is not ZERO]
    if not all(connectivity.goes_forward(shift, layout) for shift in q0_shifts):
        return None
    return _Splitting(
        q0=[(shift, moves[shift.move].rate) for shift in q0_shifts],
        q1=[(shift, slopes[shift.move]) for shift in q1_shifts],
        window=Window(layout, q0_shifts, q1_shifts),
    )


def _later_spreads(window: Window, functions: Sequence[Expression], order: int) -> list[Spread]:
    """The spreads for the terms that are left out, at orders that double until the window is full."""
    full = window.order_when_full()
    n = order + 1
    spreads = [Spread(n, window.spread(functions, n))]
    while 2 * n <= full:
        n *= 2
        spreads.append(Spread(n, window.spread(functions, n)))
    spreads.append(Spread(math.inf, window.spread(functions, full)))
    return spreads


def _unexplored_growth(splitting: _Splitting, values: Mapping[Parameter, float]) -> float:
    """The fastest rate of Q1 over the slowest of Q0, among the rates whose formulas show such bounds."""
    slowest = math.inf
    for shift, rate in splitting.q0:
        low, _ = range_within(bind(rate, values), shift.region)
        if low > 0:
            slowest = min(slowest, low)

    magnitudes = []
    for shift, rate in splitting.q1:
        low, high = range_within(bind(rate, values), shift.region)
        if high - low < math.inf:
            magnitudes.append(max(-low, high))
    return max(magnitudes, default=0.0) / slowest


class _Passes:
    """Computes the terms, one pass of a generated kernel each, and keeps only their sums.

    What is stored is the window of the last term, with a margin of one move for the kernel to read zeros from.
    """

    def __init__(
        self, splitting: _Splitting, functions: Sequence[Expression], values: Mapping[Parameter, float], order: int
    ) -> None:
        q0, q1, window = splitting
        layout = window.layout
        self.window = window
        self.order = order

        # The first stored counter on each axis.
        self.origin = [max(start - margin, 0) for start, margin in zip(window.start(order), window.longest_steps)]
        shape = [axis.length - first for axis, first in zip(layout, self.origin)]
        in_place = not any(connectivity.goes_forward(shift, layout) for shift, _ in q1)
        self.even_terms, self.odd_terms = _allocate_terms(math.prod(shape), order, in_place=in_place)

        # The state with these counters is stored at base + counters . strides.
        self.strides = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))])
        self.base = -sum(first * int(stride) for first, stride in zip(self.origin, self.strides))

        source = series_source(layout, q0, q1, [*functions, ONE], list(values))
        self.kernel = Kernel(source, "term", reorder=True, exact=needs_exact([*q0, *q1], functions))
        self.parameters = np.array(list(values.values()))

        # The pieces are runs of the first counter.
        length = layout[0].length
        stored_spans = spans(length, math.prod(shape), _PIECES, self.origin[0])
        cuts = [first for first, _ in stored_spans[1:]]
        self.pieces = list(itertools.pairwise([0, *cuts, length]))

        columns = len(functions) + _EXTRA_COLUMNS
        self.sums = np.zeros((order + 1, columns))
        # The kernel sums each slab, which is one value of the first counter, into a row of its own. So the result does
        # not depend on the pieces. A box with one axis is a single slab.
        slabs = shape[0] if len(shape) > 1 else 1
        self.slab_sums_shape = (slabs, columns)
        self.slab_sums: dict[int, Array] = {}  # of the terms that are under way

    def run(self) -> _TermSums:
        self.even_terms[-1] = 1  # term 0
        # Each term follows the one before it at the distance of one move.
        reach = slab_reach(self.pieces, self.window.longest_steps[0])
        pipelined(self._run_piece, reach, self.order)
        return _TermSums(
            moments=self.sums[:, :_TOTAL],
            totals=self.sums[:, _TOTAL],
            absolute_totals=self.sums[:, _ABSOLUTE_TOTAL],
            nonzero_counts=self.sums[:, _NONZERO_COUNT],
        )

    def _run_piece(self, pass_number: int, piece: int) -> None:
        """Compute one piece of a term. Pass 0 gives term 1."""
        n = pass_number + 1
        if n % 2 == 1:
            previous = self.even_terms
            term = self.odd_terms
        else:
            previous = self.odd_terms
            term = self.even_terms

        start = np.array(self.window.start(n))
        first, last = self.pieces[piece]
        first = max(first, int(start[0]))
        if piece == 0:
            self.slab_sums[n] = np.zeros(self.slab_sums_shape)
        out = self.slab_sums[n]
        self.kernel(previous, term, self.parameters, out, start, self.base, self.strides, self.origin[0], first, last)

        if piece == len(self.pieces) - 1:
            self.sums[n] = self.slab_sums.pop(n).sum(axis=0)
            term[-1] = -self.sums[n, _TOTAL]  # the corner
            require_finite(self.sums[n, _ABSOLUTE_TOTAL], n)
            report("expanding the series", n / self.order)


def _allocate_terms(states: int, order: int, *, in_place: bool) -> tuple[Array, Array]:
    """Zeros for the terms of even and of odd order, which are one array if a term can overwrite the one before."""
    arrays = 1 if in_place else 2
    require_memory(
        8 * states * arrays,
        f"A series of order {order}, which reaches {count(states)} states,",
        "Ask for a lower order, or use `simulate`.",
    )
    even_terms = np.zeros(states)
    if in_place:
        return even_terms, even_terms
    return even_terms, np.zeros(states)
