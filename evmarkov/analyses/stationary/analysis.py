"""Long-run measures."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs

from evmarkov.analyses.shared.answers import Answer, Heading
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution, Solved, settled
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.levels import Levels
from evmarkov.analyses.shared.unbounded.truncation import until_settled
from evmarkov.analyses.stationary import proof
from evmarkov.analyses.stationary.geometric import Geometric
from evmarkov.analyses.stationary.laws import Finite, Law
from evmarkov.analyses.stationary.result import Stationary
from evmarkov.analyses.stationary.sensitivity import sensitivities
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.expressions import Expression
from evmarkov.language.measures import mean
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate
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

    Raises `AccuracyError`, with the best result attached, where that cannot be had.

    prove: make each error a proven bound, rounding included. It may be wider than the tolerance.
    initial: matters only with several closed classes. A state such as {"x1": 3}, a list of (probability, state), or a
        vector over the chain's states.
    sensitivity: also find the derivative of each measure in each parameter.
    symmetry: lump interchangeable variables.
    phases: show the phases of clocks, as columns of `states` and as measures.
    """
    tolerance, method, stopwatch = Tolerance(rtol, atol), find_solver(solver), Stopwatch()
    inputs = Inputs(model, initial)
    if phases:
        hidden = inputs.table.variables[len(inputs.table.visible) :]
        shown = {f"{v.name}={k}": mean(v == k) for v in hidden for k in range(v.high + 1)}
        inputs.table = attrs.evolve(inputs.table, measures={**inputs.table.measures, **shown})
    if prove and inputs.table.unbounded:
        name = inputs.table.unbounded[0].name
        raise AccuracyError(
            f"No proof could be had: {name} is unbounded. Give it an upper bound, or do without a proof."
        )
    found = _solved(inputs, method, tolerance, stopwatch, symmetry=symmetry, sensitivity=sensitivity)
    result = Stationary(
        **found.heading,
        measures=found.measures,
        sensitivities=found.sensitivities,
        law=found.law,
        seconds=stopwatch.lap("solve"),
        definition=inputs.model,
        phases=phases,
        solving=functools.partial(_for_measures, inputs, method, tolerance, symmetry),
        tolerance=tolerance,
    )
    if tolerance.worst(result.measures)[0] > 1:
        cure = "Loosen rtol and atol" + ("." if isinstance(method, Auto | Qbd) else ", or try the solver auto.")
        message = f"{found.trouble} With {result.solver}, {tolerance.shortfall(result.measures)}. {cure}"
        raise AccuracyError(message.strip(), result)
    if prove and found.proof is not None:
        try:
            proven = found.proof()
            for name in (name for name, e in proven.items() if e.status == "failed"):
                raise AccuracyError(f"the interval for a divisor in {name} holds 0")
        except AccuracyError as error:
            reason = str(error)[0].lower() + str(error)[1:].rstrip(".")
            raise AccuracyError(f"No proof could be had: {reason}. The estimate stands without one.", result) from None
        result = attrs.evolve(result, measures=proven, seconds=stopwatch.lap("solve"))
    return result


@attrs.frozen(eq=False)
class _LongRun:
    """What either method finds, before it is held against the tolerance."""

    heading: Heading
    measures: Mapping[str, Estimate]
    law: Law
    sensitivities: Mapping[str, Mapping[str, Estimate]] = attrs.Factory(dict)
    trouble: str = ""
    """What the solver said, if it gave up."""
    proof: Callable[[], dict[str, Estimate]] | None = None
    """Gives the measures with proven errors."""


class _FiniteSolution(NamedTuple):
    limit: LimitingDistribution
    observables: Observables
    solved: Solved


def _solved(
    inputs: Inputs, method: Solver, tolerance: Tolerance, stopwatch: Stopwatch, *, symmetry: bool, sensitivity: bool
) -> _LongRun:
    return _geometric(inputs, method, stopwatch, wanted=not sensitivity) or _by_vector(
        inputs, method, tolerance, stopwatch, sensitivity=sensitivity, symmetry=symmetry and not sensitivity
    )


def _for_measures(
    inputs: Inputs, method: Solver, tolerance: Tolerance, symmetry: bool, measures: Mapping[str, Expression]
) -> Mapping[str, Estimate]:
    found = _solved(inputs.measuring(measures), method, tolerance, Stopwatch(), symmetry=symmetry, sensitivity=False)
    return found.measures


def _geometric(inputs: Inputs, method: Solver, stopwatch: Stopwatch, *, wanted: bool) -> _LongRun | None:
    """The solution by `qbd`, if that applies and is asked for. An unstable model is refused whatever the solver."""
    levels = Levels.find(inputs)
    stopwatch.lap("compile")
    drifts = None if levels is None else levels.require_stable()
    if levels is not None and drifts is not None and drifts[1] and wanted and isinstance(method, Auto | Qbd):
        try:
            law = Geometric(inputs.table, levels, drifts)
        except AccuracyError:
            if isinstance(method, Qbd):
                raise
        else:
            if law.classes == 1:  # the chance of each class is not what the lowest levels alone suggest
                measures = law.estimates(inputs.table.measures)
                notes = law.rounding_notes()
                heading = Heading(model=inputs.table.name, size=None, lumped_size=None, solver="qbd", notes=notes)
                return _LongRun(heading, measures, law)
    if isinstance(method, Qbd):
        raise UsageError(
            "qbd takes a model with one unbounded variable, which no rate or condition depends on at high levels, and "
            "gives no sensitivities. Use the solver auto."
        )
    return None


def _by_vector(
    inputs: Inputs, method: Solver, tolerance: Tolerance, stopwatch: Stopwatch, *, sensitivity: bool, symmetry: bool
) -> _LongRun:
    # With a truncation, most of the tolerance is kept for its effect.
    aim = Tolerance(tolerance.rtol / 4, tolerance.atol / 4) if inputs.table.unbounded else tolerance

    def run(chain: CompiledChain) -> Answer[_FiniteSolution]:
        stopwatch.lap("compile")
        limit = LimitingDistribution(chain, inputs.start(chain), method, tolerance.rtol)
        observables = Observables(chain.table)
        solved = settled(limit, observables, aim)
        slopes = sensitivities(chain, method, solved.found.vector) if sensitivity and solved.trouble is None else {}
        stopwatch.lap("solve")
        groups = [solved.estimates, *(slopes[name] for name in inputs.table.measures if slopes)]
        solution = _FiniteSolution(limit, observables, solved)
        return Answer(chain, groups, limit.method, solution, limit.notes, solved.found.vector, judged=1)

    found = until_settled(inputs, run, tolerance, symmetry=symmetry)
    limit, observables, solved = found.solution
    return _LongRun(
        found.heading(),
        found.groups[0],
        Finite(inputs.table, found.chain, solved.found),
        sensitivities=dict(zip(inputs.table.measures, found.groups[1:])),
        trouble=solved.trouble or "",
        proof=lambda: proof.prove(limit, observables, solved),
    )
