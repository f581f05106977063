"""Models that behave in one way wherever a sweep or a series is likely to look, and in another way elsewhere."""

import numpy as np
import pytest
from helpers import kitting, queue
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.analyses.sweep.factor import common_factor


def birth_death(up, down):
    """The product formula, in logarithms. up[k] leads from k to k + 1, and down[k] back."""
    logs = np.append(0, np.cumsum(np.log(up) - np.log(down)))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def line(top, up, down, value):
    """A birth-death model with the rates up(lib, p, n) and down(lib, p, n), and its exact distribution."""
    m = ev.Model("line")
    n, p = m.variable("n", 0, top), m.parameter("p", value)
    m.event("up", {n: n + 1}, n < top, up(ev, p, n))
    m.event("down", {n: n - 1}, n > 0, down(ev, p, n))
    levels = np.arange(top)
    return m, lambda p: birth_death(up(np, p, levels) + 0 * levels, down(np, p, levels + 1) + 0 * levels)


def peak(lib, p, n):
    return 0.5 + lib.exp(-(((p - 8.4) / 0.1) ** 2))


def assert_swept(model, values, exact, atol=1e-12):
    sweep = ev.sweep(model, {"p": values}, atol=atol)
    assert_allclose(sweep["f"], [exact(p) for p in values], rtol=1e-9, atol=atol)
    return sweep


def test_peak_hour():
    m = ev.Model("peak hour")
    hour = m.parameter("hour", 0)
    n = m.variable("n", 0, 20)
    m.event("arrive", {n: n + 1}, n < 20, 0.5 + ev.exp(-(((hour - 8.4) / 0.1) ** 2)))
    m.event("serve", {n: n - 1}, n > 0, 1.0)
    m.measure("mean", n)
    hours = np.linspace(0, 10, 101)
    sweep = ev.sweep(m, {"hour": hours})
    exact = [birth_death(np.full(20, peak(np, hour, 0)), np.ones(20)) @ np.arange(21) for hour in hours]
    assert_allclose(sweep["mean"][84], 18.0042110455, rtol=1e-10, atol=0)
    assert_allclose(sweep["mean"], exact, rtol=1e-9, atol=0)
    assert sweep.solves < 25


def test_a_peak_beside_another_use_of_the_parameter():
    m, exact = line(20, peak, lambda lib, p, n: 1 + 1e-13 * p, 0)
    m.measure("f", m["n"])
    assert_swept(m, np.linspace(0, 10, 101), lambda p: exact(p) @ np.arange(21))


def test_the_factor_in_which_rates_are_affine():
    m = ev.Model("factors")
    n, p, q = m.variable("n", 0, 3), m.parameter("p", 1), m.parameter("q", 1)
    for rates, factor in (
        ([q * (1 - p), ev.where(n > 1, p * n, q) / 3], p),
        ([2 / p, n / (3 * p) + q], 1 / p),
        ([n * p * p, 1 + p * q * p], p * p),
        ([ev.where(p > 2, n, 1), 3], p > 2),
        ([p, p**2], None),
        ([p, 1 / p], None),
        ([p**n], None),
        ([ev.where(n > p, 1, 2)], None),
        ([ev.where(p > 2, p, 1), p], None),
    ):
        assert common_factor([rate + 0 * n for rate in rates], p) is factor


def test_the_mean_of_a_clock_is_fitted():
    m = ev.Model("clock")
    n, p = m.variable("n", 0, 8), m.parameter("p", 1)
    m.event("arrive", {n: n + 1}, n < 8, 1)
    m.event("serve", {n: n - 1}, n > 0, ev.service(ev.erlang(3, mean=p)))
    m.measure("f", n)
    sweep = assert_swept(m, np.linspace(0.1, 3, 101), lambda p: ev.solve(m.with_parameters(p=p))["f"])
    assert sweep.solves < 35


@pytest.mark.parametrize(
    "function", [lambda lib, p, n: lib.exp(-n * (p - 8.4) ** 2 / 0.01), lambda lib, p, n: (n > p) * 1.0]
)
@pytest.mark.parametrize("down", [lambda lib, p, n: 1, lambda lib, p, n: 1 + p / 100])
def test_a_function_that_holds_the_parameter(function, down):
    m, exact = line(20, lambda lib, p, n: 4, down, 0)
    m.measure("f", function(ev, m["p"], m["n"]))
    sweep = assert_swept(m, np.linspace(0, 10, 101), lambda p: exact(p) @ function(np, p, np.arange(21)))
    assert sweep.solves < 20


