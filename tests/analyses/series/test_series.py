import math
from fractions import Fraction

import naive
import numpy as np
import pytest
from helpers import SOLVERS, as_model, kitting, kitting_spec, long, queue, random_spec, shipped
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose

import evmarkov as ev
from evmarkov.analyses.series import checking
from evmarkov.solvers.iterative.jacobi import jacobi_step

STORAGES = ["sparse", "box"]


def only(name, **settings):
    return kitting(**settings).with_measures([name])


def assert_within_errors(series, exact):
    for name, coefficients in exact.items():
        expected = np.array(coefficients, float)
        assert np.all(abs(series.coefficients(name) - expected) <= series.error(name) + 2e-16 * abs(expected))
        assert_allclose(series.coefficients(name), expected, rtol=1e-9, atol=1e-11 * abs(expected).max())


@pytest.mark.parametrize("storage", STORAGES)
def test_small_kitting_at_zero(storage):
    s = ev.series(ev.compile(only("mean1", K=2, C=3, lam=[1, 2]), storage=storage), "mu", order=7)
    expected = [3, -1, -1, -1, 6229 / 1944, -124961 / 104976, -1062529 / 944784, -78219313 / 76527504]
    assert s.triangular
    assert_allclose(s.coefficients("mean1"), expected, rtol=1e-13, atol=0)


def test_five_buffers_at_zero():
    s = ev.series(only("mean1"), "mu")
    assert_allclose(s.coefficients("mean1")[:11], [10] + [-1] * 10, rtol=1e-13, atol=0)
    assert_allclose(
        s.coefficients("mean1")[[11, 12, 20]], [24.7213201997, 2.80447153689, 0.899249720663], rtol=1e-10, atol=0
    )


@pytest.mark.parametrize("storage", STORAGES)
def test_in_an_arrival_rate(storage):
    s = ev.series(ev.compile(only("mean2", K=3, C=5, mu=1.5), storage=storage), "lam1", order=7)
    assert s.triangular
    assert_allclose(s.coefficients("mean2"), [5, -1, -1, -1, -1, -1, 1.87042622043, 0.687801802894], rtol=1e-11, atol=0)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("parameter", ["mu", "lam1"])
def test_windows_of_every_size_against_fractions(storage, parameter):
    spec = kitting_spec([4, 6], [1, 2], 1.5, parameter)
    chain, exact = ev.compile(as_model(spec), storage=storage), naive.series(spec, 0, 14)
    for order in (0, 1, 2, 3, 5, 14):
        assert_within_errors(ev.series(chain, "p", order=order), {name: c[: order + 1] for name, c in exact.items()})


@pytest.mark.parametrize("storage", STORAGES)
def test_q1_that_moves_both_ways_and_lowers_a_rate(storage):
    spec = kitting_spec([5, 3], [1, 2], 0.5)
    spec.events.append((lambda x: {0: x[0] + 2, 1: x[1] - 1}, lambda x: (x[0] < 4) & (x[1] > 0), lambda x, p: p * x[1]))
    spec.events.append((lambda x: {1: x[1] + 1}, lambda x: x[1] < 3, lambda x, p: 3 - p))
    assert_within_errors(ev.series(ev.compile(as_model(spec), storage=storage), "p", order=8), naive.series(spec, 0, 8))


def test_a_window_into_a_box_that_cannot_be_stored():
    s = ev.series(kitting(C=1000, lam=[1, 1.1, 1.2, 1.3, 1.4]).with_measures(["mean1", "starved"]), "mu", order=12)
    assert s.size == 1001**5
    assert_allclose(s.coefficients("mean1"), [1000] + [-1] * 12, rtol=1e-11, atol=0)
    assert_allclose([s(0.2)["mean1"], s(0.2)["starved"]], [999.75, 0], rtol=1e-9, atol=0)


def test_a_large_triangular_chain_on_sparse_storage():
    s = ev.series(ev.compile(only("mean1", lam=1), storage="sparse"), "mu", order=12)
    assert_allclose(s.coefficients("mean1")[10:], [-1, 24.7213201997, 2.80447153689], rtol=1e-10, atol=0)


