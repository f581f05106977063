"""Models for the tests, and a way to run the command line."""

import contextlib
import functools
import io
import json
import operator
import random
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from naive import Spec

import evmarkov as ev
from evmarkov.cli.main import run
from evmarkov.solvers.registry import BUILT_IN

ROOT = Path(__file__).parent.parent
MODELS = ROOT / "models"
KITTING = str(MODELS / "kitting.py")
SOLVERS = [name for name in BUILT_IN if name != "qbd"]  # those for finite chains


def long(*values):
    """A case of a parametrized test that runs only with the benchmarks."""
    return pytest.param(*values, marks=pytest.mark.long)


def shipped(name, /, **settings):
    return ev.load(MODELS / f"{name}.py", **settings)


def kitting(**settings):
    return shipped("kitting", **settings)


def graph(moves):
    """A model from moves such as "0>1 2, 1>0 3e-9", with a measure p0, p1, ... for each state."""
    moves = [(*map(int, move.split()[0].split(">")), float(move.split()[1])) for move in moves.split(",")]
    m = ev.Model("graph")
    s = m.variable("s", 0, max(max(i, j) for i, j, _ in moves))
    for k, (i, j, rate) in enumerate(moves):
        m.event(f"e{k}", {s: j}, s == i, rate)
    for i in range(s.high + 1):
        m.measure(f"p{i}", s == i)
    return m


def queue(top, up, down, initial=0):
    m = ev.Model("queue")
    n = m.variable("n", 0, top, initial)
    m.event("arrive", {n: n + 1}, n < top, m.parameter("lam", up))
    m.event("serve", {n: n - 1}, n > 0, m.parameter("mu", down))
    m.measure("mean", n)
    return m


def as_model(spec, *, functions=False):
    """The evmarkov model of a Spec, with its parts as expressions or as functions of the state."""
    m = ev.Model("random")
    p = m.parameter("p", spec.parameter)
    variables = [m.variable(f"v{k}", *bounds) for k, bounds in enumerate(spec.ranges)]

    def part(f):
        return (lambda s: f([s[v.name] for v in variables], s.p)) if functions else f(variables, p)

    for k, (update, condition, rate) in enumerate(spec.events):
        m.event(
            f"e{k}",
            part(lambda x, _, update=update: {f"v{place}": value for place, value in update(x).items()}),
            part(lambda x, _, condition=condition: condition(x)),
            part(rate),
        )
    for name, f in spec.measures.items():
        m.measure(name, part(lambda x, _, f=f: f(x)))
    return m


def random_spec(seed, *, filled=False, decades=1, widest=3):
    """A small model with shifts, resets, self-loops and rates that depend on the state and on the parameter.

    With `filled`, every variable can step up and down, so that the chain is irreducible and fills its box.
    """
    draw = random.Random(seed)
    lows = [draw.randint(-2, 1) for _ in range(draw.randint(1, 3))]
    bounds = [(low, low + draw.randint(1, widest)) for low in lows]

    def rate():
        scale = Fraction(float(10 ** draw.uniform(-decades / 2, decades / 2)))
        k, form = draw.randrange(len(bounds)), draw.randrange(4 if filled else 5)
        forms = [lambda x, p: 1, lambda x, p: p, lambda x, p: x[k] - lows[k] + 1, lambda x, p: p + x[k] * x[k]]
        chosen = [*forms, lambda x, p: p * (x[k] - lows[k])][form]
        return lambda x, p: chosen(x, p) * scale

    def event(delta, resets, *, restricted):
        a, b, form = draw.randrange(len(bounds)), draw.randrange(len(bounds)), draw.randrange(4) * restricted
        extra = [lambda x: True, lambda x: x[a] <= x[b], lambda x: (x[a] + x[b]) % 2 == 0, lambda x: x[a] > lows[a]][
            form
        ]

        def condition(x):
            inside = [(x[k] + d >= bounds[k][0]) & (x[k] + d <= bounds[k][1]) for k, d in delta.items()]
            return functools.reduce(operator.and_, inside, extra(x))

        return lambda x: {k: x[k] + d for k, d in delta.items()} | resets, condition, rate()

    events = [
        event({k: d}, {}, restricted=False)
        for k in range(len(bounds))
        for d in (1, -1)
        if filled or draw.random() < 0.6
    ]
    for _ in range(draw.randint(1, 4)):
        delta = {k: draw.choice([-2, -1, 1, 2]) for k in range(len(bounds)) if draw.random() < 0.6}
        resets = {k: draw.randint(*bounds[k]) for k in range(len(bounds)) if k not in delta and draw.random() < 0.3}
        events.append(event(delta, resets, restricted=True))
    measures = {"first": lambda x: x[0], "top": lambda x: x[-1] == bounds[-1][1], "mixed": lambda x: x[0] * x[-1] - 3}
    return Spec(
        [(low, high, draw.randint(low, high)) for low, high in bounds], events, draw.choice([0.5, 1, 2]), measures
    )


def kitting_spec(capacities, lam, mu, parameter="mu"):
    """Kitting without the shipped file. The Spec's parameter is `mu`, or with "lam1" the first arrival rate."""

    def arrival(k):
        varies = parameter == "lam1" and k == 0
        return lambda x: {k: x[k] + 1}, lambda x: x[k] < capacities[k], lambda x, p: p if varies else Fraction(lam[k])

    assembly = (
        lambda x: {k: level - 1 for k, level in enumerate(x)},
        lambda x: functools.reduce(operator.and_, [level > 0 for level in x]),
        lambda x, p: p if parameter == "mu" else Fraction(mu),
    )
    measures = {"mean1": lambda x: x[0], "mean2": lambda x: x[1], "square1": lambda x: x[0] * x[0]}
    events = [*map(arrival, range(len(lam))), assembly]
    return Spec([(0, c, 0) for c in capacities], events, mu if parameter == "mu" else lam[0], measures)


def uniform(top=3):
    """A model in which n is equally likely to be any of 0..top, with n and a spare parameter p = 1."""
    m = ev.Model("uniform")
    p = m.parameter("p", 1)
    n = m.variable("n", 0, top)
    m.event("up", {n: n + 1}, n < top, 1.0)
    m.event("down", {n: n - 1}, n > 0, 1.0)
    return m, n, p


def birth_death_mean(ratios):
    """The mean of a birth-death chain, from the ratio of birth rate to death rate across each step."""
    weights = np.cumprod([1, *ratios])
    return weights @ np.arange(len(weights)) / weights.sum()


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def cli(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = run([str(argument) for argument in arguments])
    return Ran(status, out.getvalue(), err.getvalue())
