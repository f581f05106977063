"""Which questions each seed gets, and how one of its failures is shrunk."""

import time
from typing import NamedTuple

from .choices import Chooser, shrink
from .paths import GENERATING
from .questions import QUESTIONS
from .trial import Outcome, Task, Trial

FIRST_TASK = Task("solve", "numpy")

_MOST_DRAWS = 12  # of a further question, since many do not apply to a given model


class Plan(NamedTuple):
    """What a campaign asks of each model, beyond `solve`."""

    further: float = 1.5  # questions on average, picked by their weights; each costs about as much as the first
    compiled: int = 4  # the percentage of generated kernels that become machine code, at about a second each
    everything: bool = False  # every question by every path
    questions: tuple[str, ...] = ()  # only these
    paths: tuple[str, ...] = ()  # only these


class Finding(NamedTuple):
    seed: int
    outcome: Outcome
    seconds: float


def run_seed(seed, plan):
    """A fingerprint of the model, and what was found."""
    started = time.process_time()
    trial = Trial(Chooser.seeded(seed))
    findings = []
    asked = set()
    further = int((seed + 1) * plan.further) - int(seed * plan.further)
    for task in _tasks(seed, plan, trial.drawn):
        if task in asked:
            continue
        asked.add(task)
        outcome = trial.run(task, _question_chooser(seed, task))
        # A path that could not be forced repeats what was asked before.
        if outcome and (outcome.task == task or outcome.task not in asked):
            asked.add(outcome.task)
            findings.append(Finding(seed, outcome, time.process_time() - started))
            started = time.process_time()
        if len(findings) > further and not plan.everything:
            break
    return trial.drawn.source, findings


def _question_chooser(seed, task):
    return Chooser.seeded(f"{seed} {task.question}")


def _tasks(seed, plan, drawn):
    yield FIRST_TASK
    choose = Chooser.seeded(f"{seed} tasks")
    weights = {}
    for name, question in QUESTIONS.items():
        paths = {path: weight for path, weight in question.paths.items() if weight and _suits(path, drawn)}
        # Most other models have a threshold in a parameter, and are rightly refused a series.
        interest = 3 if name.startswith("series") and drawn.parts.smooth else 1
        for path, weight in paths.items():
            if name in (plan.questions or QUESTIONS) and path in (plan.paths or paths):
                weights[name, path] = 1 + 100 * interest * question.weight * weight // sum(paths.values())
    picks = (choose.weighted(weights) for _ in range(_MOST_DRAWS if weights else 0))
    for name, path in weights if plan.everything else picks:
        yield Task(name, path, choose.percent(plan.compiled) and path in GENERATING)


def _suits(path, drawn):
    """Whether there is a fair chance that the path can be forced."""
    if path == "unlumped":
        return drawn.shape == "symmetric"
    if path == "box":
        return drawn.shape in ("box", "queue", "split", "unbounded")
    return True


def shrunk(seed, outcome):
    """The text of a small model file that still fails as this outcome of the seed did."""
    task = outcome.task
    kind = (outcome.verdict, _kind(outcome))

    def attempt(record):
        choose = Chooser(record=record)
        trial = Trial(choose.part("model"))
        found = trial.run(task, choose.part("question"))
        return trial, found, choose.record

    def still_fails(record):
        _, found, used = attempt(record)
        return used if found and (found.verdict, _kind(found)) == kind else None

    model = Chooser.seeded(seed)
    question = _question_chooser(seed, task)
    Trial(model).run(task, question)
    trial, found, _ = attempt(shrink({"model": model.record, "question": question.record}, still_fails))
    return f"{trial.drawn.source}result = {found.call}\n# By the path {task.path!r}, {found.verdict}: {found.reason}\n"


def _kind(outcome):
    """What keeps one refusal or crash from shrinking into another: the letters at the start of its message."""
    if outcome.verdict == "wrong":
        return None
    return outcome.reason.partition(":")[0].partition("(")[0] if "Error" in outcome.reason else None
