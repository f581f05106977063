"""The evidence for `error_model.truncation`: reported errors against exact ones. `pytest -s` prints the ratios."""

import pytest
import scipy.special
from analyses.shared.unbounded.exact_models import INF, Walk, birth_death, moment, tandem
from helpers import queue

import evmarkov as ev

WORST_RATIO = 0.4  # what the error model states


def worst_ratio(cases, rtol):
    ratios = []
    for model, means in cases:
        result = ev.solve(model.with_measures({name: model[name] for name in means}), solver="gth", rtol=rtol)
        assert "Truncated at" in result.notes[0]
        ratios += [abs(result[name] - mean) / result.error(name) for name, mean in means.items()]
    print(f"worst of {len(ratios)} ratios: {max(ratios):.3g}")
    return max(ratios)


@pytest.mark.parametrize("rtol", [1e-2, 1e-9])
def test_light_tails(rtol):
    cases = [(queue(INF, load, 1), {"n": load / (1 - load)}) for load in [0.5, 0.75, 0.9375]]
    cases += [(birth_death(lambda n, load=load: load, lambda n: n), {"n": load}) for load in [3, 40]]
    assert worst_ratio(cases, rtol) < WORST_RATIO


def power_law(exponent):
    """A queue whose probabilities are in proportion to (n + 1)^-exponent, and its mean."""
    model = birth_death(lambda n: 1, lambda n: ((n + 1) / ev.maximum(n, 1)) ** exponent)
    return model, {"n": scipy.special.zeta(exponent - 1) / scipy.special.zeta(exponent) - 1}


def test_power_laws():
    """The effect of a cut at N on the mean falls as N^(2 - exponent)."""
    assert worst_ratio([power_law(exponent) for exponent in [3.2, 4, 6]], 1e-2) < WORST_RATIO


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_batches(rtol):
    """Batches of b at the load 3/4 give the mean 3 (b + 1) / 2."""
    cases = [(birth_death(lambda n, b=b: 0.75 / b, lambda n: 1, jump=b), {"n": 1.5 * (b + 1)}) for b in [2, 5, 24]]
    assert worst_ratio(cases, rtol) < WORST_RATIO


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_phases(rtol):
    """Arrivals come in bursts, which last ever longer."""
    cases = []
    for speed in [1, 0.1, 0.03]:
        moves = [((1, 0), lambda x, y: 0.2 + 1.3 * y), ((-1, 0), 1), ((0, 1), speed), ((0, -1), 3 * speed)]
        walk = Walk((INF, 1), moves)
        cases.append((walk.model(), {"x": moment(walk.marginals((2000, 2))[0])}))
    assert worst_ratio(cases, rtol) < WORST_RATIO


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_networks(rtol):
    cases = [(tandem(1, a, b).model(), {"x": 1 / (a - 1), "y": 1 / (b - 1)}) for a, b in [(2, 2), (4, 1.25), (1.25, 4)]]
    feedback = Walk((INF, INF), [((1, 0), 1), ((-1, 1), 3), ((0, -1), 2), ((1, -1), 2)])
    assert worst_ratio([*cases, (feedback.model(), {"x": 2, "y": 1})], rtol) < WORST_RATIO
