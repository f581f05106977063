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
from evmarkov.language.evaluation import Array
from evmarkov.language.events import Event, name_of
from evmarkov.language.expressions import Expression
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver

# An escape is looked for if the chance of the edge keeps more than this share from one truncation to the next. It is
# a choice below 1/2, which is what a walk without drift keeps when its range doubles.
_STEADY_SHARE = 0.4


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

    The probability and the moments come from linear solves, and the distribution as in `transient`. An unbounded model
    is truncated ever further out, until they settle.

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
        AccuracyError: if a value misses the tolerance, or the truncations do not settle. It is a `LimitError` if the
            chain is too large.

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

    if event is None:
        target = inputs.condition(until, "until")
        require_room_before(inputs.table, target)
        if inputs.chain is None:  # the states beyond the target need not be found
            inputs = inputs.changed(variants.stopped(inputs.table, target))
    else:
        firings = 1 if count is None else whole_number(count, "count", 1)
        table, firings_left = variants.counting(inputs.table_with_events(), name_of(event), firings)
        inputs = inputs.changed(table)
        target = firings_left == 0

    first_passage = _FirstPassage(inputs, target, linear_solver)

    def run(chain: CompiledChain) -> Answer[Absorption]:
        stopwatch.lap("compile")
        answer = first_passage.solve(chain)
        stopwatch.lap("solve")
        return answer

    answer = until_settled(inputs, run, tolerance, absorbing=True)
    return passage_result(answer, tolerance, stopwatch, times, quantiles)


class _FirstPassage:
    """Solves for the passage time on a finite chain, or on each of a series of growing truncations.

    Paths that reach the edge of a truncation are lost. They count as an error, unless they are seen to escape for good.
    """

    def __init__(self, inputs: Inputs, target: Expression, solver: Solver) -> None:
        self._inputs = inputs
        self._target = target
        self._solver = solver
        self._escape = Escape(inputs, target)
        self._previous_edge_chance = 0.0

    def solve(self, chain: CompiledChain) -> Answer[Absorption]:
        absorption, edge = self._absorption_and_edge(chain)
        edge_chance = absorption.chance_of(edge)
        previous_chance = self._previous_edge_chance
        self._previous_edge_chance = edge_chance

        escaping = None
        if edge_chance > _STEADY_SHARE * previous_chance > 0:
            escaping = edge & self._escape.states(chain, absorption)

        if escaping is not None and escaping.any():
            # The edge is truly hopeless there, and what is uncertain is how its chance would still change.
            measures = absorption.measures()
            lost_probability = abs(edge_chance - previous_chance) + absorption.chance_of(edge & ~escaping)
        else:
            measures = absorption.measures(ignoring=edge)
            lost_probability = edge_chance

        if EDGE in chain.table.measures:
            measures[EDGE] = Estimate(lost_probability, 0)
        return Answer(chain, [measures], absorption.method, absorption)

    def _absorption_and_edge(self, chain: CompiledChain) -> tuple[Absorption, Array]:
        """The absorption in the target, and the states on the edge of the truncation in which paths are lost."""
        table = chain.table
        target = chain.space.evaluate(bind(table.adopt(self._target), table.values))
        absorption = Absorption(chain, self._inputs.start(chain), target, self._solver)
        edge = chain.space.evaluate(table.edge) & absorption.hopeless
        if not edge.any() or not (absorption.hopeless & ~edge).any():
            return absorption, edge

        # A state may look hopeless only because its way to the target lies beyond the edge.
        up_to_edge = Absorption(chain, self._inputs.start(chain), target, self._solver, edge=edge)
        cut_off = absorption.hopeless & ~up_to_edge.hopeless
        if cut_off.any() and not self._escape.is_trap(chain, cut_off):
            return up_to_edge, edge
        return absorption, edge
