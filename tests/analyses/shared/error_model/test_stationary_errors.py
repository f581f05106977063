"""The evidence for `error_model.stationary`: reported errors against exact ones. `pytest -s` prints the ratios."""

import itertools
from decimal import Decimal, localcontext
from fractions import Fraction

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
