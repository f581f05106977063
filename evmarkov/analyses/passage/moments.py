"""The probability and the moments of a passage time, on a finite chain or on cuts of an unbounded one."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.passage.absorption import Absorption
from evmarkov.analyses.passage.traps import is_trap
from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.error_model import truncation as error_model
from evmarkov.analyses.shared.error_model.passage import GIVEN_START, StartError
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.cut import Cut, Fate, Outlet
from evmarkov.analyses.shared.unbounded.memory import Budget
from evmarkov.analyses.shared.unbounded.refinement import Trial, on_cuts
from evmarkov.analyses.shared.unbounded.refusals import Unanswerable
from evmarkov.analyses.shared.unbounded.visits import Visits, visits, with_escape
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ONE, Expression
from evmarkov.output.estimates import Estimate, missing
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver

_FAILURE = "The moments of the time could not be found"
_OPEN = missing("failed", "how some paths end is decided beyond the cut")

# A choice: by this size, several cuts have been tried.
_DEAD_ENDS_UP_TO = 50_000


class MissingTail(NamedTuple):
    """The far states that a start lacks, since it comes from a cut. They may be all that a long time has."""

    probability: float
    deeper: Callable[[float], Question]
    """Gives the same question, with a start that lacks no more than some probability."""


class Question(NamedTuple):
    """How long it takes from the start of `inputs` until `target` holds."""

    inputs: Inputs
    """Unless it holds a compiled chain, its table stops at the target."""
    target: Expression
    solver: Solver
    tolerance: Tolerance
    start_error: StartError = GIVEN_START
    missing_tail: MissingTail | None = None


def passage_moments(question: Question, stopwatch: Stopwatch, budget: Budget | None = None) -> Answer[Absorption]:
    """The probability and the moments, as the one group of an answer."""
    inputs = question.inputs
    if inputs.table.unbounded:
        solve = functools.partial(_on_cut, question, stopwatch)
        return on_cuts(inputs, solve, question.tolerance, {}, _FAILURE, budget)

    chain = inputs.compile()
    stopwatch.lap("compile")
    absorption = Absorption(
        chain, inputs.start(chain), _targets(question, chain), question.solver, start_error=question.start_error
    )
    measures = absorption.measures()
    stopwatch.lap("solve")
    return Answer(chain, [measures], absorption.method, absorption)


def _targets(question: Question, chain: CompiledChain) -> Array:
    return chain.space.evaluate(bind(chain.table.adopt(question.target), chain.table.values))


def _on_cut(question: Question, stopwatch: Stopwatch, cut: Cut, outlets: list[Outlet]) -> Trial[Absorption]:
    """Paths that escape end in a further, hopeless state. For all others the exits are blocked."""
    stopwatch.lap("compile")
    passing = [outlet for outlet in outlets if outlet.label < 0]
    escaping = [outlet for outlet in passing if outlet.beyond.fate is Fate.ESCAPES]
    chain = with_escape(cut, escaping) if escaping else cut.chain
    start = cut.chain.initial_distribution()
    targets = np.append(_targets(question, cut.chain), [False] * bool(escaping)).astype(bool)
    absorption = Absorption(chain, start, targets, question.solver, start_error=question.start_error)

    unsealed = [outlet for outlet in outlets if outlet.label >= 0 and not _is_sealed(question, cut, outlet)]
    if unsealed:  # their way to the target may lie beyond the cut
        _require_way_back(cut, unsealed, targets)
        weights = np.isin(cut.labels, [outlet.label for outlet in unsealed]).astype(float)
        answer = Answer(cut.chain, [{"probability": _OPEN}], absorption.method, absorption)
        return Trial(answer, {"probability": Estimate(0, 0)}, weights, 1.0)

    times, noise = visits(chain, start) if passing else Visits(np.zeros(chain.size))
    far = _FarPaths(question, cut, absorption, passing, times)
    own, measures = far.estimates()
    stopwatch.lap("solve")
    answer = Answer(cut.chain, [measures], absorption.method, absorption, edge_probability=far.laplace_error())
    return attrs.evolve(far.trial(answer, own), noise=noise * times.sum())


def _require_way_back(cut: Cut, unsealed: list[Outlet], targets: Array) -> None:
    """Raise if a large cut holds the target, and still has states on its edge from which every move leads out."""
    if cut.chain.size < _DEAD_ENDS_UP_TO or not targets.any() or unsealed[0].beyond.is_surveyed:
        return
    if np.count_nonzero(cut.labels == unsealed[0].label) == 1:
        raise Unanswerable(
            "At the edge of every cut the variables can only rise, so no cut shows whether the paths there arrive. "
            "Bound the variables, or replace them by their difference."
        )


def _is_sealed(question: Question, cut: Cut, outlet: Outlet) -> bool:
    """Whether a closed class of the cut lies in one of the model, from which the target is out of reach."""
    beyond = outlet.beyond
    if beyond.is_surveyed:
        return True
    return is_trap(question.inputs.table, question.target, cut.chain, np.flatnonzero(cut.labels == outlet.label))


class _FarPaths:
    """What the paths through the exits of transient states add. `times` is the mean time in each state."""

    def __init__(
        self, question: Question, cut: Cut, absorption: Absorption, outlets: list[Outlet], times: Array
    ) -> None:
        self._question = question
        self._cut = cut
        self._absorption = absorption
        self._outlets = outlets
        self._times = times[: cut.chain.size]
        self._returning = [outlet for outlet in outlets if outlet.beyond.fate is Fate.RETURNS]
        self._escaping = [outlet for outlet in outlets if outlet.beyond.fate is Fate.ESCAPES]
        self._lingering = [outlet for outlet in outlets if outlet.beyond.fate is Fate.LINGERS]
        for outlet in outlets:
            is_open = absorption.hopeless.any() or not outlet.beyond.is_proven
            if outlet.beyond.fate is Fate.LINGERS_OR_ESCAPES or (outlet.beyond.fate is Fate.LINGERS and is_open):
                raise Unanswerable(
                    f"No cut holds enough of the paths, since {outlet.beyond.reason}. Change the load, or bound it."
                )

    @functools.cached_property
    def undecided(self) -> float:
        """A bound on the probability of the paths that take another course on the cut than in the model."""
        chance = sum(outlet.flow(self._times) for outlet in self._returning)
        for outlet in self._escaping:
            exits = outlet.exits
            chance += float(self._times[exits.sources] @ (exits.rates * outlet.beyond.return_chances(exits.targets)))
        return chance

    def laplace_error(self) -> float:
        return self.undecided + sum(outlet.flow(self._times) for outlet in self._lingering)

    def trial(self, answer: Answer[Absorption], own: dict[str, Estimate]) -> Trial[Absorption]:
        weights = self._times
        for outlet in self._escaping:
            weights = weights * outlet.beyond.return_chances(self._cut.chain.states)
        mean = own["mean"]
        allowed = (
            [] if mean.status else [(ONE, self._question.tolerance.atol + self._question.tolerance.rtol * mean.value)]
        )
        return Trial(answer, own, weights, self.undecided, allowed)

    def estimates(self) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
        """The measures with the errors that no larger cut can lower, and with all their errors."""
        absorption = self._absorption
        missed = ~bind(self._question.target, self._question.inputs.table.values)
        may_strand = any(outlet.beyond.may_rest_where(missed) for outlet in self._outlets)
        if self._lingering and not may_strand:
            infinite = missing("infinite", self._lingering[0].beyond.reason, math.inf)
            own = {"probability": Estimate(1, 0), "mean": infinite, "variance": infinite}
            return own, dict(own)

        own = absorption.measures()
        if not self._outlets:
            return own, dict(own)
        if absorption.hopeless.any():
            return own, self._where_it_may_fail(own)
        if may_strand:
            return own, dict.fromkeys(own, _OPEN)
        return self._where_it_is_sure(own)

    def _time_beyond(self) -> float:
        hopeless = self._absorption.hopeless
        outlets = [
            outlet for outlet in self._returning if outlet.beyond.rests or not hopeless[outlet.exits.sources].all()
        ]
        return sum(outlet.beyond.integral(ONE, self._times) for outlet in outlets)

    def _where_it_is_sure(self, own: dict[str, Estimate]) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
        mean, variance = own["mean"], own["variance"]
        time = self._time_beyond()
        measures = {**own, "mean": _with_error(mean, error_model.SAFETY * time)}
        squared = sum(outlet.beyond.squared_time(self._times) for outlet in self._returning)
        if math.isnan(squared):
            own["variance"] = missing("infinite", "its excursions to high levels have no variance", math.inf)
            return own, measures | {"variance": own["variance"]}
        time_scale = mean.value + self._absorption.longest_mean_time
        if 0 < time < math.inf and self.undecided > 0:
            # Where the cut ends on the way up to a far mode, one excursion is followed by a great many more.
            excursions = self._absorption.greatest_count(self._cut.exit_rates(self._returning))
            time_scale += excursions * (time / self.undecided)
        return own, measures | {
            "variance": _with_error(variance, error_model.second_moment_error(time, squared, time_scale))
        }

    def _where_it_may_fail(self, own: dict[str, Estimate]) -> dict[str, Estimate]:
        probability = own["probability"]
        measures = {**own, "probability": _with_error(probability, error_model.SAFETY * self.undecided)}
        is_certain = self._absorption.hopeless[: self._cut.chain.size].any() or any(
            outlet.beyond.is_open for outlet in self._escaping
        )
        if not is_certain:
            measures["mean"] = measures["variance"] = own["mean"] = own["variance"] = _OPEN

        conditional = own["conditional_mean"]
        if conditional.status:
            is_never = self._is_out_of_reach()
            return measures if is_never else measures | {"conditional_mean": _OPEN}
        time_scale = conditional.value + self._absorption.longest_mean_time
        time = self._time_beyond() + 2 * self.undecided * time_scale
        return measures | {"conditional_mean": _with_error(conditional, error_model.SAFETY * time / probability.value)}

    def _is_out_of_reach(self) -> bool:
        """Whether a target that the cut lacks is not beyond it either."""
        question = self._question
        target = bind(question.target, question.inputs.table.values)
        if all(outlet.beyond.is_surveyed for outlet in self._outlets):
            return not any(outlet.beyond.may_rest_where(target) for outlet in self._outlets)
        return is_trap(question.inputs.table, target, self._cut.chain, np.flatnonzero(self._cut.reached))


def _with_error(estimate: Estimate, error: float) -> Estimate:
    if not error < math.inf:
        return missing("failed", "no bound on the time beyond the cut could be found")
    return attrs.evolve(estimate, error=estimate.error + error)
