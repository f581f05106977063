"""Walks that take only the chain's own transitions, but with odds that steer them to a goal.

Where such a walk arrives, the chain can: that is a proof, however unlikely the path. One that fails proves nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.simulation.stepping import stepper
from evmarkov.analyses.simulation.walker import CHUNK
from evmarkov.compiler.table import Move, Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ONE, ZERO, Declaration, Expression, Variable, all_of, make, node, total

# No walk takes an unbounded variable higher. This is well inside the integers that a float holds.
_HIGHEST_CEILING = 2**40
# The greatest logarithm of a move's bias, so that the odds neither overflow nor vanish.
_MOST_LOG_BIAS = 200.0
# The steps in which a walk must come nearer to its goal, or its policy is dropped. With fewer, a walk would have no
# time for a detour; with more, a policy that is stuck would use up the steps. A model with more moves gets more.
_LEG_STEPS = 1024
_LEG_STEPS_PER_MOVE = 4


class Policy(NamedTuple):
    """How a walk chooses. A move's odds are its rate times the bias exp(-strength * what it adds to the distance)."""

    strength: int
    ignores_rates: bool
    """Every positive rate counts as 1, so that rare moves are taken too."""
    squared: bool = False
    """The distance is a sum of squares, which evens out queues that are served together."""
    scaled: bool = False
    """Each variable counts relative to its range, so that a long cycle does not outweigh a flag."""


# No one policy suits every model, so all combinations are tried. A weak bias allows detours, and a strong one overcomes
# rates that lead away from the goal.
_STRENGTHS = (3, 1, 8)
_OFF_AND_ON = (False, True)
_STEERING_POLICIES = [
    Policy(*choice) for choice in itertools.product(_STRENGTHS, _OFF_AND_ON, _OFF_AND_ON, _OFF_AND_ON)
]

_AS_THE_CHAIN = Policy(strength=0, ignores_rates=False)
_ANY_MOVE = Policy(strength=0, ignores_rates=True)
_TO_A_CORNER = Policy(strength=3, ignores_rates=True)
# One of these is drawn for each trip, so that half of the trips go as the chain would.
_ROAMING_POLICIES = [_AS_THE_CHAIN, _ANY_MOVE, _AS_THE_CHAIN, _TO_A_CORNER]


class _Controls(NamedTuple):
    """The variables that hold a walk's `Policy`, in the same order, and its ceiling for unbounded variables."""

    strength: Variable
    ignores_rates: Variable
    squared: Variable
    scaled: Variable
    ceiling: Variable


