"""Solve the points of a line one by one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution, Solved, settled
from evmarkov.analyses.shared.limiting.equilibrium import Guess
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import AccuracyError, EvmarkovError, ModelError
from evmarkov.language.expressions import Parameter, parameters_in
from evmarkov.output.estimates import Estimate, missing
from evmarkov.solvers.problem import Solver


class Finished(NamedTuple):
    """The outcome at point `index` of a line."""

    index_: int
    measures: dict[str, Estimate]
    size: int | None = None
    lumped_size: int | None = None
    method: str | None = None  # None where the point was interpolated
    error: EvmarkovError | None = None
    notes: tuple[str, ...] = ()


def failure(index: int, measures: Mapping[str, object], error: EvmarkovError) -> Finished:
    kept = None if isinstance(error, AccuracyError) else ModelError(str(error))
    reason = " ".join(str(error).split())
    return Finished(index, dict.fromkeys(measures, missing("failed", reason)), error=kept)


class PointSolver:
    """For chains on the states of `first`. Each solve starts from the one before, unless it is given a guess."""

    def __init__(self, first: CompiledChain, parameter: Parameter, solver: Solver, tolerance: Tolerance) -> None:
        self.space = first.space
        self.parameter = parameter
        self.solver = solver
        self.tolerance = tolerance
        self.observables = Observables(first.table, varying=[parameter])
        self._size = first.full_size
        self._lumped_size = first.size if first.table.groups else None
        self._latest: Guess | None = None
        noted = [*(tie.condition for tie in first.table.ties), *first.table.measures.values()]
        self._common_notes = None if parameter in set(parameters_in(*noted)) else first.notes()

    def finished(
        self, index: int, chain: CompiledChain, estimates: dict[str, Estimate], notes: tuple[str, ...]
    ) -> Finished:
        """`notes` are those of the limit. The chain's own are added."""
        own = chain.notes() if self._common_notes is None else self._common_notes
        return Finished(index, estimates, self._size, self._lumped_size, notes=(*notes, *own))

    def solve(
        self,
        index: int,
        chain: CompiledChain,
        margin: float = 1,
        guess: Guess | None = None,
        *,
        irreducible: bool = False,
    ) -> tuple[Finished, tuple[LimitingDistribution, Solved] | None]:
        """The outcome, and the solve if it met the tolerance. It aims `margin` times inside that."""
        tolerance = self.tolerance
        aim = Tolerance(tolerance.rtol / margin, tolerance.atol / margin)
        chain = chain.with_table(chain.table)  # so that the caller's chain does not keep a matrix for each point
        try:
            guess = guess or self._latest
            limit = LimitingDistribution(
                chain, chain.initial_distribution(), self.solver, aim.rtol, guess, irreducible=irreducible
            )
            solved = settled(limit, self.observables, aim, tolerance)
        except AccuracyError as error:
            return failure(index, self.observables.measures, error), None
        self._latest = Guess(solved.found.vector)
        finished = self.finished(index, chain, tolerance.judged(solved.estimates), limit.notes)
        return finished._replace(method=limit.method), (limit, solved) if solved.trouble is None else None
