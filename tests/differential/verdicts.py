"""Compare what evmarkov says with what the oracle says."""

import math
from collections.abc import Callable
from typing import NamedTuple

RIGHT, REFUSED, WRONG, CRASH = VERDICTS = ("right", "refused", "wrong", "crash")

_ERRORS = 10  # an estimated error may be this many times too small
_HALF_WIDTHS = 3  # about 6 standard deviations; a miss must also repeat with other seeds
_NOISE_SEEDS = range(6)
_NOISE_MARGIN = 4  # rounding may push all rates one way, where noise pushes them in all directions
_ORACLE_ERROR = 1e-24  # of its truncation, and of differences in 60 digits on chains whose rates span 30


class Answer(NamedTuple):
    """One number of evmarkov's, with the fields of an `Estimate`. A bare number has no error."""

    value: float
    error: float = math.inf
    guarantee: str = "estimated"
    status: str | None = None
    reason: str | None = None


def measures_of(result):
    return result.measures


class Case(NamedTuple):
    """A question put to one model.

    `call` is Python text in the names of the model file, and `read` turns its value into answers by name. `expect`
    takes the oracle and gives the right numbers by name: infinite, or NaN, where there is none.
    """

    call: str
    expect: Callable
    read: Callable = measures_of
    rtol: float = 1e-9
    atol: float = 1e-12
    allowance: Callable | None = None  # takes the oracle, and gives what else each answer may be off by
    repeats: tuple[str, ...] = ()  # calls with other seeds, which must all be wrong too
    strict: bool = False  # the right number must lie within the error itself, however small both are


def judge(case, answers, expected, oracle):
    """The verdict, and its reason."""
    missed = [name for name in expected if not _agrees(case, answers.get(name), expected[name], 0)]
    if missed:  # only now is it worth solving again
        slack = _slack(case, expected, oracle)
        missed = [name for name in missed if not _agrees(case, answers.get(name), expected[name], slack[name])]
    for name in missed:
        return WRONG, f"{name} is {_shown(answers.get(name))}, but should be {float(expected[name])!r}"
    for name, answer in answers.items():
        if answer.status == "failed" and not math.isnan(expected.get(name, math.nan)):
            return REFUSED, f"{name}: {answer.reason}"
    return RIGHT, ""


def _agrees(case, answer, exact, slack):
    if answer is None:
        return False
    if answer.status == "failed":
        return True
    if math.isnan(exact):
        return answer.status is not None or not math.isfinite(answer.value)
    if answer.status or math.isinf(exact):
        return answer.value == exact
    if case.strict:
        return abs(answer.value - float(exact)) <= min(answer.error, case.atol + case.rtol * abs(answer.value)) + slack
    if answer.guarantee == "proven":
        allowed = answer.error
    elif answer.guarantee == "confidence":
        allowed = _HALF_WIDTHS * answer.error
    else:
        allowed = min(_ERRORS * answer.error, case.atol + case.rtol * abs(answer.value))
    return abs(answer.value - float(exact)) <= allowed + slack + _ORACLE_ERROR


def _slack(case, expected, oracle):
    """How far each right number moves with the rounding of the rates and functions."""
    slack = {name: math.ulp(exact) for name, exact in expected.items()}
    for seed in _NOISE_SEEDS:
        for name, disturbed in case.expect(oracle.but(noise=seed)).items():
            if math.isfinite(disturbed) and math.isfinite(expected.get(name, math.nan)):
                slack[name] = max(slack[name], _NOISE_MARGIN * abs(float(disturbed) - float(expected[name])))
    if case.allowance:
        for name, allowance in case.allowance(oracle).items():
            slack[name] += allowance
    return slack


def covered(answers, expected):
    """For each confidence interval that chance decides, whether it holds the right number."""
    found = []
    for name, exact in expected.items():
        answer = answers.get(name)
        # A narrower interval is that of a measure that never varied, and would flatter the count.
        if answer and answer.guarantee == "confidence" and answer.error > 1e-9 * abs(exact) > 0:
            found.append(abs(answer.value - exact) <= answer.error)
    return found


def _shown(answer):
    if answer is None:
        return "missing"
    if answer.status:
        return f"{answer.status} ({answer.reason})"
    if math.isinf(answer.error):
        return repr(float(answer.value))
    return f"{answer.value!r} ± {answer.error:.2g} ({answer.guarantee})"
