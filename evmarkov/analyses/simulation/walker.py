"""A model's event loop, together with its random starts and its faults."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.simulation.loop_formulas import fault_condition
from evmarkov.analyses.simulation.stepping import Stepper, stepper
from evmarkov.compiler.table import State, Table
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Parameter

# The most steps in one call of the loop. So few random numbers stay in the cache, and Ctrl-C is heard between calls.
CHUNK = 2**16


class StartDistribution(NamedTuple):
    """The states in which a path can start, a row each, and their probabilities."""

    states: Array
    probabilities: Array


def start_distribution(table: Table) -> StartDistribution:
    """The start of a table, without the states of probability 0."""
    possible = {state: probability for state, probability in table.start.items() if probability > 0}
    states = np.array(list(possible), np.int64).reshape(len(possible), -1)
    probabilities = np.array(list(possible.values()))
    return StartDistribution(states, probabilities / probabilities.sum())


@attrs.frozen(eq=False, slots=False)
class Walker:
    """Simulates a table at some parameter `values`, and integrates `functions` over time.

    Its arrays of sums have a first entry for the function 1, and then one for each of `functions`.
    """

    table: Table
    functions: Sequence[Expression]
    values: dict[Parameter, float]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the cached loop. A worker makes its own."""
        return Walker, (self.table, self.functions, self.values)

    @functools.cached_property
    def _loop(self) -> Stepper:
        return stepper(self.table, self.functions, self.values, fault_condition(self.table))

    @functools.cached_property
    def _starts(self) -> StartDistribution:
        return start_distribution(self.table)

    @functools.cached_property
    def _thresholds(self) -> Array:
        """The uniform numbers at which the choice of a start passes from one state to the next."""
        return self._starts.probabilities.cumsum()[:-1]

    def zeros(self) -> Array:
        """A new array of sums."""
        return np.zeros(len(self.functions) + 1)

    def draw_start(self, random: np.random.Generator) -> Array:
        """A state to start in. If there is only one, no random number is used."""
        states = self._starts.states
        if len(states) == 1:
            return states[0].copy()
        row = self._thresholds.searchsorted(random.random(), side="right")
        return states[row].copy()

    def advance(self, state: Array, uniforms: Array, sums: Array, ended: Array, *, restart: bool) -> tuple[int, int]:
        """Call the `Stepper` once, and raise if it meets a fault. Without `restart`, it returns when the path ends.

        Returns the number of steps, and the number after which a path last ended, or 0.
        """
        starts = self._starts.states
        if not restart:
            starts = starts[:0]
        steps, ended_at, is_at_fault = self._loop(state, starts, self._thresholds, uniforms, sums, ended)
        if is_at_fault:
            self._raise_fault(tuple(state.tolist()))
        return steps, ended_at

    def follow(self, state: Array, steps: int, random: np.random.Generator, sums: Array, ended: Array) -> int | None:
        """Take so many steps along one path. If it ends on the way, returns how many it took, and else None."""
        for done in range(0, steps, CHUNK):
            uniforms = random.random(min(CHUNK, steps - done))
            _, ended_at = self.advance(state, uniforms, sums, ended, restart=False)
            if ended_at:
                return done + ended_at
        return None

    def _raise_fault(self, state: State) -> None:
        """Raise for the first fault that holds in a state. The loop says only that one does."""
        values = self.table.at(dict(zip(self.table.variables, state)))
        fault = next(fault for fault in self.table.faults if evaluate(fault.condition, values))
        self.table.fail(fault, state)
