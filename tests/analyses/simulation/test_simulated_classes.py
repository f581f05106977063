"""Simulation where paths end, or where there are several closed classes."""

import concurrent.futures
import math

import numpy as np
import pytest
from helpers import graph, kitting, long, queue, shipped

import evmarkov as ev
from evmarkov.analyses.simulation import analysis as simulation
from evmarkov.analyses.simulation import stepping
from evmarkov.analyses.simulation.classification import closed_classes

pytestmark = pytest.mark.usefixtures("without_solve")


def deadline(flip=5.0):
    """A job with a hyperexponential time races a deadline."""
    m = ev.Model("race")
    s, busy = m.variable("s", 0, 2), m.variable("busy", 0, 1)
    m.event("done", {s: 1}, s == 0, ev.service(ev.hyperexponential([0.5, 0.5], [10, 0.01])))
    m.event("late", {s: 2}, s == 0, 0.1)
    m.event("flip", {busy: 1 - busy}, s == 0, flip)
    m.measure("done", s == 1)
    return m


def regimes(share=0.5, pick=1.0):
    """A coin picks one of two regimes for good, and one of them has faster events."""
    m = ev.Model("regimes")
    r, x = m.variable("r", 0, 2), m.variable("x", 0, 1)
    m.event("pick", ev.choice([(share, {r: 1}), (1 - share, {r: 2})]), r == 0, pick)
    m.event("flip", {x: 1 - x}, r > 0, ev.where(r == 1, 1.0, 100.0))
    m.measure("slow", r == 1)
    return m


def fates(top=6, time="continuous", shares=(0.3, 0.5, 0.2)):
    """A queue that runs at one of two loads for good, or never opens."""
    m = ev.Model("fates", time=time)
    r, n = m.variable("r", 0, 3), m.variable("n", 0, top)
    m.event("pick", ev.choice([(share, {r: k}) for k, share in enumerate(shares, 1)]), r == 0, 0.5)
    m.event("arrive", {n: n + 1}, (n < top) & (r > 0) & (r < 3), ev.where(r == 1, 0.3, 0.02))
    m.event("serve", {n: n - 1}, n > 0, ev.where(r == 1, 0.6, 0.1))
    m.measure("closed", r == 3)
    m.measure("mean", n)
    m.measure("variance", ev.variance(n))
    m.measure("stay", ev.mean(n) / ev.throughput("serve"))
    return m


def parity(top=9):
    m = ev.Model("parity")
    n = m.variable("n", 0, top)
    m.event("up", {n: n + 2}, n + 2 <= top, 1)
    m.event("down", {n: n - 2}, n > 1, 2 + 30 * (n % 2))
    m.measure("odd", n % 2)
    m.measure("low", n < 2)
    return m


def conserved(top=4):
    m = ev.Model("conserved")
    a, b = m.variables("x", 0, [top, top])
    m.event("right", {a: a - 1, b: b + 1}, (a > 0) & (b < top), 1)
    m.event("left", {a: a + 1, b: b - 1}, (b > 0) & (a < top), 3)
    m.measure("empty", a == 0)
    return m


