"""Independent streams of simulation, each with its own random numbers, so that no result depends on who runs which."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from evmarkov.analyses.sampling.stepping import Stepper, stepper
from evmarkov.compiler.table import Table
from evmarkov.errors import ModelError
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Parameter

BATCHES = 18
WARM_UP = 2  # the first batches, which are dropped

_CHUNK = 1 << 16


@attrs.define(eq=False)
class Stream:
    """`batches` has a row of sums for each batch of the path now running, and `ended` the sums over ended paths.

    The first entry of a row is its weight: time in a batch, or the number of ended paths.
    """

    random: np.random.Generator
    state: Array | None = None
    batches: list[Array] = attrs.Factory(list)
    ended: Array | None = None
    first_whole: int = 0  # the first batch that the running path has had to itself

    def halved(self) -> Stream:
        """With pairs of batches joined, to make room for as many events again."""
        pairs = [a + b for a, b in zip(self.batches[::2], self.batches[1::2])]
        return attrs.evolve(self, batches=pairs, first_whole=(self.first_whole + 1) // 2)


@attrs.frozen(eq=False, slots=False)
class Run:
    """Fills up a stream with batches of `length` events."""

    table: Table
    functions: Sequence[Expression]
    values: dict[Parameter, float]
    length: int

    @functools.cached_property
    def _walk(self) -> Stepper:
        return stepper(self.table, self.functions, self.values)

    def __call__(self, given: Stream) -> Iterator[Stream | ModelError]:
        stream, table = copy.deepcopy(given), self.table
        walk, starts = self._walk, np.array(list(table.start), np.int64)
        shares = np.array(list(table.start.values()))

        def start() -> Array:
            return starts[stream.random.choice(len(starts), p=shares / shares.sum()) if len(starts) > 1 else 0].copy()

        state = stream.state = start() if stream.state is None else stream.state
        ended = stream.ended = np.zeros(len(self.functions) + 1) if stream.ended is None else stream.ended
        uniforms = np.empty(min(_CHUNK, self.length))
        while len(stream.batches) < BATCHES:
            sums, before = np.zeros(len(ended)), ended[0]
            for done in range(0, self.length, _CHUNK):
                chunk = stream.random.random(out=uniforms[: min(_CHUNK, self.length - done)])
                if walk(state, start(), chunk, sums, ended) < len(chunk):
                    yield self._fault(tuple(state.tolist()))
                    return
            stream.batches.append(sums)
            stream.first_whole = len(stream.batches) if ended[0] > before else stream.first_whole
        yield stream

    def _fault(self, state: tuple[int, ...]) -> ModelError:
        table = self.table
        values = table.at(dict(zip(table.variables, state)))
        fault = next(fault for fault in table.faults if evaluate(fault.condition, values))
        return ModelError(fault.words(values, table.describe(state)))
