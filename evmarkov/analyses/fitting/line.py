"""The measures at many values of one parameter, from as few solves as the tolerance allows."""

from __future__ import annotations

import collections
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.expansion.jets import is_smooth
from evmarkov.analyses.fitting.interpolation import Interpolant
from evmarkov.analyses.longrun.limit import Limit, settled
from evmarkov.analyses.observables import Observables
from evmarkov.analyses.results import Estimate, Tolerance, missing
from evmarkov.analyses.stationary import solve
from evmarkov.analyses.subject import Subject
from evmarkov.compiler.chain import Chain
from evmarkov.compiler.logic import never
from evmarkov.compiler.resources import available_memory
from evmarkov.errors import AccuracyError, EvmarkovError, ModelError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter
from evmarkov.language.model import Model
from evmarkov.solvers import vectors
from evmarkov.solvers.problem import Solver

SHORTEST = 8  # fewer points than this are simply solved

_MARGIN = 20  # solves aim this far inside the tolerance, since the fit inherits their errors
_MOST_SOLVES = 80  # in one fit; a line that needs more is cut in two


class Finished(NamedTuple):
    """The outcome at point `index` of a line."""

    index_: int
    measures: dict[str, Estimate]
    size: int | None = None
    lumped_size: int | None = None
    method: str | None = None  # None where the point was interpolated
    error: EvmarkovError | None = None


@attrs.frozen(eq=False)
class Line:
    """A model and the settings of its parameters at each point. `name` is the one that varies, if it is a number."""

    model: Model
    settings: Sequence[dict[str, Any]]
    name: str | None
    solver: Solver
    tolerance: Tolerance
    symmetry: bool

    def run(self) -> Iterator[Finished]:
        unbounded = any(v.high == math.inf for v in self.model.state_variables)
        if self.name is None or len(self.settings) < SHORTEST or unbounded:
            yield from map(self.solve_alone, range(len(self.settings)))
            return
        chains: dict[int, Chain] = {}
        for k, setting in enumerate(self.settings):
            try:
                base = next(iter(chains.values()), None)
                chains[k] = base.with_parameters(**setting) if base else self._compile(setting)
            except EvmarkovError as error:
                yield self.failure(k, error)
        if chains:
            yield from _Fitting(self, chains).run()

    def _compile(self, setting: dict[str, Any]) -> Chain:
        subject = Subject(self.model.with_parameters(**setting))
        return subject.compile(symmetry=self.symmetry, varying=[subject.table.parameter(str(self.name))])

    def solve_alone(self, k: int) -> Finished:
        try:
            model = self.model.with_parameters(**self.settings[k])
            result = solve(
                model, solver=self.solver, rtol=self.tolerance.rtol, atol=self.tolerance.atol, symmetry=self.symmetry
            )
        except EvmarkovError as error:
            if not isinstance(error, AccuracyError) or not hasattr(error.result, "measures"):
                return self.failure(k, error)
            result = error.result
        return Finished(k, self.tolerance.judged(result.measures), result.size, result.lumped_size, result.solver)

    def failure(self, k: int, error: EvmarkovError) -> Finished:
        kept = ModelError(str(error)) if not isinstance(error, AccuracyError) else None
        return Finished(
            k, dict.fromkeys(self.model.measures, missing("failed", " ".join(str(error).split()))), error=kept
        )


