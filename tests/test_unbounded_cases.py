"""Textbook models without an upper bound, through the command line. Each true value must lie within the error."""

import json
import math

import pytest
from benchmarks.unbounded_cases import CASES, Case
from helpers import cli, long


@pytest.mark.parametrize("name", [long(name) if case.slow else name for name, case in CASES.items()])
def test_the_command_gives_the_right_answer(name):
    case = CASES[name]
    assert case.faults(*cli(*case.arguments)) == []


@pytest.mark.parametrize(
    ("name", "measure", "digits"),
    [
        ("a gene with a far mode", "mean", 506.093263723),
        ("a gene with two likely modes", "mean", 200.977002459),
        ("the Allee effect", "mean", 1.09452619615e34),
        ("a far tail of two queues", "over", 7.85801782750e-55),
        ("a far tail of two queues", "given", 40.1269230769),
        ("every thousandth level", "f", 9.33263618503e-302),
        ("a loaded Jackson network", "T", 8.75),
        ("a Jackson network with feedback", "T", 7.36888111888),
        ("the response of a long queue", "mean", 100),
        ("the response of a low priority", "mean", 11.2857142857),
        ("the response of a low priority", "variance", 148.533527697),
    ],
)
def test_the_closed_forms_have_the_known_digits(name, measure, digits):
    assert float(CASES[name].right[measure]) == pytest.approx(digits, rel=5e-12, abs=0)


@pytest.mark.parametrize(
    ("estimate", "right", "accepted"),
    [
        ({"value": 1 + 1e-12, "error": 2e-12}, 1, True),
        ({"value": 1 + 1e-12, "error": 5e-13}, 1, False),
        ({"value": 1, "error": 1e-8}, 1, False),
        ({"value": 1, "error": 0}, math.inf, False),
        ({"value": None, "status": "infinite"}, 1, False),
        ({"value": None, "status": "failed"}, math.inf, False),
    ],
)
def test_a_wrong_answer_is_seen(estimate, right, accepted):
    faults = Case("solve", {"f": right}).faults(0, json.dumps({"measures": {"f": estimate}}), "")
    assert (faults == []) == accepted
