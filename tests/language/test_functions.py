"""Functions of the state that tracing or copying could take for something else."""

import argparse
import collections
import concurrent.futures
import enum
import functools
import math
import multiprocessing
import random
import threading
import types
from fractions import Fraction

import numpy as np
import pandas
import pytest
import scipy.sparse
from helpers import birth_death_mean, uniform
from numpy.testing import assert_allclose

import evmarkov as ev

ROOM, FLAG = np.array([2, 3]), True
Policy = enum.Enum("Policy", "FIFO LIFO")
POLICY = Policy.FIFO
EXTRA = pandas.Series({77: 0.5, 78: 1.0})


def halved_in_an_array(s):
    x = np.array([s.n, 1])
    if s.n == 77:
        x[0] = x[0] / 2
    return x.sum()


class Rules:
    @staticmethod
    def only(n):
        return (n == 77) is True


@pytest.mark.parametrize(
    ("function", "traced"),
    [
        (lambda s: np.where(s.n > 0, 1.5, s.n), True),
        (lambda s: np.minimum(s.n, 2) + np.sqrt(s.n), True),
        (lambda s: math.exp(-s.p * s.n) < 0.5, False),
        (lambda s: (s.n > 0) & ~(s.n == 77), True),
        (lambda s: ~(s.n == 77) + 0, True),
        (lambda s: ~(s.n == ROOM[0] + 75), True),
        (lambda s: (s.n > ROOM[0] + 74) + (s.n == ROOM[0] + 75), False),
        (lambda s: s.n in ROOM + 75, False),
        (lambda s: np.float32(0.1) * s.n == np.float32(0.1) * 77, False),
        (lambda s: Fraction(1, 10) * s.n == Fraction(77, 10) - Fraction(1, 10) * (s.n - 75), False),
        (lambda s: 3**s.n % 7, False),
        (lambda s: divmod(s.n, 7)[1] + round(s.n, -1) + (s.n >> 2), True),
        (lambda s: s.n.bit_length(), False),
        (lambda s: (s.n == 77) is FLAG, False),
        (lambda s: s.n in EXTRA.index, False),
        (lambda s: EXTRA[77] * s.n, True),
        (halved_in_an_array, False),
        (lambda s: (s.n > 76) is (s.n < 78), False),
        (lambda s: Rules.only(s.n), False),
        (lambda s: s.n if POLICY is Policy.FIFO else 0, True),
        (lambda s: np.dot([s.n > 76, s.n < 78], [s.n < 78, s.n > 76]), False),
        (lambda s: np.sum([s.n > 76, s.n < 78]) + np.array([s.n > 5, s.n > 6]).sum(), True),
        (lambda s: sum([0.1] * 3 + [0.1 * s.n, 0.3]) <= 8.3, None),
    ],
)
def test_a_function_means_what_it_does_on_numbers(function, traced):
    m, _, _ = uniform(100)
    m.measure("f", function)
    right = np.mean([float(function(types.SimpleNamespace(n=n, p=1.0))) for n in range(101)])
    assert_allclose(ev.solve(m)["f"], right, rtol=1e-13, atol=0)
    assert traced is None or traced == ("call" not in m.measures["f"].uses)


def test_a_tilde_that_is_always_true_is_refused():
    m, n, _ = uniform()
    with pytest.raises(ev.ModelError, match="Write `not`"):
        m.event("reset", {n: 0}, lambda s: ~(s.n == 1) & ~(s.n == 2), 1)


class Memo:
    def __init__(self):
        self.known = {}

    def __call__(self, s):
        if s.n not in self.known:
            self.known[s.n] = 1 + s.n / 2
        return self.known[s.n] * (2 if s.fast else 1)


class SharedMemo(Memo):
    known = collections.defaultdict(float)  # noqa: RUF012

    def __init__(self):
        pass


def in_a_list(known):
    def rate(s):
        if known[s.n] is None:
            known[s.n] = 1 + s.n / 2
        return known[s.n] * (2 if s.fast else 1)

    return rate


def in_a_dict(known):
    return lambda s: known.setdefault(s.n, 1 + s.n / 2) * (2 if s.fast else 1)


def in_a_cache():
    speed = functools.cache(lambda n: 1 + n / 2)
    return lambda s: (2 if s.fast else 1) * speed(s.n)


