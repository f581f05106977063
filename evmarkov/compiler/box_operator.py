"""The operator of a chain that fills its box: generated kernels, and no stored matrix.

A kernel is a nest of loops with one loop for each variable. A *slab* is all the states with one value of the outermost
counter. Each call works on a run of slabs, which is how the work is shared among threads.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.sparse

from evmarkov.compiler.algebra import bind
from evmarkov.compiler.kernels import box_sources
from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.parallel import PIPELINE, Span, pipelined, shared, spans
from evmarkov.compiler.operators import Side
from evmarkov.compiler.sparse_operator import SparseOperator
from evmarkov.compiler.states.spaces import Box
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ZERO, Expression, Parameter

_SOURCE_WRITERS: dict[str, Callable[..., str]] = {
    "exits": box_sources.exits_source,
    "multiply": box_sources.multiply_source,
    "relax": box_sources.relax_source,
}


class BoxKernels:
    """The kernels for one box and one formula for each move's rate, each generated when it is first asked for.

    They take the values of `parameters` as an argument, so one set serves a chain at all values.
    """

    def __init__(self, box: Box, rates: Sequence[Expression], parameters: Sequence[Parameter]) -> None:
        self.box = box
        self.rates = rates
        self.parameters = parameters
        self._rated_shifts = [(shift, rates[shift.move]) for shift in box.shifts if rates[shift.move] is not ZERO]
        self._kernels: dict[tuple[str, ...], Kernel] = {}

    def get(self, name: str, *options: str) -> Kernel:
        """The kernel "exits", or the kernel "multiply" or "relax" with a side as its one option."""
        key = (name, *options)
        if key not in self._kernels:
            write_source = _SOURCE_WRITERS[name]
            source = write_source(self.box.layout, self._rated_shifts, self.parameters, *options)
            exact = box_sources.needs_exact(self._rated_shifts)
            self._kernels[key] = Kernel(source, name, exact=exact)
        return self._kernels[key]


class BoxOperator:
    """An `Operator` that runs the kernels of a box at given values of the parameters."""

    def __init__(self, kernels: BoxKernels, values: Mapping[Parameter, float]) -> None:
        self.size = kernels.box.size
        self._box = kernels.box
        self._kernels = kernels
        self._values = values
        self._parameter_vector = np.array([values[parameter] for parameter in kernels.parameters], float)

    def exit_rates(self) -> Array:
        return self._exit_rates

    @functools.cached_property
    def _exit_rates(self) -> Array:
        exit_rates = np.empty(self.size)
        self._run_on_all_slabs(self._kernels.get("exits"), exit_rates)
        return exit_rates

    def multiply(self, x: Array, side: Side = "left", out: Array | None = None) -> Array:
        if out is None:
            out = np.empty(self.size)
        return self._product(side, x, out, keep=0.0, scale=1.0)

    def step(self, x: Array, uniformization_rate: float, out: Array) -> Array:
        return self._product("left", x, out, keep=1.0, scale=1 / uniformization_rate)

    def _product(self, side: Side, x: Array, out: Array, keep: float, scale: float) -> Array:
        """out = keep * x + scale * (x Q or Q x)."""
        self._run_on_all_slabs(self._kernels.get("multiply", side), x, out, keep, scale)
        return out

    def _run_on_all_slabs(self, kernel: Kernel, *args: Array | float) -> None:
        on_slabs = functools.partial(kernel, *args, self._parameter_vector)
        shared(on_slabs, self._box.shape[0], self.size)

    def relax(
        self, x: Array, rhs: Array | None = None, side: Side = "left", omega: float = 1.0, passes: int = 1
    ) -> None:
        box = self._box
        rhs_stride = 1
        if rhs is None:  # every row then reads the same row of zeros
            rhs = np.zeros(box.shape[-1])
            rhs_stride = 0
        args = (x, rhs, rhs_stride, float(omega), self._parameter_vector)
        kernel = self._kernels.get("relax", side).specialised(*args, 0, 0)

        pieces = spans(box.shape[0], self.size, PIPELINE)
        if side != "left":  # a pass on the right side runs against the flow
            pieces.reverse()
        outermost = box.layout[0].variable
        longest_jump = max((abs(shift.delta.get(outermost, 0)) for shift in box.shifts), default=0)

        def relax_piece(_pass_number: int, piece: int) -> None:
            kernel(*args, *pieces[piece])

        pipelined(relax_piece, slab_reach(pieces, longest_jump), passes)

    def rates(self) -> scipy.sparse.csr_array:
        bound_rates = [bind(rate, self._values) for rate in self._kernels.rates]
        return SparseOperator.of_moves(self._box, bound_rates).rates()


def slab_reach(pieces: Sequence[Span], jump: int) -> list[int]:
    """For each run of slabs, the index of the last run that a move over at most `jump` slabs can join it to.

    The runs are in the order of a pass, which may be descending.
    """
    reach = []
    for start, stop in pieces:
        last_joined = 0
        for index, (other_start, other_stop) in enumerate(pieces):
            if other_start - jump < stop and start < other_stop + jump:
                last_joined = index
        reach.append(last_joined)
    return reach
