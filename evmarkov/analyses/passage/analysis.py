"""First passage: the time until a condition holds, or until an event has fired so many times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from evmarkov.analyses.passage.absorption import Absorption
from evmarkov.analyses.passage.moments import Question, passage_moments
from evmarkov.analyses.passage.result import Passage, passage_result
from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.arguments import as_points, whole_number
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.memory import Budget
from evmarkov.analyses.transient.planning import check_times
from evmarkov.compiler import variants
from evmarkov.compiler.driver import require_room_before
from evmarkov.errors import AccuracyError, LimitError, UsageError
from evmarkov.language.events import Event, name_of
from evmarkov.language.model import Model
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver

# Whoever asks for times does not wait minutes for the moments. A choice: such a cut takes about ten seconds.
_BESIDE_TIMES = Budget(
    500_000, "The moments need a cut of over 500,000 states. Ask for them without times and quantiles."
)


def passage(
    model: Model | Chain,
    /,
    *,
    until: Any = None,
    event: str | Event | None = None,
    count: int | None = None,
    initial: Any = None,
    times: Any = None,
    quantiles: Sequence[float] = (),
    solver: str | Solver = "auto",
    rtol: float = 1e-9,
    atol: float = 1e-12,
) -> Passage:
    """The time until a condition first holds, or until an event has fired so many times.

    The probability and the moments come from linear solves, and the distribution as in `transient`. The distribution
    does not need the moments. So with `times` or `quantiles`, a probability or a moment that cannot be had raises
    nothing, and gets the status "failed" and a reason.

    Args:
        model: a `Model`, or a `Chain` from `ev.compile`.
        until: a condition on the state: an expression, a function of the state, or text such as "n == 4". If it holds
            at the start, the time is 0. Give either this or `event`.
        event: the event to wait for, or its name.
        count: how many times `event` must fire. By default once.
        initial: where the chain is at the time 0, if not in the model's initial state. It is a state such as
            {"x1": 3}, a list of (probability, state), or a vector over the chain's states.
        times: times at which to put the `cdf` and the `pdf` into the result.
        quantiles: probabilities whose quantiles to put into the result, as measures such as `quantile_0.95`.
        solver: the solver of the linear equations, by name or as an object from `ev.solvers`.
        rtol: the relative tolerance. Each value meets `error <= atol + rtol * abs(value)`.
        atol: the absolute tolerance. Lower it for probabilities far below 1e-12.

    Returns:
        A `Passage`, with `probability`, `mean`, `variance`, `cdf`, `pdf`, `quantile` and `laplace`. If it may never
        happen, the mean and the variance are infinite, and `conditional_mean` is the mean given that it does.

    Raises:
        UsageError: if not exactly one of `until` and `event` is given, or an argument is not valid.
        ModelError: if the model has a fault in a state that it reaches before the time is over.
        AccuracyError: if a value misses the tolerance. It is a `LimitError` if the chain is too large.

    Example:
        Parts arrive at the rate 2, so the time until there are four is Erlang, with the mean 4/2 and the variance 4/4.

        >>> import evmarkov as ev
        >>> model = ev.Model("bin")
        >>> parts = model.variable("parts", 0, 10)
        >>> _ = model.event("arrive", {parts: parts + 1}, parts < 10, 2)
        >>> filled = ev.passage(model, until=parts == 4)
        >>> round(filled.mean, 6), round(filled.variance, 6)
        (2.0, 1.0)
        >>> round(ev.passage(model, event="arrive", count=3).mean, 6)
        1.5
    """
    asks_condition = until is not None and event is None and count is None
    asks_event = until is None and event is not None
    if not (asks_condition or asks_event):
        raise UsageError("Give either a condition (until), or an event and a count, but not both.")
    tolerance = Tolerance(rtol, atol)
    linear_solver = find_solver(solver)
    stopwatch = Stopwatch()
    inputs = Inputs(model, initial)

    refusal = None
    if event is None:
        target = inputs.condition(until, "until")
        try:
            require_room_before(inputs.table, target)
        except LimitError as error:
            refusal = error
        if inputs.chain is None:  # the states beyond the target need not be found
            inputs = inputs.changed(variants.stopped(inputs.table, target))
    else:
        firings = 1 if count is None else whole_number(count, "count", 1)
        table, firings_left = variants.counting(inputs.table_with_events(), name_of(event), firings)
        inputs = inputs.changed(table)
        target = firings_left == 0

    question = Question(inputs, target, linear_solver, tolerance)
    if refusal is not None:
        return passage_result(question, refusal, stopwatch, *_points(question, times, quantiles))
    return passage_time(question, stopwatch, times, quantiles)


def passage_time(question: Question, stopwatch: Stopwatch, times: Any, quantiles: Sequence[float]) -> Passage:
    """The answer to a question. If times or quantiles are asked for, the moments may fail without an error."""
    time_points, probabilities = _points(question, times, quantiles)
    moments: Answer[Absorption] | AccuracyError
    try:
        moments = passage_moments(question, stopwatch, _BESIDE_TIMES if time_points or probabilities else None)
    except AccuracyError as error:
        if not time_points and not probabilities:
            raise
        moments = type(error)(str(error))  # without its traceback, which holds on to the chains
    return passage_result(question, moments, stopwatch, time_points, probabilities)


def _points(question: Question, times: Any, quantiles: Sequence[float]) -> tuple[list[float] | None, list[float]]:
    """The times and the probabilities of the quantiles, as lists."""
    time_points = None
    if times is not None:
        time_points = as_points(times, "times")
        check_times(time_points, discrete=question.inputs.table.discrete)
    if np.size(quantiles) == 0:
        return time_points, []
    return time_points, as_points(quantiles, "quantiles")
