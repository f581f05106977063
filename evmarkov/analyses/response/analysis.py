"""The time in a first-come-first-served queue of an arrival that it accepts.

An arrival that takes place k in the queue leaves with the k-th departure from then on. So there are two stages: the
long run into which customers arrive, and a passage time that starts from the state that an arrival leaves behind.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from evmarkov.analyses.passage.analysis import passage_time
from evmarkov.analyses.passage.moments import MissingTail, Question
from evmarkov.analyses.passage.result import Passage
from evmarkov.analyses.response.arrivals import bypass_notes, tagged_start
from evmarkov.analyses.response.background import Background, Roles, find_background
from evmarkov.analyses.response.tagged import tagged_table
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.error_model.passage import arrival_start_error
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.starts import read_state
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.events import Event, name_of
from evmarkov.language.expressions import Variable
from evmarkov.language.model import Model
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver


def response(
    model: Model | Chain,
    /,
    *,
    arrival: str | Event,
    departure: str | Event,
    queue: str | Variable,
    given: Mapping[str, int] | None = None,
    in_order: bool = False,
    times: Any = None,
    quantiles: Sequence[float] = (),
    solver: str | Solver = "auto",
    rtol: float = 1e-9,
    atol: float = 1e-12,
) -> Passage:
    """The time from a customer's arrival at a queue until its own departure, first come first served.

    It is averaged over the customers who join in the long run, and each member of a batch counts as one. Arrivals that
    do not raise the queue are left out.

    Args:
        model: a `Model` in continuous time, or a `Chain` from `ev.compile`.
        arrival: the event that brings customers, or its name.
        departure: the event that takes them away, or its name. No other event may lower the queue.
        queue: the variable that counts the customers, those in service too, or its name.
        given: values that the arrival finds, such as {"n": 3}, for some or all of the variables. The time is then
            averaged over the arrivals that find them.
        in_order: states that customers leave in the order in which they came. Without it, a queue is refused if the
            speed of service depends on its length, directly or through other variables, or if a newcomer can take
            another route: several servers would let customers overtake.
        times: times at which to put the `cdf` and the `pdf` into the result.
        quantiles: probabilities whose quantiles to put into the result, as measures such as `quantile_0.95`.
        solver: the solver of the linear equations, by name or as an object from `ev.solvers`.
        rtol: the relative tolerance. Each value meets `error <= atol + rtol * abs(value)`.
        atol: the absolute tolerance. Lower it for probabilities far below 1e-12.

    Returns:
        A `Passage`, with `probability`, `mean`, `variance`, `cdf`, `pdf`, `quantile` and `laplace`.

    Raises:
        UsageError: if the model is in discrete time, no accepted arrival finds `given`, or an argument is not valid.
        ModelError: if the events do not have these roles, or customers may overtake.
        AccuracyError: if a value misses the tolerance, or an unbounded queue is not stable. It is a `LimitError` if the
            chain is too large.

    Example:
        In the M/M/1 queue the response time is exponential, here with the rate 3 - 1.

        >>> import evmarkov as ev
        >>> import math
        >>> model = ev.Model("M/M/1")
        >>> n = model.variable("n", 0, math.inf)
        >>> _ = model.event("arrive", {n: n + 1}, True, 1)
        >>> _ = model.event("serve", {n: n - 1}, n > 0, 3)
        >>> stay = ev.response(model, arrival="arrive", departure="serve", queue="n")
        >>> round(stay.mean, 6), round(stay.cdf(1), 6)
        (0.5, 0.864665)

        One who finds five others stays for six services.

        >>> round(ev.response(model, arrival="arrive", departure="serve", queue="n", given={"n": 5}).mean, 6)
        2.0
    """
    tolerance = Tolerance(rtol, atol)
    linear_solver = find_solver(solver)
    stopwatch = Stopwatch()
    inputs = Inputs(model)
    table = inputs.table_with_events()
    if table.discrete:
        raise UsageError("response does not apply in discrete time, where a slot may hold both events. Use passage.")

    given_values = read_state(table, given or {})
    roles = Roles(table.variable(queue), name_of(arrival), name_of(departure), in_order)
    find = functools.partial(find_background, inputs, roles, given_values, linear_solver, tolerance, stopwatch)

    def question_from(background: Background) -> Question:
        start = tagged_start(table, background.queue, background.vector, given_values)
        tagged = tagged_table(table, background.queue, start)
        start_error = arrival_start_error(background.rounding, background.misplaced, start.relative_rate)
        question = Question(inputs.changed(tagged.table), tagged.place == 0, linear_solver, tolerance, start_error)
        joining = background.joining
        if not background.lacking:
            return question
        tail = MissingTail(background.lacking / joining, lambda most: question_from(find(most * joining)))
        return question._replace(missing_tail=tail)

    background = find()
    try:
        result = passage_time(question_from(background), stopwatch, times, quantiles)
    except AccuracyError as error:
        if isinstance(error.result, Passage):
            error.result = _with_heading(error.result, background)
        raise
    return _with_heading(result, background)


def _with_heading(result: Passage, background: Background) -> Passage:
    """The result with the size and the notes of the model's own chain, and not only those of the tagged customer's."""
    queue = background.queue
    notes = (*bypass_notes(queue, background.vector), *background.notes, *result.notes, *queue.chain.notes())
    size = None if queue.is_cut else queue.chain.full_size
    return attrs.evolve(result, size=size, notes=tuple(dict.fromkeys(notes)))
