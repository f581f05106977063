"""A refusal gives the true reason: instability, or the memory."""

import re

import pytest
import scipy.optimize
import scipy.sparse.linalg
import scipy.special
from analyses.shared.unbounded.exact_models import INF, Walk, assert_within_error, birth_death, tandem, within
from helpers import KITTING, cli, queue

import evmarkov as ev


@pytest.mark.parametrize("load", [1, 1.5])
@pytest.mark.parametrize("analysis", [ev.solve, ev.simulate, lambda model: ev.solve(model, solver="gth")])
def test_an_unstable_queue_gives_both_drifts(load, analysis):
    with pytest.raises(ev.AccuracyError, match=f"no stationary distribution.* up at the rate {load} and down at 1"):
        analysis(queue(INF, load, 1))


@pytest.mark.long
def test_two_unbounded_buffers_never_settle():
    ran = cli("solve", KITTING, "--set", "K=2", "--set", "C=inf", "--set", "mu=1.5", "--measure", "throughput")
    assert (ran.status, ran.out) == (3, "")
    assert "unstable, so there is no stationary distribution: x1 - x2" in ran.err


def test_a_queue_that_escapes_only_far_out_is_not_taken_for_stable():
    for model in (
        birth_death(lambda n: 1 + n / 5000, lambda n: 2),
        birth_death(lambda n: 1, lambda n: ev.where(n < 3000, 2, 0.5)),
    ):
        with pytest.raises(ev.AccuracyError, match=r"[Nn]o stationary distribution"):
            ev.solve(model)


UNSTABLE = {
    "null, weights 1": birth_death(lambda n: n + 1, lambda n: n),
    "null, weights 1 / sqrt(n)": birth_death(lambda n: n + 0.5, lambda n: n),
    "transient, linear rates": birth_death(lambda n: 2 * n + 1, lambda n: n),
    "transient, vanishing drift": birth_death(lambda n: n + 3, lambda n: n),
    "transient, with phases": Walk(
        (INF, 1), [((1, 0), lambda x, y: 3 * y), ((-1, 0), 1), ((0, 1), 1), ((0, -1), 1)]
    ).model(),
    "null, first in series": tandem(1, 1, 2).model(),
    "null, second in series": tandem(1, 2, 1).model(),
    "transient, first in series": tandem(1, 0.9, 2).model(),
    "transient, second in series": tandem(1, 2, 0.9).model(),
}


@pytest.mark.parametrize("name", UNSTABLE)
def test_a_chain_without_an_equilibrium_is_called_unstable(name):
    with pytest.raises(ev.AccuracyError, match="unstable, so there is no stationary distribution") as refusal:
        ev.solve(UNSTABLE[name])
    assert not isinstance(refusal.value, ev.LimitError)
    assert "--rtol" not in str(refusal.value)


@pytest.fixture
def little_memory(monkeypatch):
    """A limit that does not depend on what the process holds already."""
    monkeypatch.setattr("evmarkov.runtime.resources.available_memory", lambda: (4e6, "the limit of the test"))


def power_tail():
    """The probabilities are in proportion to (n + 1)^-4."""
    model = birth_death(lambda n: 1, lambda n: ((n + 1) / ev.maximum(n, 1)) ** 4)
    return model.with_measures({"mean": model["n"]}), {"mean": scipy.special.zeta(3) / scipy.special.zeta(4) - 1}


def busy_tandem():
    return tandem(1, 1.25, 1.125).model(), {"x": 4, "y": 8}


@pytest.mark.parametrize("case", [power_tail, busy_tandem])
def test_a_refusal_for_memory_gives_values_and_a_tolerance_that_works(little_memory, case):
    model, exact = case()
    with pytest.raises(ev.LimitError, match="of memory, but the limit of the test leaves 4 MB") as refusal:
        ev.solve(model, rtol=1e-11)
    message = str(refusal.value)
    assert "unstable" not in message
    assert "The best values reached are" in message
    for name, value in exact.items():
        shown, error = re.search(rf"{name} = (\S+) ± ([\d.e-]*\d)", message).groups()
        assert abs(float(shown) - value) <= float(error) < value

    rtol = float(re.search(r"--rtol (\S+)\.$", message)[1])
    assert_within_error(ev.solve(model, rtol=rtol), exact, rtol=rtol)


def test_a_mode_beyond_the_memory_gives_no_values(little_memory):
    """Those of the first mode would be far off."""
    model = birth_death(lambda n: 1, lambda n: 2 - 1.5 * within(n, 10**6, 3 * 10**6))
    with pytest.raises(ev.LimitError, match="of memory") as refusal:
        ev.solve(model)
    assert "unstable" not in str(refusal.value)
    assert "best values" not in str(refusal.value)


@pytest.mark.long
def test_a_record_never_rests():
    model = queue(INF, 1, 2)
    n = model["n"]
    record = model.variable("record", 0, INF)
    model.event("note", {record: ev.maximum(record, n)}, True, 1)
    with pytest.raises(ev.AccuracyError, match="record grows for good"):
        ev.solve(model)


def test_a_measure_that_outgrows_the_weights_in_a_corner_gets_no_value():
    model = tandem(1, 2, 2).model()
    with pytest.raises(ev.AccuracyError, match="may be infinite"):
        ev.solve(model.with_measures({"wild": ev.exp(model["x"] * model["y"] / 1000)}))
