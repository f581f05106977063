"""An unbounded model as a table of formulas, and the answers that a long plain truncation gives for it.

Formulas are evaluated in doubles, as Python would, and all else in NumPy's longest float.
"""

import math
import types
from typing import NamedTuple

import numpy as np

from .chains import NoOpinion

LONG = np.longdouble
EXTENDED = np.finfo(LONG).maxexp > 1024  # without it, the weights of a far mode would underflow on the way there

_FUNCTIONS = types.SimpleNamespace(where=np.where, minimum=np.minimum, exp=np.exp, sqrt=np.sqrt, log=np.log)
_SETTLED = 1e-15  # beyond the last mode, to double the levels squares the error
_MOST_STATES = 5000  # about a second of elimination
_MOST_JUMPS = 3000
_ROUNDING = 2.0**-53


class Event(NamedTuple):
    name: str
    update: dict  # the formula of each variable that changes
    condition: str
    rate: str


def evaluate(formula, **variables):
    """The formula's value at each of the states."""
    shape = next(iter(variables.values())).shape
    with np.errstate(all="ignore"):
        return np.broadcast_to(eval(formula, {"ev": _FUNCTIONS}, variables), shape).astype(LONG)


def rates_of(event, noise, **variables):
    """With a seed as `noise`, each rate is off by about one rounding."""
    rates = np.where(evaluate(event.condition, **variables), evaluate(event.rate, **variables), 0)
    if noise is None:
        return rates
    draw = np.random.default_rng([noise, *event.name.encode()])
    return rates + rates * _ROUNDING * (draw.uniform(-0.5, 0.5) + draw.uniform(-0.5, 0.5, rates.shape))


def settled(compute, levels, most):
    """What `compute(levels)` tends to. The levels must start beyond every mode, since nothing here looks for one."""
    with np.errstate(all="ignore"):
        before = compute(levels)
        while 2 * levels <= most:
            levels *= 2
            found = compute(levels)
            if not all(np.isfinite(value) for value in found.values()):
                break
            if all(abs(value - before[name]) <= _SETTLED * abs(value) for name, value in found.items()):
                return found
            before = found
    raise NoOpinion


class Lattice(NamedTuple):
    """A model in continuous time whose variables start from 0, and in which every state leads to the origin."""

    highs: dict  # the upper bound of each variable
    start: dict
    events: tuple
    far: int = 0  # no mode and no threshold lies beyond this level
    noise: int | None = None

    def but(self, **changes):
        return self._replace(**changes)

    def long_run(self, measures):
        """The means of formulas."""

        def compute(levels):
            box = _Box(self, levels)
            entering, _, totals = box.eliminated(box.nowhere)
            weights = [LONG(1)]
            for state in range(1, box.size):
                weights.append(sum((weights[i] * rate for i, rate in entering[state].items()), LONG(0)) / totals[state])
            return box.means(np.array(weights) / np.sum(weights), measures)

        return self._settled(compute)

    def passage(self, target):
        """The moments of the time until a condition holds. It must hold at the origin, and be certain to come."""

        def compute(levels):
            box = _Box(self, levels)
            ended = box.column(target) > 0
            factors = box.eliminated(ended)
            first = _accumulated(factors, ended, np.ones(box.size, LONG))
            second = _accumulated(factors, ended, 2 * first)
            mean = first[box.start]
            return {"probability": 1.0, "mean": mean, "variance": second[box.start] - mean**2}

        return self._settled(compute)

    def at_time(self, time, measures, stop="False"):
        """The means of formulas at a time, if the chain stays where `stop` first holds."""

        def compute(levels):
            box = _Box(self, levels)
            return box.means(box.evolved(time, box.column(stop) > 0), measures)

        return settled(compute, max(self.start.values()) + 24, self._most_levels)

    def _settled(self, compute):
        return settled(compute, self.far + 100, self._most_levels)

    @property
    def _most_levels(self):
        phases = math.prod(high + 1 for high in self.highs.values() if high < math.inf)
        return (_MOST_STATES / phases) ** (1 / list(self.highs.values()).count(math.inf))


class _Box:
    """The states below some level, without the moves that would leave them."""

    def __init__(self, lattice, levels):
        shape = [levels if high == math.inf else high + 1 for high in lattice.highs.values()]
        self.size = math.prod(shape)
        self.nowhere = np.zeros(self.size, bool)
        self.start = np.ravel_multi_index([lattice.start.get(name, 0) for name in lattice.highs], shape)
        self._variables = dict(zip(lattice.highs, np.indices(shape, float).reshape(len(shape), -1)))
        moves = []
        for event in lattice.events:
            rates = rates_of(event, lattice.noise, **self._variables)
            after = np.array([self.column(event.update.get(name, name)) for name in lattice.highs]).astype(int)
            (sources,) = np.nonzero((rates > 0) & (shape > after.T).all(axis=1))
            moves.append((sources, np.ravel_multi_index(after[:, sources], shape), rates[sources]))
        self._sources, self._targets, self._rates = map(np.concatenate, zip(*moves))

    def column(self, formula):
        return evaluate(formula, **self._variables)

    def means(self, distribution, measures):
        return {name: (distribution * self.column(formula)).sum() for name, formula in measures.items()}

    def eliminated(self, ended):
        """From the last state down, with no subtraction: each one's rates from and to earlier states, and their sum.

        All the states where the chain has ended count as the origin.
        """
        entering = [{} for _ in range(self.size)]
        leaving = [{} for _ in range(self.size)]

        def add(source, target, rate):
            if source < target:
                entering[target][source] = entering[target].get(source, 0) + rate
            elif target < source:
                leaving[source][target] = leaving[source].get(target, 0) + rate

        for source, target, rate in zip(self._sources.tolist(), self._targets.tolist(), self._rates):
            if not ended[source]:
                add(source, 0 if ended[target] else target, rate)
        totals = [0] * self.size
        for state in reversed(range(self.size)):
            totals[state] = sum(leaving[state].values())
            for source, rate_in in entering[state].items():
                for target, rate_out in leaving[state].items():
                    add(source, target, rate_in * rate_out / totals[state])
        return entering, leaving, totals

    def evolved(self, time, ended):
        """The distribution at a time, by uniformization."""
        rates = np.where(ended[self._sources], 0, self._rates)
        totals = np.zeros(self.size, LONG)
        np.add.at(totals, self._sources, rates)
        fastest = totals.max()
        jumps = fastest * time
        if not 0 < jumps <= _MOST_JUMPS:
            raise NoOpinion
        staying = 1 - totals / fastest
        moving = rates / fastest
        now = np.zeros(self.size, LONG)
        now[self.start] = 1
        weight = np.exp(-jumps)
        found = weight * now
        for count in range(1, int(jumps + 12 * math.sqrt(jumps)) + 60):  # the Poisson tail beyond is below 1e-30
            flows = now[self._sources] * moving
            now = now * staying
            np.add.at(now, self._targets, flows)
            weight *= jumps / count
            found += weight * now
        return found


def _accumulated(factors, ended, rewards):
    """From each state, the mean integral of a reward until the end."""
    entering, leaving, totals = factors
    rewards = rewards.copy()
    for state in reversed(range(len(totals))):
        for source, rate in entering[state].items():
            rewards[source] += rate * rewards[state] / totals[state]
    found = np.zeros(len(totals), LONG)
    for state in np.flatnonzero(~ended):
        onward = sum(rate * found[target] for target, rate in leaving[state].items())
        found[state] = (rewards[state] + onward) / totals[state]
    return found
