"""Tell paths that leave a truncation for good from those that a larger one would still bring to their target."""

from __future__ import annotations

import functools
import itertools
import math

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

_DOUBLINGS = 24
_BALANCED = 1e-13


class Escape:
    """A variable escapes if the target cannot be entered at its high levels, and its drift there is upwards."""

    def __init__(self, inputs: Inputs, target: Expression) -> None:
        self._inputs, self._table, self._target = inputs, inputs.table, target

    def states(self, chain: CompiledChain, absorption: Absorption) -> Array:
        """The states of a truncation in which some variable is in the upper half of its range, and escapes."""
        found = np.zeros(chain.size, bool)
        for v in self._table.unbounded:
            bounded = chain.table.variable(v)
            middle = (bounded.low + bounded.high) // 2
            upper = chain.space.evaluate(bounded >= middle)
            if self._out_of_reach(v, middle) and self._rises(v, middle, chain, absorption, upper):
                found |= upper
        return found

    def is_trap(self, chain: CompiledChain, states: Array) -> bool:
        """Whether a region around these states, with no top, is proven to have no way out and no way to the target."""
        bounds, table = [], self._table
        for v in table.variables:
            values = np.unique(chain.space.evaluate(chain.table.variable(v), np.flatnonzero(states))).tolist()
            bounds.append(v >= values[0])
            if v.high < math.inf:
                bounds += [v <= values[-1], *((v <= a) | (v >= b) for a, b in itertools.pairwise(values) if b > a + 1)]
        inside = all_of(bounds)
        leaving = ~inside | bind(self._target, table.values)
        return all(never(simplify(inside & m.guard & substitute(leaving, m.update))) for m in table.moves)

    def _out_of_reach(self, v: Variable, level: int) -> bool:
        target = bind(self._target, self._table.values)
        entries = (move.guard & substitute(target, move.update) for move in self._table.moves)
        return all(never(simplify(entry, {v: (level, math.inf)})) for entry in entries)

    @functools.cached_property
    def _repeating(self) -> tuple[int, float, float] | None:
        """The level from which the model repeats, if it does, and the drifts up and down from there on."""
        levels = Levels.find(self._inputs)
        return None if levels is None else (levels.first, *levels.drifts())

    def _rises(self, v: Variable, level: int, chain: CompiledChain, absorption: Absorption, upper: Array) -> bool:
        if self._repeating is not None:
            first, rising, falling = self._repeating
            if rising and math.isclose(rising, falling, rel_tol=_BALANCED):
                raise AccuracyError(
                    f"At high levels {v.name} drifts up and down at the same rate, {rising:.10g}, so its excursions "
                    "have an infinite mean length, which no truncation holds. Change the load, or bound it."
                )
            return level >= first and rising > falling
        # The drift at far levels, with the other variables as they are in the upper half.
        table, before = self._table, np.empty(0)
        others = {w: chain.space.evaluate(chain.table.variable(w)) for w in table.variables}
        for far in v.low + (level - v.low + 1) * 2 ** np.arange(_DOUBLINGS):
            drift = np.where(upper, evaluate(table.drift(v), table.at(others | {v: far})), 0)
            if not np.isfinite(drift).all():
                return False
            if not np.array_equal(drift, before):
                up, down = (absorption.accumulated(np.maximum(sign * drift, 0)) for sign in (1, -1))
                if not up > down:
                    return False
            before = drift
        return True