class Steering:
    """Walks on one table.

    The goal, the policy and the ceiling are extra variables that no move changes, so one event loop serves all walks.
    """

    def __init__(self, table: Table) -> None:
        self._variables = table.variables
        self._random = np.random.default_rng(0)  # what is found about a model must not depend on the user's seed
        self._policies = list(_STEERING_POLICIES)
        self._leg_steps = _LEG_STEPS + _LEG_STEPS_PER_MOVE * len(table.moves)

        goals = {}
        for variable in table.variables:
            highest = min(variable.high, _HIGHEST_CEILING)
            goals[variable] = _control_variable(f"goal of {variable.name}", variable.low, highest)
        controls = _Controls(*(_control_variable(name, 0, _HIGHEST_CEILING) for name in _Controls._fields))
        steered_table = attrs.evolve(
            table,
            variables=(*table.variables, *goals.values(), *controls),
            moves=tuple(_steered(move, goals, controls) for move in table.moves if move.update),
        )
        has_arrived = all_of(variable == goal for variable, goal in goals.items())
        self._loop = stepper(steered_table, [], dict(table.values), has_arrived, brief=True)

    def roam(self, state: Array, steps: int) -> Array:
        """Where a walk gets to under a random policy: as the chain goes, by any move, or towards a random corner."""
        policy = _ROAMING_POLICIES[self._random.integers(len(_ROAMING_POLICIES))]
        bounds = [variable.bounds for variable in self._variables]
        return self._roam(state, steps, np.array(bounds), policy)

    def roam_towards(self, state: Array, steps: int, bounds: Sequence[tuple[float, float]]) -> Array:
        """Where a walk gets to that heads for a random corner of a region, given by the bounds of each variable."""
        return self._roam(state, steps, np.array(bounds, float), _TO_A_CORNER)

    def steer(self, state: Array, goal: Array, most_steps: int) -> Array:
        """The goal, if some policy leads there in about so many steps, and else where the last one gave up.

        Each policy goes on from where the one before stopped, in legs, for as long as each leg brings it nearer.
        """
        steps_left = most_steps
        for policy in self._policies:
            least_distance = math.inf
            while steps_left > 0:
                distance = abs(state - goal).sum()
                if distance >= least_distance:
                    break
                least_distance = distance
                state = self._walk(state, goal, policy, self._leg_steps, _HIGHEST_CEILING)
                steps_left -= self._leg_steps
                if np.array_equal(state, goal):
                    # What worked is tried first the next time.
                    self._policies.remove(policy)
                    self._policies.insert(0, policy)
                    return state
            steps_left += self._leg_steps  # so that every policy gets a leg
        return state

    def _roam(self, state: Array, steps: int, bounds: Array, policy: Policy) -> Array:
        ceiling = min(int(state.max()) + steps, _HIGHEST_CEILING)
        low, high = bounds.T
        finite_high = np.where(np.isinf(high), ceiling, high)
        goes_down = self._random.random(len(state)) < 0.5
        corner = np.where(goes_down, low, finite_high)
        if policy.strength == 0:
            corner[0] = (
                self._variables[0].low - 1
            )  # a goal that cannot be reached, so that the walk takes all its steps
        return self._walk(state, corner.astype(np.int64), policy, steps, ceiling)

    def _walk(self, state: Array, goal: Array, policy: Policy, steps: int, ceiling: int) -> Array:
        """The state after so many steps, or earlier at the goal or in a state with no way out."""
        extended_state = np.concatenate([state, goal, [*policy, ceiling]])
        no_starts = np.empty((0, len(extended_state)), np.int64)
        no_thresholds = np.empty(0)
        for done in range(0, steps, CHUNK):
            uniforms = self._random.random(min(CHUNK, steps - done))
            _, ended_at, has_arrived = self._loop(
                extended_state, no_starts, no_thresholds, uniforms, np.zeros(1), np.zeros(1)
            )
            if ended_at or has_arrived:
                break
        return extended_state[: len(state)]


def _control_variable(name: str, low: int, high: float) -> Variable:
    """A variable with a name that no user can choose. It can also be `low - 1`, for a goal that cannot be reached."""
    return node("var", value=Declaration(f"\0{name}", low - 1, high, low))


def _steered(move: Move, goals: Mapping[Variable, Variable], controls: _Controls) -> Move:
    """The move with its odds in place of its rate. They are 0 wherever the rate is."""
    changes = [
        _distance_change(variable, new_value, goals[variable], controls) for variable, new_value in move.update.items()
    ]
    unlimited = -controls.strength * total(changes)
    log_bias = make("max", unlimited, -_MOST_LOG_BIAS * ONE)
    log_bias = make("min", log_bias, _MOST_LOG_BIAS * ONE)
    unbiased = make("where", controls.ignores_rates == 1, ONE, move.rate)
    odds = unbiased * make("exp", log_bias)

    unbounded_values = [new_value for variable, new_value in move.update.items() if variable.high == math.inf]
    stays_below_ceiling = all_of(new_value <= controls.ceiling for new_value in unbounded_values)
    is_allowed = (move.rate > 0) & stays_below_ceiling
    return attrs.evolve(move, rate=make("where", is_allowed, odds, ZERO))


def _distance_change(variable: Variable, new_value: Expression, goal: Variable, controls: _Controls) -> Expression:
    """What one variable's update adds to the distance from the goal. It is a real, as an integer could overflow."""
    before = 1.0 * abs(variable - goal)
    after = 1.0 * abs(new_value - goal)
    # Squared, the change is after^2 - before^2 = (after - before) (after + before).
    change = (after - before) * make("where", controls.squared == 1, after + before, ONE)
    width = variable.high - variable.low
    if 1 < width < math.inf:
        change = change * make("where", controls.scaled == 1, ONE / width, ONE)
    return change
