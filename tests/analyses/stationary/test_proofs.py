import contextlib
import math
import random
from fractions import Fraction

import naive
import numpy as np
import pytest
from differential.paths import forced
from helpers import KITTING, SOLVERS, as_model, cli, graph, kitting, queue, random_spec, shipped

import evmarkov as ev


def exact_limit(spec, parameter=None):
    states, rates = naive.explore(spec, parameter)
    x = naive.limit(len(states), rates, states.index(spec.start))
    return {name: sum(p * Fraction(f(state)) for p, state in zip(x, states)) for name, f in spec.measures.items()}


def assert_within_errors(measures, exact):
    for name, value in exact.items():
        assert abs(Fraction(measures[name].value) - value) <= 10 * measures[name].error


def test_a_small_well_that_a_residual_hides():
    spec, draw = random_spec(37, filled=True, decades=3, widest=2), random.Random(37)
    out, back = (Fraction(10 ** -draw.uniform(5, 16)) for _ in range(2))
    spec.ranges.append((0, 1, 0))
    spec.events.append((lambda x: {3: 1}, lambda x: (x[3] == 0) & (x[0] == -2), lambda x, p: out))
    spec.events.append((lambda x: {3: 0}, lambda x: x[3] == 1, lambda x, p: back * p))
    spec.measures["top"] = lambda x: x[3] == 1
    # A refusal is in order, but not a number that misses the well.
    with forced("without elimination"), contextlib.suppress(ev.AccuracyError):
        assert_within_errors(ev.solve(as_model(spec)).measures, exact_limit(spec))


@pytest.mark.parametrize("seed", [1012, 2243])
def test_a_fit_to_exact_solves_still_has_its_rounding(seed):
    spec = random_spec(seed, decades=12 if seed == 2243 else 3, widest=2)
    spec.measures["huge"] = lambda x: (x[0] + 70_000) * (x[-1] - 90_000)
    spec.measures["square"] = lambda x: x[0] * x[0]
    values, k = np.linspace(0, 4, 33), 1 + seed % 31
    assert_within_errors(ev.sweep(as_model(spec), {"p": values}).points[k].measures, exact_limit(spec, values[k]))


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
