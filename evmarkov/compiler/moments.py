"""Sums of a vector against functions of the state, such as the means of measures under a distribution."""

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

# The functions' values in all states are kept between calls if they are no more than this, which is 64 MiB. A choice
# between memory and evaluating them again for every vector.
_MOST_KEPT_VALUES = 1 << 23


class Moments:
    """Called with a vector x, gives the sum of x * f over the states for each function f.

    With `generated`, a box gets a kernel for this, unless that would be slow to compile. Otherwise NumPy does the work,
    by `einsum`, which stays clear of BLAS for the reason given in `vectors`.
    """

    def __init__(
        self, space: Space, functions: Sequence[Expression], values: Mapping[Parameter, float], *, generated: bool
    ) -> None:
        self._space = space
        self._functions = tuple(functions)
        self._values = values
        self._generated = generated and len(functions) > 0 and compiles_quickly(*functions)

    def __call__(self, x: Array) -> Array:
        space = self._space
        if self._generated and isinstance(space, Box):
            return self._by_kernel(space, x)
        if space.size * len(self._functions) <= _MOST_KEPT_VALUES:
            return np.einsum("ki,i->k", self._in_all_states, x)
        chunk_sums = [np.einsum("ki,i->k", self._in_chunk(chunk), x[chunk]) for chunk in space.chunks()]
        return np.sum(chunk_sums, axis=0)

    def _by_kernel(self, box: Box, x: Array) -> Array:
        kernel, parameters = _kernel(box.layout, self._functions)
        parameter_vector = np.array([self._values[parameter] for parameter in parameters], float)
        # The kernel keeps a sum for each value of the outermost counter, unless that loop is the only one.
        partial_sums = box.shape[0] if len(box.shape) > 1 else 1

        def sum_slabs(start: int, stop: int) -> Array:
            sums = np.zeros((partial_sums, len(self._functions)))
            kernel(x, parameter_vector, sums, start, stop)
            return sums.sum(axis=0)

        return np.sum(shared(sum_slabs, box.shape[0], box.size), axis=0)

    @functools.cached_property
    def _bound_functions(self) -> list[Expression]:
        return [bind(function, self._values) for function in self._functions]

    @functools.cached_property
    def _in_all_states(self) -> Array:
        return np.hstack([self._in_chunk(chunk) for chunk in self._space.chunks()])

    def _in_chunk(self, chunk: slice) -> Array:
        """The functions' values, with a row for each function and a column for each state of the chunk."""
        functions = self._bound_functions
        block = np.empty((len(functions), chunk.stop - chunk.start))
        columns = self._space.columns(variables_in(*functions), chunk)
        for row, values in zip(block, evaluate_all(functions, columns)):
            row[:] = values
        return block


@functools.lru_cache(maxsize=64)
def _kernel(layout: Layout, functions: tuple[Expression, ...]) -> tuple[Kernel, list[Parameter]]:
    """The kernel for these functions, and the parameters whose values it takes, in order."""
    parameters = parameters_in(*functions)
    source = moments_source(layout, functions, parameters)
    kernel = Kernel(source, "moments", reorder=True, exact=needs_exact([], functions))
    return kernel, parameters
