"""The tagged customer's table: as small as the formulas allow, and with the same time as the whole model."""

import math
import random

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.analyses.response import analysis, tagged

CUSTOMER = {"arrival": "arrive", "departure": "serve", "queue": "n"}
INF = math.inf


@pytest.fixture
def tables(monkeypatch):
    """The tagged tables of the calls so far."""
    seen = []

    def recording(*arguments):
        found = tagged.tagged_table(*arguments)
        seen.append(found.table)
        return found

    monkeypatch.setattr(analysis, "tagged_table", recording)
    return seen


def kept(table):
    """The names of the variables beside the place."""
    return [variable.name for variable in table.variables[:-1]]


def queue(top, arrival_rate, service_rate):
    """Each rate is a number, a clock, or a function of the queue's variable."""
    m = ev.Model("queue")
    n = m.variable("n", 0, top)
    m.event("arrive", {n: n + 1}, n < top, arrival_rate(n) if callable(arrival_rate) else arrival_rate)
    m.event("serve", {n: n - 1}, n > 0, service_rate(n) if callable(service_rate) else service_rate)
    return m


def priority(top=INF):
    m = ev.Model("non-preemptive priority")
    n1, n2, s = m.variable("n1", 0, top), m.variable("n2", 0, top), m.variable("s", 0, 2)
    m.event("a1", {n1: n1 + 1, s: ev.where(s == 0, 1, s)}, n1 < top, 0.3)
    m.event("a2", {n2: n2 + 1, s: ev.where(s == 0, 2, s)}, n2 < top, 0.25)
    m.event("d1", {n1: n1 - 1, s: ev.where(n1 > 1, 1, ev.where(n2 > 0, 2, 0))}, s == 1, 1)
    m.event("d2", {n2: n2 - 1, s: ev.where(n1 > 0, 1, ev.where(n2 > 1, 2, 0))}, s == 2, 0.5)
    return m


# Against closed forms


def test_a_queue_near_saturation(tables):
    stay = ev.response(queue(INF, 0.99, 1), times=[100], **CUSTOMER)
    assert_allclose([stay.mean, stay.variance, stay["cdf"][0]], [100, 1e4, -math.expm1(-1)], rtol=1e-9, atol=0)
    assert (stay.model, stay.size, kept(tables[0])) == ("queue", None, [])


def test_a_long_finite_queue(tables):
    """At the load 1 the place is uniform, and the time is a sum of so many services."""
    stay = ev.response(queue(5000, 1, 1), **CUSTOMER)
    assert_allclose([stay.mean, stay.variance], [2500.5, 2500.5 + (5000**2 - 1) / 12], rtol=1e-9, atol=0)
    assert (stay.size, kept(tables[0])) == (5001, [])


@pytest.mark.long
def test_the_lower_of_two_priorities(tables):
    stay = ev.response(priority(), arrival="a2", departure="d2", queue="n2")
    assert_allclose([stay.mean, stay.variance], [11.2857142857, 148.533527697], rtol=1e-10, atol=0)
    assert kept(tables[0]) == ["n1", "s"]


def test_a_full_buffer_does_not_matter_to_a_server_that_is_never_idle(tables):
    model = priority(12)
    stay = ev.response(model, arrival="a2", departure="d2", queue="n2")
    model.measure("stay", ev.mean(model["n2"]) / ev.throughput("d2"))
    assert_allclose(stay.mean, ev.solve(model)["stay"], rtol=1e-10, atol=0)
    assert kept(tables[0]) == ["n1", "s"]


def test_phases_of_service(tables):
    """The formulas of Pollaczek and Khinchine, and of Takács. Three phases of rate 3 have the moments 1, 4/3, 20/9."""
    load = 0.9
    stay = ev.response(queue(INF, load, ev.service(ev.erlang(3, 1))), **CUSTOMER)
    wait = load * (4 / 3) / (2 * (1 - load))
    variance = wait**2 + load * (20 / 9) / (3 * (1 - load)) + 1 / 3
    assert_allclose([stay.mean, stay.variance], [wait + 1, variance], rtol=1e-9, atol=0)
    assert kept(tables[0]) == ["serve.phase"]


