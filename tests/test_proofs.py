import math
from fractions import Fraction

import hostile
import numpy as np
import pytest
from helpers import KITTING, SOLVERS, cli, graph, kitting, queue, shipped

import evmarkov as ev


@pytest.mark.parametrize("first", range(0, 24, 4))
def test_a_slice_of_the_hostile_models(first):
    tally, wrong = hostile.campaign(range(first, first + 4))
    assert wrong == []
    assert tally["auto"]["right"] == tally["passage"]["right"] == 4


def test_a_small_well_that_a_residual_hides():
    assert hostile.campaign([37])[1] == []


def test_a_fit_to_exact_solves_still_has_its_rounding():
    assert hostile.campaign([1012, 2243])[1] == []


def assert_holds(result, name, exact, width, digits=0):
    """`digits` is how far the reference itself may be off."""
    assert result.measures[name].guarantee == "proven"
    assert abs(Fraction(result[name]) - Fraction(exact)) <= result.error(name) + digits
    assert result.error(name) <= width * abs(exact)


@pytest.mark.parametrize("solver", SOLVERS)
def test_whichever_solver_gave_the_vector(solver):
    model = queue(2, 1, 2)
    model.measure("spread", ev.variance(model["n"]))
    model.measure("stay", ev.mean(model["n"]) / ev.throughput("serve"))
    result = ev.solve(model, solver=solver, prove=True, rtol=1e-5)
    for name, exact in (("mean", Fraction(4, 7)), ("spread", Fraction(26, 49)), ("stay", Fraction(2, 3))):
        assert_holds(result, name, exact, 1e-4)


def test_a_poor_vector_gets_a_wide_interval_that_still_holds():
    class Rough:
        name = "rough"

        def refusal(self, chain):
            return None

        def solve(self, problem):
            return np.array([0.57, 0.29, 0.14])

    result = ev.solve(queue(2, 1, 2), solver=Rough(), prove=True, rtol=0.1)
    assert_holds(result, "mean", Fraction(4, 7), 0.2)
    assert result.error("mean") > 1e-3


@pytest.mark.parametrize("symmetry", [False, True])
def test_matrix_free_and_lumped(symmetry):
    result = ev.solve(kitting(mu=1.5), prove=True, symmetry=symmetry)
    for name, exact in (("mean1", 5.48425671872), ("std1", 3.22411192583), ("throughput", 0.881728240803)):
        assert_holds(result, name, exact, 1e-7, digits=1e-11)


def test_several_closed_classes_and_a_ratio_over_zero():
    result = ev.solve(graph("0>1 1, 0>2 3, 2>3 2, 3>2 1"), prove=True)
    assert_holds(result, "p3", Fraction(1, 2), 1e-11)
    assert ev.solve(shipped("bin_repair", mu=0), prove=True)["shelf_time1"] == math.inf


def test_the_rounding_of_a_rate_is_included():
    m = ev.Model("cancellation")
    n, big = m.variable("n", 0, 1), m.parameter("big", 1e6)
    m.event("on", {n: 1}, n == 0, (big + 0.1) - big)
    m.event("off", {n: 0}, n == 1, 1)
    result, rate = ev.solve(m.with_measures({"on": n}), prove=True), Fraction(0.1)
    assert abs(result["on"] - 1 / 11) > 1e-12
    assert_holds(result, "on", rate / (1 + rate), 1e-5)


def test_where_there_is_no_proof_nothing_is_called_proven():
    for model in (graph("0>1 1, 1>0 1, 2>3 1, 3>2 1, 1>2 3e-17, 2>1 1e-17"), queue(math.inf, 1, 2)):
        with pytest.raises(ev.AccuracyError, match="No proof could be had") as caught:
            ev.solve(model, prove=True)
        assert caught.value.result is None or caught.value.result.measures["p0"].guarantee == "estimated"
    assert cli("solve", KITTING, "--set", "K=1", "--set", "C=inf", "--set", "mu=2", "--prove").status == 3
    assert cli("solve", KITTING, "--set", "K=2", "--prove", "--json").json["measures"]["std1"]["guarantee"] == "proven"
