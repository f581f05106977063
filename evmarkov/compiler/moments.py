"""Sums of a vector against functions of the state."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from evmarkov.compiler.algebra import bind
from evmarkov.compiler.kernels.box_sources import moments_source, needs_exact
from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.emitter import compiles_quickly
from evmarkov.compiler.kernels.parallel import shared
from evmarkov.compiler.states.layout import Layout
from evmarkov.compiler.states.spaces import Box, Space
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import Expression, Parameter, parameters_in, variables_in

_KEPT_ENTRIES = 1 << 23


class Moments:
    """Called with a vector x, gives the sum of x * f over the states for each function f."""

    def __init__(
        self, space: Space, functions: Sequence[Expression], values: Mapping[Parameter, float], *, generated: bool
    ) -> None:
        self._space, self._functions, self._values = space, tuple(functions), values
        self._generated = generated and bool(functions) and compiles_quickly(*functions)

    def __call__(self, x: Array) -> Array:
        space = self._space
        if self._generated and isinstance(space, Box):
            kernel, parameters = _kernel(space.layout, self._functions)
            p = np.array([self._values[p] for p in parameters], float)

            def part(first: int, last: int) -> Array:
                out = np.zeros((space.shape[0] if len(space.shape) > 1 else 1, len(self._functions)))
                kernel(x, p, out, first, last)
                return out.sum(axis=0)

            return np.sum(shared(part, space.shape[0], space.size), axis=0)
        if space.size * len(self._functions) <= _KEPT_ENTRIES:
            return np.einsum("ki,i->k", self._kept, x)
        return np.sum([np.einsum("ki,i->k", self._block(chunk), x[chunk]) for chunk in space.chunks()], axis=0)

    @functools.cached_property
    def _bound(self) -> list[Expression]:
        return [bind(f, self._values) for f in self._functions]

    @functools.cached_property
    def _kept(self) -> Array:
        return np.hstack([self._block(chunk) for chunk in self._space.chunks()])

    def _block(self, chunk: slice) -> Array:
        block = np.empty((len(self._functions), chunk.stop - chunk.start))
        columns = self._space.columns(variables_in(*self._bound), chunk)
        for row, values in zip(block, evaluate_all(self._bound, columns)):
            row[:] = values
        return block


@functools.lru_cache(maxsize=64)
def _kernel(layout: Layout, functions: tuple[Expression, ...]) -> tuple[Kernel, list[Parameter]]:
    parameters = parameters_in(*functions)
    source = moments_source(layout, functions, parameters)
    return Kernel(source, "moments", reorder=True, exact=needs_exact([], functions)), parameters
