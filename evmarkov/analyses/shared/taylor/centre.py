"""The chain at the centre of a series: its stationary vector, and the linear solve that gives each later term."""

from __future__ import annotations

import functools
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.chain import facade_of
from evmarkov.analyses.shared.error_model import series as error_model
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution, describe_classes
from evmarkov.analyses.shared.limiting.equilibrium import HittingTimes, hitting_times, with_guess
from evmarkov.analyses.shared.limiting.memory import estimated_memory
from evmarkov.analyses.shared.limiting.product_form import product_form
from evmarkov.compiler import graphs, vectors
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, require_memory
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.substitution import Substitution
from evmarkov.solvers.problem import Problem, Solver
from evmarkov.solvers.registry import require_no_refusal, run_solver
from evmarkov.solvers.state import state_of

# An allowance for the vectors over all states that a series needs beside its terms: those of the solver, the stationary
# vector, the hitting times and the right-hand side.
WORK_VECTORS = 14

# Coefficients have no tolerance, and each term inherits the errors of all before it, so every solve aims close to
# rounding. These are choices that only steer the work, since the error that is reached is measured and reported.
# Tighter aims make iterations stall on rounding, and looser ones cost digits in the high orders.
_STATIONARY_RTOL = 1e-11  # sets how far the first solve for the stationary vector reduces its residual
_STATIONARY_AIM = 1e-12  # the sum of absolute errors to which that vector is then improved
_TERM_REDUCTION = 1e-13  # of the residual, in the solve for each later term

# A solve that falls short of its aim is still used up to these errors, relative to the 1-norm of its vector. They are
# choices too: beyond them the user is better served by the solver's complaint than by coefficients with few digits.
_WORST_STATIONARY_ERROR = 1e-8
_WORST_TERM_ERROR = 1e-4


class SolvedTerm(NamedTuple):
    """The outcome of one linear solve."""

    vector: Array
    error: float
    """An estimate of the sum of the absolute errors of its entries."""


class _ClosedClass(NamedTuple):
    """The only closed class of a chain."""

    first_state: int
    is_absorbing: bool  # it has no other state


