"""First passage: the time until a condition holds, or until an event has fired so many times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from evmarkov.analyses.passage.absorption import Absorption
from evmarkov.analyses.passage.escape import Escape
from evmarkov.analyses.passage.result import Passage, passage_result
from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.arguments import whole_number
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.truncation import EDGE, until_settled
from evmarkov.compiler import variants
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import require_room_before
from evmarkov.errors import UsageError
from evmarkov.language.events import Event, name_of
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver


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
    """The time until the condition `until` holds, or until `event` has fired `count` times (by default once).

    `initial` is as in `transient`. `times` and `quantiles` put those values of the distribution into the result.
    """
    if (until is None) == (event is None) or (event is None and count is not None):
        raise UsageError("Give either a condition (until), or an event and a count, but not both.")
    tolerance, method, stopwatch = Tolerance(rtol, atol), find_solver(solver), Stopwatch()
    inputs = Inputs(model, initial)
    if event is None:
        target = inputs.condition(until, "until")
        require_room_before(inputs.table, target)
        inputs = inputs if inputs.chain else inputs.changed(variants.stopped(inputs.table, target))
    else:
        number = whole_number(1 if count is None else count, "count", 1)
        table, left = variants.counting(inputs.table_with_events(), name_of(event), number)
        inputs, target = inputs.changed(table), left == 0
    escape = Escape(inputs, target)
    escaped: list[float] = []

    def run(chain: CompiledChain) -> Answer[Absorption]:
        stopwatch.lap("compile")
        table = chain.table
        reached = chain.space.evaluate(bind(table.adopt(target), table.values))
        absorption = Absorption(chain, inputs.start(chain), reached, method)
        edge = chain.space.evaluate(table.edge) & absorption.hopeless
        if edge.any() and (absorption.hopeless & ~edge).any():  # the way to the target may lie beyond the edge
            patient = Absorption(chain, inputs.start(chain), reached, method, edge=edge)
            doubtful = absorption.hopeless & ~patient.hopeless
            absorption = patient if doubtful.any() and not escape.is_trap(chain, doubtful) else absorption
        escaped.append(absorption.chance_of(edge))
        # Paths that reach the edge of a truncation are lost. If they hardly become rarer, they may escape for real.
        steady = len(escaped) > 1 and escaped[-1] > 0.4 * escaped[-2] > 0
        real = steady and (gone := edge & escape.states(chain, absorption)).any()
        measures = absorption.measures(None if real else edge)
        lost = Estimate(abs(escaped[-1] - escaped[-2]) + absorption.chance_of(edge & ~gone) if real else escaped[-1], 0)
        stopwatch.lap("solve")
        return Answer(chain, [measures | ({EDGE: lost} if edge.any() else {})], absorption.method, absorption)

    return passage_result(until_settled(inputs, run, tolerance, absorbing=True), tolerance, stopwatch, times, quantiles)
