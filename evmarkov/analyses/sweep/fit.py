"""Solve where the fit is worst, until it passes its check at every other point."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Mapping

import numpy as np

from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution, Solved, measure
from evmarkov.analyses.shared.limiting.equilibrium import Guess
from evmarkov.analyses.sweep.interpolation import Interpolant
from evmarkov.analyses.sweep.points import Finished, PointSolver
from evmarkov.analyses.sweep.residuals import Node, Residuals
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter, parameters_in
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import available_memory

_MARGIN = 20  # solves aim this far inside the tolerance, since the fit inherits their errors
_MOST_SOLVES = 80  # in one fit; a line that needs more is cut in two
_BATCH = 16  # fitted vectors that are made in one pass over the solves
_WORKING_VECTORS = 14  # that a solve or a check needs beside those


class Fit:
    """The points of a line on which Q is affine in `factors`. All chains are on the same states."""

    def __init__(self, solver: PointSolver, chains: Mapping[int, CompiledChain], factors: Mapping[int, float]) -> None:
        self.solver = solver
        self.observables = solver.observables
        self.chains = chains
        self.factors = factors
        self.pending = sorted(chains, key=factors.__getitem__)
        self.interpolant: Interpolant | None = None
        self.residuals = Residuals()
        self.centres: dict[Parameter, float] = {}  # one set for the whole fit, so that the means can be combined
        self.ranges = np.empty(0)  # of the functions
        self.notes: tuple[str, ...] = ()
        self.gain = 0.0  # from the misfit to the bound on the error, in the latest check: it says where to look first
        # The mean of a function that holds the parameter is no combination of its means at other values.
        functions = enumerate(self.observables.functions)
        self.varying = [k for k, f in functions if solver.parameter in set(parameters_in(f))]
        # Rates are affine and not negative, so strictly between the ends the same ones are positive everywhere.
        ends = factors[self.pending[0]], factors[self.pending[-1]]
        inner = next((chains[k] for k in self.pending if factors[k] not in ends), chains[self.pending[0]])
        self.size = inner.size
        self.labels = inner.with_table(inner.table).class_labels
        self.rows = slice(None) if self.labels is None else np.flatnonzero(self.labels == 0)

    def run(self) -> Iterator[Finished]:
        if self.labels is not None and self.labels.max() > 0:
            # With several closed classes x Q = 0 does not determine the limit, so a residual shows nothing.
            yield from (self.solver.solve(k, self.chains[k])[0] for k in sorted(self.pending))
            return
        for end in (0, -1):
            count = len(self.residuals.nodes)
            while self.pending and len(self.residuals.nodes) == count:
                yield from self._solve(self.pending[end], None)
        if self.pending:
            yield from self._solve(self.pending[len(self.pending) // 2], None)
        while self.pending and self._has_room():
            failed = yield from self._accept()
            if failed is not None:
                yield from self._solve(*failed)
        self.residuals = Residuals()  # frees the solves
        middle = len(self.pending) // 2
        for half in filter(None, (self.pending[:middle], self.pending[middle:])):
            yield from Fit(self.solver, {k: self.chains[k] for k in half}, self.factors).run()

    def _has_room(self) -> bool:
        needed = 8 * self.size * (_BATCH + _WORKING_VECTORS)
        return len(self.residuals.nodes) < _MOST_SOLVES and needed < available_memory()[0]

    def _solve(self, k: int, guess: Guess | None) -> Iterator[Finished]:
        irreducible = self.labels is None and len(self.residuals.nodes) >= 2  # it lies between two that are
        finished, outcome = self.solver.solve(k, self.chains[k], _MARGIN, guess, irreducible=irreducible)
        self.pending.remove(k)
        yield finished
        if outcome is None:
            return
        limit, solved = outcome
        twins = [j for j in self.pending if self.factors[j] == self.factors[k]]  # their generator is the same
        self.pending = [j for j in self.pending if self.factors[j] != self.factors[k]]
        for j in twins:
            chain = self.chains[j]
            estimates = measure(chain, self.observables, solved.found).estimates
            if chain.table.start == limit.chain.table.start and self._excess(estimates) <= 1:
                yield self.solver.finished(j, chain, estimates, limit.notes)
            else:
                yield self.solver.solve(j, chain, guess=Guess(solved.found.vector))[0]
        if self.pending:
            self._add(k, limit, solved)

    def _add(self, k: int, limit: LimitingDistribution, solved: Solved) -> None:
        """Take a solve into the fit, unless it has other closed classes or its mixing time cannot be had."""
        if not _same_classes(limit.labels, self.labels):
            return
        vector = solved.found.vector[self.rows]
        if len(vector) == 1:
            self.residuals.add(Node(self.factors[k], 0, np.zeros(1), 0.0), vector, limit.chain.operator)
        else:
            equilibrium = limit.parts[0][1]
            try:
                node = Node(self.factors[k], *equilibrium.hitting_times(), equilibrium.certified_mixing_time())
            except AccuracyError:
                return
            self.residuals.add(node, vector, equilibrium.chain.operator)
        if self.interpolant is None:
            self.interpolant = Interpolant(len(vector))
            self.centres = {centre: solved.values[centre] for centre in self.observables.centres}
            self.ranges = np.ptp(self.observables.ranges(solved.values, self.solver.space), axis=0)
            self.notes = tuple(limit.structure)
        means, errors = self.observables.recentred(*solved.sums, solved.values, self.centres)
        means[self.varying] = 0
        errors[self.varying] = 0
        self.interpolant.add(self.factors[k], vector, means, errors)

    def _accept(self) -> Generator[Finished, None, tuple[int, Guess | None] | None]:
        """Check the points, the worst first, until one fails. Returns that one, and a guess at its vector."""
        assert self.interpolant is not None
        points, tolerance = np.array(self.pending), self.solver.tolerance
        factors = np.array([self.factors[k] for k in self.pending])
        weights, means, errors, misfits = self.interpolant.predict(factors)
        with np.errstate(all="ignore"):
            expected = np.outer(self.gain * misfits, self.ranges)
            shortfall = np.fmax(errors, expected) / (tolerance.atol + tolerance.rtol * abs(means) + 1e-300)
        order = np.argsort(-np.nan_to_num(shortfall.max(axis=1, initial=0), nan=np.inf), kind="stable")
        accepted = set()
        failed: list[tuple[float, int, Array]] = []
        for batch in np.split(order, range(1, len(order), _BATCH)):  # the worst alone, since it mostly fails
            fitted = self.residuals.combinations(weights[batch])
            for j, x, distance in zip(batch, fitted, self.residuals.distances(factors[batch], fitted)):
                k = int(points[j])
                estimates = self._checked(k, x, distance, means[j], errors[j])
                if estimates is not None and self._excess(estimates) <= 1:
                    accepted.add(k)
                    yield self.solver.finished(k, self.chains[k], estimates, self.notes)
                else:
                    if math.isfinite(distance) and misfits[j] > 0:
                        self.gain = distance / float(misfits[j])
                    failed.append((math.inf if estimates is None else self._excess(estimates), k, x))
            if failed:
                break
        self.pending = [k for k in self.pending if k not in accepted]
        if not failed:
            return None
        _, k, x = max(failed, key=lambda entry: entry[0])
        return k, self._guess(k, x)

    def _checked(self, k: int, x: Array, distance: float, means: Array, errors: Array) -> dict[str, Estimate] | None:
        """The measures of a fitted vector, with the greater of the fit's error and the residual's."""
        if not math.isfinite(distance):
            return None
        errors = np.maximum(errors, distance * self.ranges)
        if self.varying:
            chain = self.chains[k]
            values = {**chain.table.values, **self.centres}
            low, high = self.observables.ranges(values, chain.space)[:, self.varying]
            functions = [self.observables.functions[place] for place in self.varying]
            means[self.varying] = chain.moments(functions, values)(self._on_all_states(x))
            rounding = EPSILON * (16 + len(x) ** 0.5) * np.maximum(-low, high)  # of a sum over the states
            errors[self.varying] = distance * (high - low) + rounding
        return self._estimates(k, means, errors)

    def _estimates(self, k: int, means: Array, errors: Array) -> dict[str, Estimate]:
        return self.observables.estimates(means, errors, {**self.chains[k].table.values, **self.centres})

    def _excess(self, estimates: Mapping[str, Estimate]) -> float:
        return self.solver.tolerance.worst(estimates)[0]

    def _guess(self, k: int, x: Array) -> Guess | None:
        if self.labels is not None or not np.isfinite(x.sum()):
            return None
        return Guess(x, self.residuals.times(self.factors[k]))

    def _on_all_states(self, x: Array) -> Array:
        spread = np.zeros(self.size)
        spread[self.rows] = x
        return spread


def _same_classes(labels: Array | None, others: Array | None) -> bool:
    if labels is None or others is None:
        return labels is others
    return np.array_equal(labels, others)
