"""Small models made to break solvers, with exact answers, and a tally of how every analysis fares on them.

`python tests/hostile.py FIRST LAST` runs those seeds and prints the tally. An answer is wrong if it misses its
tolerance, or is off by more than ten times its reported error, or at all outside a proven interval.
"""

import collections
import contextlib
import decimal
import random
import sys
from fractions import Fraction
from unittest import mock

import naive
import numpy as np
from helpers import SOLVERS, as_model, random_spec

import evmarkov as ev
from evmarkov.analyses import series
from evmarkov.solvers import auto

KINDS = ["wide rates", "nearly decomposable", "periodic", "reducible"]
LIMITED = {"power": ev.solvers.Power, "jacobi": ev.solvers.Jacobi, "gauss-seidel": ev.solvers.GaussSeidel}


def hostile_spec(seed):
    """All kinds have negative bounds and measures, self-loops, unreachable states and a measure beyond 32 bits."""
    draw, kind = random.Random(seed), KINDS[seed % len(KINDS)]
    spec = random_spec(seed, filled=kind == "nearly decomposable", decades=12 if seed % 8 < 4 else 3, widest=2)
    last = len(spec.ranges)
    if kind == "nearly decomposable":
        out, back = (Fraction(10 ** -draw.uniform(5, 16)) for _ in range(2))
        spec.ranges.append((0, 1, 0))
        spec.events.append(
            (lambda x: {last: 1}, lambda x: (x[last] == 0) & (x[0] == spec.ranges[0][0]), lambda x, p: out)
        )
        spec.events.append((lambda x: {last: 0}, lambda x: x[last] == 1, lambda x, p: back * p))
    if kind == "periodic":
        size, speeds = (
            draw.randint(2, 9),
            [Fraction(10 ** draw.uniform(-6, 6) if seed % 8 < 4 else 1) for _ in range(9)],
        )
        turn = draw.choice([1, -1])
        spec.ranges[:] = [(-3, size, 0 if size > 3 else -3)]
        spec.events[:] = [
            (
                lambda x, k=k: {0: (k + turn) % size - 3},
                lambda x, k=k: x[0] == k - 3,
                lambda x, p, k=k: speeds[k] * (p if k else 1),
            )
            for k in range(size)
        ]
    top = spec.ranges[-1][1] - 4 * (kind == "periodic")
    spec.events.append((lambda x: {}, lambda x: True, lambda x, p: 10**6))
    spec.measures |= {"top": lambda x: x[-1] == top, "huge": lambda x: (x[0] + 70_000) * (x[-1] - 90_000)}
    spec.measures["square"] = lambda x: x[0] * x[0]
    return spec


@contextlib.contextmanager
def as_if_large():
    """Take away what only a small chain can afford: elimination, as a solver and as the reference."""
    methods = [ev.solvers.BiCGStab(max_sweeps=2000), ev.solvers.Gmres(max_sweeps=2000)]
    with mock.patch.object(auto.Auto, "plan", lambda self, chain: (list(methods), "")):
        yield


def exact_transient(q, start, time):
    """Row `start` of exp(q t), by squaring in 80 digits."""
    with decimal.localcontext(prec=80):
        halvings = 60 + int(max(-q.diagonal()) * Fraction(time)).bit_length()
        small = np.vectorize(lambda r: decimal.Decimal(r.numerator) / r.denominator, [object])(
            q * Fraction(time) / 2**halvings
        )
        power = np.eye(len(q), dtype=int).astype(object) + small + small @ small / 2
        for _ in range(halvings):
            power = power @ power
        return [Fraction(p) for p in power[start]]


