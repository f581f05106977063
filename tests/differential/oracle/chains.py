"""Explore the states of a chain, and find the distribution of the time until it ends."""

import collections
import functools
import math
from decimal import Decimal

from . import algebra
from .jets import terms

END = "end"

_MOST_DENSE = 70  # states; the powers of a larger matrix take over 50 ms


class NoOpinion(Exception):
    """The oracle cannot answer this, or not at a fair price."""


class Chain:
    """The states that `transitions(state)` reaches from weighted starts. `rounded` is applied to each weight."""

    def __init__(self, start, transitions, discrete, rounded):
        self.discrete = discrete
        self.states = []
        self.numbers = {}
        self.start = collections.defaultdict(Decimal)
        for weight, state in start:
            self.start[self._number(state)] += Decimal(terms(rounded(weight))[0])
        self.start = algebra.normalised(self.start)
        self.weights = []
        for state in self.states:  # grows meanwhile
            row = [] if state == END else transitions(state)
            self.weights.append([(self._number(t.target), terms(rounded(t.weight))) for t in row])
        self.rates = self.matrix(0)

    def _number(self, state):
        if state not in self.numbers:
            self.numbers[state] = len(self.states)
            self.states.append(state)
        return self.numbers[state]

    def matrix(self, order, *, loops=False):
        """This term of the rates between states."""
        rows = []
        for source, weights in enumerate(self.weights):
            row = {}
            for target, weight in weights:
                if weight[order] and (loops or target != source):
                    row[target] = row.get(target, 0) + Decimal(weight[order])
            rows.append(row)
        return rows

    @functools.cached_property
    def classes(self):
        return algebra.limit(self.rates, self.start)

    @functools.cached_property
    def limit(self):
        return {state: chance * p for chance, within in self.classes for state, p in within.items()}

    def evolve(self, time):
        if len(self.states) > _MOST_DENSE:
            raise NoOpinion
        rates = self.rates
        if self.discrete:
            rates = [algebra.normalised(row or {k: Decimal(1)}) for k, row in enumerate(self.matrix(0, loops=True))]
        return algebra.evolve(rates, self.start, time, self.discrete)

    def series(self, count):
        """The first terms of the stationary distribution, from the sum over k of p(n - k) Q(k) = 0."""
        if len(self.classes) > 1:
            raise NoOpinion
        root = max(self.limit, key=self.limit.get)
        elimination = algebra.Elimination(self.rates, set(range(len(self.states))) - {root})
        matrices = [self.matrix(order) for order in range(count)]
        found = [self.limit]
        for n in range(1, count):
            inflow = collections.defaultdict(Decimal)
            for k in range(1, n + 1):
                for source, p in found[n - k].items():
                    for target, rate in matrices[k][source].items():
                        inflow[target] += p * rate
                        inflow[source] -= p * rate
            term = elimination.occupation(inflow) | {root: 0}
            total = sum(term.values())
            found.append({state: p - total * self.limit.get(state, 0) for state, p in term.items()})
        return found

    def moments(self):
        """Of the time until END."""
        if END not in self.numbers:
            return {"probability": 0, "mean": math.inf, "variance": math.inf, "conditional_mean": math.nan}
        end = self.numbers[END]
        hopeful = algebra.ancestors(self.rates, [end])
        elimination = algebra.Elimination(self.rates, hopeful - {end})
        once = elimination.occupation(self.start)
        twice = elimination.occupation(once)
        if len(hopeful) < len(self.states):
            probability = self.start.get(end, 0) + self._ending(once)
            given = self._ending(twice) / probability
            return {"probability": probability, "mean": math.inf, "variance": math.inf, "conditional_mean": given}
        mean = sum(once.values())
        return {"probability": 1, "mean": mean, "variance": 2 * sum(twice.values()) - mean * self.discrete - mean**2}

    def cdf_and_pdf(self, time):
        now = self.evolve(time)[0]
        cdf = now.get(self.numbers.get(END), 0)
        if not self.discrete:
            return cdf, self._ending(now)
        return cdf, self._ending(self.evolve(time - 1)[0]) if time else cdf

    def _ending(self, weights):
        end = self.numbers.get(END)
        return sum(weight * self.rates[state].get(end, 0) for state, weight in weights.items())
