"""Put one question to one model by one path, and judge the answer."""

import contextlib
import decimal
import functools
import signal
import traceback
import warnings
from typing import NamedTuple

import evmarkov as ev

from .models import draw_model
from .oracle.algebra import PRECISION
from .oracle.answers import Oracle
from .oracle.chains import NoOpinion
from .oracle.interpreter import Fault
from .paths import forced
from .plain_kernels import as_plain_python
from .questions import QUESTIONS
from .verdicts import CRASH, REFUSED, RIGHT, WRONG, covered, judge

_MOST_SECONDS = 120  # of processor time for one question; compiling every ready kernel takes less


class Task(NamedTuple):
    question: str
    path: str
    machine_code: bool = False


class Outcome(NamedTuple):
    task: Task  # with the path that was really taken
    verdict: str
    reason: str
    call: str
    covered: tuple[bool, ...] = ()


class Hang(BaseException):
    """Not an Exception, which the code under test might catch."""


class Trial:
    """One drawn model and its oracle."""

    def __init__(self, choose):
        self.drawn = draw_model(choose)
        self._cases = {}

    @functools.cached_property
    def oracle(self):
        """The oracle, or None if the model is at fault."""
        try:
            with decimal.localcontext(PRECISION):
                oracle = Oracle(self.drawn.twin)
                oracle.measures()
        except Fault:
            return None
        return oracle

    @functools.cached_property
    def _names(self):
        names = {"__name__": "drawn"}
        exec(compile(self.drawn.source, "drawn.py", "exec"), names)
        return names

    def run(self, task, choose):
        """The outcome, or None if the question does not apply to this model."""
        with decimal.localcontext(PRECISION):
            try:
                case, expected = self._case(task.question, choose)
            except NoOpinion:
                return None
            kernels = as_plain_python.cache_info()
            outcome = self._outcome(task, case, expected)
            stood_in = as_plain_python.cache_info() != kernels
            if outcome.verdict in (WRONG, CRASH) and stood_in:
                # Plain Python only stands in for the compiler, so it may acquit but not convict.
                outcome = self._outcome(task._replace(machine_code=True), case, expected)
            for call in case.repeats if outcome.verdict == WRONG else ():
                if self._outcome(outcome.task, case._replace(call=call), expected).verdict == RIGHT:
                    return outcome._replace(verdict=RIGHT, reason="")
            return outcome

    def _case(self, question, choose):
        """The case, and the right numbers: None where the only right answer is a refusal."""
        if self.oracle is None and question not in ("solve", "prove"):
            raise NoOpinion
        try:
            case = QUESTIONS[question].ask(self.drawn, self.oracle, choose)
        except Fault:
            raise NoOpinion from None
        try:
            return case, case.expect(self.oracle) if self.oracle else None
        except Fault:
            return case, None

    def _outcome(self, task, case, expected):
        answers = None
        with forced(task.path, machine_code=task.machine_code) as taken, warnings.catch_warnings(), time_limit():
            warnings.simplefilter("error")
            try:
                answers = case.read(eval(case.call, self._names))
            except ev.EvmarkovError as error:
                verdict = RIGHT if expected is None else REFUSED
                reason = f"{type(error).__name__}: {error}"
            except (Exception, Hang) as error:
                verdict = CRASH
                place = traceback.extract_tb(error.__traceback__)[-1]
                reason = f"{error!r} at {place.filename}:{place.lineno}"
        if not taken:
            task = Task(task.question, "numpy")
        if answers is None:
            return Outcome(task, verdict, reason, case.call)
        if expected is None:
            return Outcome(task, WRONG, "the model is at fault, but was not refused", case.call)
        return Outcome(task, *judge(case, answers, expected, self.oracle), case.call, tuple(covered(answers, expected)))


@contextlib.contextmanager
def time_limit():
    if not hasattr(signal, "setitimer"):  # Windows has no such timer
        yield
        return

    def stop(*_):
        raise Hang(f"no answer in {_MOST_SECONDS} seconds")

    previous = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, _MOST_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
