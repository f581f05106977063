"""The time in a first-come-first-served queue of an arrival that it accepts.

An arrival that takes place k in the queue leaves with the k-th departure from then on, so this is a passage time of the
model with a counter. It starts from the state that the arrival leaves behind.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.passage.absorption import Absorption
from evmarkov.analyses.passage.result import Passage, passage_result
from evmarkov.analyses.response.arrivals import bypass_notes, tagged_start
from evmarkov.analyses.response.checks import require_no_refill, require_order, require_roles
from evmarkov.analyses.response.queues import Queue
from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.error_model.passage import arrival_start_error
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.shared.starts import read_state
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.truncation import EDGE, require_stable, until_settled
from evmarkov.compiler import variants
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import build
from evmarkov.errors import UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.events import Event, name_of
from evmarkov.language.expressions import Variable, all_of
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver

# Sets the first aim of the solve for the long run, which is then improved as far as it goes.
_LIMIT_RTOL = 1e-11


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
    arrival_name = name_of(arrival)
    departure_name = name_of(departure)
    if table.discrete:
        raise UsageError("response does not apply in discrete time, where a slot may hold both events. Use passage.")

    given_values = read_state(table, given or {})
    state_is_given = len(given_values) == len(table.variables)
    if state_is_given:  # then the long run does not matter, and need not exist
        state = tuple(given_values[variable] for variable in table.variables)
        inputs = inputs.changed(attrs.evolve(table, start={state: 1.0}))
    else:
        require_stable(inputs)

    def run(chain: CompiledChain) -> Answer[Absorption]:
        stopwatch.lap("compile")
        chain_queue = Queue(chain, chain.table.variable(queue), arrival_name, departure_name)
        require_roles(chain_queue)
        require_no_refill(chain_queue)
        if not in_order:
            require_order(chain_queue)
        background = _initial_state(chain) if state_is_given else _long_run(chain, linear_solver)
        answer = _response_time(chain_queue, background, given_values, linear_solver)
        stopwatch.lap("solve")
        return answer

    # A truncation must have room for the arrival itself.
    least_caps = {variable.name: value + 1 for variable, value in given_values.items()}
    answer = until_settled(inputs, run, tolerance, least=least_caps)
    return passage_result(answer, tolerance, stopwatch, times, quantiles)


class _Background(NamedTuple):
    """The distribution of the state into which customers arrive, and the two terms of its error."""

    vector: Array
    rounding: float
    misplaced: float
    stationary: bool


def _initial_state(chain: CompiledChain) -> _Background:
    vector = np.zeros(chain.size)
    vector[list(chain.initial_distribution())] = 1
    return _Background(vector, rounding=0.0, misplaced=0.0, stationary=False)


def _long_run(chain: CompiledChain, solver: Solver) -> _Background:
    limit = LimitingDistribution(chain, chain.initial_distribution(), solver, _LIMIT_RTOL).closest()
    misplaced = limit.distance() - limit.rounding
    return _Background(limit.vector, limit.rounding, misplaced, stationary=True)


def _response_time(
    queue: Queue, background: _Background, given_values: Mapping[Variable, int], solver: Solver
) -> Answer[Absorption]:
    """The response time on one finite chain: the time until the tagged customer's place has counted down to 0."""
    chain = queue.chain
    table = chain.table
    conditions = [table.variable(variable) == value for variable, value in given_values.items()]
    matching = chain.space.evaluate(all_of(conditions))

    last_place = queue.variable.high - queue.variable.low
    counting_table, place = variants.counting(table, queue.departure, last_place, by=queue.variable)
    start = tagged_start(queue, background.vector * matching, given_values)
    tagged_chain = build(attrs.evolve(counting_table, start=start.distribution), chain.model)
    absorption = Absorption(
        tagged_chain,
        tagged_chain.initial_distribution(),
        tagged_chain.space.evaluate(place == 0),
        solver,
        start_error=arrival_start_error(background.rounding, background.misplaced, start.relative_rate),
    )
    measures = absorption.measures()

    if EDGE in table.measures:
        stuck_on_edge = tagged_chain.space.evaluate(table.edge) & absorption.hopeless
        if stuck_on_edge.any():  # the way out may lie beyond the edge, so this truncation must not be accepted
            measures[EDGE] = Estimate(1, 0)
        else:
            measures[EDGE] = Estimate(background.vector @ chain.space.evaluate(table.edge), 0)

    notes = bypass_notes(queue, background.vector * matching)
    stationary_vector = background.vector if background.stationary else None
    return Answer(chain, [measures], absorption.method, absorption, notes, vector=stationary_vector)
