"""The measures at many values of one parameter, from as few solves as the tolerance allows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import attrs

from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.stationary.analysis import solve
from evmarkov.analyses.sweep.factor import common_factor
from evmarkov.analyses.sweep.fit import Fit
from evmarkov.analyses.sweep.points import PointResult, PointSolver, failed_point
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import with_parameters
from evmarkov.compiler.table import Table
from evmarkov.errors import AccuracyError, EvmarkovError
from evmarkov.language.evaluation import evaluate
from evmarkov.language.expressions import Parameter, parameters_in
from evmarkov.language.model import Model
from evmarkov.solvers.problem import Solver

# A fit needs five solves before it can estimate an error, and each costs more than a plain one. On a line with fewer
# points than this it could save little, so they are simply solved.
FEWEST_FITTED_POINTS = 8


class _CompiledPoint(NamedTuple):
    position: int
    chain: CompiledChain


@attrs.frozen(eq=False)
class Line:
    """A model, and the settings of its parameters at some points."""

    model: Model
    settings: Sequence[dict[str, Any]]
    name: str | None
    """The one parameter in which the settings differ. With None, every point is solved."""
    solver: Solver
    tolerance: Tolerance
    symmetry: bool

    def run(self) -> Iterator[PointResult]:
        """The result at every point, in the order in which they become known."""
        if not self._may_be_fitted():
            for index in range(len(self.settings)):
                yield self._solve_alone(index)
            return
        failures: list[PointResult] = []
        # The parameter may decide which states are reached, and only vectors on the same states can be combined.
        for _, points in itertools.groupby(self._compiled_points(failures), key=lambda point: point.chain.space):
            yield from self._run_on_one_space(points)
        yield from failures

    def failure(self, index: int, error: EvmarkovError) -> PointResult:
        """The result at a point that could not be computed."""
        return failed_point(index, self.model.measures, error)

    def _may_be_fitted(self) -> bool:
        if self.name is None or len(self.settings) < FEWEST_FITTED_POINTS:
            return False
        # An unbounded model has no one set of states: each point may need its own truncation.
        return all(variable.high != math.inf for variable in self.model.state_variables)

    def _solve_alone(self, index: int) -> PointResult:
        """Solve a point as `solve` would, without using anything from the other points."""
        tolerance = self.tolerance
        try:
            model = self.model.with_parameters(**self.settings[index])
            result = solve(model, solver=self.solver, rtol=tolerance.rtol, atol=tolerance.atol, symmetry=self.symmetry)
        except AccuracyError as error:
            if not hasattr(error.result, "measures"):
                return self.failure(index, error)
            result = error.result  # its measures that meet the tolerance still stand
        except EvmarkovError as error:
            return self.failure(index, error)
        measures = tolerance.judged(result.measures)
        return PointResult(index, measures, result.size, result.lumped_size, result.solver, notes=result.notes)

    def _parameter(self, table: Table) -> Parameter:
        assert self.name is not None
        return table.parameter(self.name)

    def _compiled_points(self, failures: list[PointResult]) -> Iterator[_CompiledPoint]:
        """The chain at each point at which the model is valid. The other points are added to `failures`."""
        base: CompiledChain | None = None  # whose states the next point uses again, if it can
        for index, setting in enumerate(self.settings):
            try:
                chain = self._compile(setting, base)
            except EvmarkovError as error:
                failures.append(self.failure(index, error))
                continue
            if base is None or chain.space is not base.space:
                base = self._with_varying_faults(chain)
            yield _CompiledPoint(index, chain)

    def _compile(self, setting: dict[str, Any], base: CompiledChain | None) -> CompiledChain:
        if base is not None:
            return with_parameters(base, setting)
        inputs = Inputs(self.model.with_parameters(**setting))
        return inputs.compile(symmetry=self.symmetry, varying=[self._parameter(inputs.table)])

    def _with_varying_faults(self, chain: CompiledChain) -> CompiledChain:
        """The chain with only the faults that hold the parameter. On the same states, no other can newly occur."""
        table = chain.table
        parameter = self._parameter(table)
        faults = tuple(fault for fault in table.faults if parameter in set(parameters_in(fault.condition)))
        return chain.with_table(attrs.evolve(table, faults=faults))

    def _run_on_one_space(self, points: Iterator[_CompiledPoint]) -> Iterator[PointResult]:
        """Fit the points at which Q is known to be affine in one factor, and solve the others."""
        first = next(points)
        table = first.chain.table
        parameter = self._parameter(table)
        formula = common_factor([move.rate for move in table.moves], parameter)
        solver = PointSolver(first.chain, parameter, self.solver, self.tolerance)

        chains: dict[int, CompiledChain] = {}
        factors: dict[int, float] = {}
        for index, chain in itertools.chain([first], points):
            factor = math.nan
            if formula is not None:
                factor = float(evaluate(formula, chain.table.values))
            if math.isfinite(factor):
                chains[index] = chain
                factors[index] = factor
            else:
                yield solver.solve(index, chain).point
        if chains:
            yield from Fit(solver, chains, factors).run()
