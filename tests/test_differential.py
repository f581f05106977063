"""A slice of the differential tester's campaign, and tests of the tester itself."""

import ast
import decimal
import math
import subprocess
import sys
from pathlib import Path

import hypothesis
import pytest
from differential import oracle
from differential.campaign import FIRST_TASK, Plan, run_seed, shrunk
from differential.choices import Chooser
from differential.oracle.algebra import PRECISION
from differential.oracle.answers import Oracle
from differential.oracle.interpreter import Fault
from differential.paths import PATHS
from differential.questions import QUESTIONS
from differential.tally import Tally, described
from differential.trial import Task, Trial
from differential.verdicts import CRASH, RIGHT, WRONG, Answer, Case, judge
from helpers import ROOT
from hypothesis import strategies

import evmarkov as ev
from evmarkov.analyses.stationary import analysis as stationary

# The ready kernels of these take many seconds to compile, and have tests of their own.
DEAR_PATHS = ("frontal elimination",)
SLICE_PATHS = tuple(path for path in PATHS if path not in DEAR_PATHS)


@pytest.fixture(autouse=True)
def digits():
    with decimal.localcontext(PRECISION):
        yield


def test_a_slice_of_the_campaign():
    tally = Tally()
    for seed in range(200):
        tally.add(*run_seed(seed, Plan(compiled=3, paths=SLICE_PATHS)))
    assert [described(finding) for finding in tally.failures] == []
    assert tally.refused_by_auto <= 0.02


@pytest.mark.parametrize("seed", [2364, 3502, 4872, 11986])
def test_seeds_that_have_found_a_fault(seed):
    tally = Tally()
    tally.add(*run_seed(seed, Plan()))
    assert [described(finding) for finding in tally.failures] == []