class Centre:
    """A chain with one closed class, ready to solve x Q + rhs = 0 for the x that sums to 0.

    Raises `UsageError` if the chain has several closed classes, and `AccuracyError` if it cannot be solved. `guess` is
    an approximation of the stationary vector.

    Attributes:
        stationary: The stationary vector, which is the term of order 0.
        stationary_error: An estimate of the sum of its absolute errors.
        likely: The most probable state.
        problem: The linear problem without a right-hand side. It keeps the factorisation, if the solver makes one.
        substitutes: Whether a solve is one substitution, for which the generator must be triangular.
    """

    def __init__(self, chain: CompiledChain, solver: Solver, guess: Array | None = None) -> None:
        require_memory(8 * WORK_VECTORS * chain.size, f"A series over all of {count(chain.size)} states")
        self.chain = chain
        self.solver = solver

        closed_class = _only_closed_class(chain)
        absorbing = None
        self._topological_order = None
        if closed_class.is_absorbing:
            absorbing = closed_class.first_state
            self._topological_order = graphs.topological_order(chain.operator.rates())

        irreducible = chain.class_labels is None
        if guess is None and irreducible and chain.size > SMALL:
            guess = product_form(chain)
        start = {closed_class.first_state: 1.0}
        limit = LimitingDistribution(chain, start, solver, _STATIONARY_RTOL, guess)
        self.stationary, self.stationary_error = _stationary_vector(limit)
        self.likely = int(self.stationary.argmax())

        if irreducible:
            # The whole chain was solved for its stationary vector, so the terms share that factorisation.
            _, equilibrium = limit.parts[0]
            problem = equilibrium.problem
        else:
            problem = Problem(chain=facade_of(chain))
        self.problem = attrs.evolve(problem, absorbing=absorbing, likely=self.likely, reduction=_TERM_REDUCTION)

        self.substitutes = self.triangular and isinstance(solver, Auto)
        if not self.substitutes and chain.size > 1:
            require_no_refusal(solver, self.problem.chain)

    @property
    def triangular(self) -> bool:
        """Whether the generator is triangular in some order of the states."""
        return self._topological_order is not None

    @property
    def method(self) -> str:
        """The name of the method that solves for the terms."""
        if not isinstance(self.solver, Auto):
            return self.solver.name
        if self.substitutes:
            return "substitution"
        method = state_of(self.problem).method_used
        if method is None:  # nothing had to be solved
            return "gth"
        return method

    @functools.cached_property
    def memory(self) -> float:
        """An estimate of the factor by which a solve magnifies an error in its right-hand side. At least one stay."""
        to_likely = HittingTimes(self.likely, hitting_times(self.problem, self.stationary, self.likely))
        shortest_stay = 1 / self.chain.operator.exit_rates().max()
        return estimated_memory(self.problem, self.stationary, to_likely) + shortest_stay

    def solve(self, rhs: Array, guess: Array | None = None) -> SolvedTerm:
        """The x that sums to 0 with x Q + rhs = 0, for an `rhs` that sums to 0. It may overwrite `rhs`."""
        if not rhs.any():
            return SolvedTerm(np.zeros(len(rhs)), 0.0)
        if self.substitutes:
            return self._substitute(rhs)
        return self._run_solver(rhs, guess)

    @functools.cached_property
    def _substitution(self) -> Substitution:
        assert self._topological_order is not None
        return Substitution(self.chain, self._topological_order)

    def _substitute(self, rhs: Array) -> SolvedTerm:
        x = self._substitution(rhs, "left")
        # The equations leave the entry of the absorbing state free, so that it can make the sum 0.
        x[self.likely] = -x.sum()
        return SolvedTerm(x, error_model.substitution_error(vectors.absolute_sum(x)))

    def _run_solver(self, rhs: Array, guess: Array | None) -> SolvedTerm:
        # There is a solution only if the right-hand side sums to 0, which rounding upsets.
        vectors.update(rhs, 1, -rhs.sum(), self.stationary)
        problem = with_guess(attrs.evolve(self.problem, rhs=rhs), guess)
        rhs_norm = vectors.absolute_sum(rhs)

        x, complaint = run_solver(self.solver, problem)
        residual_norm = vectors.absolute_sum(problem.residual(x))
        # Solutions differ by multiples of the stationary vector.
        vectors.update(x, 1, -x.sum(), self.stationary)
        norm = vectors.absolute_sum(x)

        error = error_model.solve_error(self.memory, residual_norm, rhs_norm, norm)
        if error > _WORST_TERM_ERROR * norm:
            message = f"{self.method} could not solve for a term of the series."
            if complaint:
                message = f"{complaint} {message}"
            raise AccuracyError(message.strip())
        return SolvedTerm(x, error)


def _only_closed_class(chain: CompiledChain) -> _ClosedClass:
    """The chain's closed class. Raises `UsageError` if it has several."""
    labels = chain.class_labels
    if labels is None:  # the chain is irreducible
        return _ClosedClass(first_state=0, is_absorbing=chain.size == 1)
    if labels.max() > 0:
        raise UsageError(
            describe_classes(chain, chain.closed_classes())
            + " With more than one at the centre the perturbation is singular, and has no series of this kind. "
            "Choose a centre where the rates that join them are positive."
        )
    states = np.flatnonzero(labels == 0)
    return _ClosedClass(first_state=int(states[0]), is_absorbing=len(states) == 1)


def _stationary_vector(limit: LimitingDistribution) -> SolvedTerm:
    best, trouble = limit.settle(lambda approximation: approximation.distance() / _STATIONARY_AIM)
    error = best.distance()
    if trouble is not None and error > _WORST_STATIONARY_ERROR:
        raise AccuracyError(f"The chain could not be solved at the centre. {trouble}".strip())
    return SolvedTerm(best.vector, error)
