"""Tell paths that leave a truncation for good from those that a larger one would still bring to their target."""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.passage.absorption import Absorption
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.unbounded.levels import Levels
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.logic import never
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Variable, all_of, substitute

# The drift of a model that does not repeat is sampled at so many levels, each twice as far out as the last. It is a
# choice, which reaches eight million times as far as the first. What happens between or beyond them is not seen.
_DOUBLINGS = 24

# Drifts up and down that agree to this relative difference count as equal: it is within the error of their solve.
_BALANCED = 1e-13


class _RepeatingDrift(NamedTuple):
    """The mean rates at which the variable of a repeating model rises and falls, from `first_level` on."""

    first_level: int
    up: float
    down: float


class Escape:
    """A variable escapes if the target cannot be entered at its high levels, and its drift there is upwards."""

    def __init__(self, inputs: Inputs, target: Expression) -> None:
        self._inputs = inputs
        self._table = inputs.table  # without any truncation
        self._target = target

    def states(self, chain: CompiledChain, absorption: Absorption) -> Array:
        """The states of a truncation in which some variable is in the upper half of its range, and escapes."""
        escaping = np.zeros(chain.size, bool)
        for variable in self._table.unbounded:
            truncated = chain.table.variable(variable)
            middle = (truncated.low + truncated.high) // 2
            upper_half = chain.space.evaluate(truncated >= middle)
            if not self._target_is_out_of_reach(variable, middle):
                continue
            if self._repeating_drift is not None:
                rises = _repeats_upwards(self._repeating_drift, variable, middle)
            else:
                rises = self._rises_at_far_levels(variable, middle, chain, absorption, upper_half)
            if rises:
                escaping |= upper_half
        return escaping

    def is_trap(self, chain: CompiledChain, states: Array) -> bool:
        """Whether a region around these states, with no top, is proven to have no way out and no way to the target."""
        inside = self._region_around(chain, states)
        outside_or_target = ~inside | bind(self._target, self._table.values)
        for move in self._table.moves:
            leaves = inside & move.guard & substitute(outside_or_target, move.update)
            if not never(simplify(leaves)):
                return False
        return True

    def _region_around(self, chain: CompiledChain, states: Array) -> Expression:
        """Each bounded variable has a value that it has in these states, and each other one at least its least."""
        rows = np.flatnonzero(states)
        conditions = []
        for variable in self._table.variables:
            column = chain.space.evaluate(chain.table.variable(variable), rows)
            values = np.unique(column).tolist()
            conditions.append(variable >= values[0])
            if variable.high == math.inf:
                continue
            conditions.append(variable <= values[-1])
            for below, above in itertools.pairwise(values):
                if above > below + 1:
                    conditions.append((variable <= below) | (variable >= above))
        return all_of(conditions)

    def _target_is_out_of_reach(self, variable: Variable, level: int) -> bool:
        """Whether it is proven that no move enters the target from this level or above."""
        target = bind(self._target, self._table.values)
        for move in self._table.moves:
            enters = move.guard & substitute(target, move.update)
            if not never(simplify(enters, {variable: (level, math.inf)})):
                return False
        return True

    @functools.cached_property
    def _repeating_drift(self) -> _RepeatingDrift | None:
        """None if the model does not repeat from some level on."""
        levels = Levels.find(self._inputs)
        if levels is None:
            return None
        up, down = levels.drifts()
        return _RepeatingDrift(levels.first, up, down)

    def _rises_at_far_levels(
        self, variable: Variable, level: int, chain: CompiledChain, absorption: Absorption, upper_half: Array
    ) -> bool:
        """Whether the mean drift is upwards at each of a sample of levels above this one.

        The other variables are weighted by the time that the chain spends with their values in the upper half.
        """
        table = self._table
        columns = {other: chain.space.evaluate(chain.table.variable(other)) for other in table.variables}
        far_levels = variable.low + (level - variable.low + 1) * 2 ** np.arange(_DOUBLINGS)
        previous_drift = np.empty(0)
        for far_level in far_levels:
            values = table.at(columns | {variable: far_level})
            drift = np.where(upper_half, evaluate(table.drift(variable), values), 0)
            if not np.isfinite(drift).all():
                return False
            if np.array_equal(drift, previous_drift):
                continue  # saves two solves
            up = absorption.accumulated(np.maximum(drift, 0))
            down = absorption.accumulated(np.maximum(-drift, 0))
            if not up > down:
                return False
            previous_drift = drift
        return True


def _repeats_upwards(drift: _RepeatingDrift, variable: Variable, level: int) -> bool:
    """Whether a repeating model drifts upwards from this level on. Raises `AccuracyError` if it has no drift."""
    if drift.up != 0 and math.isclose(drift.up, drift.down, rel_tol=_BALANCED):
        raise AccuracyError(
            f"At high levels {variable.name} drifts up and down at the same rate, {drift.up:.10g}, so its excursions "
            "have an infinite mean length, which no truncation holds. Change the load, or bound it."
        )
    return level >= drift.first_level and drift.up > drift.down
