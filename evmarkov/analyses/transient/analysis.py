"""Measures over time."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.answers import Answer, Heading
from evmarkov.analyses.shared.arguments import as_points
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.results import Curve
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.transient.planning import Evolution, check_times
from evmarkov.analyses.transient.problem import InitialValueProblem, Means, StateFunctions
from evmarkov.analyses.transient.projection import extent
from evmarkov.analyses.transient.projection.measures import ProjectedMeasures, integrals
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.compiler.table import Table
from evmarkov.errors import AccuracyError, LimitError
from evmarkov.language.expressions import FALSE, STATISTICS, Expression, is_list, walk
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate, Point, missing
from evmarkov.runtime.resources import available_memory, count, require_memory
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
    method on a large one. Of an unbounded model, and of a large one where that pays, only the states that hold
    probability are followed. The errors then include what the others could add.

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

    found = _find(inputs, _Request(time_points, cumulative, tolerance, symmetry), stopwatch)

    nonlinear = missing("undefined", "only sums of means and throughputs have a cumulative value")
    points = []
    for time, estimates in zip(time_points, found.groups):
        points.append(Point({"time": time}, {name: estimates.get(name, nonlinear) for name in inputs.table.measures}))
    axes = {"time": time_points} if is_list(times) else {}
    curve = Curve(**found.heading, seconds=stopwatch.seconds, points=tuple(points), axes=axes)
    for time, measures in zip(time_points, found.groups):
        if tolerance.largest_excess(measures) > 1:
            message = f"At the time {time:g}, {tolerance.shortfall(measures)}. {tolerance.advice(measures)}"
            if found.failure is None:
                raise AccuracyError(message, curve)
            raise type(found.failure)(f"{found.failure} {message}", curve)
    return curve


class _Request(NamedTuple):
    times: list[float]
    cumulative: bool
    tolerance: Tolerance
    symmetry: bool

    def observables(self, table: Table) -> Observables:
        if not self.cumulative:
            return Observables(table)
        return Observables(table, {name: measure for name, measure in table.measures.items() if _is_linear(measure)})


class _Found(NamedTuple):
    heading: Heading
    groups: list[dict[str, Estimate]]  # for each time
    failure: AccuracyError | None = None  # what kept them from being better


def _find(inputs: Inputs, request: _Request, stopwatch: Stopwatch) -> _Found:
    """By a projection if the model is unbounded, if that is quicker, or if the whole chain is too large."""
    if inputs.table.unbounded:
        bounded = extent.bounded_by_events(inputs.table)
        if bounded is None:
            return _by_projection(inputs, None, request, stopwatch)
        inputs = inputs.changed(bounded)

    chain = extent.ordinary_chain(inputs, symmetry=request.symmetry)
    if chain is not None:
        inputs.start(chain)  # raises if a compiled chain lacks a state of the start
        if not _fits(chain):
            return _by_projection(inputs, chain, request, stopwatch)
    rival_seconds = extent.rival_seconds(inputs.table, chain, max(request.times))
    if rival_seconds is not None:
        with contextlib.suppress(AccuracyError):
            found = _by_projection(inputs, chain, request, stopwatch, rival_seconds)
            if max(map(request.tolerance.largest_excess, found.groups)) <= 1:
                return found

    if chain is None:
        with contextlib.suppress(LimitError):
            chain = inputs.compile(symmetry=request.symmetry)
        if chain is None or not _fits(chain):
            return _by_projection(inputs, chain, request, stopwatch)
    stopwatch.lap("compile")
    require_memory(8 * _WORK_VECTORS * chain.size, f"Following {count(chain.size)} states through time")
    problem = InitialValueProblem(chain, inputs.start(chain), averaged=request.cumulative)
    groups, method = _measures_over_time(problem, request)
    stopwatch.lap("solve")
    return _Found(_heading(chain, method), groups)


def _fits(chain: CompiledChain) -> bool:
    """Whether there is memory to follow all states. A fixed matrix has no other way."""
    return chain.size <= SMALL or chain.is_fixed_matrix or 8 * _WORK_VECTORS * chain.size <= available_memory()[0]


def _by_projection(
    inputs: Inputs,
    chain: CompiledChain | None,
    request: _Request,
    stopwatch: Stopwatch,
    rival_seconds: float | None = None,
) -> _Found:
    table = inputs.table
    if chain is not None and chain.table.groups:
        table = attrs.evolve(table, groups=chain.table.groups)
    elif request.symmetry and inputs.chain is None:
        table = extent.with_symmetry(table)
    stopwatch.lap("compile")
    projection = ProjectedMeasures(
        request.observables(table),
        inputs.model,
        max(request.times),
        request.tolerance,
        averaged=request.cumulative,
        rival_seconds=rival_seconds,
    )
    if rival_seconds is not None and chain is not None and projection.is_estimating:
        raise AccuracyError("The whole chain needs no assumption on the measures.")
    groups = projection.measures(request.times)
    stopwatch.lap("solve")

    method = ", ".join(projection.methods)
    heading = Heading(model=table.name, size=None, lumped_size=None, solver=method, notes=projection.notes)
    if chain is not None:
        heading = _heading(chain, method)
        heading["notes"] = (*projection.assumptions, *heading["notes"])
    return _Found(heading, groups, projection.failure)


def _heading(chain: CompiledChain, method: str) -> Heading:
    edge = chain.table.edge
    if edge is not FALSE and chain.space.find(edge) is None:  # the events bound the variables, so nothing is cut off
        chain = chain.with_table(attrs.evolve(chain.table, edge=FALSE))
    return Answer(chain, [], method, None).heading()


class _Run(NamedTuple):
    """What one run through the times gave."""

    estimates: dict[float, dict[str, Estimate]]  # by time
    missed: dict[float, int]  # the times that miss the tolerance, each with a state that is likely then
    methods: list[str]


def _measures_over_time(problem: InitialValueProblem, request: _Request) -> tuple[list[dict[str, Estimate]], str]:
    """The measures of one finite chain at each time, and the methods that gave them.

    A variance is computed about its function's value in a likely state, at first in the likeliest of the start. One
    that has become tiny needs a nearer centre, so the times that miss the tolerance are run again about another.
    """
    observables = request.observables(problem.chain.table)
    estimates: dict[float, dict[str, Estimate]] = {}
    methods: list[str] = []
    pending = list(dict.fromkeys(request.times))
    centre_state = max(problem.start, key=problem.start.__getitem__)
    for _ in range(_MAX_CENTRES):
        run = _run_about(centre_state, problem, observables, pending, request.tolerance)
        estimates.update(run.estimates)
        methods.extend(run.methods)
        if not observables.centres or not run.missed:
            break
        latest = max(run.missed)
        if run.missed[latest] == centre_state:
            break
        centre_state = run.missed[latest]
        pending = list(run.missed)
    return [estimates[time] for time in request.times], ", ".join(dict.fromkeys(methods))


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
            return integrals(measures, time)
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
