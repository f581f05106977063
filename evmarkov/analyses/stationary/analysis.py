"""`solve`: the long-run measures, from a matrix-geometric solution or from a vector over the states."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from evmarkov.analyses.shared.answers import Heading
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.levels import Drifts, Levels
from evmarkov.analyses.shared.unbounded.long_run import Limit, Request, long_run
from evmarkov.analyses.stationary.geometric import GeometricLaw
from evmarkov.analyses.stationary.laws import FiniteLaw, Law
from evmarkov.analyses.stationary.proof import proven_estimates
from evmarkov.analyses.stationary.result import Stationary
from evmarkov.analyses.stationary.sensitivity import sensitivities
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.table import Table
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.expressions import Expression
from evmarkov.language.measures import mean
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate, missing
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.qbd import Qbd
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver


def solve(
    model: Model | Chain,
    /,
    *,
    solver: str | Solver = "auto",
    rtol: float = 1e-9,
    atol: float = 1e-12,
    prove: bool = False,
    initial: Any = None,
    sensitivity: bool = False,
    symmetry: bool = True,
    phases: bool = False,
) -> Stationary:
    """The long-run value of each measure, with `error <= atol + rtol * abs(value)`.

    A model with one unbounded variable that no event looks at above some level is solved without a cut, by `qbd`. Any
    other unbounded model is cut along a level of probability, and the errors include what lies beyond. If the chain may
    either escape or end in a closed class, the paths that escape count too, and a measure may be infinite.

    model: a `Model`, or a `Chain` from `ev.compile` or `Chain.from_generator`.
    solver: a solver's name, or an object such as `ev.solvers.Gth()`. "auto" chooses by size and structure, and moves on
        where a method fails. Every solver's answer is checked.
    rtol: the error allowed, relative to the value.
    atol: the error allowed beside that. Lower it for a probability far below 1e-12.
    prove: make each error a proven bound, rounding included. It may be wider than the tolerance. The chain must be
        finite.
    initial: the start, which matters only with several closed classes. A state such as {"x1": 3}, a list of
        (probability, state), or a vector over the chain's states. By default it is the model's own.
    sensitivity: also find the derivative of each measure in each parameter. The chain is then not lumped, and an
        unbounded one is truncated.
    symmetry: lump interchangeable variables.
    phases: show the phases of clocks, as columns of `states` and as measures.

    Returns a `Stationary`, which holds the measures and the distribution behind them.

    Raises `AccuracyError` if the model is unstable, or if the tolerance or a proof cannot be had. Its `result` is the
    best that was found, if anything was. Raises `LimitError` if the chain is too large, `ModelError` if the model is at
    fault in a state that it reaches, and `UsageError` for a wrong argument.

    An M/M/1 queue at load 1/2 holds one customer on average:

    >>> import evmarkov as ev
    >>> model = ev.Model("queue")
    >>> n = model.variable("n", 0, float("inf"))
    >>> _ = model.event("arrive", {n: n + 1}, True, 1)
    >>> _ = model.event("serve", {n: n - 1}, n > 0, 2)
    >>> _ = model.measure("length", n)
    >>> result = ev.solve(model)
    >>> round(result["length"], 9), result.error("length") < 1e-9
    (1.0, True)
    """
    tolerance = Tolerance(rtol, atol)
    method = find_solver(solver)
    stopwatch = Stopwatch()
    inputs = Inputs(model, initial)
    if phases:
        inputs.table = _with_phase_measures(inputs.table)
    if prove and inputs.table.unbounded:
        name = inputs.table.unbounded[0].name
        raise AccuracyError(
            f"No proof could be had: {name} is unbounded. Give it an upper bound, or do without a proof."
        )

    options = _Options(method, tolerance, symmetry=symmetry, sensitivity=sensitivity)
    found = _long_run(inputs, options, stopwatch)
    result = Stationary(
        **found.heading,
        measures=found.measures,
        sensitivities=found.sensitivities,
        law=found.law,
        seconds=stopwatch.lap("solve"),
        definition=inputs.model,
        phases=phases,
        solving=functools.partial(_solve_for_measures, inputs, options),
        tolerance=tolerance,
    )
    _require_tolerance(result, options, found.trouble)
    if prove and found.proof is not None:
        proven = _run_proof(found.proof, result)
        result = attrs.evolve(result, measures=proven, seconds=stopwatch.lap("solve"))
    return result


@attrs.frozen
class _Options:
    """The arguments of `solve` that say how to solve."""

    solver: Solver
    tolerance: Tolerance
    symmetry: bool
    sensitivity: bool


@attrs.frozen(eq=False)
class _LongRun:
    """What either method finds, before it is held against the tolerance."""

    heading: Heading
    measures: Mapping[str, Estimate]
    law: Law
    sensitivities: Mapping[str, Mapping[str, Estimate]] = attrs.Factory(dict)
    trouble: str | None = None
    """What the solver said, if it gave up."""
    proof: Callable[[], dict[str, Estimate]] | None = None
    """Gives the measures with proven errors."""


def _with_phase_measures(table: Table) -> Table:
    """The table with a further measure for the probability of each phase of each clock."""
    measures = dict(table.measures)
    for clock in table.variables[len(table.visible) :]:
        for phase in range(clock.high + 1):
            measures[f"{clock.name}={phase}"] = mean(clock == phase)
    return attrs.evolve(table, measures=measures)


def _require_tolerance(result: Stationary, options: _Options, trouble: str | None) -> None:
    excess = options.tolerance.largest_excess(result.measures)
    if excess > 1:
        cure = options.tolerance.advice(result.measures)
        if not isinstance(options.solver, Auto | Qbd):
            cure += " Or try the solver auto."
        message = f"With {result.solver}, {options.tolerance.shortfall(result.measures)}. {cure}"
        if trouble:
            message = f"{trouble} {message}"
        raise AccuracyError(message.strip(), result)


def _run_proof(proof: Callable[[], dict[str, Estimate]], result: Stationary) -> dict[str, Estimate]:
    """The proven measures. If there is no proof, the exception carries the estimated result."""
    try:
        return proof()
    except AccuracyError as error:
        sentence = str(error)
        reason = sentence[0].lower() + sentence[1:].rstrip(".")
        raise AccuracyError(f"No proof could be had: {reason}. The estimate stands without one.", result) from None


def _solve_for_measures(
    inputs: Inputs, options: _Options, measures: Mapping[str, Expression]
) -> Mapping[str, Estimate]:
    """Solve again for other measures, which a result's own distribution is not accurate enough for."""
    options = attrs.evolve(options, sensitivity=False)
    return _long_run(inputs.measuring(measures), options, Stopwatch()).measures