@pytest.mark.parametrize("centre", [0, 0.5])
def test_random_models_against_fractions(centre):
    checked = 0
    for seed in range(60):
        spec = random_spec(seed, widest=2)
        states, rates = naive.explore(spec, centre)
        if len(naive.closed_classes(len(states), rates)) > 1:
            with pytest.raises(ev.UsageError, match=r"singular.*Choose a centre"):
                ev.series(as_model(spec), "p", center=centre)
        else:
            assert_within_errors(ev.series(as_model(spec), "p", center=centre, order=5), naive.series(spec, centre, 5))
            checked += 1
    assert checked > 30


@pytest.mark.parametrize("storage", STORAGES)
def test_variances_and_ratios_are_series_too(storage):
    model = kitting(K=2, C=3, lam=[1, 2])
    x1, flow = model["x1"], ev.throughput("assemble")
    measures = {
        "var": ev.variance(x1),
        "ratio": (3 - ev.mean(x1)) / flow,
        "std": ev.std(x1),
        "stay": ev.mean(x1) / flow,
    }
    s = ev.series(ev.compile(model.with_measures(measures), storage=storage), "mu", order=8)
    spec = kitting_spec([3, 3], [1, 2], 1)
    spec.measures["busy"] = lambda x: min(x) > 0
    exact = {name: np.array(c) for name, c in naive.series(spec, 0, 9).items()}
    variance = exact["square1"] - polynomial.polymul(exact["mean1"], exact["mean1"])[:10]
    assert_within_errors(s, {"var": variance[:9]})
    product = polynomial.polymul(s.coefficients("ratio"), exact["busy"].astype(float))[:9]
    assert_allclose(product, -exact["mean1"][1:].astype(float), rtol=1e-12, atol=1e-13)
    assert "root" in s.reasons["std"]
    assert "infinite" in s.reasons["stay"]
    with pytest.raises(ev.UsageError, match="no power series"):
        s.coefficients("std")
    solved = ev.solve(model.with_measures(measures).with_parameters(mu=0.02))
    assert_allclose([s(0.02)[name] for name in measures], [solved[name] for name in measures], rtol=1e-6, atol=0)
    assert s(0).points[0].measures["stay"].status == "infinite"


TAYLOR = [
    1.48893912274, -0.854958977945, 0.711822876761, -0.513037519867, 0.306513674065, -0.129948335163,
    0.00459323399152, 0.0651125427951, -0.0875708313038, 0.0779992697122, -0.0526254125546,
]  # fmt: skip


@pytest.mark.parametrize("solver", SOLVERS)
def test_taylor_coefficients_by_every_solver(solver):
    s = ev.series(only("mean1", K=3, C=5, lam=[0.8, 1, 1.2]), "mu", center=1.5, order=10, solver=solver)
    assert not s.triangular
    assert_allclose(s.coefficients("mean1"), TAYLOR, rtol=1e-9, atol=1e-11)


def test_an_earlier_expansion_saves_passes():
    class Counting:
        name, passes = "counting", 0

        def refusal(self, chain):
            return None

        def solve(self, problem):
            x, step = problem.start(), jacobi_step(problem, ev.solvers.Jacobi().omega)
            goal = max(abs(problem.residual(x)).sum() * problem.reduction, 1e-15 * abs(x).sum())
            while abs(problem.residual(x)).sum() > max(goal, 1e-15 * abs(x).sum()):
                step(x)
                self.passes += 1
            return x

    model, cold, warm = only("mean1", K=3, C=5, lam=[0.8, 1, 1.2]), Counting(), Counting()
    earlier = ev.series(model, "mu", center=1.3, order=25)
    ev.series(model, "mu", center=1.5, order=10, solver=cold)
    s = ev.series(model, "mu", center=1.5, order=10, solver=warm, start=earlier)
    assert_allclose(s.coefficients("mean1"), TAYLOR, rtol=1e-9, atol=1e-11)
    assert warm.passes < 0.5 * cold.passes


