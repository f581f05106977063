"""The state into which customers arrive: a given one, or the long run of a finite chain or of a cut."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.response.arrivals import joining_rate
from evmarkov.analyses.response.checks import require_no_refill, require_order, require_roles
from evmarkov.analyses.response.queues import Queue
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.levels import require_stable
from evmarkov.analyses.shared.unbounded.long_run import Request, long_run
from evmarkov.analyses.shared.unbounded.polytope.cutter import first_cut
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import FALSE, ZERO, Expression, Variable, all_of, make, total
from evmarkov.language.measures import mean
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver

# Sets the first aim of the solve for the long run, which is then improved as far as it goes.
_LIMIT_RTOL = 1e-11

_MOMENTS = 3  # of the orders 0, 1 and 2, for the probability, the mean and the variance

# The share of the tolerance for the long run on a cut. Its error counts twice, and a variance is a difference.
_CUT_SHARE = 1 / 100


class Roles(NamedTuple):
    """What the user says of a queue. The variable is the model's own."""

    variable: Variable
    arrival: str
    departure: str
    in_order: bool


class Background(NamedTuple):
    """The probabilities of the states of a queue's chain, with 0 for those that the user has ruled out."""

    queue: Queue
    vector: Array
    rounding: float = 0.0
    """The relative error of each probability."""
    misplaced: float = 0.0
    """The probability that may belong to any other state."""
    notes: tuple[str, ...] = ()
    lacking: float = 0.0
    """The rate at which customers join in the states beyond a cut, at most."""
    joining: float = 1.0
    """That in all states."""


def find_background(
    inputs: Inputs,
    roles: Roles,
    given: Mapping[Variable, int],
    solver: Solver,
    tolerance: Tolerance,
    stopwatch: Stopwatch,
    most_lacking: float = math.inf,
) -> Background:
    """What an arrival finds. Raises unless the events have their roles, and customers leave in order."""
    table = inputs.table
    if len(given) == len(table.variables):  # then the long run does not matter, and need not exist
        state = tuple(given[variable] for variable in table.variables)
        return _given_state(inputs.changed(attrs.evolve(table, start={state: 1.0}, start_formulas={})), roles)
    matching = all_of(variable == value for variable, value in given.items())
    if table.unbounded:
        return _on_cut(
            inputs, roles, matching, Request(solver, tolerance, stopwatch, least=_above(given)), most_lacking
        )

    chain = inputs.compile()
    stopwatch.lap("compile")
    queue = _checked_queue(chain, roles)
    limit = LimitingDistribution(chain, chain.initial_distribution(), solver, _LIMIT_RTOL).closest()
    stopwatch.lap("solve")
    return Background(queue, limit.vector * queue.evaluate(matching), limit.rounding, limit.distance() - limit.rounding)


def _above(given: Mapping[Variable, int]) -> dict[str, int]:
    """The levels that a cut must include, to have room for the arrival itself."""
    return {variable.name: value + 1 for variable, value in given.items()}


def _given_state(inputs: Inputs, roles: Roles) -> Background:
    """The start for certain. An unbounded model is cut some way above it, only to check the roles of the events."""
    table = inputs.table
    (state,) = table.start
    if table.unbounded:
        chain = first_cut(inputs).chain
    else:
        chain = inputs.compile()
    vector = np.zeros(chain.size)
    vector[chain.space.locate(np.array([state]))] = 1
    return Background(_checked_queue(chain, roles), vector)


def _on_cut(inputs: Inputs, roles: Roles, matching: Expression, request: Request, most_lacking: float) -> Background:
    """The cut suits the first moments of the size of the state that an arrival finds, as the time grows with those."""
    table = inputs.table
    _checked_queue(first_cut(inputs).chain, roles)  # a wrong role is told before anything is solved
    require_stable(inputs)
    joining = make("where", matching, joining_rate(table, roles.variable, roles.arrival), ZERO)
    size = total([1.0 + variable - variable.low for variable in table.unbounded])
    measures = {f"the arrivals' moment {power}": mean(joining * size**power) for power in range(_MOMENTS)}
    # The further back a customer is given to be, the smaller is the variance beside the square of the mean.
    tolerance = Tolerance(request.tolerance.rtol * _CUT_SHARE, 0)
    if tolerance.rtol > _LIMIT_RTOL:
        tolerance = Tolerance(max(tolerance.rtol / max([1, *request.least.values()]), _LIMIT_RTOL), 0)
    request = attrs.evolve(request, tolerance=tolerance, tail=(joining, most_lacking))
    answer = long_run(inputs.changed(attrs.evolve(table, measures=measures)), request)

    moments = list(answer.groups[0].values())
    if answer.solution.escapes or any(moment.status for moment in moments):
        raise AccuracyError(
            f"In the long run {roles.variable.name} has no distribution with a finite variance, or none that could be "
            "found. Give it an upper bound, or say with `given` what the arrival finds."
        )
    queue = _checked_queue(answer.chain, roles)
    limit = answer.solution.solved.approximation
    vector = limit.vector * queue.evaluate(matching)
    if not queue.is_cut:
        return Background(queue, vector, limit.rounding, limit.distance() - limit.rounding)
    errors = [moment.error / moment.value for moment in moments if moment.value]
    cut_notes = tuple(note for note in answer.notes if note not in answer.solution.distribution.notes)
    rounding = max([limit.rounding, *errors])
    misplaced = limit.distance() - limit.rounding
    return Background(queue, vector, rounding, misplaced, cut_notes, answer.solution.tail, moments[0].value)


def _checked_queue(chain: CompiledChain, roles: Roles) -> Queue:
    is_cut = chain.table.edge is not FALSE
    queue = Queue(chain, chain.table.variable(roles.variable), roles.arrival, roles.departure, is_cut)
    require_roles(queue)
    require_no_refill(queue)
    if not roles.in_order:
        require_order(queue)
    return queue
