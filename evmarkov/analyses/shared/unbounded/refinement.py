"""Solve on ever larger cuts of an unbounded model, until what the cut adds to each error is small enough.

`error_model.truncation` says what that is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Generic

import attrs

from evmarkov.analyses.shared.answers import Answer, Solution
from evmarkov.analyses.shared.error_model import truncation as error_model
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.cut import Cut, Cutter, Outlet, Shortfall
from evmarkov.analyses.shared.unbounded.ladder.cutter import LevelCutter
from evmarkov.analyses.shared.unbounded.ladder.steps import Undecidable
from evmarkov.analyses.shared.unbounded.memory import Budget
from evmarkov.analyses.shared.unbounded.polytope.cutter import PolytopeCutter
from evmarkov.analyses.shared.unbounded.refusals import Unanswerable
from evmarkov.errors import AccuracyError, LimitError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import FALSE, Expression
from evmarkov.output.estimates import Estimate, missing

# An error that is within this factor of the solver's own gains nothing from a larger cut. A choice.
_MOSTLY_OWN = 1.25

# Further groups have the whole change between two cuts as their error, which holds only once they have settled. That is
# when a value changes by less than the first share of itself, or the second of the largest in its group. Choices.
_SETTLED = 1e-3
_NEGLIGIBLE = 1e-6
_SOLVER_NOISE = 3  # its own error, and a change by that and by the error on the cut before

# So many cuts are spent on that alone. A choice: one variable then goes 256 times as far as the first group needs.
_MOST_FURTHER_CUTS = 8
_UNSETTLED = missing("failed", "it still changes with the cut")


@attrs.frozen(eq=False)
class Trial(Generic[Solution]):
    """What an analysis finds on one cut."""

    answer: Answer[Solution]
    """The errors of its first group, which must meet the tolerance, include what lies beyond the cut."""
    own: Mapping[str, Estimate]
    """That group without what lies beyond. A measure that no larger cut can help is the same in both."""
    weights: Array
    """How much each state matters."""
    flow: float
    """That through the exits which have a say in the answer."""
    allowed: Sequence[tuple[Expression, float]] = ()
    """As in `Shortfall`."""
    noise: float = 0.0
    """Weights below this may be all error."""
    wanted: Array | None = None
    """States that the cut lacks, and that the further groups need."""


def on_cuts(
    inputs: Inputs,
    solve: Callable[[Cut, list[Outlet]], Trial[Solution]],
    tolerance: Tolerance,
    least: Mapping[str, int],
    failure: str,
    budget: Budget | None = None,
) -> Answer[Solution]:
    """The answer on a cut that is deep enough. It may miss the tolerance for other reasons than the cut.

    least: for some variables, by name, a level that every cut must include.
    failure: the opening words of a refusal.
    """
    refinement = _Refinement(solve, tolerance)
    try:
        try:
            (variable, *others) = inputs.table.unbounded
            if not others:
                return refinement.run(LevelCutter(inputs, least.get(variable.name, variable.low)))
        except Undecidable:
            refinement = _Refinement(solve, tolerance)
        return refinement.run(PolytopeCutter(inputs, least, budget))
    except Unanswerable as error:
        raise AccuracyError(str(error) if error.is_complete else f"{failure}. {error}") from None
    except AccuracyError as error:
        advice = f" {tolerance.advice(refinement.best)}" if refinement.best else ""
        opening = "" if isinstance(error, LimitError) else f"{failure}. "  # the memory is no fault of the model
        raise type(error)(f"{opening}{error}{advice}") from None


class _Refinement(Generic[Solution]):
    def __init__(self, solve: Callable[[Cut, list[Outlet]], Trial[Solution]], tolerance: Tolerance) -> None:
        self._solve = solve
        self._tolerance = tolerance
        self._groups: list[dict[str, Estimate]] = []
        self._flow = 0.0
        self.best: dict[str, Estimate] = {}
        """The measures on the latest cut, if its errors could be bounded."""

    def run(self, cutter: Cutter) -> Answer[Solution]:
        further_cuts = 0
        while True:
            cut, outlets = cutter.cut()
            trial = self._solve(cut, outlets)
            lacks_states = trial.wanted is not None and len(trial.wanted) > 0
            if not outlets and not lacks_states:
                return _whole(trial.answer, cut)

            groups = self._with_changes(trial, cutter)
            if all(map(_is_telling, groups[0].values())):
                self.best = groups[0]
            excess = max((self._excess(groups[0][name], own) for name, own in trial.own.items()), default=0)
            unsettled = [self._unsettled(*pair) for pair in zip(groups[1:], trial.answer.groups[1:])]
            if excess > 1:
                # The change is 0 or unknown on the first cut, and says nothing on how deep the next must be.
                excess = max(self._tolerance.largest_excess(trial.answer.groups[0]), 1) if not self._flow else excess
                cutter.grow(cut, outlets, Shortfall(trial.weights, excess, trial.allowed, noise=trial.noise))
            elif further_cuts < _MOST_FURTHER_CUTS and (lacks_states or any(unsettled)):
                further_cuts += 1
                cutter.grow(cut, outlets, Shortfall(trial.weights, 1 / _SETTLED, (), trial.wanted, trial.noise))
            elif (notes := cutter.confirm(cut, outlets, trial.weights, trial.noise)) is not None:
                for group, names in zip(groups[1:], unsettled):
                    group.update(dict.fromkeys(group if lacks_states else names, _UNSETTLED))
                return attrs.evolve(trial.answer, groups=groups, notes=(*trial.answer.notes, *notes))
            else:
                self.best = {}  # a far mode may change them altogether
            self._groups = [_values(trial), *trial.answer.groups[1:]]
            self._flow = trial.flow
            del cut, outlets, trial  # frees their memory for the next cut

    def _with_changes(self, trial: Trial[Solution], cutter: Cutter) -> list[dict[str, Estimate]]:
        """Further groups have no bound on what lies beyond, so with those the whole change counts."""
        groups = trial.answer.groups
        share = 1.0
        if len(groups) == 1:
            share = error_model.share_of_change(trial.flow, self._flow, has_saddle=cutter.has_saddle)
        changed = []
        for number, group in enumerate(groups):
            earlier = self._groups[number] if number < len(self._groups) else {}
            changed.append(
                {name: error_model.with_change(now, earlier.get(name), share) for name, now in group.items()}
            )
        return changed

    def _unsettled(self, totals: Mapping[str, Estimate], owns: Mapping[str, Estimate]) -> list[str]:
        """The names in a further group that change too much, given its errors with and without the change."""
        known = {name: own for name, own in owns.items() if not own.status}
        floor = self._tolerance.atol + _NEGLIGIBLE * max((abs(own.value) for own in known.values()), default=0)
        share = max(_SETTLED, self._tolerance.rtol)
        return [
            name
            for name, own in known.items()
            if not totals[name].error <= _SOLVER_NOISE * own.error + share * abs(own.value) + floor
        ]

    def _excess(self, total: Estimate, own: Estimate) -> float:
        """An error in units of what a larger cut should bring it to."""
        own_excess = self._tolerance.excess(own)
        if own_excess == math.inf:
            return 0.0
        return self._tolerance.excess(total) / max(_MOSTLY_OWN * own_excess, 1)


def _is_telling(estimate: Estimate) -> bool:
    """Whether it is worth showing in a refusal."""
    return estimate.status != "failed" and not estimate.error > max(abs(estimate.value), 1)


def _values(trial: Trial[Solution]) -> dict[str, Estimate]:
    """The first group. A value whose error could not be bounded still shows how much the next cut changes."""
    return {name: trial.own[name] if total.status else total for name, total in trial.answer.groups[0].items()}


def _whole(answer: Answer[Solution], cut: Cut) -> Answer[Solution]:
    """The answer on a cut that nothing leaves. If nothing could at other rates either, it is the whole chain."""
    if len(cut.blocked.sources):
        return answer
    return attrs.evolve(answer, chain=answer.chain.with_table(attrs.evolve(answer.chain.table, edge=FALSE)))