@pytest.mark.parametrize(
    "rate",
    [
        Memo(),
        Memo().__call__,
        in_a_dict({}),
        in_a_dict(collections.OrderedDict()),
        in_a_cache(),
        SharedMemo(),
        in_a_list([None] * 6),
    ],
)
def test_a_function_may_remember_its_results(rate):
    m = ev.Model("memo")
    n, _ = m.variable("n", 0, 5), m.variable("fast", 0, 1, initial=1)
    m.event("arrive", {n: n + 1}, n < 5, 3)
    m.event("serve", {n: n - 1}, n > 0, rate)
    assert_allclose(ev.solve(m)["mean_n"], birth_death_mean(3 / (2 + np.arange(1, 6))), rtol=1e-13, atol=0)
    assert type(rate(types.SimpleNamespace(n=2, fast=0))) is float  # nothing of the tracing is left in it


def test_a_draw_is_refused_however_rarely_it_shows():
    m, n, _ = uniform(1000)
    with pytest.raises(ev.ModelError, match="may not draw"):
        m.event("reset", {n: 0}, True, lambda s: 2 if s.n == 777 and random.random() < 1e-9 else 1)


def test_an_exception_that_is_caught_but_leaves_no_trace():
    def rate(s):
        try:
            1 / (s.n - 77)
        except ZeroDivisionError:
            return 100
        return 0

    m, _, _ = uniform(99)
    assert_allclose(ev.solve(m.with_measures({"f": rate}))["f"], 1, rtol=1e-13, atol=0)


class Machine:
    def __init__(self, speed=3.0, after=None):
        self.speed, self.after = speed, after

    def rate(self):
        return self.speed

    def __repr__(self):
        return type(self).__name__

    def sample(self):
        return random.random()


class Settings:
    def __init__(self, **values):
        self._values = values

    def __getattr__(self, name):
        return self._values[name]


def by_identity():
    a = Machine()
    fast, speeds, line = {a}, {a: 1.5}, collections.deque([a])
    return lambda s: speeds[a] * (2 if a in fast and a in line else 1)


def by_function_identity():
    def policy():
        pass

    chosen = {policy: 3.0}
    return lambda s: chosen.get(policy, 1.0)


def by_a_shared_name():
    speed = 1.0

    def configure(value):
        nonlocal speed
        speed = value

    def read():
        return speed

    return lambda s: configure(3.0) or (read(), configure(1.0))[0]


def by_a_view():
    whole = np.zeros(4)
    tail = whole[2:]

    def rate(s):
        whole[3] = 3
        speed = tail[1]
        whole[3] = 0
        return speed

    return rate


def by_a_long_line():
    first = functools.reduce(lambda after, _: Machine(after=after), range(3000), None)
    return lambda s: first.after.rate()


def by_settings():
    settings = Settings(speed=3.0)
    return lambda s: settings.speed


def served_at(rate):
    m = ev.Model("queue")
    n = m.variable("n", 0, 5)
    m.parameter("one", 1)
    m.event("arrive", {n: n + 1}, n < 5, 1)
    m.event("serve", {n: n - 1}, n > 0, rate)
    return m


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize(
    "make", [by_identity, by_function_identity, by_a_shared_name, by_a_view, by_a_long_line, by_settings]
)
def test_a_function_keeps_its_surroundings(make, traced):
    rate = make()
    model = served_at(rate if traced else lambda s: float(s.one) * rate(s))
    assert_allclose(ev.solve(model)["mean_n"], birth_death_mean([1 / 3] * 5), rtol=1e-13, atol=0)
    assert ("event serve" not in ev.inspect(model).findings) == traced


def test_an_object_that_changes_later_is_not_followed():
    machine = Machine()
    traced, untraced = served_at(lambda s: machine.rate()), served_at(lambda s: float(s.one) * machine.rate())
    machine.speed = 5
    assert_allclose(ev.solve(traced)["mean_n"], birth_death_mean([1 / 3] * 5), rtol=1e-13, atol=0)
    with pytest.raises(ev.ModelError, match=r"reads `speed`.*has changed"):
        ev.solve(untraced)


class Defaults:
    speed = 3


def test_a_vectorized_function_made_in_a_loop_is_watched():
    models = [served_at(lambda s, f=np.vectorize(lambda n: speed + 0 * n): float(s.one) * f(s.n)) for speed in (3, 5)]  # noqa: B008
    assert_allclose(ev.solve(models[1])["mean_n"], birth_death_mean([1 / 5] * 5), rtol=1e-13, atol=0)
    with pytest.raises(ev.ModelError, match=r"reads `speed`.*has changed"):
        ev.solve(models[0])


def collecting(speeds):
    found = []
    found.append(speeds[0])
    return sum(found)


