"""The level from which the formulas of a model keep their form."""

import pytest
from analyses.shared.unbounded.exact_models import tandem

import evmarkov as ev
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.unbounded.polytope.thresholds import thresholds


def levels(model, near):
    found = thresholds(Inputs(model, None).table, near)
    return {variable.name: level for variable, level in found.items()}


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda x, y: 2 + y, {"x": 1, "y": 1}),
        (lambda x, y: ev.where((y >= 47) & (y < 130), 1, 2), {"x": 1, "y": 130}),
        (lambda x, y: ev.where(y > 130, 1, 2), {"x": 1, "y": 131}),
        (lambda x, y: ev.where(x == 70, 1, 2), {"x": 71, "y": 1}),
        (lambda x, y: ev.where(y * y < 10**6, 1, 2), {"x": 1, "y": 1000}),
        (lambda x, y: ev.minimum(y, 25), {"x": 1, "y": 25}),
        (lambda x, y: 1 + abs(x - 40), {"x": 40, "y": 1}),
        (lambda x, y: ev.where(x + y < 100, 1, 2), {"x": 93, "y": 95}),
        (lambda x, y: ev.where(y % 2 == 0, 1, 2), {"x": 1, "y": 1}),
    ],
    ids=["smooth", "band", "strict", "equal", "square", "minimum", "abs", "sum", "periodic"],
)
def test_the_highest_threshold_of_each_variable(rate, expected):
    """The other variable is held at x = 5 or y = 7. A queue that is served has the threshold 1."""
    assert levels(tandem(1, 2, rate).model(), (5, 7)) == expected


def test_a_parameter_has_its_present_value():
    model = tandem(1, 2, 2).model()
    x = model["x"]
    model.event("balk", {x: x - 1}, x >= model.parameter("patience", 33), 1)
    assert levels(model, (0, 0)) == {"x": 33, "y": 1}
