"""Greedy interpolation along a line: solve where the fit is worst, until it passes its check at every other point."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model import sweep as error_model
from evmarkov.analyses.shared.limiting.equilibrium import Guess
from evmarkov.analyses.shared.limiting.measuring import measures_under
from evmarkov.analyses.sweep.interpolation import Interpolant, Prediction
from evmarkov.analyses.sweep.points import PointResult, PointSolution, PointSolver
from evmarkov.analyses.sweep.residuals import ResidualCheck, SolvedVectors, SupportPoint
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter, parameters_in
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.resources import available_memory

# Solves aim this far inside the tolerance, since the fit inherits their errors. With a smaller margin more points would
# fail their check, and with a larger one each solve would take longer.
_MARGIN = 20
# A line that needs more support points is cut in two. Leaving each out in turn costs their number to the fourth power.
_MOST_SUPPORT_POINTS = 80
# Fitted vectors that are made in one pass over the solved ones, and so are in memory together.
_BATCH = 16
# Vectors that a solve or a check needs beside those.
_WORKING_VECTORS = 14
_BYTES_PER_ENTRY = 8
# Keeps a ratio from being 0 / 0.
_TINY = 1e-300


class _Rejection(NamedTuple):
    """A point whose fitted vector failed its check."""

    position: int
    vector: Array
    excess: float  # its worst error, in units of the tolerance


class Fit:
    """The points of a line on which Q is affine in a factor.

    `chains` and `factors` give each point's chain and the value of the factor, by the point's index. All chains are on
    the same states.
    """

    def __init__(self, solver: PointSolver, chains: Mapping[int, CompiledChain], factors: Mapping[int, float]) -> None:
        self._solver = solver
        self._observables = solver.observables
        self._chains = chains
        self._factors = factors
        self._pending = sorted(chains, key=lambda index: factors[index])
        self._vectors = SolvedVectors()
        self._check = ResidualCheck()
        # As it was at the latest rejection. It only says which points to check first.
        self._residual_per_misfit = 0.0

        # These are set by the first support point.
        self._interpolant: Interpolant | None = None
        self._centres: dict[Parameter, float] = {}  # of variances: one set for all points, so that means combine
        self._ranges = np.empty(0)  # max f - min f for each function f
        self._notes: tuple[str, ...] = ()

        # The mean of a function that holds the parameter is no combination of its means at other values.
        self._varying_functions = [
            position
            for position, function in enumerate(self._observables.functions)
            if solver.parameter in set(parameters_in(function))
        ]

        interior = self._interior_chain()
        self._size = interior.size
        # None if the chain is irreducible. They are taken from a copy, so that the chain does not keep its matrix.
        self._class_labels = interior.with_table(interior.table).class_labels
        self._recurrent_states: slice | Array = slice(None)
        if self._class_labels is not None:
            self._recurrent_states = np.flatnonzero(self._class_labels == 0)

    def run(self) -> Iterator[PointResult]:
        """The result at every point, in the order in which they become known."""
        if self._class_labels is not None and self._class_labels.max() > 0:
            # With several closed classes x Q = 0 does not determine the limit, so a residual shows nothing.
            for index in sorted(self._pending):
                yield self._solver.solve(index, self._chains[index]).point
            return

        yield from self._solve_end(0)
        yield from self._solve_end(-1)
        if self._pending:
            yield from self._solve(self._pending[len(self._pending) // 2])
        while self._pending and self._has_room():
            rejection = yield from self._accept_points()
            if rejection is not None:
                yield from self._solve(rejection.position, self._guess(rejection))
        yield from self._fit_halves()

    def _interior_chain(self) -> CompiledChain:
        """A chain with the closed classes of every point strictly between the ends, if there is such a point.

        Rates are affine and not negative, so between the ends the same ones are positive everywhere.
        """
        lowest = self._factors[self._pending[0]]
        highest = self._factors[self._pending[-1]]
        for index in self._pending:
            if lowest < self._factors[index] < highest:
                return self._chains[index]
        return self._chains[self._pending[0]]

    def _solve_end(self, end: int) -> Iterator[PointResult]:
        """Solve points from one end of those pending, 0 or -1, until one can serve as a support point."""
        support_size = self._check.support_size
        while self._pending and self._check.support_size == support_size:
            yield from self._solve(self._pending[end])

    def _has_room(self) -> bool:
        """Whether the fit may take another support point."""
        if self._check.support_size >= _MOST_SUPPORT_POINTS:
            return False
        free_bytes, _ = available_memory()
        return _BYTES_PER_ENTRY * self._size * (_BATCH + _WORKING_VECTORS) < free_bytes

    def _fit_halves(self) -> Iterator[PointResult]:
        """Free the support points, and give each half of the points that are left a fit of its own."""
        self._vectors = SolvedVectors()
        self._check = ResidualCheck()
        middle = len(self._pending) // 2
        for half in (self._pending[:middle], self._pending[middle:]):
            if half:
                chains = {index: self._chains[index] for index in half}
                yield from Fit(self._solver, chains, self._factors).run()

    def _solve(self, index: int, guess: Guess | None = None) -> Iterator[PointResult]:
        """Solve a point, and with it all that have the same factor. If others are left, it becomes a support point."""
        # Once both ends are in the fit, the point lies between two that have the closed classes of the interior.
        irreducible = self._class_labels is None and self._check.support_size >= 2
        chain = self._chains[index]
        point, solution = self._solver.solve(index, chain, margin=_MARGIN, guess=guess, irreducible=irreducible)
        self._pending.remove(index)
        yield point
        if solution is None:
            return

        factor = self._factors[index]
        same_generator = [other for other in self._pending if self._factors[other] == factor]
        self._pending = [other for other in self._pending if self._factors[other] != factor]
        for other in same_generator:
            yield self._reuse_solution(other, solution)
        if self._pending:
            self._add_support_point(factor, solution)

    def _reuse_solution(self, index: int, solution: PointSolution) -> PointResult:
        """The result at a point with the same generator as a solved one. Its start and its measures may differ."""
        limit, solved = solution
        chain = self._chains[index]
        estimates = measures_under(chain, self._observables, solved.approximation).estimates
        if chain.table.start == limit.chain.table.start and self._excess(estimates) <= 1:
            return self._solver.result(index, chain, estimates, limit.notes)
        return self._solver.solve(index, chain, guess=Guess(solved.approximation.vector)).point

    def _add_support_point(self, factor: float, solution: PointSolution) -> None:
        """Take a solve into the fit, unless it has other closed classes or its hitting times cannot be had."""
        limit, solved = solution
        if not _same_classes(limit.labels, self._class_labels):
            return
        vector = solved.approximation.vector[self._recurrent_states]
        if len(vector) == 1:  # an absorbing state
            point = SupportPoint(factor, likely_state=0, hitting_times=np.zeros(1))
            operator = limit.chain.operator
        else:
            _, equilibrium = limit.parts[0]
            try:
                likely_state, hitting_times = equilibrium.hitting_times()
            except AccuracyError:
                return
            point = SupportPoint(factor, likely_state, hitting_times)
            operator = equilibrium.chain.operator
        self._check.add(point, operator)
        self._vectors.add(vector)

        if self._interpolant is None:
            self._interpolant = Interpolant(len(vector))
            self._centres = {centre: solved.values[centre] for centre in self._observables.centres}
            self._ranges = np.ptp(self._observables.ranges(solved.values, self._solver.space), axis=0)
            self._notes = tuple(limit.structure)
        means, errors = self._observables.recentred(*solved.means, solved.values, self._centres)
        # These are summed over the fitted vector instead, in `_estimates`.
        means[self._varying_functions] = 0
        errors[self._varying_functions] = 0
        self._interpolant.add(factor, vector, means, errors)

    def _accept_points(self) -> Generator[PointResult, None, _Rejection | None]:
        """Check the pending points in batches, the least promising first, and yield those that pass.

        Stops after the first batch in which some fail, and returns the worst of those.
        """
        assert self._interpolant is not None
        prediction = self._interpolant.predict(np.array([self._factors[index] for index in self._pending]))
        order = self._worst_first(prediction)
        accepted = set()
        rejections = []
        # The worst point is a batch of its own, since it mostly fails.
        for rows in np.split(order, range(1, len(order), _BATCH)):
            fitted = self._vectors.combinations(prediction.weights[rows])
            for row, vector in zip(rows, fitted):
                index = self._pending[row]
                verdict = self._check_point(index, vector, prediction, row)
                if isinstance(verdict, _Rejection):
                    rejections.append(verdict)
                else:
                    accepted.add(index)
                    yield verdict
            if rejections:
                break
        self._pending = [index for index in self._pending if index not in accepted]
        return max(rejections, key=lambda rejection: rejection.excess, default=None)

    def _worst_first(self, prediction: Prediction) -> Array:
        """The rows of a prediction, ordered by how far they are expected to miss the tolerance."""
        tolerance = self._solver.tolerance
        with np.errstate(all="ignore"):
            expected_residual_errors = np.outer(self._residual_per_misfit * prediction.misfits, self._ranges)
            allowed = tolerance.atol + tolerance.rtol * abs(prediction.means) + _TINY
            excess = np.fmax(prediction.errors, expected_residual_errors) / allowed
        worst_excess = np.nan_to_num(excess.max(axis=1, initial=0), nan=np.inf)
        return np.argsort(-worst_excess, kind="stable")

    def _check_point(self, index: int, vector: Array, prediction: Prediction, row: int) -> PointResult | _Rejection:
        """Accept or reject the fitted vector at a point, which has this row of the prediction."""
        residual = self._check.weighted_residual(self._factors[index], vector)
        if not math.isfinite(residual):
            return _Rejection(index, vector, math.inf)
        estimates = self._estimates(index, vector, residual, prediction.means[row], prediction.errors[row])
        excess = self._excess(estimates)
        if excess <= 1:
            return self._solver.result(index, self._chains[index], estimates, self._notes)
        misfit = float(prediction.misfits[row])
        if misfit > 0:
            self._residual_per_misfit = residual / misfit
        return _Rejection(index, vector, excess)

    def _estimates(
        self, index: int, vector: Array, residual: float, means: Array, fit_errors: Array
    ) -> dict[str, Estimate]:
        """The measures of a fitted vector that has this weighted residual. Fills in the varying functions' `means`."""
        chain = self._chains[index]
        values = {**chain.table.values, **self._centres}
        errors = error_model.interpolated_mean_errors(fit_errors, residual, self._ranges)
        varying = self._varying_functions
        if varying:
            low, high = self._observables.ranges(values, chain.space)[:, varying]
            functions = [self._observables.functions[position] for position in varying]
            means[varying] = chain.moments(functions, values)(self._on_all_states(vector))
            errors[varying] = error_model.summed_mean_errors(residual, low, high, states=len(vector))
        return self._observables.estimates(means, errors, values)

    def _excess(self, estimates: Mapping[str, Estimate]) -> float:
        """The worst error, in units of the tolerance."""
        excess = self._solver.tolerance.largest_excess(estimates)
        return excess

    def _guess(self, rejection: _Rejection) -> Guess | None:
        """A start for the solve at a rejected point. Only the solve of an irreducible chain takes one."""
        if self._class_labels is not None or not np.isfinite(rejection.vector.sum()):
            return None
        hitting_times = self._check.guess_hitting_times(self._factors[rejection.position])
        return Guess(rejection.vector, hitting_times)

    def _on_all_states(self, vector: Array) -> Array:
        """A vector on the closed class, with zeros for the transient states."""
        extended = np.zeros(self._size)
        extended[self._recurrent_states] = vector
        return extended


def _same_classes(labels: Array | None, other_labels: Array | None) -> bool:
    """Whether two chains on the same states have the same closed classes. An irreducible one has no labels."""
    if labels is None or other_labels is None:
        return labels is other_labels
    return np.array_equal(labels, other_labels)