@pytest.mark.parametrize(
    ("settings", "read", "change"),
    [
        (collections.defaultdict(float, c=3), lambda c: c["c"], lambda c: c.update(c=5)),
        (argparse.Namespace(c=3), lambda c: c.c, lambda c: setattr(c, "c", 5)),
        (pandas.Series({"c": 3.0}), lambda c: c["c"], lambda c: c.update({"c": 5.0})),
        (Machine([3]), lambda c: collecting(c.speed), lambda c: c.speed.insert(0, 5)),
        (Defaults(), lambda c: c.speed, lambda c: setattr(c, "speed", 5)),
        (Machine(), lambda c: getattr(c, "SPEED".lower()), lambda c: setattr(c, "speed", 5)),
        (scipy.sparse.lil_array([[3.0]]), lambda c: c[0, 0], lambda c: c.setdiag(5)),
    ],
)
def test_settings_of_any_kind_are_watched(settings, read, change):
    model = served_at(lambda s: float(s.one) * read(settings))
    assert_allclose(ev.solve(model)["mean_n"], birth_death_mean([1 / 3] * 5), rtol=1e-13, atol=0)
    change(settings)
    with pytest.raises(ev.ModelError, match="has changed"):
        ev.solve(model)


def test_a_duration_of_pandas_may_be_read():
    duration = pandas.Timedelta(seconds=3)
    model = served_at(lambda s: float(s.one) * duration.total_seconds())
    assert_allclose(ev.solve(model)["mean_n"], birth_death_mean([1 / 3] * 5), rtol=1e-13, atol=0)


@pytest.mark.parametrize("times", [pandas.to_timedelta([1, 2], unit="s"), pandas.date_range("2020-01-01", periods=2)])
def test_a_table_with_times_counts_as_changed_only_if_it_is(times):
    table = pandas.DataFrame({"time": times, "speed": [3.0, 5.0]})
    model = served_at(lambda s: float(s.one) * table.at[0, "speed"])
    assert_allclose(ev.solve(model)["mean_n"], birth_death_mean([1 / 3] * 5), rtol=1e-13, atol=0)
    table.at[0, "time"] = times[1]
    with pytest.raises(ev.ModelError, match="has changed"):
        ev.solve(model)


def test_what_a_function_writes_itself_is_no_change():
    state = types.SimpleNamespace(calls={"all": 5}, known=[None] * 6, scratch=np.ones(1))

    def rate(s):
        state.calls["all"] += 1
        state.scratch[0] = s.n + 2
        state.known[s.n] = float(s.one) * state.scratch[0]
        return state.known[s.n] + 1 - s.n

    model = served_at(rate)
    for _ in range(2):
        assert_allclose(ev.solve(model)["mean_n"], birth_death_mean([1 / 3] * 5), rtol=1e-13, atol=0)


def test_a_cached_function_reaches_a_worker():
    @functools.cache
    def steps(n):
        return n and 1 + steps(n - 1)

    model = served_at(lambda s: float(s.one) * steps(3))
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        means = ev.sweep(model, {"one": [1, 2]}, executor=pool)["mean_n"]
        assert_allclose(means, [birth_death_mean([1 / speed] * 5) for speed in (3, 6)], rtol=1e-13, atol=0)
        lock = threading.Lock()
        with pytest.raises(ev.UsageError, match="cannot be sent to a worker"):
            ev.sweep(served_at(lambda s: float(s.one) + lock.locked()), {"one": [1, 2]}, executor=pool)


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_numpy_may_go_on_from_an_infinity():
    m, _, _ = uniform()
    m.measure("f", lambda s: np.minimum(np.float64(1) / s.n, 5))
    assert_allclose(ev.solve(m)["f"], (5 + 1 + 1 / 2 + 1 / 3) / 4, rtol=1e-14, atol=0)
    m, _, _ = uniform(100)
    m.measure("f", lambda s: max(0, np.log(abs(s.n - 77))))
    assert_allclose(ev.solve(m)["f"], (math.lgamma(78) + math.lgamma(24)) / 101, rtol=1e-13, atol=0)


def test_a_condition_may_read_a_parameter_in_one_state_only():
    m, _, _ = uniform(100)
    m.measure(
        "f", ev.throughput(m.event("look", {}, lambda s: s.n.bit_length() and s.n == 77 and math.exp(s.p) > 2, 1))
    )
    assert_allclose(ev.solve(m)["f"], 1 / 101, rtol=1e-13, atol=0)
