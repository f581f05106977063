"""An unbounded birth-death chain: the product formula, and the recursions for passage times."""

import math
from typing import NamedTuple

import numpy as np

from .chains import NoOpinion
from .lattice import LONG, Event, Lattice, evaluate, rates_of, settled

_MOST_LEVELS = 600_000  # a load of 0.999 needs 100,000 or so


class BirthDeath(NamedTuple):
    """The rates are formulas in n. In discrete time they are probabilities, and the death comes first in a slot."""

    birth: str
    death: str
    load: float  # what births over deaths tend to far out; if that is periodic, the geometric mean
    far: int = 0  # no mode and no threshold lies beyond this level
    start: int = 0
    absorbing: bool = False  # nothing is born at 0
    discrete: bool = False
    noise: int | None = None

    def but(self, **changes):
        return self._replace(**changes)

    @property
    def lattice(self):
        serve = Event("serve", {"n": "n - 1"}, "n > 0", self.death)
        arrive = Event("arrive", {"n": "n + 1"}, "n > 0" if self.absorbing else "True", self.birth)
        return Lattice({"n": math.inf}, {"n": self.start}, (serve, arrive), self.far, self.noise)

    def distribution(self, levels):
        up, down = self._steps(levels)
        weights = np.cumprod(np.concatenate([[1], up[:-1] / down[1:]]))
        return weights / weights.sum()

    def long_run(self, measures, beyond=0):
        """The means of formulas, none of which has weight of its own past the level `beyond`."""

        def compute(levels):
            shares = self.distribution(levels)
            n = np.flatnonzero(shares)
            return {name: (shares[n] * evaluate(f, n=n.astype(LONG))).sum() for name, f in measures.items()}

        return self._settled(compute, beyond)

    def variance(self):
        mean = self.long_run({"mean": "n"})["mean"]

        def compute(levels):
            return {"variance": (self.distribution(levels) * (np.arange(levels) - mean) ** 2).sum()}

        return self._settled(compute)["variance"]

    def time_up_to(self, level):
        up, down = self._steps(level)

        def accumulated(rewards):
            return np.cumsum(_crossings(up, down, rewards)[::-1])[::-1]

        with np.errstate(all="ignore"):
            return self._moments(accumulated, level)

    def time_down_to_0(self):
        """If the load is 1, the chain must be null recurrent."""
        endless = {"mean": math.inf, "variance": math.inf}
        if self.load == 1:
            return {"probability": 1.0, **endless}
        if self.load < 1:
            return self._settled(lambda levels: self._descent(*self._steps(levels)))
        return endless | self._settled(self._descent_despite_escape)

    def extinction(self):
        """The chance of ever reaching 0."""
        if self.load <= 1:
            return 1.0
        return self._settled(lambda levels: {"chance": self._returns(levels)[1 : self.start + 1].prod()})["chance"]

    def at_time(self, time, measures, stop="False"):
        if not self.discrete:
            return self.lattice.at_time(time, measures, stop)
        n = np.arange(self.start + time + 2, dtype=LONG)
        up, down = self._steps(len(n)) * (1 - evaluate(stop, n=n))
        now = (n == self.start).astype(LONG)
        for _ in range(time):
            now = now * (1 - up - down) + np.roll(now * up, 1) + np.roll(now * down, -1)
        return {name: (now * evaluate(formula, n=n)).sum() for name, formula in measures.items()}

    def response(self, time):
        """With a constant rate of service, one who finds n others stays for n + 1 exponential times."""

        def compute(levels):
            up, down = self._steps(levels)
            found = self.distribution(levels) * up
            found /= found.sum()
            stages = np.arange(1, levels + 1)
            mean = (found * stages).sum()
            spread = (found * (stages - mean) ** 2).sum()
            served = np.cumprod(np.concatenate([[np.exp(-down[1] * time)], down[1] * time / stages]))
            at_least = np.cumsum(served[::-1])[::-1]
            cdf = (found * at_least[1:]).sum()
            return {"mean": mean / down[1], "variance": (mean + spread) / down[1] ** 2, (0, "cdf"): cdf}

        return self._settled(compute)

    def _steps(self, levels):
        """The rates, or the probabilities, of a step up and of a step down."""
        n = np.arange(levels, dtype=float)
        deaths, births = (rates_of(event, self.noise, n=n) for event in self.lattice.events)
        if self.discrete:
            return np.array([(1 - deaths) * births, deaths * (1 - np.roll(births, 1))])
        return np.array([births, deaths])

    def _settled(self, compute, beyond=0):
        levels = max(self.far, self.start, beyond) + 100
        if levels > _MOST_LEVELS:
            raise NoOpinion
        return settled(compute, levels, _MOST_LEVELS)

    def _moments(self, accumulated, levels):
        """`accumulated(rewards)` is the mean integral of a reward until the end, from each level."""
        first = accumulated(np.ones(levels, LONG))
        second = accumulated(2 * first - self.discrete)
        mean = first[self.start]
        return {"probability": 1.0, "mean": mean, "variance": second[self.start] - mean**2}

    def _descent(self, up, down):
        def accumulated(rewards):
            return np.cumsum([0, *_crossings(down[:0:-1], up[:0:-1], rewards[:0:-1])[::-1]])

        return self._moments(accumulated, len(up))

    def _returns(self, levels):
        """From each level, the chance of ever being one lower."""
        up, down = self._steps(levels)
        returns = np.ones(levels, LONG)
        never = LONG(1)
        for n in range(levels - 1, 0, -1):
            escaping = up[n] * never
            returns[n] = down[n] / (down[n] + escaping)
            never = escaping / (down[n] + escaping)
        return returns

    def _descent_despite_escape(self, levels):
        """Given that it reaches 0, the chain is a birth-death chain again (Doob's transform)."""
        up, down = self._steps(levels)
        returns = self._returns(levels)
        given = self._descent(up[:-1] * returns[1:], down[:-1] / returns[:-1])
        return {"probability": returns[1 : self.start + 1].prod(), "conditional_mean": given["mean"]}


def _crossings(forward, backward, rewards):
    """The mean reward on the way from each level to the next."""
    found = np.zeros(len(rewards), LONG)
    last = 0
    for n, (ahead, behind, reward) in enumerate(zip(forward, backward, rewards)):
        last = (reward + behind * last) / ahead
        found[n] = last
    return found