def test_the_product_form_guess_is_exact_for_independent_queues():
    from evmarkov.analyses.shared.limiting.product_form import product_form

    m = ev.Model("independent")
    for k, x in enumerate(m.variables("x", 0, [3, 4]), 2):
        m.event(f"up{k}", {x: x + 1}, x < x.high, 1)
        m.event(f"down{k}", {x: x - 1}, x > 0, k)
    chain = ev.compile(m).compiled
    assert abs(product_form(chain) - ev.solve(m).distribution).sum() < 0.05


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        (lambda p, n: p**2, lambda p: 1 / (1 + p**2)),
        (lambda p, n: 1 / p, lambda p: p / (1 + p)),
        (lambda p, n: ev.exp(p * n), lambda p: 1 / (1 + np.exp(p))),
        (lambda p, n: n / (n + p) + ev.sqrt(p), lambda p: 1 / (1 + 1 / (1 + p) + np.sqrt(p))),
    ],
)
def test_rates_and_measures_that_are_analytic_in_the_parameter(rate, exact):
    m = ev.Model("switch")
    n, p = m.variable("n", 0, 1), m.parameter("p", 1)
    m.event("on", {n: 1}, n == 0, 1)
    m.event("off", {n: 0}, n == 1, rate(p, n))
    m.measure("on", n)
    m.measure("tangled", ev.exp(p * n))
    s = ev.series(m, "p", center=2, order=8)
    circle = 2 + 0.8 * np.exp(2j * np.pi * np.arange(128) / 128)  # Cauchy's integral gives the coefficients
    for name, values in (("on", exact(circle)), ("tangled", 1 + exact(circle) * (np.exp(circle) - 1))):
        assert_allclose(
            s.coefficients(name), (np.fft.fft(values).real / 128)[:9] / 0.8 ** np.arange(9), rtol=1e-9, atol=1e-14
        )


def test_a_kink_in_a_rate_is_refused():
    m = queue(3, 1, 2)
    m.event("extra", {m["n"]: 0}, True, ev.minimum(m["mu"], 1))
    with pytest.raises(ev.ModelError, match="not an analytic formula in mu"):
        ev.series(m, "mu", center=0.5)


@pytest.mark.parametrize(
    ("capacity", "radius", "bound"),
    [(2, 0.650538107028, 0.155619596542), (5, 0.796535538793, 0.0720861947427), (10, 0.87902996016, 0.0392645260101)],
)
def test_the_radius_and_its_lower_bound(capacity, radius, bound):
    model = only("mean1", K=3, C=capacity)
    s = ev.series(model, "mu", order=5, radius=True)
    assert s.radius_method == "spectral"
    assert_allclose([s.radius, s.radius_bound], [radius, bound], rtol=1e-9, atol=0)
    estimated = ev.series(model, "mu", order=80)
    assert estimated.radius_method == "coefficients"
    assert_allclose(estimated.radius, radius, rtol=0.05, atol=0)


def test_the_radius_at_another_centre_is_the_distance_to_a_pole():
    s = ev.series(queue(2, 1, 1), "mu", center=1, radius=True)  # the poles are the roots of 1 + mu + mu**2
    assert_allclose(s.radius, math.sqrt(3), rtol=1e-10, atol=0)
    assert 0 < s.radius_bound < s.radius


def test_far_beyond_the_radius():
    s = ev.series(only("mean1"), "mu", order=60)
    assert_allclose(s(1.5)["mean1"], 5.48425671872, rtol=1e-6, atol=0)
    assert math.isnan(s(1.5, method="polynomial")["mean1"])
    assert abs(s.partial_sum("mean1", 1.5)) > 1e10
    curve = s([0.5, 10, -0.1])
    assert_allclose(curve["mean1"], [9.01163840338, math.nan, math.nan], rtol=1e-10, atol=0)
    assert "radius" in curve.points[1].measures["mean1"].reason
    assert "not negative" in curve.points[2].measures["mean1"].reason


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("centre", [0, long(0.3), long(0.5)])
def test_approximants_that_agree_on_a_wrong_value_are_not_believed(storage, centre):
    chain = ev.compile(only("mean1", K=2, C=40), storage=storage)
    for order in [*range(0, 64, 4), 80, 81, 100, 150]:
        found = ev.series(chain, "mu", order=order, center=centre)([0.9, 1.5])["mean1"]
        assert np.all(np.isnan(found) | np.isclose(found, [31.6870035037, 11.5597004689], rtol=1e-6, atol=0))