class _Fitting:
    """Solve where the fit is worst, until it meets the tolerance at every other point."""

    def __init__(self, line: Line, chains: dict[int, Chain]) -> None:
        self.line, self.chains = line, chains
        self.first = next(iter(chains.values()))
        self.sizes = self.first._full_size, self.first.size if self.first._table.groups else None
        self.parameter = self.first._table.parameter(str(line.name))
        self.observables = Observables(self.first._table)
        self.centres: dict[Parameter, float] = {}  # one set for the whole line, so that the means can be combined

    def run(self) -> Iterator[Finished]:
        formulas = [move.rate for move in self.first._table.moves] + self.observables.functions
        smooth = all(is_smooth(formula, self.parameter) for formula in formulas)
        # Where a rate vanishes the curve may jump, so each pattern of positive rates is a curve of its own.
        groups = collections.defaultdict(list)
        for k, chain in self.chains.items():
            idle = (move.guard & (rate <= 0) for move, rate in zip(chain._table.moves, chain._rates_at({})))
            groups[tuple(None if never(where) else where for where in idle) if smooth else k].append(k)
        for members in groups.values():
            yield from self._cover(sorted(members, key=self._value))

    def _value(self, k: int) -> float:
        return self.chains[k]._table.values[self.parameter]

    def _cover(self, pending: list[int]) -> Iterator[Finished]:
        fit = Interpolant(self.first.size)
        kept: list[Array] | None = []
        opening = [pending[0], pending[-1], pending[len(pending) // 2]]
        while pending:
            if len(fit.nodes) >= _MOST_SOLVES:
                yield from self._cover(pending[: len(pending) // 2 + 1])
                yield from self._cover(pending[len(pending) // 2 + 1 :]) if len(pending) > 2 else ()
                return
            guess, chosen = None, next((k for k in opening if k in pending), None if len(fit.nodes) else pending[0])
            if chosen is None:
                weights, means, errors = fit.predict(np.array([self._value(k) for k in pending]))
                accepted, worst = self._check(pending, means, errors)
                if worst is None:
                    yield from accepted
                    return
                chosen, guess = pending[worst], _combination(weights[worst], kept) if kept else None
            finished, solved = self._solve(chosen, guess)
            twins = [k for k in pending if self._value(k) == self._value(chosen)]
            yield from (finished._replace(index_=k) for k in twins)
            pending = [k for k in pending if k not in twins]
            if solved is not None and pending:
                fit.add(self._value(chosen), *solved)
                room = 8 * 30 * self.first.size < available_memory()[0]
                kept = [*kept, solved[0]] if kept is not None and room else None

    def _check(self, pending: list[int], means: Array, errors: Array) -> tuple[list[Finished], int | None]:
        """All the points, or else the first that misses the tolerance, looking at the likeliest first."""
        tolerance, accepted = self.line.tolerance, []
        doubt = (errors / (tolerance.atol + tolerance.rtol * abs(means) + 1e-300)).max(axis=1, initial=0)
        for j in np.argsort(-np.nan_to_num(doubt, nan=np.inf)).tolist():
            values = {**self.chains[pending[j]]._table.values, **self.centres}
            estimates = self.observables.estimates(means[j], errors[j], values)
            if not tolerance.worst(estimates)[0] <= 1:
                return [], j
            accepted.append(Finished(pending[j], estimates, *self.sizes))
        return accepted, None

    def _solve(self, k: int, guess: Array | None) -> tuple[Finished, tuple[Array, Array, Array] | None]:
        chain, tolerance = self.chains[k], self.line.tolerance
        aim = Tolerance(tolerance.rtol / _MARGIN, tolerance.atol / _MARGIN)
        try:
            limit = Limit(chain, chain._start(), self.line.solver, tolerance.rtol, guess)
            solved = settled(limit, self.observables, aim, tolerance)
        except AccuracyError as error:
            return self.line.failure(k, error), None
        finished = Finished(k, tolerance.judged(solved.estimates), *self.sizes, limit.method)
        if solved.trouble is not None:
            return finished, None
        self.centres = self.centres or {centre: solved.values[centre] for centre in self.observables.centres}
        return finished, (solved.found.vector, *self.observables.recentred(*solved.sums, solved.values, self.centres))


def _combination(weights: Array, solved: list[Array]) -> Array:
    guess = np.zeros(len(solved[0]))
    for weight, vector in zip(weights, solved):
        vectors.update(guess, 1, weight, vector)
    return guess