def ruin(top=32):
    """Paths of about top**2 / 4 steps, and the short ones lose."""
    m = ev.Model("ruin")
    n = m.variable("n", 0, top, top // 4)
    m.event("bet", ev.choice([(0.5, {n: n + 1}), (0.5, {n: n - 1})]), (n > 0) & (n < top), 1)
    m.measure("won", n == top)
    return m


def late_choice(steps=80):
    """The regime is picked only after a long count."""
    m = ev.Model("late choice")
    k, r, x = m.variable("k", 0, steps), m.variable("r", 0, 2), m.variable("x", 0, 1)
    m.event("count", {k: k + 1}, k < steps, 1)
    m.event("pick", ev.choice([(0.3, {r: 1}), (0.7, {r: 2})]), (k == steps) & (r == 0), 1)
    m.event("flip", {x: 1 - x}, True, 1 + r * x)
    m.measure("first", r == 1)
    m.measure("up", x)
    return m


def padded(m, top=10**6):
    """With a queue that makes the states too many to list, and that the measure `idle` looks at."""
    pad = m.variable("pad", 0, top)
    m.event("pad_up", {pad: pad + 1}, pad < top, 0.2)
    m.event("pad_down", {pad: pad - 1}, pad > 0, 0.8)
    m.measure("idle", pad == 0)
    return m


def mixture(share, name, first, second):
    return [(1 - share, {name: first}), (share, {name: second})]


KINDS = {
    "a random phase": (deadline, None),
    "regimes": (regimes, None),
    "a class of 5 %": (lambda: regimes(0.05), None),
    "a class of 1 %": (lambda: regimes(0.01), None),
    "absorbing and lasting": (fates, None),
    "discrete time": (lambda: fates(time="discrete"), None),
    "parity": (parity, mixture(0.3, "n", 0, 1)),
    "a rare parity": (parity, mixture(0.02, "n", 0, 1)),
    "a conserved sum": (conserved, mixture(0.4, "x1", 1, 4)),
    "long paths": (ruin, None),
    "a long transient": (late_choice, None),
}
QUICK_KINDS = ("a class of 1 %", "a random phase")
KIND_CASES = [kind if kind in QUICK_KINDS else long(kind) for kind in KINDS]


def coverage(model, exact, seeds, monkeypatch, **options):
    """For each measure, the share of the intervals that cover it. The classes are found once for all seeds."""
    known = []

    def once(*arguments):
        known.append(known[0] if known else closed_classes(*arguments))
        return known[0]

    monkeypatch.setattr(simulation, "closed_classes", once)
    runs = [ev.simulate(model, seed=seed, **options) for seed in range(seeds)]
    return {name: np.mean([abs(run[name] - exact[name]) <= run.error(name) for run in runs]) for name in model.measures}


def test_each_path_draws_its_own_first_phase():
    run = ev.simulate(deadline(), seed=1)
    assert abs(run["done"] - 0.540504050405) <= 2 * run.error("done") < 0.003


def test_a_class_weighs_as_much_as_the_chance_of_ending_in_it():
    run = ev.simulate(regimes(), seed=1)
    assert abs(run["slow"] - 0.5) <= 2 * run.error("slow") < 0.03


@pytest.mark.parametrize("top", [None, long(10**6)])
@pytest.mark.parametrize("kind", KIND_CASES)
def test_intervals_cover(kind, top, monkeypatch):
    build, initial = KINDS[kind]
    exact = ev.solve(padded(build(), 30) if top else build(), initial=initial)
    model = padded(build(), top) if top else build()
    found = coverage(model, exact, 100, monkeypatch, events=10**5, initial=initial)
    assert min(found.values()) >= 0.89  # 2.7 standard errors below 95 %


@pytest.mark.parametrize("kind", KIND_CASES)
def test_an_unbounded_model_gets_narrow_intervals_and_a_note(kind):
    build, initial = KINDS[kind]
    exact = ev.solve(padded(build(), 30), initial=initial)
    run = ev.simulate(padded(build(), math.inf), seed=1, initial=initial)
    for name in exact:
        assert abs(run[name] - exact[name]) <= 2 * run.error(name) < 0.1 * max(1, exact[name])
    assert "It is assumed" in run.notes[1]


@pytest.mark.parametrize("loop", ["tape", "interpreted"])
def test_the_other_loops_draw_the_same_starts(loop, monkeypatch):
    def run(rate):
        m = deadline()
        m.event("cancel", {m["s"]: 2}, m["s"] == 0, rate)
        return ev.simulate(m, events=20_000, seed=1, initial=mixture(0.25, "s", 0, 1))

    generated = run(lambda s: s.s + 0.125)
    exact = 0.25 + 0.75 * (10 / 10.225 + 0.01 / 0.235) / 2
    monkeypatch.setattr(stepping, "_LARGEST_GENERATED", 0)
    other = run(lambda s: s.s + 0.125 if loop == "tape" else math.hypot(s.s, 0.125))
    for found in (generated, other):
        assert abs(found["done"] - exact) <= 2 * found.error("done") < 0.03


def test_a_variable_that_no_measure_depends_on_does_not_hide_the_classes():
    run = ev.simulate(padded(deadline(), math.inf).with_measures(["done"]), events=10**6, seed=1)
    assert abs(run["done"] - 0.540504050405) <= 2 * run.error("done") < 0.01
    assert len(run.notes) == 1


def test_an_independent_queue_is_not_widened_for_the_classes_of_the_rest():
    m = padded(regimes())
    m.measure("length", m["pad"])
    run = ev.simulate(m, events=10**6, seed=1)
    assert abs(run["length"] - 1 / 3) <= 2 * run.error("length") < 0.1


def test_one_class_is_simulated_however_late_it_is_entered():
    run = ev.simulate(graph("0>1 1, 1>0 1, 1>2 1e-12, 2>3 1, 3>2 3, 3>4 1, 4>2 1"), events=10**5, seed=1)
    assert abs(run["p2"] - 2 / 3) <= 2 * run.error("p2") < 0.01
    assert (run["p0"], run.notes) == (0, ())
    assert ev.simulate(graph("0>1 1, 1>0 1, 1>2 1e-12"), events=10**4, seed=1)["p2"] == 1


def failing(rate, condition):
    m = queue(10**6, 1, 2)
    failed = m.variable("failed", 0, 1)
    m.event("fail", {failed: 1}, condition(m["n"]), rate)
    return m.with_measures({"failed": failed})


def two_groups():
    """An epidemic that dies out only when both groups are free of it at once, which takes an age."""
    m = ev.Model("two groups")
    a, b = m.variables("ill", 0, [300, 300], [150, 150])
    for ill in (a, b):
        m.event(f"infect_{ill.name}", {ill: ill + 1}, ill < 300, (a + b) * (300 - ill) / 300)
        m.event(f"recover_{ill.name}", {ill: ill - 1}, ill > 0, ill)
    return m.with_measures({"over": a + b == 0})


@pytest.mark.parametrize(
    "build",
    [
        lambda: graph("0>1 1, 1>0 1, 1>2 1e-12, 1>3 1e-12"),
        lambda: padded(regimes(pick=1e-12)),
        lambda: failing(1e-12, lambda n: n > 0),
        lambda: failing(1, lambda n: n == 500),
        lambda: ruin(10**5),
        two_groups,
    ],
)
def test_paths_that_have_not_settled_are_refused(build):
    with pytest.raises(ev.AccuracyError, match=r"has not settled.*had not reached a closed class"):
        ev.simulate(build(), events=2 * 10**6, seed=1)


def test_averages_that_still_drift_are_refused():
    m = ev.Model("walk")
    n = m.variable("n", 0, 10**6)
    m.event("up", {n: n + 2}, n < 10**6 - 1, 1.1)
    m.event("down", {n: n - 2}, n > 1, 1)
    with pytest.raises(ev.AccuracyError, match="still drifting"):
        ev.simulate(m, events=10**6, seed=1, initial=mixture(0.5, "n", 0, 1))


def test_a_few_unsettled_paths_widen_the_intervals():
    run = ev.simulate(graph("0>1 97, 0>2 3, 2>3 1, 3>2 1, 3>1 1e-12, 3>4 1e-12"), events=10**6, seed=1)
    assert abs(run["p1"] - 0.985) <= run.error("p1") < 0.05
    assert "had not reached a closed class" in run.notes[1]


def test_a_tolerance_over_several_classes():
    run, exact = ev.simulate(fates(), atol=0.02, rtol=0.02, seed=1), ev.solve(fates())
    for name in exact:
        assert abs(run[name] - exact[name]) <= 2 * run.error(name) <= 0.04 * (1 + run[name])


def test_what_was_never_seen_counts_with_its_whole_range():
    m = graph("0>1 1, 0>2 1e-9")
    run = ev.simulate(m.with_measures({"cost": ev.where(m["s"] == 2, 1e9, 0.5)}), events=10**5, seed=1)
    assert abs(run["cost"] - 1.5) <= run.error("cost")
    m = queue(30, 1, 2)
    m = m.with_measures({"cost": ev.where(m["n"] == 30, 1e9, 0.3)})
    run = ev.simulate(m, events=10**5, seed=1)
    assert abs(run["cost"] - ev.solve(m)["cost"]) <= run.error("cost")
    assert "cost never varied" in run.notes[0]


def test_a_fault_counts_only_on_a_path_that_was_taken():
    def model(top):
        m = ev.Model("unguarded")
        n = m.variable("n", 0, top)
        m.event("arrive", {n: n + 1}, True, 1)
        m.event("serve", {n: n - 1}, n > 0, 2)
        return m

    for top in (200, 10**6):
        run = ev.simulate(model(top), events=10**5, seed=1)
        assert abs(run["mean_n"] - 1) <= 2 * run.error("mean_n") < 0.2
    m = graph("0>1 1, 1>2 1, 2>1 1")
    with pytest.raises(ev.ModelError, match="divides by zero"):
        ev.simulate(m.with_measures({"f": 1 / m["s"]}), events=10**4, seed=1)


@pytest.mark.parametrize(
    "build",
    [
        long(lambda: shipped("kanban", cards=6)),
        long(lambda: shipped("polling", n=16)),
        lambda: shipped("energy_harvesting"),
        long(lambda: shipped("bursty_kitting", K=4, C=12)),
        lambda: kitting(K=8, C=4),
        lambda: queue(math.inf, 1, 2),
    ],
)
def test_a_large_irreducible_model_gets_long_streams_and_no_note(build):
    assert ev.simulate(build(), events=10**6, seed=1).notes == ()


@pytest.mark.parametrize("build", [deadline, lambda: padded(fates())])
def test_a_seed_gives_the_same_paths_on_any_workers(build):
    with ev.resources(threads=1):
        alone = ev.simulate(build(), events=10**5, seed=5)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert ev.simulate(build(), events=10**5, seed=5, executor=pool).measures == alone.measures
