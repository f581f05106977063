"""The evidence for `error_model.stationary`: reported errors against exact ones. `pytest -s` prints the ratios."""

import itertools
from decimal import Decimal, localcontext
from fractions import Fraction

import attrs
import pytest
from differential.paths import forced
from helpers import graph, queue

import evmarkov as ev


def ratio(estimate, truth):
    """The true error over the reported one."""
    return float(abs(Fraction(estimate.value) - Fraction(truth))) / estimate.error


def assert_covered(ratios):
    print(f"worst of {len(ratios)} ratios: {max(ratios):.3g}")
    assert max(ratios) <= 1


def queue_ratios(top, up, down, **options):
    model = queue(top, up, down)
    model.measure("empty", model["n"] == 0)
    model.measure("full", model["n"] == top)
    measures = ev.solve(model, **options).measures
    with localcontext(prec=50):
        weights = [(Decimal(up) / Decimal(down)) ** n for n in range(top + 1)]
        total = sum(weights)
        mean = sum(n * weight for n, weight in enumerate(weights)) / total
        truths = {"mean": mean, "empty": weights[0] / total, "full": weights[-1] / total}
    return [ratio(measures[name], truth) for name, truth in truths.items()]


def test_rounding_in_elimination():
    ratios = []
    for top, (up, down) in itertools.product([3, 30, 300], [(0.9, 1.1), (0.7, 0.71), (1.13, 1.03), (0.59, 0.53)]):
        ratios += queue_ratios(top, up, down)
    ratios += queue_ratios(1400, 0.57, 0.55)
    assert_covered(ratios)


def test_rounding_far_into_a_tail():
    ratios = []
    for up, down in [(0.1, 0.7), (0.13, 1.03), (0.01, 0.53)]:
        ratios += queue_ratios(150, up, down)
    assert_covered(ratios)


def test_rounding_in_an_iteration():
    ratios = []
    with forced("without elimination"):
        for top, up in itertools.product([5, 20], [0.7, 1.1]):
            ratios += queue_ratios(top, up, 0.9, rtol=1e-12)
        for weak in [1e-2, 1e-4, 1e-6]:
            model = graph(f"0>1 0.3, 1>0 0.7, 2>3 0.9, 3>2 1.1, 1>2 {weak}, 3>0 {weak}")
            # The flows balance with p1 = p3, and the rest follows from the equations of states 1 and 3.
            weights = [(Fraction(0.7) + Fraction(weak)) / Fraction(0.3), 1]
            weights += [(Fraction(1.1) + Fraction(weak)) / Fraction(0.9), 1]
            measures = ev.solve(model).measures
            ratios += [ratio(measures[f"p{state}"], weights[state] / sum(weights)) for state in range(4)]
    assert_covered(ratios)


def test_the_weights_of_closed_classes():
    ratios = []
    for left, right in [(0.1, 0.7), (1e-9, 0.3), (3.3, 1e-4)]:
        measures = ev.solve(graph(f"0>1 {left}, 0>2 {right}, 2>3 0.3, 3>2 0.9")).measures
        chance = Fraction(left) / (Fraction(left) + Fraction(right))
        share = Fraction(0.3) / (Fraction(0.3) + Fraction(0.9))
        ratios += [ratio(measures["p1"], chance), ratio(measures["p3"], (1 - chance) * share)]
    assert_covered(ratios)


def clusters(weak, *, hub):
    """Two rings of 64 states that mix fast, and the probability of the second. They are left at the rate `weak`.

    With `hub`, the way from one to the other leads through the likeliest state, which both take equally long to reach.
    """
    model = ev.Model("clusters")
    ring = model.variable("ring", 0, 2)
    n = model.variable("n", 0, 63)
    for factor, rate in [(1, 0.7), (3, 1.1), (7, 1.3)]:
        model.event(f"shuffle{factor}", {n: (factor * n + 1) % 64}, ring < 2, rate)
    model.measure("second", ring == 1)
    if not hub:
        model.event("cross", {ring: 1 - ring}, ring < 2, weak)
        return model, Fraction(1, 2)
    model.event("leave", {ring: 2, n: 0}, ring < 2, weak)
    model.event("enter_first", {ring: 0}, ring == 2, 32 * weak)
    model.event("enter_second", {ring: 1}, ring == 2, 32 * weak)
    return model, Fraction(32, 65)


@attrs.frozen
class Sloppy:
    """A plug-in with an error in a fast mode of the first ring, behind which hides one in the slow mode."""

    fast: float
    slow: float
    name = "sloppy"

    def refusal(self, chain):
        return None

    def solve(self, problem):
        x = ev.solvers.Gth().solve(ev.solvers.Problem(chain=problem.chain))  # a new problem shares no factors
        ring, n = problem.chain.states.T
        x[ring == 0] *= 1 - self.slow + self.fast * (-1.0) ** n[ring == 0]
        x[ring == 1] *= 1 + self.slow
        return x


@pytest.mark.parametrize("hub", [False, True])
def test_a_slow_mode_cannot_hide_behind_a_fast_one(hub):
    model, truth = clusters(1e-4, hub=hub)
    ratios = []
    with forced("without elimination"):
        for share in [0.05, 0.1, 0.15]:
            result = ev.solve(model, solver=Sloppy(fast=1e-3, slow=1e-3 * share), rtol=0.1)
            ratios.append(ratio(result.measures["second"], truth))
    assert_covered(ratios)


def test_rounding_in_a_slow_mode_that_the_likeliest_state_does_not_see():
    """Two grids are left at the same small rate, for a hub that picks the next one. Their inner rates differ."""
    model = ev.Model("regimes")
    regime = model.variable("regime", 0, 2)
    for name in "nk":
        place = model.variable(name, 0, 12)
        model.event(f"up_{name}", {place: place + 1}, (regime < 2) & (place < 12), ev.where(regime == 0, 0.9, 1))
        model.event(f"down_{name}", {place: place - 1}, (regime < 2) & (place > 0), 1)
    leave = 1e-7
    first = 8e-7
    second = 12e-7
    model.event("leave", {regime: 2, model["n"]: 0, model["k"]: 0}, regime < 2, leave)
    model.event("enter_first", {regime: 0}, regime == 2, first)
    model.event("enter_second", {regime: 1}, regime == 2, second)
    model.measure("second", regime == 1)
    truth = Fraction(second) / sum(map(Fraction, [leave, first, second]))

    with forced("without elimination"):
        try:
            result = ev.solve(model, rtol=1e-9)
        except ev.AccuracyError as refusal:
            result = refusal.result
    assert_covered([ratio(result.measures["second"], truth)])
