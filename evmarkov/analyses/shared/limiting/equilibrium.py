"""The stationary vector of an irreducible chain, with an error that does not rest on the solver's word.

Where elimination is affordable, its answer is the reference. Elsewhere the error e of the vector x is solved for, from
e Q = -x Q. A residual can hide a slow mode, so first the time v to reach a likely state is solved for, until
Q v <= -1/2 in every other state. That shows how small a residual must be to mean anything.

`error_model.stationary` says what the error is made of.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.chain import facade_of
from evmarkov.analyses.shared.error_model import stationary as error_model
from evmarkov.compiler import vectors
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON
from evmarkov.solvers.auto import Auto, drop_present_method, remaining_methods
from evmarkov.solvers.elimination.gth import Gth
from evmarkov.solvers.problem import Problem, Solver
from evmarkov.solvers.registry import require_no_refusal, run_solver
from evmarkov.solvers.state import state_of

# By what factor a solver is asked to reduce its residual. These steer the work only, since every answer is checked.
# Asking for too little costs a further round with its check, and asking for too much costs iterations.
_REPEAT_REDUCTION = 1e-3  # when it goes on from its own vector
_TAKEOVER_REDUCTION = 1e-12  # when it takes over from a method that failed
_LOOSEST_REDUCTION = 0.1  # however good its guess is
_CORRECTION_REDUCTION = 1e-8  # at most: the stopping rule of a correction usually ends it long before
_HITTING_TIME_REDUCTION = 1e-15  # as far as it can, so that only the stopping rule ends it

# A correction serves as an error, so its first digit is enough: it must be this many times what it may have missed.
_CORRECTION_DOMINANCE = 3

# Elimination balances the flows through each state to within rounding, unless something underflowed. The first number
# is far above any rounding. The second, a share of the largest rate, excuses the states whose own flow underflows.
_BALANCE_RTOL = 1e-9
_BALANCE_ATOL = 1e-200

_LEAST_DIVISOR = 1e-300  # in place of the residual of a guess that is exact


@attrs.frozen(eq=False)
class Approximation:
    """A probability vector, and what is known of its error."""

    vector: Array
    rounding: float
    """The relative error from rounding, in the mean of any positive function."""
    correction: Array | None = None
    """An estimate of the size and sign of the error in each state."""
    misplaced: float = 0.0
    """Further probability that may be in the wrong states, anywhere."""

    def distance(self) -> float:
        """An estimate of the sum of the absolute errors."""
        distance = self.rounding + self.misplaced
        if self.correction is not None:
            distance += vectors.absolute_sum(self.correction)
        return distance


class Guess(NamedTuple):
    """What is known from a chain with nearly the same rates."""

    vector: Array
    times: Array | None = None
    """The times to reach its likely state, in which they are 0."""


class HittingTimes(NamedTuple):
    """A likely state, and the mean time to reach it from each state, to within a half of that time."""

    likely: int
    times: Array


class Equilibrium:
    """The solve of one irreducible chain. Each call of `improve` gives a better approximation, or raises.

    The vector of `auto` is improved by the check itself: by adding the correction, or by taking the answer of
    elimination. The vector of any other solver is only judged, so that a result is the work of the solver it names.

    `reduction` is the factor by which the first solve should reduce the residual of the uniform distribution.
    """

    def __init__(
        self, chain: CompiledChain, solver: Solver, reduction: float, guess: Array | Guess | None = None
    ) -> None:
        self.chain = chain
        self.solver = solver
        self.complaint: str | None = None  # what the solver said, if it gave up
        self.final = False  # whether the present method can gain nothing more
        self.mixing_time: float | None = None  # None until it has been computed
        self._automatic = isinstance(solver, Auto)
        self._solver_has_run = False
        self._hitting_times: HittingTimes | None = None
        self._guessed_times: Array | None = None
        if isinstance(guess, Guess):
            self._guessed_times = guess.times
            guess = guess.vector

        problem = Problem(chain=facade_of(chain), reduction=reduction)
        if chain.size > 1:
            _plan_methods(solver, problem)
            problem = with_guess(problem, guess)
        self._iterate = problem.guess
        # The problems for corrections and hitting times are made from this one, and must not inherit its guess.
        self.problem = attrs.evolve(problem, guess=None)

    @property
    def method(self) -> str:
        """The name of the method that gave the vector."""
        if not self._automatic:
            return self.solver.name
        method = state_of(self.problem).method_used
        if method is None:  # a single state needed no solve
            return Gth.name
        return method

    @property
    def notes(self) -> list[str]:
        """For each method that `auto` gave up on, why."""
        return state_of(self.problem).notes if self._automatic else []

    @property
    def vector(self) -> Array:
        """The latest approximation."""
        return self._best_vector() if self._automatic else self._solver_vector()

    def hitting_times(self) -> HittingTimes:
        """The likeliest state, and the times to reach it. Raises where those cannot be had."""
        if self._hitting_times is None:
            x = self._best_vector()
            likely = int(x.argmax())
            times = hitting_times(self.problem, x, likely, self._guessed_times)
            self._hitting_times = HittingTimes(likely, times)
        return self._hitting_times

    def estimated_mixing_time(self) -> float:
        """How much longer it takes to reach a likely state from the worst start than from equilibrium, and one jump.

        This estimates how long the chain remembers its start. It is no bound, and can overlook a slow mode.
        """
        if self.mixing_time is None:
            x = self._best_vector()
            times = self.hitting_times().times
            jump_rate = self._jump_rate(x)
            extra_time = float(times.max() - vectors.dot(x, times))
            self.mixing_time = extra_time + 1 / jump_rate
        return self.mixing_time

    def improve(self) -> Approximation:
        """Solve, or solve further, and find the error of the vector."""
        if self.chain.size == 1:
            self.final = True
            return Approximation(np.ones(1), error_model.SINGLE_STATE_ROUNDING)
        if not self._automatic:
            self._run_solver()

        # Any of the solves below may end in elimination, whose answer then settles the matter.
        state = state_of(self.problem)
        while state.exact_distribution is None:
            if self._automatic and not self._solver_has_run:
                self._run_solver()
            elif isinstance(remaining_methods(self.problem)[0], Gth):
                # Only for the reference, which `gth` leaves in `state`. If it gives up, an iteration is next.
                Auto().solve(attrs.evolve(self.problem, guess=self._iterate))
            else:
                try:
                    approximation = self._by_correction()
                except AccuracyError as failure:
                    if state.exact_distribution is None and not self.escalate(str(failure)):
                        raise
                    continue
                if state.exact_distribution is None:
                    return approximation
        return self._by_elimination(state.exact_distribution)

    def escalate(self, reason: str) -> bool:
        """Turn to the next method of `auto`. Returns whether there is one that could help."""
        if state_of(self.problem).exact_distribution is not None:
            return False
        if not drop_present_method(self.problem, reason):
            return False
        self._solver_has_run = False
        self._hitting_times = None
        self.mixing_time = None
        self.problem = attrs.evolve(self.problem, reduction=_TAKEOVER_REDUCTION)
        return True

    def _solver_vector(self) -> Array:
        assert self._iterate is not None
        return self._iterate

    def _best_vector(self) -> Array:
        exact = state_of(self.problem).exact_distribution
        return self._solver_vector() if exact is None else exact

    def _jump_rate(self, x: Array) -> float:
        return vectors.dot(x, self.chain.operator.exit_rates())

    def _run_solver(self) -> None:
        problem = attrs.evolve(self.problem, guess=self._iterate)
        x, self.complaint = run_solver(self.solver, problem)
        self._iterate = _normalised(x, self.solver.name)
        self._solver_has_run = True
        self.final = bool(self.complaint)
        self.problem = attrs.evolve(self.problem, reduction=_REPEAT_REDUCTION)

    def _by_elimination(self, exact: Array) -> Approximation:
        """The vector, with its difference from the answer of elimination as the correction."""
        self._require_balance(exact)
        x = self.vector
        rounding = error_model.elimination_rounding(exact, sum(self.chain.space.extents()))
        if x is exact or np.allclose(x, exact, rtol=error_model.SAME_VECTOR_RTOL, atol=0):
            self.final = True
            return Approximation(x, rounding)
        return Approximation(x, rounding, exact - x)

    def _require_balance(self, exact: Array) -> None:
        exit_rates = self.chain.operator.exit_rates()
        allowed = _BALANCE_RTOL * (exact * exit_rates) + _BALANCE_ATOL * exit_rates.max()
        imbalance = abs(self.problem.residual(exact))
        if not np.all(imbalance <= allowed):
            raise AccuracyError("Elimination left some state out of balance: rates this far apart underflow.")

    def _by_correction(self) -> Approximation:
        """The vector, with a correction e that is solved for from e Q = -x Q."""
        x = self._solver_vector()
        jump_rate = self._jump_rate(x)
        mixing_time = self.estimated_mixing_time()
        longest_time = float(self.hitting_times().times.max())
        rounding = error_model.iteration_rounding(mixing_time, longest_time, float(x.max()), jump_rate)

        residual = self.problem.residual(x)
        # The equations have a solution only if the residual sums to 0, which rounding spoils.
        vectors.update(residual, 1, -residual.sum(), x)
        problem = attrs.evolve(self.problem, rhs=residual, likely=int(x.argmax()), reduction=_CORRECTION_REDUCTION)

        def missed(correction: Array) -> float:
            residual_sum = vectors.absolute_sum(problem.residual(correction))
            return error_model.missed_probability(longest_time, residual_sum)

        def excess(correction: Array) -> float:
            allowed = max(vectors.absolute_sum(correction) / _CORRECTION_DOMINANCE, EPSILON)
            return missed(correction) / allowed

        correction, _ = run_solver(Auto(), attrs.evolve(problem, enough=excess))
        # The equations leave a multiple of the stationary vector open. The error of a distribution sums to 0.
        vectors.update(correction, 1, -correction.sum(), x)
        misplaced = missed(correction)
        if self._automatic:
            x = _normalised(x + correction, self.solver.name)
            self._iterate = x
        return Approximation(x, rounding, correction, misplaced)


def with_guess(problem: Problem, guess: Array | None) -> Problem:
    """The problem with a guess, if that is better than its usual start, and asking for that much less reduction."""
    if guess is None:
        return problem
    if problem.rhs is None:
        guess = guess / guess.sum()
    guess_residual = vectors.absolute_sum(problem.residual(guess))
    usual_residual = vectors.absolute_sum(problem.residual(problem.start()))
    if not guess_residual < usual_residual:
        return problem
    reduction = problem.reduction * usual_residual / max(guess_residual, _LEAST_DIVISOR)
    return attrs.evolve(problem, guess=guess, reduction=min(reduction, _LOOSEST_REDUCTION))


def hitting_times(base: Problem, x: Array, likely: int, guess: Array | None = None) -> Array:
    """A vector v that is 0 at the likely state, with Q v between -3/2 and -1/2 elsewhere.

    The mean times to reach that state have Q v = -1, so they lie between 2 v / 3 and 2 v. `base` is any problem on the
    chain, and `x` its stationary distribution.
    """
    rhs = np.ones(len(x))
    rhs[likely] -= 1 / x[likely]  # Q v + rhs = 0 has a solution only if the mean of rhs is 0
    if guess is not None and guess[likely] != 0:  # those are the times to another state
        guess = None
    problem = attrs.evolve(base, rhs=rhs, side="right", likely=likely, reduction=_HITTING_TIME_REDUCTION, guess=guess)

    def excess(times: Array) -> float:
        """The largest deviation of Q v from -1, in units of the 1/2 that is allowed."""
        residual = problem.residual(times)
        residual[likely] = 0
        return 2 * float(np.maximum(residual.max(), -residual.min()))

    if guess is not None and excess(guess) <= 1:
        return guess
    times, _ = run_solver(Auto(), attrs.evolve(problem, enough=excess))
    if not excess(times) <= 1:
        raise AccuracyError("The answer could not be checked, since parts of the chain communicate too slowly.")
    times -= times[likely]
    return times


def _plan_methods(solver: Solver, problem: Problem) -> None:
    """Raise if the solver cannot take the chain. The plan of `auto` looks up the free memory, so it is made once."""
    if isinstance(solver, Auto):
        state_of(problem).methods, _ = solver.plan(problem.chain)
    if not state_of(problem).methods:
        require_no_refusal(solver, problem.chain)


def _normalised(x: Array, solver_name: str) -> Array:
    """Make a solver's vector a distribution, in place. It may be any multiple of one, also a negative multiple."""
    total = x.sum()
    if total == 0:
        raise AccuracyError(
            f"{solver_name} returned a vector that sums to 0, which is no distribution. Try the solver auto."
        )
    x /= total
    np.maximum(x, 0, out=x)
    x /= x.sum()
    return x
