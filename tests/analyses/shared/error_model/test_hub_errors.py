"""A slow mode that the times to the likeliest state do not show, in sweeps, series and Krylov steps.

`pytest -s` prints the worst ratio of the true error to the reported one.
"""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.linalg
from differential.paths import forced

import evmarkov as ev
from evmarkov.analyses.transient import krylov, planning


class Hub(NamedTuple):
    """A stage that moves slowly, beside some places that mix fast. A reset leads from every state to one hub.

    So all states are equally far from the hub, which is the likeliest. The stage is a small chain of its own. It moves
    up at the rate `load * slow` and down at the rate `slow`, and is reset at the rate `reset`.
    """

    slow: float
    reset: float
    stages: int = 8
    places: int = 2
    length: int = 5

    @property
    def restart(self):
        """The rate out of the hub, which gives it about four times the probability of an average state."""
        return self.reset * self.stages * self.length**self.places / 4

    def model(self):
        m = ev.Model("hub")
        load = m.parameter("load", 1)
        push = m.parameter("push", 1)  # it moves only the places, so the derivatives of `late` in it are 0
        stage = m.variable("stage", 0, self.stages)
        running = stage > 0
        places = [m.variable(f"n{k}", 0, self.length - 1) for k in range(self.places)]
        for k, n in enumerate(places):
            speed = ev.where(stage > self.stages // 2, 1 + k, 0.7 + k)  # so that the stages round differently
            m.event(f"up{k}", {n: n + 1}, running & (n < self.length - 1), push * speed)
            m.event(f"down{k}", {n: n - 1}, running & (n > 0), speed)
        m.event("advance", {stage: stage + 1}, running & (stage < self.stages), load * self.slow)
        m.event("retreat", {stage: stage - 1}, stage > 1, self.slow)
        m.event("reset", dict.fromkeys([stage, *places], 0), running, self.reset)
        m.event("restart", {stage: 1}, stage == 0, self.restart)
        m.measure("late", stage > self.stages // 2)
        return m

    def weights(self, load):
        """Multiples of the stages' probabilities, from the flows across each cut."""
        slow = Fraction(self.slow)
        reset = Fraction(self.reset)
        weights = [Fraction(1)]
        for _ in range(self.stages - 1):
            weights.insert(0, (slow * weights[0] + reset * sum(weights)) / (load * slow))
        return [reset * sum(weights) / Fraction(self.restart), *weights]

    def late(self, load):
        weights = self.weights(Fraction(load))
        return sum(weights[self.stages // 2 + 1 :]) / sum(weights)

    def late_coefficients(self, order):
        """Of the series about the load 1, by forward differences in fractions, with a step of 1e-40."""
        step = Fraction(1, 10**40)
        values = [self.late(1 + k * step) for k in range(order + 1)]
        coefficients = []
        for n in range(1, order + 2):
            coefficients.append(values[0])
            values = [(after - before) / (n * step) for before, after in itertools.pairwise(values)]
        return coefficients

    def late_at(self, time):
        """From the hub, at the load 1. The matrix is small and not stiff, so this is right to about 1e-15."""
        rates = self.slow * (np.eye(self.stages + 1, k=1) + np.eye(self.stages + 1, k=-1))
        rates[1:, 0] = self.reset
        rates[0, 1] = self.restart
        generator = rates - np.diag(rates.sum(axis=1))
        return scipy.linalg.expm(time * generator)[0, self.stages // 2 + 1 :].sum()


def ratio(value, error, truth):
    return float(abs(Fraction(value) - Fraction(truth))) / error


def assert_covered(ratios):
    print(f"worst of {len(ratios)} ratios: {max(ratios):.3g}")
    assert max(ratios) <= 1


def test_a_sweep():
    """The measure holds the parameter, so it is summed over the fitted vector, and only the residual guards it."""
    hub = Hub(slow=1e-3, reset=1e-3, stages=16)
    model = hub.model()
    model = model.with_measures({"late": model["stage"] > hub.stages // 2 + model["load"] / 100})
    loads = np.arange(1, 41) / 8
    result = ev.sweep(model, {"load": loads}, rtol=1e-6)
    assert result.solves < 20
    assert_covered(list(map(ratio, result["late"], result.error("late"), map(hub.late, loads))))


def test_a_series():
    hub = Hub(slow=1e-2, reset=1e-2, stages=2, places=5, length=3)
    chain = ev.compile(hub.model())
    ratios = []
    with forced("without elimination"):
        for parameter, truths in [("load", hub.late_coefficients(2)[1:]), ("push", [0, 0])]:
            series = ev.series(chain, parameter, center=1, order=2)
            ratios += map(ratio, series.coefficients("late")[1:], series.error("late")[1:], truths)
    assert_covered(ratios)


def test_krylov_steps(monkeypatch):
    hub = Hub(slow=1e-5, reset=1e-5, stages=2, places=7, length=3)
    monkeypatch.setattr(planning.Evolution, "_plan", lambda self, time: [self._krylov])
    monkeypatch.setattr(krylov, "expect_solves", lambda problem, solves: None)
    time = 3 / hub.reset
    with forced("without elimination"):
        curve = ev.transient(hub.model(), time, rtol=1e-6)
    assert_covered([ratio(curve["late"], curve.error("late"), hub.late_at(time))])
