"""Solve single points of a line, and record what was found at a point."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.shared.limiting.equilibrium import Guess
from evmarkov.analyses.shared.limiting.measuring import Solved, solve_to_tolerance
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import AccuracyError, EvmarkovError, ModelError
from evmarkov.language.expressions import Parameter, parameters_in
from evmarkov.output.estimates import Estimate, missing
from evmarkov.solvers.problem import Solver


class PointResult(NamedTuple):
    """The measures at one point of a line. It holds no vector, so a worker can send it back cheaply."""

    position: int  # of the point in its line
    measures: dict[str, Estimate]
    size: int | None = None
    lumped_size: int | None = None
    method: str | None = None  # None unless the point was solved
    fault: ModelError | None = None  # if the model is invalid at this point
    notes: tuple[str, ...] = ()


def failed_point(index: int, measure_names: Iterable[str], error: EvmarkovError) -> PointResult:
    """A point at which every measure fails, with the error's message on one line as the reason."""
    reason = " ".join(str(error).split())
    measures = dict.fromkeys(measure_names, missing("failed", reason))
    if isinstance(error, AccuracyError):
        return PointResult(index, measures)
    return PointResult(index, measures, fault=ModelError(str(error)))


class PointSolution(NamedTuple):
    """The vectors and operators behind a solved point, from which a fit can learn."""

    limit: LimitingDistribution
    solved: Solved


class Outcome(NamedTuple):
    """What came of solving a point."""

    point: PointResult
    solution: PointSolution | None  # None unless it met the tolerance


class PointSolver:
    """Solves chains that have the states of `first`, and differ from it in the value of `parameter`."""

    def __init__(self, first: CompiledChain, parameter: Parameter, solver: Solver, tolerance: Tolerance) -> None:
        self.space = first.space
        self.parameter = parameter
        self.solver = solver
        self.tolerance = tolerance
        self.observables = Observables(first.table, varying=[parameter])
        self._size = first.full_size
        self._lumped_size = first.size if first.table.groups else None
        self._latest_solve: Guess | None = None
        self._common_notes = _common_notes(first, parameter)

    def result(
        self, index: int, chain: CompiledChain, estimates: dict[str, Estimate], limit_notes: tuple[str, ...]
    ) -> PointResult:
        """The record of a point, with the chain's notes after those on its limiting distribution."""
        chain_notes = self._common_notes
        if chain_notes is None:
            chain_notes = chain.notes()
        return PointResult(index, estimates, self._size, self._lumped_size, notes=(*limit_notes, *chain_notes))

    def solve(
        self,
        index: int,
        chain: CompiledChain,
        *,
        margin: float = 1,
        guess: Guess | None = None,
        irreducible: bool = False,
    ) -> Outcome:
        """Solve one point, aiming `margin` times inside the tolerance.

        It starts from `guess`, or else from the latest solve. With `irreducible` the caller has proven that.
        """
        tolerance = self.tolerance
        aim = Tolerance(tolerance.rtol / margin, tolerance.atol / margin)
        if guess is None:
            guess = self._latest_solve
        # A chain keeps its matrix once that is built, and the caller has a chain for each point. So solve a copy.
        chain = chain.with_table(chain.table)
        try:
            start = chain.initial_distribution()
            limit = LimitingDistribution(chain, start, self.solver, aim.rtol, guess, irreducible=irreducible)
            solved = solve_to_tolerance(limit, self.observables, aim, tolerance)
        except AccuracyError as error:
            return Outcome(failed_point(index, self.observables.measures, error), None)

        self._latest_solve = Guess(solved.approximation.vector)
        point = self.result(index, chain, tolerance.judged(solved.estimates), limit.notes)
        point = point._replace(method=limit.method)
        if solved.trouble is not None:
            return Outcome(point, None)
        return Outcome(point, PointSolution(limit, solved))


def _common_notes(chain: CompiledChain, parameter: Parameter) -> tuple[str, ...] | None:
    """The chain's notes if they are the same at every value of the parameter, and else None."""
    tie_conditions = [tie.condition for tie in chain.table.ties]
    if parameter in set(parameters_in(*tie_conditions, *chain.table.measures.values())):
        return None
    return chain.notes()
