"""A slice of the differential tester's unbounded models, and tests of their oracles and verdicts."""

import itertools
import math
import subprocess
import sys

import pytest
from differential.oracle.birth_death import BirthDeath
from differential.oracle.lattice import EXTENDED, Event, Lattice
from differential.oracle.product_form import Network
from differential.unbounded.campaign import FAMILIES, draw, run_seed, verdict_on
from differential.unbounded.drawn import STABLE, UNSTABLE, Drawn
from differential.unbounded.tally import Tally
from differential.verdicts import Case
from helpers import ROOT

import evmarkov as ev

pytestmark = pytest.mark.skipif(not EXTENDED, reason="the oracles need a float longer than a double")


def failures(seeds):
    tally = Tally()
    for seed in seeds:
        tally.add(run_seed(seed))
    return "\n".join(tally.failures)


def is_quick(drawn):
    """A tail that falls as a low power takes millions of levels."""
    return drawn.facts is None or drawn.facts["n"] < 1 / 3


@pytest.mark.parametrize("family", FAMILIES)
def test_a_few_seeds_of_each_family(family):
    seeds = (seed for seed in itertools.count() if draw(seed)[0] == family and is_quick(draw(seed)[1]))
    assert failures(itertools.islice(seeds, 1 if "network" in family else 3)) == ""


@pytest.mark.long
def test_the_command_finds_nothing_wrong_and_few_refusals():
    command = [sys.executable, "-m", "tests.differential", "--unbounded", "0", "500", "--jobs", "2"]
    ran = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert float(ran.stdout.rpartition("stable models, ")[2].partition("%")[0]) <= 5


def close(expected):
    return pytest.approx(expected, rel=1e-14, abs=0)


def floats(found):
    return {name: float(value) for name, value in found.items()}


QUEUE = BirthDeath("0.5", "1.0", 0.5, start=1)


def test_the_oracle_on_a_single_server():
    measures = {"mean": "n", "far": "n >= 900", "fast": "1.5**n"}
    assert floats(QUEUE.long_run(measures, beyond=900)) == close({"mean": 1, "far": 0.5**900, "fast": 2})
    assert float(QUEUE.variance()) == close(2)
    assert floats(QUEUE.time_down_to_0()) == close({"probability": 1, "mean": 2, "variance": 12})  # the busy period
    assert floats(QUEUE.response(2.0)) == close({"mean": 2, "variance": 4, (0, "cdf"): -math.expm1(-1)})


def test_the_oracle_on_a_ruin():
    """Given ruin, the walk is the one with its rates exchanged."""
    found = BirthDeath("2.0", "1.0", 2, start=3, absorbing=True).time_down_to_0()
    assert floats(found) == close({"probability": 1 / 8, "conditional_mean": 3, "mean": math.inf, "variance": math.inf})


def test_the_oracle_on_a_critical_population():
    chain = BirthDeath("1.0 * n", "1.0 * n", 1, start=1, absorbing=True)
    assert floats(chain.at_time(1.0, {"extinct": "n == 0", "mean": "n"})) == close({"extinct": 1 / 2, "mean": 1})


def test_the_oracle_counts_slots():
    births = BirthDeath("0.25", "0.0", math.inf, discrete=True)
    assert floats(births.time_up_to(2)) == close({"probability": 1, "mean": 8, "variance": 24})  # negative binomial
    assert floats(births.at_time(8, {"mean": "n"})) == close({"mean": 2})


def test_elimination_agrees_with_the_product_formula():
    chain = BirthDeath("2 + 40 * n**4 / (20.0**4 + n**4)", "1.0 * n", 0, far=50, start=3)
    assert floats(chain.lattice.long_run({"mean": "n"})) == close(floats(chain.long_run({"mean": "n"})))
    assert floats(chain.lattice.passage("n == 0")) == close(floats(chain.time_down_to_0()))


def test_elimination_has_the_mean_of_a_queue_with_batches():
    events = (Event("batch", {"n": "n + 2"}, "True", "0.25"), Event("serve", {"n": "n - 1"}, "n > 0", "1.0"))
    assert floats(Lattice({"n": math.inf}, {}, events).long_run({"mean": "n"})) == close({"mean": 1.5})


def test_product_form_is_where_the_network_tends():
    network = Network((1.0, 0), ((0, 1), (0.25, 0)), (16.0, 8.0), (1, math.inf))
    assert float(network.total()[0]) == close(11 / 12 * math.exp(-1 / 6))
    late = network.but(servers=(1, 2)).at_time(10.0, {"empty": "x + y == 0"})
    assert float(late["empty"]) == close(float(network.but(servers=(1, 2)).total()[0]))


@pytest.mark.parametrize(
    ("fate", "right", "given", "verdict"),
    [
        (STABLE, 1.0, ev.Estimate(1 + 1e-12, 2e-12), "right"),
        (STABLE, 1.0, ev.Estimate(1 + 1e-12, 5e-13), "wrong"),
        (STABLE, 1e-200, ev.Estimate(0, 0), "wrong"),
        (STABLE, math.inf, ev.Estimate(1, 0), "wrong"),
        (STABLE, 1.0, ev.Estimate(math.inf, math.nan, status="infinite"), "wrong"),
        (STABLE, 1.0, ev.Estimate(math.nan, math.nan, status="failed"), "refused"),
        (STABLE, 1.0, ev.AccuracyError("Out of memory."), "refused"),
        (STABLE, 1.0, ev.AccuracyError("The model is unstable."), "wrong"),
        (STABLE, math.inf, ev.AccuracyError("The measure grows too fast."), "right"),
        (STABLE, 1.0, IndexError(), "crash"),
        (UNSTABLE, None, ev.Estimate(1, 0), "wrong"),
        (UNSTABLE, None, ev.AccuracyError("The model is unstable."), "right"),
    ],
)
def test_verdicts(monkeypatch, fate, right, given, verdict):
    def planted(model):
        if isinstance(given, Exception):
            raise given
        return {"f": given}

    monkeypatch.setattr("evmarkov.solve", planted)
    case = Case("ev.solve(model)", lambda oracle: {"f": right}, dict, strict=True)
    assert verdict_on(Drawn(QUEUE, fate, ()), case)[0] == verdict