def test_phases_of_arrivals(tables):
    """In the G/M/1 queue the time is exponential with the rate mu (1 - z), where here z = (2 / (2 + mu (1 - z)))**2."""
    stay = ev.response(queue(INF, ev.arrivals(ev.erlang(2, 1)), 2), **CUSTOMER)
    rate = 2 * (1 - (3 - math.sqrt(5)) / 2)
    assert_allclose([stay.mean, stay.variance, stay.laplace(1)], [1 / rate, rate**-2, rate / (rate + 1)], rtol=1e-9)
    assert kept(tables[0]) == []


def test_vacations(tables):
    """They add one exponential vacation to the time in the M/M/1 queue (Fuhrmann and Cooper, 1985)."""
    m = ev.Model("vacations")
    n, away = m.variable("n", 0, INF), m.variable("away", 0, 1, initial=1)
    m.event("arrive", {n: n + 1}, True, 0.75)
    m.event("serve", {n: n - 1, away: ev.where(n == 1, 1, 0)}, (n > 0) & (away == 0), 1)
    m.event("return", {away: 0}, (away == 1) & (n > 0), 0.5)
    stay = ev.response(m, **CUSTOMER)
    assert_allclose([stay.mean, stay.variance], [4 + 2, 16 + 4], rtol=1e-9, atol=0)
    assert kept(tables[0]) == ["away"]


@pytest.mark.parametrize("names", [("enter", "arrive", "first"), ("arrive", "serve", "n")])
def test_either_queue_of_a_tandem(tables, names):
    """By Burke's theorem each is an M/M/1 queue."""
    m = ev.Model("tandem")
    first, n = m.variable("first", 0, INF), m.variable("n", 0, INF)
    m.event("enter", {first: first + 1}, True, 1)
    m.event("arrive", {first: first - 1, n: n + 1}, first > 0, 4)
    m.event("serve", {n: n - 1}, n > 0, 4)
    stay = ev.response(m, **dict(zip(CUSTOMER, names)))
    assert_allclose([stay.mean, stay.variance], [1 / 3, 1 / 9], rtol=1e-9, atol=0)
    assert kept(tables[0]) == []


def test_a_departure_that_takes_everybody(tables):
    m = ev.Model("ferry")
    n = m.variable("n", 0, INF)
    m.event("arrive", {n: n + 1}, True, 1)
    m.event("serve", {n: 0}, n > 0, 2)
    stay = ev.response(m, **CUSTOMER)
    assert_allclose([stay.mean, stay.variance], [1 / 2, 1 / 4], rtol=1e-9, atol=0)
    assert kept(tables[0]) == []


def test_those_behind_are_counted_up_to_a_threshold(tables):
    """By Little's law, with the mean length of the M/M/3 queue at the load 2/3."""
    stay = ev.response(queue(INF, 2, lambda n: ev.minimum(n, 3)), in_order=True, **CUSTOMER)
    assert_allclose(stay.mean, (2 + 8 / 9) / 2, rtol=1e-9, atol=0)
    length, place = tables[0].variables
    assert length.high == place.high + 2


def test_those_behind_all_matter(tables):
    """By Little's law, with the mean length of the M/M/inf queue."""
    stay = ev.response(queue(INF, 2, lambda n: 0.5 * n), in_order=True, **CUSTOMER)
    assert_allclose(stay.mean, 2, rtol=1e-9, atol=0)
    assert [variable.name for variable in tables[0].unbounded] == ["n"]


@pytest.mark.parametrize("found", [0, 300])
def test_given_a_length_far_out(found):
    """The light is not given, so this takes the long run, in which 300 customers have the probability 2**-301."""
    m = queue(INF, 1, 2)
    light = m.variable("light", 0, 1)
    m.event("switch", {light: 1 - light}, True, 1)
    stay = ev.response(m, given={"n": found}, **CUSTOMER)
    assert_allclose([stay.mean, stay.variance], [(found + 1) / 2, (found + 1) / 4], rtol=1e-9, atol=0)


def test_given_a_long_queue_that_is_unstable():
    stay = ev.response(queue(INF, 3, 2), given={"n": 299}, **CUSTOMER)
    assert_allclose([stay.mean, stay.variance], [150, 75], rtol=1e-9, atol=0)
    assert stay.size is None


# Faults


