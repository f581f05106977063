"""The oracle's answers to the questions that evmarkov takes."""

import functools
import math
import random
from decimal import Decimal

from . import algebra, jets, language
from .chains import END, Chain, NoOpinion
from .interpreter import Interpreter, Transition

# A rate or a value of a function takes a few operations, each rounded to 1.1e-16, in an order that evmarkov may choose.
_ROUNDING = 4e-16


class Oracle:
    """Answers for the twin of a model. With a `noise` seed, every rate and value is disturbed as rounding might.

    How far the answers then move shows how much of a difference is nobody's fault.
    """

    def __init__(self, twin, values=None, initial=None, noise=None):
        self._settings = {"twin": twin, "values": values or {}, "initial": initial, "noise": noise}
        self._noise = None if noise is None else random.Random(noise)
        self.model = language.load(twin, values or {})
        self.interpreter = Interpreter(self.model)
        self._start = self.interpreter.start(initial)

    def but(self, **changes):
        return Oracle(**self._settings | changes)

    def rounded(self, number):
        if self._noise is None:
            return number
        return jets.jet([term * (1 + self._noise.uniform(-_ROUNDING, _ROUNDING)) for term in jets.terms(number)])

    @functools.cached_property
    def chain(self):
        return self._explored(self._start, self.interpreter.transitions)

    def _explored(self, start, transitions):
        return Chain(start, transitions, self.model.discrete, self.rounded)

    def column(self, function):
        """A function of the state, in each state."""
        return [self.interpreter.call(function, values) for values, _ in self.chain.states]

    def frequency(self, event):
        """The rate at which an event fires, in each state."""
        transitions = map(self.interpreter.transitions, self.chain.states)
        return [sum(t.weight for t in row if event in t.fired) for row in transitions]

    def measures(self, distribution=None, *, later=(), definitions=None):
        """The measures under a distribution, by default the limit. `later` are its further terms, if it is a series."""
        statistics = _Statistics(self, [self.chain.limit if distribution is None else distribution, *later])
        found = {}
        for name, definition in (definitions or self.model.measures).items():
            try:
                found[name] = definition(statistics)
            except ZeroDivisionError:
                found[name] = math.nan
            except jets.NotSmooth:
                continue
        return found

    def coefficients(self, parameter, centre):
        """The first terms of each measure's power series, where it plainly has one."""
        try:
            expanded = self.but(values={parameter: jets.variable(centre)})
            first, *later = expanded.chain.series(jets.TERMS)
        except jets.NotSmooth:
            raise NoOpinion from None
        found = expanded.measures(first, later=later)
        return {name: jets.terms(value) for name, value in found.items() if not math.isnan(jets.terms(value)[0])}

    def weighted(self, weights):
        """The limit, with each state counted by a weight."""
        shares = {state: p * Decimal(weights[state]) for state, p in self.chain.limit.items()}
        if not any(shares.values()):
            raise NoOpinion
        return algebra.normalised(shares)

    def weighted_in_each_class(self, weights):
        """The limit of the chain on another clock, which leaves the chance of each closed class as it is."""
        found = {}
        for chance, within in self.chain.classes:
            shares = {state: p * Decimal(weights[state]) for state, p in within.items()}
            if not any(shares.values()):
                raise NoOpinion
            found |= {state: chance * p for state, p in algebra.normalised(shares).items()}
        return found

    def until(self, condition):
        """The chain that ends where the condition holds."""

        def stopped(state):
            return END if self.interpreter.call(condition, state[0]) else state

        def transitions(state):
            return [Transition(t.weight, stopped(t.target)) for t in self.interpreter.transitions(state)]

        return self._explored([(p, stopped(state)) for p, state in self._start], transitions)

    def counting(self, event, count):
        """The chain that ends when the event has fired so many times."""

        def transitions(counted):
            state, fired = counted
            for t in self.interpreter.transitions(state):
                now = fired + (event in t.fired)
                yield Transition(t.weight, END if now == count else (t.target, now))

        return self._explored([(p, (state, 0)) for p, state in self._start], transitions)

    def tagged(self, arrival, queue, servers):
        """The chain that follows one arrival, by its place, until it leaves. Any customer in service may leave next."""
        column = list(self.model.ranges).index(queue)
        start = []
        for number, p in self.chain.limit.items():
            state = self.chain.states[number]
            for t in self.interpreter.transitions(state):
                if arrival in t.fired:
                    places = range(state[0][column] + 1, t.target[0][column] + 1)
                    start += [(float(p) * t.weight, (t.target, place)) for place in places]
        if not start:
            raise NoOpinion

        def transitions(placed):
            state, place = placed
            length = state[0][column]
            serving = min(length, servers)
            for t in self.interpreter.transitions(state):
                if t.target[0][column] >= length:
                    yield Transition(t.weight, (t.target, place))
                elif place > serving:
                    yield Transition(t.weight, (t.target, place - 1))
                else:
                    yield Transition(t.weight / serving, END)
                    if serving > 1:
                        yield Transition(t.weight * (serving - 1) / serving, (t.target, 1))

        return self._explored(start, transitions)


class _Statistics:
    """What `ev` means in a measure."""

    def __init__(self, oracle, distributions):
        self._oracle = oracle
        self._distributions = distributions

    def mean(self, function):
        return self._average(self._oracle.column(function))

    def throughput(self, event):
        return self._average(self._oracle.frequency(event))

    def variance(self, function):
        column = [self._oracle.rounded(value) for value in self._oracle.column(function)]
        first = self._distributions[0]
        centre = jets.terms(column[max(first, key=first.get)])[0]  # about it, the subtraction loses few digits
        deviations = [value - centre for value in column]
        return self._average([d * d for d in deviations]) - self._average(deviations) ** 2

    def std(self, function):
        return jets.MATH.sqrt(self.variance(function))

    def _average(self, column):
        column = [jets.terms(self._oracle.rounded(value)) for value in column]
        sums = [0] * jets.TERMS
        for n in range(len(self._distributions)):
            for k in range(n + 1):
                sums[n] += sum(p * Decimal(column[state][n - k]) for state, p in self._distributions[k].items())
        return self._oracle.rounded(jets.jet([float(total) for total in sums]))
