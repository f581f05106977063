"""The long run of any model: that of its chain, or that of a cut with the errors of what lies beyond it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.error_model import truncation as error_model
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution, describe_classes
from evmarkov.analyses.shared.limiting.equilibrium import Approximation
from evmarkov.analyses.shared.limiting.measuring import Solved, measures_under, solve_to_tolerance
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.cut import Cut, Fate, Outlet
from evmarkov.analyses.shared.unbounded.dormant import dormant_paths
from evmarkov.analyses.shared.unbounded.far_means import CutObservables, FarMeans
from evmarkov.analyses.shared.unbounded.refinement import Trial, on_cuts
from evmarkov.analyses.shared.unbounded.refusals import Unanswerable
from evmarkov.analyses.shared.unbounded.visits import Visits, noise_of, visits, with_escape
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.states.symmetry import lumped
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ONE, Expression
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver

# The share of the tolerance at which the solve of a cut aims. The rest is left for the effect of the cut.
_SOLVE_SHARE = 1 / 4

_FAILURE = "No stationary distribution could be found"


class Limit(NamedTuple):
    """How the long run was found."""

    distribution: LimitingDistribution
    observables: Observables
    solved: Solved
    escapes: bool = False
    """Whether some paths escape, so that the probabilities sum to less than 1."""
    tail: float = 0.0
    """What the states beyond a cut may add to the mean of the request's `tail`."""


Further = Callable[[CompiledChain, Limit], list[dict[str, Estimate]]]
"""Gives more groups of estimates, which are derivatives in the parameters. They need not meet the tolerance."""


@attrs.frozen(eq=False)
class Request:
    """How to solve for the long run."""

    solver: Solver
    tolerance: Tolerance
    stopwatch: Stopwatch
    symmetry: bool = False
    least: Mapping[str, int] = attrs.Factory(dict)
    """For some unbounded variables, by name, a level that a cut must include."""
    further: Further | None = None
    tail: tuple[Expression, float] | None = None
    """A function, and the most that the states beyond a cut may add to its mean."""


def long_run(inputs: Inputs, request: Request) -> Answer[Limit]:
    """The measures, as the first group of an answer. They may miss the tolerance."""
    if not inputs.table.unbounded:
        chain = inputs.compile(symmetry=request.symmetry)
        request.stopwatch.lap("compile")
        limit = _solved(chain, inputs.start(chain), Observables(chain.table), request, request.tolerance)
        return _answer(chain, limit, limit.solved.estimates, limit.distribution.notes, request)

    if request.symmetry:
        inputs = inputs.changed(lumped(inputs.table))
    solve = functools.partial(_on_cut, inputs, request)
    answer = on_cuts(inputs, solve, request.tolerance, request.least, _FAILURE)
    del answer.groups[0][_mass_name(inputs)]
    return answer


def _mass_name(inputs: Inputs) -> str:
    """The whole probability must meet the tolerance as a measure does, so that any marginal is right."""
    name = "the whole probability"
    while name in inputs.table.measures:
        name += "'"
    return name


def _solved(
    chain: CompiledChain,
    start: Mapping[int, float],
    observables: Observables,
    request: Request,
    aim: Tolerance,
    guess: Array | None = None,
) -> Limit:
    distribution = LimitingDistribution(chain, start, request.solver, request.tolerance.rtol, guess)
    return Limit(distribution, observables, solve_to_tolerance(distribution, observables, aim))


def _answer(
    chain: CompiledChain, limit: Limit, measures: dict[str, Estimate], notes: tuple[str, ...], request: Request
) -> Answer[Limit]:
    further = [] if request.further is None else request.further(chain, limit)
    request.stopwatch.lap("solve")
    return Answer(chain, [measures, *further], limit.distribution.method, limit, notes)


