"""The measures at many values of one parameter, from as few solves as the tolerance allows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import attrs

from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.stationary.analysis import solve
from evmarkov.analyses.sweep.factor import common_factor
from evmarkov.analyses.sweep.fit import Fit
from evmarkov.analyses.sweep.points import Finished, PointSolver, failure
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import with_parameters
from evmarkov.errors import AccuracyError, EvmarkovError
from evmarkov.language.evaluation import evaluate
from evmarkov.language.expressions import parameters_in
from evmarkov.language.model import Model
from evmarkov.solvers.problem import Solver

SHORTEST = 8  # fewer points than this are simply solved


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
        failures: list[Finished] = []
        for _, stretch in itertools.groupby(self._chains(failures), key=lambda point: point[1].space):
            yield from self._on_one_space(stretch)
        yield from failures

    def _chains(self, failures: list[Finished]) -> Iterator[tuple[int, CompiledChain]]:
        """The chain at each point at which the model is valid. The others are added to `failures`."""
        base: CompiledChain | None = None
        for k, setting in enumerate(self.settings):
            try:
                chain = with_parameters(base, setting) if base else self._compile(setting)
            except EvmarkovError as error:
                failures.append(self.failure(k, error))
                continue
            if base is None or chain.space is not base.space:
                base = self._with_varying_faults(chain)
            yield k, chain

    def _compile(self, setting: dict[str, Any]) -> CompiledChain:
        inputs = Inputs(self.model.with_parameters(**setting))
        return inputs.compile(symmetry=self.symmetry, varying=[inputs.table.parameter(str(self.name))])

    def _with_varying_faults(self, chain: CompiledChain) -> CompiledChain:
        """On the same states, only a fault that holds the parameter needs to be looked for again."""
        table = chain.table
        parameter = table.parameter(str(self.name))
        faults = tuple(fault for fault in table.faults if parameter in set(parameters_in(fault.condition)))
        return chain.with_table(attrs.evolve(table, faults=faults))

    def _on_one_space(self, points: Iterator[tuple[int, CompiledChain]]) -> Iterator[Finished]:
        """Fit the points at which Q is known to be affine in one factor, and solve the others."""
        first = next(points)
        table = first[1].table
        parameter = table.parameter(str(self.name))
        factor = common_factor([move.rate for move in table.moves], parameter)
        solver = PointSolver(first[1], parameter, self.solver, self.tolerance)
        chains: dict[int, CompiledChain] = {}
        factors: dict[int, float] = {}
        for k, chain in itertools.chain([first], points):
            value = math.nan if factor is None else float(evaluate(factor, chain.table.values))
            if math.isfinite(value):
                chains[k] = chain
                factors[k] = value
            else:
                yield solver.solve(k, chain)[0]
        if chains:
            yield from Fit(solver, chains, factors).run()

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
        measures = self.tolerance.judged(result.measures)
        return Finished(k, measures, result.size, result.lumped_size, result.solver, notes=result.notes)

    def failure(self, k: int, error: EvmarkovError) -> Finished:
        return failure(k, self.model.measures, error)
