"""The linear equations of a chain with one absorbing state, solved with an error."""

from __future__ import annotations

import functools
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.chain import facade_of
from evmarkov.analyses.shared.error_model import passage as error_model
from evmarkov.analyses.shared.error_model.passage import SolveError
from evmarkov.compiler import graphs
from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.evaluation import Array
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.gth import EndlessTimeError
from evmarkov.solvers.elimination.substitution import Substitution
from evmarkov.solvers.problem import Problem, Solver
from evmarkov.solvers.registry import require_no_refusal, run_solver
from evmarkov.solvers.state import state_of

# What the first solve reduces its residual by, and what each further one does, which starts from the last solution.
# Together they reach the rounding of the residual, which a solver that is asked for it at once may stall short of.
_FIRST_REDUCTION = 1e-13
_FURTHER_REDUCTION = 1e-3

# The most solves for one right-hand side. Whatever residual is left goes into the error.
_MAX_SOLVES = 3

# A residual within this multiple of its own rounding is not worth another solve.
_SETTLED_RESIDUAL = 4


class StateValues(NamedTuple):
    """A value for each state but the absorbing one."""

    x: Array
    error: SolveError
    method: str | None = None  # the solver's method, if it took a solver


class AbsorbingEquations:
    """Q x + rhs = 0, for a chain whose last state is absorbing and is reached from all others. There x is 0.

    x is the mean integral of `rhs` until absorption, from each state. All right-hand sides share one factorisation.
    """

    def __init__(self, chain: CompiledChain, solver: Solver) -> None:
        self._chain = chain
        self._solver = solver
        self._problem = Problem(
            chain=facade_of(chain), side="right", absorbing=chain.size - 1, reduction=_FIRST_REDUCTION
        )

    def solve(self, rhs: Array) -> StateValues:
        """The solution for a right-hand side that is not negative, and has no entry for the absorbing state."""
        if len(rhs) == 0:
            return StateValues(rhs, SolveError(rounding=0.0, residual=0.0))
        rhs = np.append(rhs, 0)
        if self._substitution is None:
            return self._run_solver(rhs)
        with np.errstate(all="ignore"):
            x = self._substitution(rhs, "right")
        if not np.isfinite(x).all():
            raise EndlessTimeError
        return StateValues(x[:-1], self._elimination_error())

    @functools.cached_property
    def _substitution(self) -> Substitution | None:
        """What solves the equations in one pass, if the user named no solver and the chain has no cycle."""
        if not isinstance(self._solver, Auto):
            return None
        order = graphs.topological_order(self._chain.operator.rates())
        if order is None:
            return None
        return Substitution(self._chain, order)

    def _run_solver(self, rhs: Array) -> StateValues:
        """Solve, and solve again from the solution while its residual is more than rounding."""
        problem = attrs.evolve(self._problem, rhs=rhs)
        exit_rates = self._chain.operator.exit_rates()
        require_no_refusal(self._solver, problem.chain)
        for _ in range(_MAX_SOLVES):
            x, _ = run_solver(self._solver, problem)
            method = state_of(problem).method_used or self._solver.name
            residual = abs(problem.residual(x))
            rounding = error_model.residual_rounding(exit_rates, x)
            if method == "gth" and error_model.is_only_rounding(residual, rounding):
                return StateValues(x[:-1], self._elimination_error(), method)
            if residual.max() <= _SETTLED_RESIDUAL * rounding.max():
                break
            problem = attrs.evolve(problem, guess=x, reduction=_FURTHER_REDUCTION)
        error = error_model.iteration_error(residual, rounding)
        return StateValues(np.maximum(x[:-1], 0), error, method)  # the true solution is not negative

    def _elimination_error(self) -> SolveError:
        return error_model.elimination_error(self._chain.size, self._chain.space.extents())
