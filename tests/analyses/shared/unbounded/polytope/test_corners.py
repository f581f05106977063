"""Conditions that first hold where two variables are large at once."""

import pytest
from analyses.shared.unbounded.exact_models import assert_within_error, tandem

import evmarkov as ev

CONDITIONS = {
    "both": lambda x, y: (x > 30) & (y > 30),
    "least": lambda x, y: ev.minimum(x, y) > 30,
    "one state": lambda x, y: (x == 40) & (y == 23),
    "product": lambda x, y: x * y > 900,
    "island": lambda x, y: (x - 50) ** 2 + (y - 20) ** 2 < 9,
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_an_alarm_that_stays_on_rings_in_the_end(name):
    model = tandem(1, 2, 2.5).model()
    alarm = model.variable("alarm", 0, 1)
    model.event("ring", {alarm: 1}, CONDITIONS[name](model["x"], model["y"]), 1)
    assert_within_error(ev.solve(model.with_measures({"on": alarm}), rtol=1e-3), {"on": 1}, rtol=1e-3)


def test_a_threshold_that_rises_with_the_phase():
    model = tandem(1, 2, 2.5).model()
    stage = model.variable("stage", 0, 2)
    model.event("next", {stage: stage + 1}, (stage < 2) & (model["x"] + model["y"] >= 5 + 60 * stage), 1)
    assert_within_error(ev.solve(model.with_measures({"stage": stage}), rtol=1e-3), {"stage": 2}, rtol=1e-3)


@pytest.mark.long
def test_a_count_of_such_visits_grows_for_good():
    model = tandem(1, 2, 2.5).model()
    count = model.variable("count", 0, float("inf"))
    model.event("count", {count: count + 1}, CONDITIONS["both"](model["x"], model["y"]), 1)
    with pytest.raises(ev.AccuracyError, match="count"):
        ev.solve(model, rtol=1e-3)