def test_a_start_that_depends_on_the_parameter():
    m = ev.Model("two fates")
    fate, p = m.variable("fate", 0, 2), m.parameter("p", 0)
    chance = peak(ev, p, 0) / 2
    m.event("end", {fate: 1}, fate == 0, ev.service(ev.hyperexponential([chance, 1 - chance], [1, 9])))
    m.event("quit", {fate: 2}, fate == 0, 1)
    m.measure("f", fate == 1)
    sweep = assert_swept(m, np.linspace(0, 10, 101), lambda p: 0.9 - 0.4 * peak(np, p, 0) / 2)
    assert len(sweep.notes) == 1
    assert "closed classes" in sweep.notes[0]


def test_a_note_says_at_which_points_it_holds():
    (note,) = ev.sweep(queue(3, 1, 1), {"mu": np.linspace(0, 2, 21)}).notes
    assert note.startswith("At mu=0: The chain ends in the absorbing state (n=3)")


def gauntlet(hold):
    """Beside a plain switch, a run of 120 trials that is entered at the rate 1e-30, and whose end is left at `hold`.

    The first 40 succeed with the chance p and the others with 1 - p, so all do with at most 6.7e-34, at p = 1/3.
    """
    m = ev.Model("gauntlet")
    n, p = m.variable("n", -1, 121, 0), m.parameter("p", 0.5)
    chance = ev.where(n <= 40, p, 1 - p)
    m.event("on", {n: -1}, n == 0, p)
    m.event("off", {n: 0}, n == -1, 1)
    m.event("enter", {n: 1}, n == 0, 1e-30)
    m.event("try", ev.choice([(chance, {n: n + 1}), (1 - chance, {n: 0})]), (n > 0) & (n < 121), 1)
    m.event("leave", {n: 0}, n == 121, hold)

    def exact(p):
        weight = 1e-30 * p**40 * (1 - p) ** 80 / hold
        return weight / (1 + p + weight)

    return m, n == 121, exact


def test_a_rare_state_with_a_bump():
    m, end, exact = gauntlet(1)
    m.measure("f", 1 + 1e55 * end)
    assert 1e55 * exact(0.34) > 4e-9
    assert_swept(m, np.linspace(0.02, 0.98, 49), lambda p: 1 + 1e55 * exact(p))


def test_a_nearly_decomposable_chain():
    m, end, exact = gauntlet(1e-53)
    m.measure("f", end)
    assert exact(0.34) > 4e-11
    assert_swept(m, np.linspace(0.02, 0.98, 49), exact)


def test_a_well_that_is_deep_only_between_the_solves():
    """Two ways lead out of the well. One is fast for p below 0.28, and the other for p above 0.38."""
    depth = 150
    m = ev.Model("well")
    n, p = m.variable("n", -depth, depth + 1, depth + 1), m.parameter("p", 0.5)
    outside, inside = n == depth + 1, abs(n) < depth
    m.event("fall", {n: 0}, outside, 1e-22)
    m.event("escape", {n: depth + 1}, abs(n) == depth, 1)
    m.event("right", {n: n + 1}, inside, (1 - p) * ev.where(n >= 0, 0.28 / 0.72, 0.38 / 0.62))
    m.event("left", {n: n - 1}, inside, p)
    m.measure("f", ~outside)
    chain = ev.compile(m)
    assert ev.solve(chain.with_parameters(p=0.33))["f"] > 1e-8
    assert_swept(m, np.linspace(0.03, 0.99, 17), lambda p: ev.solve(chain.with_parameters(p=p))["f"])


def test_a_note_on_rounding_reaches_sweeps_and_series():
    m = queue(5, 1, 1)
    m.measure("fits", 0.1 * m["n"] <= 0.3)
    for result in (ev.sweep(m, {"mu": np.linspace(1, 2, 41)}), ev.series(m, "mu", center=1)):
        (note,) = result.notes
        assert note.startswith("measure 'fits': rounding decides")