def test_a_fault_in_a_move_that_does_not_matter():
    m = queue(INF, 1, 2)
    lamp = m.variable("lamp", 0, 3)
    m.event("count", {lamp: lamp + 1}, True, 1)
    for given in (None, {"n": 2, "lamp": 0}):
        with pytest.raises(ev.ModelError, match="'count' takes lamp to 4"):
            ev.response(m, given=given, **CUSTOMER)


def test_a_fault_that_only_the_tagged_customer_gets_to():
    m = ev.Model("wear")
    n, wear = m.variable("n", 0, INF), m.variable("wear", 0, INF)
    m.event("arrive", {n: n + 1}, True, 1)
    m.event("serve", {n: n - 1, wear: wear + 1}, n > 0, ev.lookup([2, 3] * 75, wear))
    with pytest.raises(ev.ModelError, match=r"'serve': its rate .* has no value in the state .*wear=150"):
        ev.response(m, given={"n": 200, "wear": 0}, in_order=True, **CUSTOMER)


def test_an_event_that_drains_the_queue_only_far_out():
    m = queue(INF, 30, 1)
    m.event("renege", lambda s: {"n": s.n - (len(str(s.n)) > 2)}, True, 1)
    with pytest.raises(ev.ModelError, match="'renege' also drains n"):
        ev.response(m, given={"n": 5}, in_order=True, **CUSTOMER)


# Random queues, against the whole model and against a plain chain


class RandomQueue:
    """A queue `n`, a server's state `s` and a source's state `e`. Its rules work on numbers and on formulas alike.

    Each event is (name, guard, rate, update), all of them functions of (ops, n, s, e).
    """

    def __init__(self, seed, top=None):
        draw = self._draw = random.Random(seed)
        self.low = draw.choice([0, 0, 0, 1])
        self.top = top or self.low + draw.randint(4, 9)
        self._reads_queue = draw.random() < 0.7
        self.events = [self._arrival(), self._departure(), *self._switches()]

    def _test(self):
        """A condition that reads the queue in one of several ways, or something else."""
        level = self.low + self._draw.randint(0, 4)
        return self._draw.choice(
            [lambda n, s, e: n > level, lambda n, s, e: n == level, lambda n, s, e: n > self.low] * self._reads_queue
            + [lambda n, s, e: s == 1, lambda n, s, e: s > 0, lambda n, s, e: s < 2] * 2
            + [lambda n, s, e: e == 1] * 2
            + [lambda n, s, e: (n + s) % 2 == 0] * (self._reads_queue and self._draw.random() < 0.3)
        )

    def _choice(self, first, second):
        test = self._test()
        if self._draw.random() < 0.5:
            return lambda ops, n, s, e: first
        return lambda ops, n, s, e: ops.where(test(n, s, e), first, second)

    def _rate(self, scale=1):
        return self._choice(scale * self._draw.uniform(1, 2), scale * self._draw.uniform(1, 2))

    def _new_server(self):
        if self._draw.random() < 0.4:
            return lambda ops, n, s, e: s
        value = self._choice(*self._draw.sample(range(3), 2))
        if self._draw.random() < 0.5:
            return lambda ops, n, s, e: ops.where(s == 0, value(ops, n, s, e), s)
        return value

    def _arrival(self):
        batch = self._choice(self._draw.randint(1, 2), self._draw.randint(1, 2))
        server = self._new_server() if self._draw.random() < 0.4 else lambda ops, n, s, e: s

        def update(ops, n, s, e):
            longer = n + batch(ops, n, s, e)
            return longer if self.top == INF else ops.minimum(longer, self.top), server(ops, n, s, e), e

        return "arrive", lambda ops, n, s, e: n < self.top, self._rate(0.5 if self.top < INF else 0.1), update

    def _departure(self):
        batch = self._choice(self._draw.choice([1, 1, 1, 2, 3]), self._draw.randint(1, 2))
        least = self.low + self._draw.choice([1, 1, 1, 1 + self._reads_queue])
        resting = self._draw.choice([0, 2, 3])
        server = self._new_server()
        flips_source = self._draw.random() < 0.3

        def update(ops, n, s, e):
            return ops.maximum(n - batch(ops, n, s, e), self.low), server(ops, n, s, e), 1 - e if flips_source else e

        return "serve", lambda ops, n, s, e: (n >= least) & (s != resting), self._rate(2), update

    def _switches(self):
        step = self._draw.randint(1, 2)
        return [
            ("turn", lambda ops, n, s, e: s >= 0, self._rate(), lambda ops, n, s, e: (n, (s + step) % 3, e))
            if self._draw.random() < 0.6
            else ("wake", lambda ops, n, s, e: s != 1, self._rate(), lambda ops, n, s, e: (n, 1, e)),
            ("flip", lambda ops, n, s, e: e >= 0, self._rate(), lambda ops, n, s, e: (n, s, 1 - e)),
        ]

    def model(self):
        m = ev.Model("random queue")
        state = m.variable("n", self.low, self.top), m.variable("s", 0, 2), m.variable("e", 0, 1)
        for name, guard, rate, update in self.events:
            m.event(name, dict(zip(state, update(ev, *state))), guard(ev, *state), rate(ev, *state))
        return m

    def transitions(self, state):
        for name, guard, rate, update in self.events:
            if guard(np, *state):
                yield name, tuple(int(value) for value in update(np, *state)), float(rate(np, *state))

    def plain_answer(self, time):
        """The mean, the variance and the cdf, by dense matrices on all of the state and the place."""
        states, generator = explore([(self.low, 0, 0)], lambda state: [step[1:] for step in self.transitions(state)])
        (limit,) = scipy.linalg.null_space(generator.T).T
        start = {}
        for state, weight in zip(states, limit / limit.sum()):
            for name, after, rate in self.transitions(state):
                for length in range(state[0] + 1, after[0] + 1) if name == "arrive" else ():
                    start[*after, length - self.low] = start.get((*after, length - self.low), 0) + weight * rate

        def steps(state):
            for _, after, rate in self.transitions(state[:3]):
                place = state[3] - max(state[0] - after[0], 0)
                yield (*after, place) if place > 0 else None, rate

        states, generator = explore(list(start), steps)
        weights = np.array([start.get(state, 0) for state in states]) / sum(start.values())
        means = np.linalg.solve(-generator, np.ones(len(states)))
        mean = weights @ means
        second_moment = 2 * weights @ np.linalg.solve(-generator, means)
        return [mean, second_moment - mean**2, 1 - (weights @ scipy.linalg.expm(generator * time)).sum()]


