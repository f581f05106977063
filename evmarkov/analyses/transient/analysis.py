"""Measures over time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.arguments import as_points
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.results import Curve
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.truncation import until_settled
from evmarkov.analyses.transient.planning import Evolution, check_times
from evmarkov.analyses.transient.problem import InitialValueProblem, Means, StateFunctions
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import AccuracyError
from evmarkov.language.expressions import STATISTICS, Expression, is_list, walk
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate, Point, missing
from evmarkov.runtime.resources import count, require_memory
from evmarkov.runtime.stopwatch import Stopwatch

# The most centres that variances are computed about. It is a choice: each costs a whole run, and a curve that needs
# more is refused.
_MAX_CENTRES = 4

# The vectors that uniformization, the leanest method, needs with their temporaries.
_WORK_VECTORS = 6


def transient(
    model: Model | Chain,
    times: Any,
    /,
    *,
    initial: Any = None,
    cumulative: bool = False,
    rtol: float = 1e-9,
    atol: float = 1e-12,
    symmetry: bool = True,
) -> Curve:
    """The model's measures at each of some times.

    The method is chosen for each time: uniformization, or for a long time, squaring on a small chain and a Krylov
    method on a large one. An unbounded model is truncated ever further out, until the measures settle.

    Args:
        model: a `Model`, or a `Chain` from `ev.compile`.
        times: a time or a list of times, in any order and none below 0. In discrete time, whole numbers of slots.
        initial: where the chain is at the time 0, if not in the model's initial state. It is a state such as
            {"x1": 3}, in which the other variables keep their initial values; a list of (probability, state); or a
            vector over the chain's states.
        cumulative: whether to integrate each measure from the time 0. That is defined for sums of means and
            throughputs. Any other measure gets the status "undefined".
        rtol: the relative tolerance. Each value meets `error <= atol + rtol * abs(value)`.
        atol: the absolute tolerance. Lower it for probabilities far below 1e-12.
        symmetry: whether to lump interchangeable variables, which gives the same answers from fewer states.

    Returns:
        A `Curve`. `curve[name]` and `curve.error(name)` are arrays over a list of times, and numbers for a single time.

    Raises:
        UsageError: if a time, `initial` or a tolerance is not valid.
        ModelError: if the model has a fault in a state that it reaches.
        AccuracyError: if a value misses the tolerance. Its `result` is then the curve. It is a `LimitError` if the
            chain is too large or a time too long.

    Example:
        A machine fails at the rate 2 and is repaired at the rate 3, so it is down with probability 0.4 (1 - exp(-5 t)).

        >>> import evmarkov as ev
        >>> model = ev.Model("machine")
        >>> down = model.variable("down", 0, 1)
        >>> _ = model.event("fail", {down: 1}, down == 0, 2)
        >>> _ = model.event("repair", {down: 0}, down == 1, 3)
        >>> _ = model.measure("broken", down == 1)
        >>> ev.transient(model, [0, 0.2, 10])["broken"].round(6).tolist()
        [0.0, 0.252848, 0.4]
        >>> round(ev.transient(model, 10, cumulative=True)["broken"], 6)  # the mean downtime up to the time 10
        3.92
    """
    tolerance = Tolerance(rtol, atol)
    stopwatch = Stopwatch()
    inputs = Inputs(model, initial)
    time_points = as_points(times, "times")
    check_times(time_points, discrete=inputs.table.discrete)

    def run(chain: CompiledChain) -> Answer[None]:
        stopwatch.lap("compile")
        require_memory(8 * _WORK_VECTORS * chain.size, f"Following {count(chain.size)} states through time")
        problem = InitialValueProblem(chain, inputs.start(chain), averaged=cumulative)
        answer = _measures_over_time(problem, time_points, tolerance)
        stopwatch.lap("solve")
        return answer

    answer = until_settled(inputs, run, tolerance, symmetry=symmetry, absorbing=True)
    points = [Point({"time": time}, measures) for time, measures in zip(time_points, answer.groups)]
    axes = {"time": time_points} if is_list(times) else {}
    curve = Curve(**answer.heading(), seconds=stopwatch.seconds, points=tuple(points), axes=axes)
    for time, measures in zip(time_points, answer.groups):
        if tolerance.largest_excess(measures) > 1:
            raise AccuracyError(f"At the time {time:g}, {tolerance.shortfall(measures)}. Loosen rtol and atol.", curve)
    return curve


class _Run(NamedTuple):
    """What one run through the times gave."""

    estimates: dict[float, dict[str, Estimate]]  # by time
    missed: dict[float, int]  # the times that miss the tolerance, each with a state that is likely then
    methods: list[str]


def _measures_over_time(problem: InitialValueProblem, times: list[float], tolerance: Tolerance) -> Answer[None]:
    """The measures of one finite chain at each time.

    A variance is computed about its function's value in a likely state, at first in the likeliest of the start. One
    that has become tiny needs a nearer centre, so the times that miss the tolerance are run again about another.
    """
    table = problem.chain.table
    measures = table.measures
    if problem.averaged:
        measures = {name: measure for name, measure in measures.items() if _is_linear(measure)}
    observables = Observables(table, measures)

    estimates: dict[float, dict[str, Estimate]] = {}
    methods: list[str] = []
    pending = list(dict.fromkeys(times))
    centre_state = max(problem.start, key=problem.start.__getitem__)
    for _ in range(_MAX_CENTRES):
        run = _run_about(centre_state, problem, observables, pending, tolerance)
        estimates.update(run.estimates)
        methods.extend(run.methods)
        if not observables.centres or not run.missed:
            break
        latest = max(run.missed)
        if run.missed[latest] == centre_state:
            break
        centre_state = run.missed[latest]
        pending = list(run.missed)

    nonlinear = missing("undefined", "only sums of means and throughputs have a cumulative value")
    groups = []
    for time in times:
        groups.append({name: estimates[time].get(name, nonlinear) for name in table.measures})
    return Answer(problem.chain, groups, ", ".join(dict.fromkeys(methods)), None)


def _run_about(
    centre_state: int, problem: InitialValueProblem, observables: Observables, times: list[float], tolerance: Tolerance
) -> _Run:
    """The measures at each time, with variances computed about their functions' values in one state."""
    chain = problem.chain
    functions, absolute = observables.with_magnitudes()
    parameters = observables.values(chain.space.state(centre_state), chain.table)
    low, high = observables.ranges(parameters, chain.space)
    evolution = Evolution(problem, StateFunctions(chain.moments(functions, parameters), absolute, high - low))

    def measures_of(time: float, means: Means) -> dict[str, Estimate]:
        measures = observables.estimates(np.asarray(means.values), means.errors, parameters)
        if problem.averaged:
            return _integrals(measures, time)
        return measures

    def excess_of(time: float, means: Means) -> float:
        return tolerance.largest_excess(measures_of(time, means))

    estimates = {}
    missed = {}
    for time, means in zip(times, evolution(times, excess_of)):
        estimates[time] = measures_of(time, means)
        if tolerance.largest_excess(estimates[time]) > 1:
            missed[time] = means.likely_state
    return _Run(estimates, missed, evolution.methods_used)


def _integrals(averages: Mapping[str, Estimate], time: float) -> dict[str, Estimate]:
    """The integrals from 0 to `time` of measures with these averages."""
    return {
        name: attrs.evolve(average, value=time * average.value, error=time * average.error)
        for name, average in averages.items()
    }


def _is_linear(measure: Expression) -> bool:
    """Whether a measure is a constant plus multiples of means and throughputs, so that it commutes with averaging."""
    nodes = walk(measure, stop=lambda node: node.op in STATISTICS)
    return all(_keeps_linearity(node) for node in nodes)


def _keeps_linearity(node: Expression) -> bool:
    """Whether one operation is linear in those of its arguments that hold statistics."""
    if node.op == "variance":
        return False
    places = [place for place, argument in enumerate(node.args) if argument.uses & STATISTICS]
    if not places:
        return True
    if node.op == "mul":
        return len(places) == 1
    if node.op == "div":
        return places == [0]
    return node.op in ("add", "neg")
