"""The stationary vector of an irreducible chain, with an error that does not rest on the solver's word.

Where elimination is affordable, its answer is the reference. Elsewhere the error e is solved for, from e Q = -x Q. A
residual can hide a slow mode, so first the time v to reach a likely state is solved for, until Q v <= -1/2 in every
other state. That certifies how long the chain takes to mix, and so how small a residual must be to mean anything.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.chain import facade_of
from evmarkov.compiler import vectors
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON
from evmarkov.solvers.auto import Auto, move_on, remaining_methods
from evmarkov.solvers.elimination.gth import Gth
from evmarkov.solvers.problem import Problem, Solver
from evmarkov.solvers.registry import require_able, run_solver


@attrs.frozen(eq=False)
class Approximation:
    """A probability vector, and what is known of its error."""

    vector: Array
    rounding: float  # relative, in any mean of a positive function
    correction: Array | None = None  # an estimate of the error's size and sign in each state
    misplaced: float = 0.0  # probability that may be misplaced anywhere

    def distance(self) -> float:
        """An estimate of the sum of the absolute errors."""
        return (
            self.rounding + self.misplaced + (0.0 if self.correction is None else vectors.absolute_sum(self.correction))
        )


class Guess(NamedTuple):
    """What is known from a chain with nearly the same rates."""

    vector: Array
    times: Array | None = None  # to reach its likely state, in which they are 0


class Equilibrium:
    """Each call of `improve` gives a better approximation, or raises."""

    def __init__(
        self, chain: CompiledChain, solver: Solver, reduction: float, guess: Array | Guess | None = None
    ) -> None:
        self._guessed_times: Array | None = None
        if isinstance(guess, Guess):
            guess, self._guessed_times = guess
        self.chain, self.solver = chain, solver
        self.problem = Problem(chain=facade_of(chain), reduction=reduction)
        self.complaint: str | None = None
        self.final = False  # nothing more can be gained
        self.mixing_time: float | None = None
        self._solved = False
        self._times: tuple[int, Array] | None = None
        if chain.size > 1:
            if isinstance(solver, Auto):
                # Once, since it looks up the free memory.
                self.problem.state.methods, _ = solver.plan(self.problem.chain)
            if not self.problem.state.methods:
                require_able(solver, self.problem.chain)
            self.problem = shortened(self.problem, guess)
        self._x: Any = self.problem.guess
        self.problem = attrs.evolve(self.problem, guess=None)

    @property
    def method(self) -> str:
        return (self.problem.state.method_used or "gth") if isinstance(self.solver, Auto) else self.solver.name

    @property
    def notes(self) -> list[str]:
        return self.problem.state.notes if isinstance(self.solver, Auto) else []

    @property
    def vector(self) -> Array:
        """The latest approximation."""
        return self._best_known() if isinstance(self.solver, Auto) else self._x

    def hitting_times(self) -> tuple[int, Array]:
        """A likely state, and about the mean times to reach it."""
        if self._times is None:
            x = self._best_known()
            likely = int(x.argmax())
            self._times = likely, hitting_times(self.problem, x, likely, self._guessed_times)
        return self._times

    def certified_mixing_time(self) -> float:
        """How much longer it takes to reach a likely state from the worst start than from equilibrium, and one jump."""
        if self.mixing_time is None:
            x = self._best_known()
            _, times = self.hitting_times()
            jump_rate = vectors.dot(x, self.chain.operator.exit_rates())
            self.mixing_time = float(times.max() - vectors.dot(x, times)) + 1 / jump_rate
        return self.mixing_time

    def improve(self) -> Approximation:
        if self.chain.size == 1:
            self.final = True
            return Approximation(np.ones(1), EPSILON)
        own, state = isinstance(self.solver, Auto), self.problem.state
        if not own:
            self._run_solver()
        while state.exact_distribution is None:
            if own and not self._solved:
                self._run_solver()
            elif isinstance(remaining_methods(self.problem)[0], Gth):
                Auto().solve(attrs.evolve(self.problem, guess=self._x))
            else:
                try:
                    found = self._by_correction(keep=own)
                except AccuracyError as failure:
                    if state.exact_distribution is None and not self.escalate(str(failure)):
                        raise
                else:
                    if state.exact_distribution is None:
                        return found
        return self._by_elimination(state.exact_distribution, state.exact_distribution if own else self._x)

    def _best_known(self) -> Array:
        exact = self.problem.state.exact_distribution
        return self._x if exact is None else exact

    def _run_solver(self) -> None:
        x, self.complaint = run_solver(self.solver, attrs.evolve(self.problem, guess=self._x))
        self._x, self._solved, self.final = _normalised(x, self.solver.name), True, bool(self.complaint)
        self.problem = attrs.evolve(self.problem, reduction=1e-3)

    def escalate(self, reason: str) -> bool:
        """Turn to the next method, if there is one."""
        if self.problem.state.exact_distribution is not None or not move_on(self.problem, reason):
            return False
        self._solved, self.mixing_time, self._times = False, None, None
        self.problem = attrs.evolve(self.problem, reduction=1e-12)
        return True

    def _by_elimination(self, exact: Array, x: Array) -> Approximation:
        exits = self.chain.operator.exit_rates()
        flow = exact * exits
        if not np.all(abs(self.problem.residual(exact)) <= 1e-9 * flow + 1e-200 * exits.max()):
            raise AccuracyError("Elimination left some state out of balance: rates this far apart underflow.")
        # Rounding errors add up along a path, but nothing amplifies them.
        path = min(int(np.count_nonzero(exact > 1e-30)), sum(self.chain.space.extents()) + int(len(x) ** 0.5))
        same = x is exact or np.allclose(x, exact, rtol=4 * EPSILON, atol=0)
        self.final |= same
        return Approximation(x, EPSILON * (16 + path / 2), None if same else exact - x)

    def _by_correction(self, *, keep: bool) -> Approximation:
        x, likely = self._x, int(self._x.argmax())
        jump_rate = vectors.dot(x, self.chain.operator.exit_rates())
        time = self.certified_mixing_time()
        rounding = EPSILON * (16 + time * jump_rate / 4)
        residual = self.problem.residual(x)
        vectors.update(residual, 1, -residual.sum(), x)  # rounding leaves the equations slightly inconsistent
        problem = attrs.evolve(self.problem, rhs=residual, likely=likely, reduction=1e-8)

        def enough(e: Array) -> float:
            return time * vectors.absolute_sum(problem.residual(e)) / max(vectors.absolute_sum(e) / 3, EPSILON)

        e, _ = run_solver(Auto(), attrs.evolve(problem, enough=enough))
        left = time * vectors.absolute_sum(problem.residual(e))
        vectors.update(e, 1, -e.sum(), x)
        if keep:
            self._x = x = _normalised(x + e, self.solver.name)
        # What the correction has missed is at most half of `left`, and that only if all of it sits in the slowest mode.
        return Approximation(x, rounding, e, left / 8)


def shortened(problem: Problem, guess: Array | None) -> Problem:
    """The problem with a guess, if that is better than its usual start, and asking for that much less reduction."""
    if guess is None:
        return problem
    guess = guess / guess.sum() if problem.rhs is None else guess
    near, usual = (vectors.absolute_sum(problem.residual(x)) for x in (guess, problem.start()))
    if not near < usual:
        return problem
    return attrs.evolve(problem, guess=guess, reduction=min(problem.reduction * usual / max(near, 1e-300), 0.1))


def hitting_times(base: Problem, x: Array, likely: int, guess: Array | None = None) -> Array:
    """A vector v that is 0 at the likely state, with Q v between -3/2 and -1/2 elsewhere."""
    rhs = np.ones(len(x))
    rhs[likely] -= 1 / x[likely]
    if guess is not None and guess[likely] != 0:  # those are the times to another state
        guess = None
    problem = attrs.evolve(base, rhs=rhs, side="right", likely=likely, reduction=1e-15, guess=guess)

    def enough(v: Array) -> float:
        residual = problem.residual(v)
        residual[likely] = 0
        return 2 * float(np.maximum(residual.max(), -residual.min()))

    if guess is not None and enough(guess) <= 1:
        return guess
    v, _ = run_solver(Auto(), attrs.evolve(problem, enough=enough))
    if not enough(v) <= 1:
        raise AccuracyError("The answer could not be checked, since parts of the chain communicate too slowly.")
    v -= v[likely]
    return v


def _normalised(x: Array, solver: str) -> Array:
    whole = x.sum()
    if whole == 0:
        raise AccuracyError(
            f"{solver} returned a vector that sums to 0, which is no distribution. Try the solver auto."
        )
    x /= whole
    np.maximum(x, 0, out=x)
    x /= x.sum()
    return x