@pytest.mark.long
@pytest.mark.parametrize("centre", [0, 1])
def test_values_on_random_models_are_honest(centre, monkeypatch):
    monkeypatch.setattr(checking, "_needs_solve", lambda *_: False)  # as in a box too large to solve
    points, given = [0.01, 0.1, 0.4, 0.9, 1.3, 3, 8], 0
    for seed in range(40):
        spec = random_spec(seed, filled=True, widest=5, decades=2)
        spec.events[:] = spec.events if seed % 2 else kitting_spec([3 + seed % 5, 4], [1, 1 + seed / 10], 1).events
        spec.ranges[:] = spec.ranges if seed % 2 else [(0, 3 + seed % 5, 0), (0, 4, 0)]
        model = as_model(spec)
        if len(ev.compile(model.with_parameters(p=centre)).closed_classes()) > 1:
            continue
        solved = [ev.solve(model.with_parameters(p=point), rtol=1e-12) for point in points]
        for order in (3, 8, 15, 30, 50):
            curve = ev.series(model, "p", center=centre, order=order)(points)
            for name in curve:
                exact, kept = np.array([result[name] for result in solved]), ~np.isnan(curve[name])
                allowed = np.minimum(
                    1e-12 + 1e-6 * abs(exact), 10 * curve.error(name) + [r.error(name) for r in solved]
                )
                assert np.all(abs(curve[name] - exact)[kept] <= allowed[kept]), (seed, order, name)
                given += kept.sum()
    assert given > 1200


def test_bad_calls():
    model = shipped("bin_repair")
    for call, message in (
        (lambda: ev.series(model, "nu"), "Choose from: lam1, lam2, mu"),
        (lambda: ev.series(model, "mu", order=-1), "whole number"),
        (lambda: ev.series(model, "mu", order=10**6), "limit on the order"),
        (lambda: ev.series(model, "mu", center=-1), "rate"),
        (lambda: ev.series(model.with_parameters(lam=1e-9), "mu", order=100), "overflow at order"),
        (lambda: ev.series(model, "mu", order=2)(Fraction(1, 2), method="taylor"), "Choose from"),
    ):
        with pytest.raises(ev.EvmarkovError, match=message):
            call()


def test_measures_of_the_parameter_alone():
    m = queue(2, 1, 1)
    s = ev.series(m.with_measures({"cost": m["mu"] ** 2}), "mu", center=1)
    assert_allclose(s(1.5)["cost"], 2.25, rtol=1e-15, atol=0)


def large_box(capacity):
    """A queue beside a counter that makes the box too large to check by a solve. It is stable for mu below 1.1."""
    m = ev.Model("large box")
    x = m.variable("x", 0, capacity)
    counter = m.variable("counter", 0, 1000)
    m.event("arrive", {x: x + 1}, x < capacity, 1.1)
    m.event("serve", {x: x - 1}, x > 0, m.parameter("mu", 1))
    m.event("count", {counter: counter + 1}, counter < 1000, 1)
    m.measure("full", x == capacity)
    return ev.compile(m, storage="box")


def chance_of_full(capacity, mu):
    ratio = Fraction(mu) / Fraction(1.1)
    return (1 - ratio) / (1 - ratio ** (capacity + 1))


def test_the_error_of_an_unchecked_sum_covers_its_rounding():
    s = ev.series(large_box(30), "mu")
    for mu in (1e-6, 1e-4, 1e-2):
        curve = s(mu)
        assert abs(Fraction(curve["full"]) - chance_of_full(30, mu)) <= curve.error("full") < 1e-15
    assert s(0).error("full") == 0


@pytest.mark.parametrize(("capacity", "order", "mu"), [(30, 60, 0.9), (200, 400, 1.06)])
def test_approximants_that_have_not_met_the_far_boundary_are_not_believed(capacity, order, mu):
    """The terms have met it, but all approximants or all but one are of a lower order, and agree on 1 - mu / 1.1."""
    value = ev.series(large_box(capacity), "mu", order=order)(mu)["full"]
    assert math.isnan(value) or math.isclose(value, chance_of_full(capacity, mu), rel_tol=1e-6)


def test_approximants_that_have_met_the_far_boundary_are_believed():
    value = ev.series(large_box(30), "mu", order=70)(1.05, method="pade")["full"]
    assert_allclose(value, float(chance_of_full(30, 1.05)), rtol=1e-6, atol=0)


def test_a_measure_that_never_has_a_value_can_be_drawn(tmp_path):
    model = queue(10, 1, 2)
    n = model["n"]
    series = ev.series(model.with_measures({"mean": n, "never": ev.mean(n > 11) / ev.mean(n > 10)}), "lam", order=4)
    assert np.isnan(series.partial_sum("never", [0.1, 0.2])).tolist() == [True, True]
    assert [axes.get_ylabel() for axes in series.plot(tmp_path / "series.png").axes] == ["mean", "never"]