def test_a_threshold_that_decides_the_states():
    m = ev.Model("sources")
    n, p = m.variable("n", 0, 100_000), m.parameter("p", 2)
    m.event("arrive", {n: n + 1}, n < n.high, ev.maximum(p - n, 0))
    m.event("serve", {n: n - 1}, n > 0, 1)
    m.measure("f", n)

    def exact(p):
        up = p - np.arange(np.ceil(p))
        return birth_death(up, np.ones(len(up))) @ np.arange(len(up) + 1)

    assert_swept(m, np.linspace(1, 6, 21), exact)
    assert ev.solve(m, sensitivity=True).sensitivities["f"]["p"].status == "undefined"
    slope = ev.solve(m.with_parameters(p=2.5), sensitivity=True).derivative("f", "p")
    assert_allclose(slope, (exact(2.5 + 1e-5) - exact(2.5 - 1e-5)) / 2e-5, rtol=1e-8, atol=0)


def test_no_series_in_a_threshold_whose_event_is_left_out():
    m = ev.Model("asleep")
    n, p = m.variable("n", 0, 100_000), m.parameter("p", 0)
    m.event("arrive", {n: n + 1}, n < n.high, ev.maximum(p - n, 0))
    m.event("serve", {n: n - 1}, n > 0, 1)
    assert ev.solve(m, sensitivity=True).sensitivities["mean_n"]["p"].status == "undefined"
    with pytest.raises(ev.ModelError, match="Use `sweep` instead"):
        ev.series(m, "p")


@pytest.mark.parametrize("centre", [0, 1])
def test_a_series_does_not_see_a_far_peak(centre):
    m, exact = line(400, peak, lambda lib, p, n: 1, 0)
    m.measure("f", m["n"])
    curve = ev.series(m, "p", center=centre)([2, 8.4])
    assert_allclose(curve["f"], [exact(2) @ np.arange(401), np.nan], rtol=1e-9, atol=0)


def test_a_series_does_not_see_a_far_step_in_a_measure():
    m, exact = line(400, lambda lib, p, n: 0.5, lambda lib, p, n: 1, 0)
    m.measure("f", m["n"] > m["p"])
    assert_allclose(ev.series(m, "p", center=0.5)([0.7, 1.5])["f"], [1 - exact(0)[0], np.nan], rtol=1e-9, atol=0)


@pytest.mark.parametrize(("centre", "top"), [(0, 1000), (0.1, 1000), (0, 40_000)])
def test_a_series_does_not_see_a_slow_mode(centre, top):
    """Beyond 100, arrivals come in fives, so that the queue is overloaded from p = 1/6 on."""
    m = ev.Model("batches")
    n, p = m.variable("n", 0, top), m.parameter("p", 0)
    m.event("arrive", {n: n + 1}, n < top, p)
    m.event("batch", {n: n + 5}, (n >= 100) & (n <= top - 5), p)
    m.event("serve", {n: n - 1}, n > 0, 1)
    m.measure("f", n)
    points = [0.12, 0.3]
    exact = [ev.solve(m.with_parameters(p=point))["f"] for point in points]
    assert exact[1] > top / 2
    curve = ev.series(m, "p", center=centre, order=40)(points)
    assert_allclose(curve["f"], [exact[0], np.nan], rtol=1e-6, atol=0)


def test_a_tandem_too_large_to_solve():
    m = ev.Model("tandem")
    x, p = m.variables("x", 0, [1000] * 4), m.parameter("p", 0)
    m.event("arrive", {x[0]: x[0] + 1}, x[0] < 1000, p)
    for k in range(3):
        m.event(f"pass{k}", {x[k]: x[k] - 1, x[k + 1]: x[k + 1] + 1}, (x[k] > 0) & (x[k + 1] < 1000), 1)
    m.event("leave", {x[3]: x[3] - 1}, x[3] > 0, 1)
    m.measure("f", x[3])
    assert_allclose(ev.series(m, "p", order=14)(0.05)["f"], 0.05 / 0.95, rtol=1e-9, atol=0)


def test_many_values_of_a_series_are_checked_by_a_sweep():
    model, values = kitting(K=3, C=8).with_measures(["mean1"]), np.linspace(0.01, 0.5, 60)
    exact = ev.sweep(model, {"mu": values})["mean1"]
    assert_allclose(ev.series(model, "mu", order=50)(values)["mean1"], exact, rtol=1e-8, atol=0)