def _long_run(inputs: Inputs, options: _Options, stopwatch: Stopwatch) -> _LongRun:
    found = _by_qbd(inputs, options, stopwatch)
    if found is not None:
        return found
    if isinstance(options.solver, Qbd):
        raise UsageError(
            "qbd takes a model with one unbounded variable, which no rate or condition depends on at high levels, and "
            "gives no sensitivities. Use the solver auto."
        )
    return _by_vector(inputs, options, stopwatch)


def _by_qbd(inputs: Inputs, options: _Options, stopwatch: Stopwatch) -> _LongRun | None:
    """The solution by `qbd`, if that applies and is asked for. An unstable model is refused whatever the solver."""
    levels = Levels.find(inputs)
    stopwatch.lap("compile")
    if levels is None:
        return None
    drifts = levels.drifts()
    if drifts.is_unstable and levels.may_end_low():
        return None
    levels.require_stable(drifts)
    if not _qbd_applies(options, drifts):
        return None

    try:
        law = GeometricLaw(inputs.table, levels, drifts)
    except AccuracyError:
        if isinstance(options.solver, Qbd):
            raise
        return None
    if law.has_several_classes:  # the chance of each class is not what the lowest levels alone suggest
        return None
    measures = law.estimates(inputs.table.measures)
    heading = Heading(model=inputs.table.name, size=None, lumped_size=None, solver="qbd", notes=law.rounding_notes())
    return _LongRun(heading, measures, law)


def _qbd_applies(options: _Options, drifts: Drifts) -> bool:
    """It gives no sensitivities, and needs a variable that comes down again."""
    return isinstance(options.solver, Auto | Qbd) and not options.sensitivity and drifts.down != 0


def _by_vector(inputs: Inputs, options: _Options, stopwatch: Stopwatch) -> _LongRun:
    """The solution of a finite chain, or of a cut of an infinite one."""
    request = Request(options.solver, options.tolerance, stopwatch, options.symmetry)
    if options.sensitivity:  # a change in one parameter may break the symmetry
        request = attrs.evolve(request, symmetry=False, further=functools.partial(_derivatives, options.solver))
    answer = long_run(inputs, request)
    limit = answer.solution
    measures, *derivatives = answer.groups
    return _LongRun(
        answer.heading(),
        measures,
        FiniteLaw(inputs.table, answer.chain, limit.solved.approximation),
        sensitivities=dict(zip(inputs.table.measures, derivatives)),
        trouble=limit.solved.trouble,
        proof=functools.partial(proven_estimates, limit.distribution, limit.observables, limit.solved),
    )


def _derivatives(solver: Solver, chain: CompiledChain, limit: Limit) -> list[dict[str, Estimate]]:
    """For each measure, its derivative in each parameter."""
    if limit.solved.trouble is not None:
        return []
    if limit.escapes:
        unknown = missing("undefined", "the chain may escape")
        return [
            dict.fromkeys((parameter.name for parameter in chain.table.values), unknown) for _ in chain.table.measures
        ]
    derivatives = sensitivities(chain, solver, limit.solved.approximation.vector)
    return [derivatives[name] for name in chain.table.measures]
