"""The operator of a chain that fills its box: generated kernels, and no stored matrix."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from evmarkov.compiler.algebra import bind
from evmarkov.compiler.kernels import box_sources
from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.parallel import PIPELINE, Span, pipelined, shared, spans
from evmarkov.compiler.operators import Side, SparseOperator
from evmarkov.compiler.states.spaces import Box
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ZERO, Expression, Parameter


def slab_reach(pieces: Sequence[Span], jump: int) -> list[int]:
    """For each of some runs of the first counter, in the order of a sweep, the last that a move can join it to."""
    return [
        max(j for j, (low, high) in enumerate(pieces) if low - jump < last and first < high + jump)
        for first, last in pieces
    ]


class BoxKernels:
    """The kernels for one box and one formula for each move's rate. The parameters' values are an argument."""

    def __init__(self, box: Box, rates: Sequence[Expression], parameters: Sequence[Parameter]) -> None:
        self.box, self.rates, self.parameters = box, rates, parameters
        self._model = (box.layout, [(s, rates[s.move]) for s in box.shifts if rates[s.move] is not ZERO], parameters)
        self._kernels: dict[tuple[str, ...], Kernel] = {}

    def get(self, name: str, *options: str) -> Kernel:
        if (name, *options) not in self._kernels:
            source = getattr(box_sources, f"{name}_source")(*self._model, *options)
            self._kernels[name, *options] = Kernel(source, name, exact=box_sources.needs_exact(self._model[1]))
        return self._kernels[name, *options]


class BoxOperator:
    def __init__(self, kernels: BoxKernels, values: Mapping[Parameter, float]) -> None:
        self._kernels, self._values, self._box = kernels, values, kernels.box
        self._p = np.array([values[p] for p in kernels.parameters], float)
        self.size = self._box.size

    def _everywhere(self, kernel: Kernel, *args: Any) -> None:
        shared(functools.partial(kernel, *args, self._p), self._box.shape[0], self.size)

    @functools.cached_property
    def _exit_rates(self) -> Array:
        exits = np.empty(self.size)
        self._everywhere(self._kernels.get("exits"), exits)
        return exits

    def exit_rates(self) -> Array:
        return self._exit_rates

    def multiply(self, x: Array, side: Side = "left", out: Array | None = None) -> Array:
        out = np.empty(self.size) if out is None else out
        self._everywhere(self._kernels.get("multiply", side), x, out, 0.0, 1.0)
        return out

    def step(self, x: Array, pace: float, out: Array) -> Array:
        self._everywhere(self._kernels.get("multiply", "left"), x, out, 1.0, 1 / pace)
        return out

    def relax(
        self, x: Array, rhs: Array | None = None, side: Side = "left", omega: float = 1.0, sweeps: int = 1
    ) -> None:
        box = self._box
        args = (x, *((np.zeros(box.shape[-1]), 0) if rhs is None else (rhs, 1)), float(omega), self._p)
        kernel = self._kernels.get("relax", side).specialised(*args, 0, 0)
        pieces = spans(box.shape[0], self.size, PIPELINE)[:: 1 if side == "left" else -1]
        jump = max((abs(shift.delta.get(box.layout[0].variable, 0)) for shift in box.shifts), default=0)
        pipelined(lambda _, k: kernel(*args, *pieces[k]), slab_reach(pieces, jump), sweeps)

    def rates(self) -> scipy.sparse.csr_array:
        return SparseOperator.of_moves(self._box, [bind(rate, self._values) for rate in self._kernels.rates]).rates()
