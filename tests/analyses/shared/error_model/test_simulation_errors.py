"""The evidence for the constants in error_model/simulation.py, from binomial sums and closed forms.

The tests print the figures that are quoted there. Run them with `-n0 -s` to see those.
"""

import math

import numpy as np
import pytest
from scipy import special

import evmarkov as ev
from evmarkov.analyses.shared.error_model import simulation as error_model


def class_share_coverage(paths, half_width):
    """The least coverage of the chance to end in one of two classes, over all such chances up to a half.

    `half_width(jackknife, unseen)` gives the interval. Each path is a sample, and the coverage is summed exactly.
    """
    hits = np.arange(paths + 1)
    shares = hits / paths
    outcomes = np.arange(paths) < hits[:, None]
    jackknife = error_model.jackknife_half_widths((hits[:, None] - outcomes) / (paths - 1))
    unseen = error_model.unseen_probability(paths) * np.maximum(shares, 1 - shares)
    widths = half_width(jackknife, unseen)

    chances = np.geomspace(0.01 / paths, 0.5, 500)[:, None]
    probabilities = special.comb(paths, hits) * chances**hits * (1 - chances) ** (paths - hits)
    covers = abs(shares - chances) <= widths
    return (probabilities * covers).sum(axis=1).min()


@pytest.mark.parametrize("paths", [16, 64, 1000])
def test_the_interval_of_paths_covers_a_class_of_any_chance(paths):
    coverage = class_share_coverage(paths, error_model.path_errors)
    without_unseen = class_share_coverage(paths, lambda jackknife, unseen: jackknife)
    with_maximum = class_share_coverage(paths, error_model.stream_errors)
    print(f"{paths} paths: {coverage:.3f}; jackknife alone {without_unseen:.3f}; the greater term {with_maximum:.3f}")
    assert coverage >= 0.94
    assert without_unseen < 0.02


def test_the_rule_of_three_is_a_bound():
    for trials in (4, 100, 10**6):
        assert (1 - error_model.unseen_probability(trials)) ** trials <= 0.05


def test_a_valid_interval_is_rarely_widened():
    def runs_per_plain_miss(samples):
        standard_errors = error_model.PLAIN_MISS * special.stdtrit(samples - 1, error_model.UPPER_QUANTILE)
        return 1 / (2 * special.stdtr(samples - 1, -standard_errors))

    assert runs_per_plain_miss(32) > 60_000
    assert runs_per_plain_miss(8) > 1600


COSTS = [0.1, 0.3, 0.7, 1 / 3, math.pi / 4]


def worst_rounding_ratio(moves, events):
    """The worst ratio of the true error to the reported one, for costs that are constant from state 2 on.

    Their long-run means are known exactly, and nothing but rounding is in their errors.
    """
    m = ev.Model("constant costs")
    s = m.variable("s", 0, 3)
    for source, target in moves:
        m.event(f"from_{source}_to_{target}", {s: target}, s == source, 3)
    for number, cost in enumerate(COSTS):
        m.measure(f"cost{number}", ev.where(s < 2, s, cost))
    run = ev.simulate(m, events=events, streams=2, seed=1)
    ratio = max(abs(run[name] - cost) / run.error(name) for name, cost in zip(run, COSTS))
    print(f"{events:,} events: worst ratio {ratio:.2g}")
    return ratio


CYCLE = [(0, 2), (2, 3), (3, 2)]
TWO_ENDINGS = [(0, 2), (0, 3)]


@pytest.mark.parametrize("moves", [CYCLE, TWO_ENDINGS])
def test_the_rounding_term_grows_with_the_run(moves):
    """At this length the true error is above `LEAST_ROUNDING`, for streams and for paths."""
    assert worst_rounding_ratio(moves, 4 * 10**7) <= 1