def _on_cut(inputs: Inputs, request: Request, cut: Cut, outlets: list[Outlet]) -> Trial[Limit]:
    request.stopwatch.lap("compile")
    escaping = [outlet for outlet in outlets if outlet.beyond.fate is Fate.ESCAPES]
    recurrent = _recurrent_classes(cut, outlets)
    start = cut.chain.initial_distribution()
    observables = CutObservables(inputs.table, cut.chain.table)

    chain = cut.chain
    escape = None
    if escaping:
        chain = with_escape(cut, escaping)
        distribution = LimitingDistribution(chain, start, request.solver, request.tolerance.rtol)
        approximation, escape = _without_last(distribution.closest())
        limit = Limit(distribution, observables, measures_under(cut.chain, observables, approximation), escapes=True)
        notes = _escape_notes(cut, recurrent, escaping, escape)
    else:
        aim = Tolerance(request.tolerance.rtol * _SOLVE_SHARE, request.tolerance.atol * _SOLVE_SHARE)
        limit = _solved(chain, start, observables, request, aim, cut.guess)
        notes = limit.distribution.notes

    # If there is only one way to end, it does not matter how far the paths go before.
    passing = [outlet for outlet in outlets if outlet.label < 0]
    if len(recurrent) == 1 and not escaping and all(outlet.beyond.returns_surely for outlet in passing):
        passing = []
    _require_no_lingering(passing)
    times, noise = visits(chain, start) if passing else Visits(np.zeros(chain.size))
    times = times[: cut.chain.size]

    closed = [outlet for outlet in outlets if outlet.label >= 0 and outlet.beyond.fate is Fate.RETURNS]
    rows = np.flatnonzero(np.isin(cut.labels, recurrent))
    far = FarMeans(cut, rows, limit.solved.approximation.vector, times, closed, passing, escaping, escape)
    own, measures = far.estimates(observables, limit.solved)
    own[_mass_name(inputs)] = Estimate(1, 0)
    measures[_mass_name(inputs)] = _mass_estimate(far)
    if request.tail is not None:
        function, most = request.tail
        limit = limit._replace(tail=far.error(function, mean=0, mass=0))
        # It is scaled so that it meets the tolerance just when it is small enough.
        error = (request.tolerance.atol + request.tolerance.rtol) * limit.tail / most
        measures[_mass_name(inputs)] = Estimate(1, max(measures[_mass_name(inputs)].error, error))

    answer = _answer(cut.chain, limit, measures, notes, request)
    allowed = _allowed(observables, limit.solved, request.tolerance)
    trial = Trial(answer, own, far.weights(), far.flow(), allowed, max(noise, noise_of(limit.solved.approximation)))
    if len(answer.groups) == 1 or escaping:
        return trial
    dormant = dormant_paths(inputs.table, cut, far.probabilities, request.tolerance.rtol)
    return attrs.evolve(trial, weights=np.maximum(trial.weights, dormant.weights), wanted=dormant.outside)


def _recurrent_classes(cut: Cut, outlets: list[Outlet]) -> list[int]:
    """The labels of the closed classes that the start leads to, and that have an equilibrium. Raises if one must."""
    labels = set(np.unique(cut.labels[cut.reached]).tolist()) - {-1}
    unstable = [outlet for outlet in outlets if outlet.label >= 0 and outlet.beyond.fate is not Fate.RETURNS]
    labels -= {outlet.label for outlet in unstable}
    escaping = [outlet for outlet in outlets if outlet.beyond.fate is Fate.ESCAPES]
    for outlet in escaping:
        labels -= set(cut.labels[outlet.exits.sources].tolist())
    cure = "Lower the load, or give the variables upper bounds."
    for outlet in unstable:
        beyond = outlet.beyond
        if labels and beyond.fate is Fate.ESCAPES and beyond.is_proven:
            continue
        if beyond.is_proven:
            verdict = "The model is unstable, so there is no stationary distribution"
            raise Unanswerable(f"{verdict}: {beyond.reason}. {cure}", is_complete=True)
        raise Unanswerable(f"It seems that {beyond.reason}. {cure}")
    if not labels:
        raise Unanswerable(f"No closed class was found, and {escaping[0].beyond.reason}. {cure}")
    return sorted(labels)


def _require_no_lingering(passing: list[Outlet]) -> None:
    for outlet in passing:
        if outlet.beyond.fate in (Fate.LINGERS, Fate.LINGERS_OR_ESCAPES):
            raise AccuracyError(
                f"The chain may end in several ways, and {outlet.beyond.reason}. So no cut holds enough of the paths. "
                "Change the load, or give the variables upper bounds."
            )


def _without_last(whole: Approximation) -> tuple[Approximation, Estimate]:
    """The approximation on all states but the last, and the probability of that one."""
    chance = float(whole.vector[-1])
    error = whole.rounding * chance + whole.misplaced
    correction = None
    if whole.correction is not None:
        error += 2 * abs(whole.correction[-1])
        correction = whole.correction[:-1]
    return attrs.evolve(whole, vector=whole.vector[:-1], correction=correction), Estimate(chance, error)


def _escape_notes(cut: Cut, recurrent: list[int], escaping: list[Outlet], escape: Estimate) -> tuple[str, ...]:
    classes = cut.chain.closed_classes()
    ending = describe_classes(cut.chain, [classes[label] for label in recurrent]).split(";")[0].rstrip(".")
    chance = f"the probability {escape.value:.6g}" if escape.value > 1e-6 else "a probability below 1e-6"
    otherwise = ending.removeprefix("The chain ") if len(recurrent) == 1 else "ends in one of several closed classes"
    return (f"With {chance} the chain escapes, since {escaping[0].beyond.reason}. Otherwise it {otherwise}.",)


def _mass_estimate(far: FarMeans) -> Estimate:
    """The whole probability, with the mass beyond the cut as its error. Less than rounding counts as none."""
    mass = far.mass()
    if mass < error_model.NEGLIGIBLE_MASS:
        return Estimate(1, 0)
    return Estimate(1, min(mass, np.finfo(float).max))


def _allowed(observables: Observables, solved: Solved, tolerance: Tolerance) -> list[tuple[Expression, float]]:
    """Roughly what may lie beyond the cut, of 1 and of each function that is not negative."""
    allowed = [(ONE, max(tolerance.atol + tolerance.rtol, error_model.NEGLIGIBLE_MASS))]
    for function, mean in zip(observables.functions, solved.means.means.tolist()):
        if function.bounds[0] >= 0 and 0 < mean < math.inf:
            allowed.append((bind(function, solved.values), tolerance.atol + tolerance.rtol * mean))
    return allowed