def explore(states, steps):
    """The states that these lead to, and their dense generator. A step to None leaves them all."""
    numbers = {state: number for number, state in enumerate(states)}
    entries = []
    for source, state in enumerate(states):
        for target, rate in steps(state):
            entries.append((source, source, -rate))
            if target is not None:
                if target not in numbers:
                    numbers[target] = len(states)
                    states.append(target)
                entries.append((source, numbers[target], rate))
    generator = np.zeros((len(states), len(states)))
    for source, target, rate in entries:
        generator[source, target] += rate
    return states, generator


def answer(model, **arguments):
    stay = ev.response(model, in_order=True, **CUSTOMER, **arguments)
    return [stay.mean, stay.variance, stay.cdf(1.5)]


def seeds(quick, long):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(quick, long))]


@pytest.mark.parametrize("seed", seeds(30, 400))
def test_random_finite_queues(seed):
    drawn = RandomQueue(seed)
    assert_allclose(answer(drawn.model()), drawn.plain_answer(1.5), rtol=1e-9, atol=0)


@pytest.mark.parametrize("seed", seeds(1, 60))
@pytest.mark.parametrize("given", [None, {"n": 3, "s": 1, "e": 0}])
def test_random_unbounded_queues(seed, given, monkeypatch):
    model = RandomQueue(seed, INF).model()
    reduced = answer(model, given=given)
    monkeypatch.setattr(analysis, "tagged_table", tagged.full_table)
    assert_allclose(reduced, answer(model, given=given), rtol=2e-9, atol=0)


@pytest.mark.long
def test_the_random_queues_are_reduced_in_every_way(tables):
    for seed in range(60):
        ev.response(RandomQueue(seed, INF).model(), given={"n": 3, "s": 1, "e": 0}, in_order=True, **CUSTOMER)
    assert {tuple(kept(table)) for table in tables} >= {("s",), ("s", "e"), ("n", "s"), ("n", "s", "e")}
    assert {table.variables[0].high == INF for table in tables if "n" in kept(table)} == {True, False}
