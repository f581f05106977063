"""The family and the questions of each seed, and their verdicts."""

import math
import time
import traceback
import warnings
from typing import NamedTuple

import evmarkov as ev

from ..choices import Chooser
from ..oracle.chains import NoOpinion
from ..trial import Hang, time_limit
from ..verdicts import CRASH, REFUSED, RIGHT, WRONG, judge
from . import birth_death, networks, phases
from .drawn import STABLE, UNSTABLE

# Each with its weight.
FAMILIES = {
    "multimodal": (birth_death.multimodal, 14),
    "banded": (birth_death.banded, 14),
    "nearly critical": (birth_death.nearly_critical, 8),
    "power tail": (birth_death.power_tail, 3),
    "escaping": (birth_death.escaping, 9),
    "absorbing": (birth_death.absorbing, 10),
    "slotted": (birth_death.slotted, 6),
    "far measures": (birth_death.far_measures, 10),
    "plain queue": (birth_death.plain_queue, 4),
    "environment": (phases.environment, 4),
    "retrials": (phases.retrials, 3),
    "batches": (phases.batches, 3),
    "catastrophes": (phases.catastrophes, 2),
    "routed network": (networks.routed, 6),
    "symmetric network": (networks.symmetric, 2),
    "banded network": (networks.slow_far_out, 2),
}

_MEMORY = "2GB"  # so that two jobs fit on a small machine, whatever a model does
_LARGEST = 1e250  # a greater number may overflow on the way, and is not asked for


class Finding(NamedTuple):
    question: str
    verdict: str
    reason: str
    call: str
    seconds: float


class Findings(NamedTuple):
    """All that was found for one seed."""

    seed: int
    family: str
    fate: str
    source: str
    findings: list


def draw(seed):
    """The name of the seed's family, and its model."""
    choose = Chooser.seeded(f"unbounded {seed}")
    family = choose.weighted({name: weight for name, (_, weight) in FAMILIES.items()})
    return family, FAMILIES[family][0](choose)


def run_seed(seed, everything=False):
    """Ask the model's first question and one more, or all of them."""
    family, drawn = draw(seed)
    first, *others = drawn.questions
    if others and not everything:
        others = [Chooser.seeded(f"{seed} questions").one_of(others)]
    findings = []
    for question in dict.fromkeys([first, *others]):
        started = time.process_time()
        try:
            case = question(drawn, Chooser.seeded(f"{seed} {question.__name__}"))._replace(strict=True)
            verdict, reason = verdict_on(drawn, case)
        except NoOpinion:
            continue
        name = question.__name__.replace("_", " ")
        findings.append(Finding(name, verdict, reason, case.call, time.process_time() - started))
    return Findings(seed, family, drawn.fate, drawn.source, findings)


def verdict_on(drawn, case):
    """The verdict, and its reason."""
    expected = _expected(drawn, case)
    names = {"__name__": "drawn"}
    exec(compile(drawn.source, "drawn.py", "exec"), names)
    with warnings.catch_warnings(), time_limit(), ev.resources(max_memory=_MEMORY):
        warnings.simplefilter("error")
        try:
            answers = case.read(eval(case.call, names))
        except ev.EvmarkovError as error:
            return _verdict_on_refusal(drawn, expected, error)
        except (Exception, Hang) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            return CRASH, f"{error!r} at {place.filename}:{place.lineno}"
    if expected is None:
        return WRONG, "the model is unstable, but was not refused"
    verdict, reason = judge(case, answers, expected, drawn.oracle)
    if verdict == REFUSED:
        failed = [name for name in expected if answers[name].status == "failed"]
        return _verdict_on_refusal(drawn, {name: expected[name] for name in failed}, ev.AccuracyError(reason))
    return verdict, reason


def _expected(drawn, case):
    """The right numbers, or None where the only right answer is a refusal."""
    if drawn.fate == UNSTABLE and case.call.startswith("ev.solve"):
        return None
    expected = case.expect(drawn.oracle)
    # The oracle's own floats are infinite only by overflow: what is truly so is `math.inf` itself.
    if not all(value is math.inf or abs(value) < _LARGEST for value in expected.values()):
        raise NoOpinion
    return expected


def _verdict_on_refusal(drawn, expected, error):
    reason = f"{type(error).__name__}: {error}"
    if drawn.fate == STABLE and "unstable" in str(error):
        return WRONG, f"a stable model is called unstable: {reason}"
    if expected is None:
        return RIGHT if isinstance(error, ev.AccuracyError) else REFUSED, reason
    if all(value is math.inf for value in expected.values()):
        return RIGHT, reason
    return REFUSED, reason
