"""The long run of chains that either end in a closed class or grow for good."""

import pytest
from analyses.shared.unbounded.exact_models import (
    INF,
    Walk,
    assert_within_error,
    birth_death,
)

import evmarkov as ev


def ruin(up, down, initial):
    model = birth_death(lambda n: up * (n > 0), lambda n: down, initial=initial)
    return model, model["n"]


def test_a_gambler_is_ruined_or_escapes():
    model, n = ruin(2, 1, 3)
    measures = {"ruined": n == 0, "capped": ev.minimum(n, 10), "inverse": 1 / (n + 1), "mean": n, "debt": -n}
    result = ev.solve(model.with_measures(measures))
    assert_within_error(result, {"ruined": 1 / 8, "capped": 70 / 8, "inverse": 1 / 8})
    assert [result["mean"], result["debt"]] == [INF, -INF]
    assert result.measures["mean"].status == "infinite"
    assert result.notes[0].startswith("With the probability 0.875 the chain escapes")


@pytest.mark.parametrize("up", [0.5, 1])
def test_a_gambler_without_an_edge_is_surely_ruined(up):
    model, n = ruin(up, 1, 3)
    result = ev.solve(model.with_measures({"ruined": n == 0}))
    assert_within_error(result, {"ruined": 1})
    assert not any("escapes" in note for note in result.notes)


def test_a_population_dies_out_or_escapes():
    model = birth_death(lambda n: 3 * n, lambda n: n, initial=2)
    model.measure("extinct", model["n"] == 0)
    result = ev.solve(model)
    assert_within_error(result, {"extinct": 1 / 9})
    assert [result["mean"], result["variance"]] == [INF, INF]
    assert result.notes[0].startswith("With the probability 0.888889 the chain escapes")


def test_an_escape_that_is_very_unlikely_still_makes_the_mean_infinite():
    """The odds of a step down are 2 below the level 60, and 1/2 from there."""
    model = birth_death(lambda n: 1 * (n > 0), lambda n: ev.where(n < 60, 2, 0.5), initial=1)
    model.measure("alive", model["n"] > 0)
    result = ev.solve(model, atol=0)
    assert_within_error(result, {"alive": 1 / (2**60 - 1 + 2**59)}, atol=0)
    assert result["mean"] == INF
    assert result.notes[0].startswith("With a probability below 1e-6 the chain escapes")


def test_a_measure_without_a_limit_is_not_given_a_value():
    """On the paths that escape it goes on changing, so the share of the ruined alone would be wrong."""
    model, n = ruin(2, 1, 3)
    with pytest.raises(ev.AccuracyError, match="wave misses the tolerance"):
        ev.solve(model.with_measures({"wave": ev.floor(ev.sqrt(n)) % 2 == 0}))


def test_two_populations_must_both_die_out():
    """They are independent, and die out with the probabilities 1/4 and 1/5."""
    moves = [
        ((1, 0), lambda x, y: 4 * x),
        ((-1, 0), lambda x, y: x),
        ((0, 1), lambda x, y: 5 * y),
        ((0, -1), lambda x, y: y),
    ]
    model = Walk((INF, INF), moves).model(initial=(1, 1))
    model.measure("extinct", model["x"] + model["y"] == 0)
    result = ev.solve(model)
    assert_within_error(result, {"extinct": 1 / 20})
    assert result.notes[0].startswith("With the probability 0.95 the chain escapes")


def test_a_population_of_two_types():
    """An x turns into a y, and a y has an x or dies. So a line dies out with the probability 1/4."""
    moves = [((-1, 1), lambda x, y: 2 * x), ((1, 0), lambda x, y: 4 * y), ((0, -1), lambda x, y: y)]
    model = Walk((INF, INF), moves).model(initial=(1, 1))
    total = model["x"] + model["y"]
    result = ev.solve(model.with_measures({"extinct": total == 0, "total": total}), rtol=1e-6)
    assert_within_error(result, {"extinct": 1 / 16}, rtol=1e-6)
    assert result["total"] == INF
    assert "the chain escapes" in result.notes[0]


def test_a_large_population_may_still_die_out():
    """The first cut lies around the start, and holds no state in which the chain could end."""
    moves = [((-1, 1), lambda x, y: 2 * x), ((1, 0), lambda x, y: 2 * y), ((0, -1), lambda x, y: y)]
    model = Walk((INF, INF), moves).model(initial=(20, 10))
    result = ev.solve(model.with_measures({"extinct": model["x"] + model["y"] == 0}), atol=0, rtol=1e-4)
    assert_within_error(result, {"extinct": 2**-30}, rtol=1e-4, atol=0)


def test_a_ruin_beside_a_stable_queue():
    moves = [((1, 0), lambda x, y: 2 * (x > 0)), ((-1, 0), 1), ((0, 1), 3), ((0, -1), lambda x, y: y)]
    model = Walk((INF, INF), moves).model(initial=(1, 2))
    assert_within_error(ev.solve(model.with_measures({"ruined": model["x"] == 0})), {"ruined": 1 / 2})


def test_a_simulation_does_not_call_a_ruin_unstable():
    model, n = ruin(2, 1, 3)
    with pytest.raises(ev.AccuracyError) as refusal:
        ev.simulate(model.with_measures({"ruined": n == 0}), events=10**5, seed=1)
    assert "unstable" not in str(refusal.value)
