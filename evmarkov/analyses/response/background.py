"""The state into which customers arrive: a given one, or the long run of a finite chain or of a cut."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.response.arrivals import joining_rate
from evmarkov.analyses.response.checks import require_no_refill, require_order, require_roles
from evmarkov.analyses.response.queues import Queue
from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.truncation import EDGE, require_stable, until_settled
from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import FALSE, Variable, all_of, total
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver

# Sets the first aim of the solve for the long run, which is then improved as far as it goes.
_LIMIT_RTOL = 1e-11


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


def find_background(
    inputs: Inputs,
    roles: Roles,
    given: Mapping[Variable, int],
    solver: Solver,
    tolerance: Tolerance,
    stopwatch: Stopwatch,
) -> Background:
    """What an arrival finds. Raises unless the events have their roles, and customers leave in order."""
    table = inputs.table
    state_is_given = len(given) == len(table.variables)
    if state_is_given:  # then the long run does not matter, and need not exist
        state = tuple(given[variable] for variable in table.variables)
        inputs = inputs.changed(attrs.evolve(table, start={state: 1.0}))
    else:
        require_stable(inputs)
    matching = all_of(variable == value for variable, value in given.items())
    joining = joining_rate(table, roles.variable, roles.arrival)
    size = total([1 + variable - variable.low for variable in table.variables])

    def run(chain: CompiledChain) -> Answer[Background]:
        stopwatch.lap("compile")
        queue = _checked_queue(chain, roles, is_cut=chain.table.edge is not FALSE)
        if state_is_given:
            vector = np.zeros(chain.size)
            vector[list(chain.initial_distribution())] = 1
            return Answer(chain, [{EDGE: Estimate(0, 0)}], "", Background(queue, vector))
        limit = LimitingDistribution(chain, chain.initial_distribution(), solver, _LIMIT_RTOL).closest()
        vector = limit.vector * queue.evaluate(matching)
        measures = {EDGE: Estimate(limit.vector @ chain.space.evaluate(chain.table.edge), 0)}
        for power in range(3):
            weights = queue.evaluate(joining) * queue.evaluate(size).astype(float) ** power
            value = float(vector @ weights)
            measures[f"size**{power}"] = Estimate(value, limit.distance() * value)
        stopwatch.lap("solve")
        background = Background(queue, vector, limit.rounding, limit.distance() - limit.rounding)
        return Answer(chain, [measures], "", background, vector=limit.vector)

    # A truncation must have room for the arrival itself.
    least = {variable.name: value + 1 for variable, value in given.items()}
    answer = until_settled(inputs, run, Tolerance(tolerance.rtol / 100, 0), least=least)
    background = answer.solution
    queue = attrs.evolve(background.queue, is_cut=answer.chain.table.edge is not FALSE)
    if not queue.is_cut:
        return background._replace(queue=queue)
    changes = [estimate.error / estimate.value for estimate in answer.groups[0].values() if estimate.value]
    return background._replace(
        rounding=max([background.rounding, *changes]),
        misplaced=background.misplaced,
        notes=() if state_is_given else answer.notes,
    )


def _checked_queue(chain: CompiledChain, roles: Roles, *, is_cut: bool) -> Queue:
    queue = Queue(chain, chain.table.variable(roles.variable), roles.arrival, roles.departure, is_cut)
    require_roles(queue)
    require_no_refill(queue)
    if not roles.in_order:
        require_order(queue)
    return queue
