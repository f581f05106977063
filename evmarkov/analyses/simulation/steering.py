"""Walks that take only the chain's own transitions, but with odds that steer them to a goal.

Where such a walk arrives, the chain can: that is a proof, however unlikely the path. One that fails proves nothing.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.simulation.stepping import stepper
from evmarkov.analyses.simulation.walker import CHUNK
from evmarkov.compiler.table import Move, Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ONE, ZERO, Declaration, Variable, all_of, make, node, total

_CEILING = 1 << 40  # for unbounded variables, well inside the integers that a float holds
_STEEPEST = 200.0  # of the logarithm of the odds, so that they neither overflow nor vanish
_PATIENCE = 1024  # steps in which a walk must come nearer, and a few more for each move


class Odds(NamedTuple):
    """A move is taken with the odds (its rate, or 1 if `blind`) * exp(-`pull` * what it adds to the distance)."""

    pull: int
    blind: bool
    squared: bool = False  # the distance is a sum of squares, which evens out queues that are served together
    scaled: bool = False  # each variable counts relative to its range, so that a long cycle does not outweigh a flag


_HOMING = [Odds(*choice) for choice in itertools.product((3, 1, 8), (False, True), (False, True), (False, True))]
_ROAMING = [Odds(0, blind=False), Odds(0, blind=True), Odds(0, blind=False), Odds(3, blind=True)]


class Steering:
    """The goal, the odds and a ceiling are variables that no move changes, so that one loop serves for all walks."""

    def __init__(self, table: Table) -> None:
        self._variables = table.variables
        self._random = np.random.default_rng(0)  # what is found about a model does not depend on the user's seed
        self._homing = list(_HOMING)
        self._patience = _PATIENCE + 4 * len(table.moves)
        goals = {v: _setting(f"goal of {v.name}", v.low, min(v.high, _CEILING)) for v in table.variables}
        settings = [_setting(name, 0, _CEILING) for name in (*Odds._fields, "ceiling")]
        steered = attrs.evolve(
            table,
            variables=(*table.variables, *goals.values(), *settings),
            moves=tuple(_steered(move, goals, settings) for move in table.moves if move.update),
        )
        arrived = all_of(v == goal for v, goal in goals.items())
        self._loop = stepper(steered, [], dict(table.values), arrived, brief=True)

    def roam(self, state: Array, steps: int, within: Array | None = None) -> Array:
        """Where a walk gets to: as the chain would go, or blind to its rates, or towards a random corner.

        With `within`, a row of lower and one of upper bounds, always towards a corner of that region.
        """
        odds = _ROAMING[self._random.integers(len(_ROAMING)) if within is None else -1]
        ceiling = min(int(state.max()) + steps, _CEILING)
        low, high = np.array([v.bounds for v in self._variables]).T if within is None else within
        corner = np.where(self._random.random(len(state)) < 0.5, low, np.where(np.isinf(high), ceiling, high))
        if odds.pull == 0:
            corner[0] = self._variables[0].low - 1  # no goal
        return self._walk(state, corner.astype(np.int64), odds, steps, ceiling)

    def home(self, state: Array, goal: Array, most: int) -> Array:
        """The goal, if one of the odds leads there in about so many steps; or else where the last gave up."""
        for odds in self._homing:
            nearest = math.inf
            while most > 0 and (distance := abs(state - goal).sum()) < nearest:
                nearest = distance
                state = self._walk(state, goal, odds, self._patience, _CEILING)
                most -= self._patience
                if np.array_equal(state, goal):
                    self._homing.sort(key=lambda other: other != odds)  # what worked is tried first
                    return state
            most += self._patience  # each of the odds gets its turn
        return state

    def _walk(self, state: Array, goal: Array, odds: Odds, steps: int, ceiling: int) -> Array:
        whole = np.concatenate([state, goal, [*odds, ceiling]])
        no_starts = np.empty((0, len(whole)), np.int64)
        for done in range(0, steps, CHUNK):
            uniforms = self._random.random(min(CHUNK, steps - done))
            _, ended, arrived = self._loop(whole, no_starts, np.empty(0), uniforms, np.zeros(1), np.zeros(1))
            if ended or arrived:
                break
        return whole[: len(state)]


def _setting(name: str, low: int, high: float) -> Variable:
    return node("var", value=Declaration(f"\0{name}", low - 1, high, low))  # no user can choose this name


def _steered(move: Move, goals: dict[Variable, Variable], settings: list[Variable]) -> Move:
    pull, blind, squared, scaled, ceiling = settings
    changes = []
    for v, new in move.update.items():
        before, after = 1.0 * abs(v - goals[v]), 1.0 * abs(new - goals[v])
        change = (after - before) * make("where", squared == 1, after + before, ONE)
        if 1 < v.high - v.low < math.inf:
            change = change * make("where", scaled == 1, ONE / (v.high - v.low), ONE)
        changes.append(change)
    exponent = make("min", make("max", -pull * total(changes), -_STEEPEST * ONE), _STEEPEST * ONE)
    odds = make("where", blind == 1, ONE, move.rate) * make("exp", exponent)
    below = all_of(new <= ceiling for v, new in move.update.items() if v.high == math.inf)
    return attrs.evolve(move, rate=make("where", (move.rate > 0) & below, odds, ZERO))
