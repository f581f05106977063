"""The operator of a chain that fills its box: generated kernels, and no stored matrix."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy.sparse

from evmarkov.compiler import box_sources
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.cache import Kernel
from evmarkov.compiler.operators import Side, SparseOperator
from evmarkov.compiler.spaces import Box
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ZERO, Expression, Parameter

_STATES_PER_CALL = 1 << 25  # Python notices Ctrl-C between calls


def slabs(length: int, size: int, first: int = 0) -> Iterator[tuple[int, int]]:
    """Ranges of the first counter, each of them little enough work for one call."""
    step = max(1, length * _STATES_PER_CALL // max(size, 1))
    return ((k, min(k + step, length)) for k in range(first, length, step))


class BoxKernels:
    """The kernels for one box and one formula for each move's rate. The parameters' values are an argument."""

    def __init__(self, box: Box, rates: Sequence[Expression], parameters: Sequence[Parameter]) -> None:
        self.box, self.rates, self.parameters = box, rates, parameters
        self._model = (box.layout, [(s, rates[s.move]) for s in box.shifts if rates[s.move] is not ZERO], parameters)
        self._kernels: dict[tuple[str, ...], Kernel] = {}

    def get(self, name: str, *options: str) -> Kernel:
        if (name, *options) not in self._kernels:
            source = getattr(box_sources, f"{name}_source")(*self._model, *options)
            self._kernels[name, *options] = Kernel(source, name)
        return self._kernels[name, *options]


class BoxOperator:
    def __init__(self, kernels: BoxKernels, values: Mapping[Parameter, float]) -> None:
        self._kernels, self._values, self._box = kernels, values, kernels.box
        self._p = np.array([values[p] for p in kernels.parameters], float)
        self.size = self._box.size

    def _slabs(self) -> list[tuple[int, int]]:
        return list(slabs(self._box.shape[0], self.size))

    @functools.cached_property
    def _exit_rates(self) -> Array:
        exits = np.empty(self.size)
        for slab in self._slabs():
            self._kernels.get("exits")(exits, self._p, *slab)
        return exits

    def exit_rates(self) -> Array:
        return self._exit_rates

    def multiply(self, x: Array, side: Side = "left", out: Array | None = None) -> Array:
        out = np.empty(self.size) if out is None else out
        for slab in self._slabs():
            self._kernels.get("multiply", side)(x, out, 0.0, 1.0, self._p, *slab)
        return out

    def step(self, x: Array, pace: float, out: Array) -> Array:
        for slab in self._slabs():
            self._kernels.get("multiply", "left")(x, out, 1.0, 1 / pace, self._p, *slab)
        return out

    def relax(
        self, x: Array, rhs: Array | None = None, side: Side = "left", omega: float = 1.0, sweeps: int = 1
    ) -> None:
        load = (np.zeros(self._box.shape[-1]), 0) if rhs is None else (rhs, 1)
        for slab in self._slabs()[:: 1 if side == "left" else -1] * sweeps:
            self._kernels.get("relax", side)(x, *load, float(omega), self._p, *slab)

    def rates(self) -> scipy.sparse.csr_array:
        return SparseOperator.of_moves(self._box, [bind(rate, self._values) for rate in self._kernels.rates]).rates()