class Trial:
    def __init__(self, seed, tally):
        self.seed, self.tally, self.spec = seed, tally, hostile_spec(seed)
        self.model = as_model(self.spec)
        self.model.measure("variance", ev.variance(self.model["v0"]))
        self.states, self.rates = naive.explore(self.spec)
        self.start, self.wrong = self.states.index(self.spec.start), []

    def measures(self, x):
        found = {
            name: sum(p * Fraction(f(s)) for p, s in zip(x, self.states)) for name, f in self.spec.measures.items()
        }
        return found | {"variance": found["square"] - found["first"] ** 2}

    def limit(self, parameter=None):
        return self.measures(naive.limit(len(self.states), naive.explore(self.spec, parameter)[1], self.start))

    def judge(self, label, run, exact, rtol=1e-9):
        """`run` gives estimates by name."""
        try:
            estimates = {name: e for name, e in run().items() if name in exact}
        except ev.AccuracyError:
            estimates = {}
        verdict = "right" if estimates and not any(e.status == "failed" for e in estimates.values()) else "refused"
        for name, e in ((name, e) for name, e in estimates.items() if e.status != "failed"):
            if e.status or exact[name] == np.inf:
                fine = e.value == exact[name]
            else:
                miss = abs(Fraction(e.value) - exact[name])
                allowed = min(10 * e.error + 1e-60, 1e-12 + rtol * abs(e.value))
                fine = miss <= (e.error if e.guarantee == "proven" else allowed)
            if not fine:
                verdict = "wrong"
                self.wrong.append((self.seed, label, name, e.value, e.error, float(exact[name])))
        self.tally[label][verdict] += 1

    def run(self):
        model, exact = self.model, self.limit()
        for name in SOLVERS:
            solver = LIMITED[name](max_sweeps=2000) if name in LIMITED else name
            self.judge(name, lambda solver=solver: ev.solve(model, solver=solver).measures, exact)
        self.judge("prove", lambda: ev.solve(model, prove=True).measures, exact)
        with as_if_large():
            self.judge("auto, without elimination", lambda: ev.solve(model).measures, exact)
            self.judge(
                "prove, without elimination", lambda: ev.solve(model, prove=True, rtol=1e-4, atol=1e-4).measures, exact
            )
            self.passage("passage, without elimination")
        self.passage("passage")
        self.curves()
        if len(self.states) <= 12:
            time = 10 ** random.Random(self.seed).uniform(-4, 12)
            x = exact_transient(naive.generator(len(self.states), self.rates, Fraction), self.start, time)
            self.judge("transient", lambda: ev.transient(model, [time]).points[0].measures, self.measures(x))
        return self.wrong

    def curves(self):
        model, centre = self.model, self.spec.parameter
        values, k = np.linspace(0, 4, 33), 1 + self.seed % 31
        self.judge("sweep", lambda: ev.sweep(model, {"p": values}).points[k].measures, self.limit(values[k]))
        if len(naive.closed_classes(len(self.states), self.rates)) == 1:
            exact = {name: terms[1] for name, terms in naive.series(self.spec, centre, 1).items()}
            self.judge(
                "sensitivity",
                lambda: {n: row["p"] for n, row in ev.solve(model, sensitivity=True).sensitivities.items()},
                exact,
                np.inf,
            )
            near = centre * (1.05, 1.5, 3)[self.seed % 3]
            for label, checked in (("series", series._CHECKED), ("series, unchecked", 0)):
                with mock.patch.object(series, "_CHECKED", checked):
                    self.judge(
                        label,
                        lambda: ev.series(model, "p", center=centre)(near).points[0].measures,
                        self.limit(near),
                        1e-6,
                    )

    def passage(self, label):
        size, goal = len(self.states), [self.spec.measures["top"](state) for state in self.states]
        rates = {(i, j): rate for (i, j), rate in self.rates.items() if not goal[i]}
        exact = {"probability": sum(p for p, hit in zip(naive.limit(size, rates, self.start), goal) if hit)}
        exact["mean"] = np.inf if exact["probability"] < 1 else Fraction(0)
        if exact["probability"] == 1 and not goal[self.start]:
            ahead = [i for i in np.flatnonzero(naive.descendants(size, rates)[self.start]) if not goal[i]]
            inner = -naive.generator(size, rates, Fraction)[np.ix_(ahead, ahead)]
            exact["mean"] = naive.solve_exactly(inner, [1] * len(ahead))[ahead.index(self.start)]
        self.judge(label, lambda: ev.passage(self.model, until=self.model.measures["top"].args[0]).measures, exact)


def campaign(seeds):
    tally = collections.defaultdict(collections.Counter)
    return tally, [fault for seed in seeds for fault in Trial(seed, tally).run()]


if __name__ == "__main__":
    tally, wrong = campaign(range(*map(int, sys.argv[1:3])))
    print("| analysis | right | refused | wrong |\n|---|---|---|---|")
    for label, counts in tally.items():
        print(f"| {label} | {counts['right']:,} | {counts['refused']:,} | {counts['wrong']} |")
    print(*wrong, sep="\n")
    sys.exit(bool(wrong))