def test_the_command_prints_the_tally_of_its_jobs():
    command = [sys.executable, "-m", "tests.differential", "0", "3", "--jobs", "2", "--further", "0"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "| solve | 3 | 0 | 0 | 0 |" in printed


def first_outcome(task):
    """On the first model to which the question applies, and on which the path can be forced."""
    for seed in range(200):
        outcome = Trial(Chooser.seeded(seed)).run(task, Chooser.seeded(seed))
        if outcome and outcome.task.path == task.path and outcome.verdict != "refused":
            return outcome
    return pytest.fail(f"{task} was never answered.")


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_question_gets_an_answer(question):
    if question == "export, prism":
        pytest.importorskip("stormpy")
    outcome = first_outcome(Task(question, "numpy"))
    assert outcome.verdict == RIGHT, outcome.reason


@pytest.mark.parametrize("path", SLICE_PATHS)
def test_every_path_can_be_forced(path):
    question = next(name for name, question in QUESTIONS.items() if path in question.paths)
    outcome = first_outcome(Task(question, path))
    assert outcome.verdict == RIGHT, outcome.reason


@strategies.composite
def trials(draw):
    return Trial(Chooser(lambda count: draw(strategies.integers(0, count - 1))))


@hypothesis.settings(
    max_examples=30, derandomize=True, database=None, deadline=None, suppress_health_check=list(hypothesis.HealthCheck)
)
@hypothesis.given(trials())
def test_the_models_that_hypothesis_draws(trial):
    outcome = trial.run(FIRST_TASK, Chooser())
    assert outcome.verdict not in (WRONG, CRASH), f"{trial.drawn.source}{outcome.reason}"


def test_a_planted_fault_is_caught_and_shrinks(monkeypatch):
    """The fault is in the eighth digit, and only in measures below 0."""
    solve = stationary.solve

    def faulty(model):
        result = solve(model)
        for name, estimate in result.measures.items():
            if estimate.value < 0:
                result.measures[name] = ev.Estimate(estimate.value * (1 + 1e-8), estimate.error)
        return result

    monkeypatch.setattr("evmarkov.solve", faulty)
    findings = (run_seed(seed, Plan(further=0))[1][0] for seed in range(50))
    finding = next(finding for finding in findings if finding.outcome.verdict == WRONG)
    text = shrunk(finding.seed, finding.outcome)
    assert text.count("m.variable(") == 1
    assert text.count("m.event(") <= 1
    pasted = {}
    exec(text, pasted)
    assert min(estimate.value for estimate in pasted["result"].measures.values()) < 0


def test_a_planted_exception_is_a_crash(monkeypatch):
    monkeypatch.setattr("evmarkov.solve", lambda model: [][0])
    assert run_seed(0, Plan(further=0))[1][0].outcome.verdict == CRASH


def test_the_oracle_imports_nothing_from_evmarkov():
    imported = set()
    for file in Path(oracle.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:  # one dot stays within the oracle
                imported.add("." * node.level + (node.module or ""))
    assert imported == {"collections", "decimal", "functools", "math", "numpy", "operator", "random", "types", "typing"}


def queue(room, arrive="lambda s: s.lam", serve="lambda s: 2.0", time="continuous"):
    return Oracle(f"""
model = m = ev.Model("queue", time="{time}")
m.variable("n", 0, {room}, 0)
lam = m.parameter("lam", 1.0)
m.event("serve", lambda s: {{"n": s.n - 1}}, lambda s: s.n > 0, {serve})
m.event("arrive", lambda s: {{"n": s.n + 1}}, lambda s: s.n < {room}, {arrive})
m.measure("mean", lambda ev: ev.mean(lambda s: s.n))
m.measure("variance", lambda ev: ev.variance(lambda s: s.n))
m.measure("stay", lambda ev: ev.mean(lambda s: s.n) / ev.throughput("serve"))
""")


def close(value):
    return pytest.approx(value, rel=2e-15, abs=0)


def test_the_oracle_on_a_short_queue():
    assert queue(2).measures() == close({"mean": 4 / 7, "variance": 26 / 49, "stay": 2 / 3})


@pytest.mark.parametrize(
    ("distribution", "scv"),
    [
        ("ev.erlang(3, 0.2)", 1 / 3),
        ("ev.two_moment(0.2, 0.4)", 0.4),
        ("ev.two_moment(0.2, 2)", 2),
        ("ev.hyperexponential([0.5, 0.5], [10, 1 / 0.3])", 1.5),
        ("ev.phase_type([1, 0], [[-10, 10], [0, -10]])", 0.5),
    ],
)
def test_the_oracle_has_the_mean_of_pollaczek_and_khinchine(distribution, scv):
    mean = queue(80, serve=f"ev.service({distribution})").measures()["mean"]
    assert mean == close(0.2 + 0.2**2 * (1 + scv) / (2 * 0.8))


def test_the_oracle_counts_slots():
    slotted = queue(60, "lambda s: 0.25", "ev.service(ev.slots({3: 1.0}))", "discrete")
    assert slotted.measures()["mean"] == close(1.5)  # Geo/D/1
    moments = slotted.counting("arrive", 1).moments()
    assert (float(moments["mean"]), float(moments["variance"])) == close((4, 12))  # geometric


@pytest.mark.parametrize("time", [0.01, 3.0, 1e12])
def test_the_oracle_follows_two_states_through_time(time):
    now, spent = queue(1).chain.evolve(time)
    assert float(now[1]) == close(-math.expm1(-3 * time) / 3)
    assert float(spent[0]) == close(2 * time / 3 - math.expm1(-3 * time) / 9)


def test_the_oracle_expands_in_a_parameter():
    assert queue(1).coefficients("lam", 0.0)["mean"] == close([0, 1 / 2, -1 / 4, 1 / 8])  # lam / (2 + lam)


def test_the_oracle_follows_a_customer():
    moments = queue(90).tagged("arrive", "n", 1).moments()  # exponential, at the rate 2 - 1
    assert (float(moments["mean"]), float(moments["variance"])) == close((1, 1))
    overtaking = queue(2, serve="lambda s: 2.0 * s.n").tagged("arrive", "n", 2).moments()  # nobody waits
    assert (float(overtaking["mean"]), float(overtaking["variance"])) == close((1 / 2, 1 / 4))


@pytest.mark.parametrize("serve", ["lambda s: 1 / (s.n - 2)**2", "lambda s: 1.5 - s.n"])
def test_the_oracle_finds_a_fault_only_where_it_is_reached(serve):
    assert queue(1, serve=serve).measures()["mean"] > 0
    with pytest.raises(Fault):
        queue(2, serve=serve).measures()


@pytest.mark.parametrize(
    ("answer", "verdict"),
    [
        (Answer(4 / 7 + 1e-12, 2e-13), "right"),
        (Answer(4 / 7 + 1e-12, 5e-14), "wrong"),
        (Answer(4 / 7 + 1e-8, 1e-8), "wrong"),
        (Answer(4 / 7 + 1e-12, 2e-13, "proven"), "wrong"),
        (Answer(4 / 7 + 0.1, 0.01, "confidence"), "wrong"),
        (Answer(math.inf, math.nan, status="infinite"), "wrong"),
        (Answer(math.nan, math.nan, status="failed"), "refused"),
    ],
)
def test_verdicts(answer, verdict):
    case = Case("", lambda oracle: {"mean": oracle.measures()["mean"]})
    assert judge(case, {"mean": answer}, case.expect(queue(2)), queue(2))[0] == verdict
