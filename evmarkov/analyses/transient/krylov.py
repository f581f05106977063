"""Shift-and-invert Krylov, for large chains that are stiff or are followed for a long time.

After van den Eshof and Hochbruck (2006). The resolvent A = g (g - Q)^-1 carries a distribution over an exponential time
whose rate g is called the shift, and exp(t Q) = exp(t g (1 - 1/A)). That function of A is computed in a Krylov space,
whose dimension depends on how the chain moves over times like t, and not on its fastest rates.

Each space starts from x(0), as long as that works. A chain that drifts far is followed in strides, each of which starts
where the last one ended.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.error_model import transient as error_model
from evmarkov.analyses.transient.arnoldi import AVERAGE, FINAL, MAX_DIMENSION, KrylovSpace, Product
from evmarkov.analyses.transient.problem import InitialValueProblem, Means, StateFunctions
from evmarkov.compiler import vectors
from evmarkov.compiler.matrices import with_exits
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, report, require_memory
from evmarkov.solvers.auto import Auto, expect_solves, remaining_methods
from evmarkov.solvers.problem import Problem
from evmarkov.solvers.registry import run_solver
from evmarkov.solvers.state import state_of

# These constants are choices that steer the work. The error is estimated afterwards, whatever they are.

# The shift times the longest time that one space serves. With much more, A is close to the identity and sees too
# little of that time. With much less, it damps modes that are still alive at the end.
_SHIFT_TIMES_LENGTH = 20.0

# For the same reason, the times that share a space are within this factor of each other.
_TIME_RATIO = 4

# The stopping rule. A space is large enough once two more dimensions change the distribution by this much in the
# 1-norm, which is a fifth of the default `atol`.
_SETTLED_CHANGE = 2e-13

# A change this small that no longer halves is rounding, which more dimensions do not mend.
_ROUNDING_CHANGE = 5e-12

# What an iterative solve reduces its residual by: the errors of tens of them should stay near the settled change.
_SOLVE_REDUCTION = 1e-14

# A stride shrinks by this factor when a space fails, and grows by it when half of the dimensions were enough.
_STRIDE_FACTOR = 4

# After so many spaces the method gives up, so that strides which keep shrinking come to an end.
_MAX_SPACES = 400

# The vectors in memory beside the basis, for the solver and the results.
_WORK_VECTORS = 20


class _Resolvent:
    """Multiplies by A. That is a solve on the chain with one more state, which all others enter at the rate g."""

    def __init__(self, problem: InitialValueProblem, shift: float) -> None:
        chain = problem.chain
        rates = with_exits(chain.operator.rates(), np.full(chain.size, shift))
        rows = np.append(np.arange(chain.size), 0)  # the new state borrows the variables' values of the first
        self.shift = shift
        self._system = Problem(chain=chain.with_matrix(rates, rows), absorbing=chain.size, reduction=_SOLVE_REDUCTION)
        self._memory = 1 / shift  # for how long the chain remembers the residual of a solve
        self._limit: Array | None = None
        with contextlib.suppress(AccuracyError):  # the solves are right without any of this, only slower
            expect_solves(self._system, MAX_DIMENSION)
            irreducible = chain.class_labels is None
            if irreducible and remaining_methods(self._system)[0].name != "gth":
                self._use_limit(problem)

    def _use_limit(self, problem: InitialValueProblem) -> None:
        """With the limit, iterative solves get the right sum, so their residuals last only for the chain's memory."""
        self._limit = problem.limit.vector
        # The memory takes a solve, which is of use only if the mixing time is short. An iterated limit has one.
        mixing_time = problem.limit.solution.solves[0].mixing_time
        if mixing_time is not None and mixing_time < self._memory:
            self._memory = min(self._memory, max(mixing_time, problem.memory))

    @property
    def eliminates(self) -> bool:
        """Whether the solves are by elimination, and not by iteration."""
        return state_of(self._system).gth_factors is not None

    def __call__(self, vector: Array) -> Product:
        system = attrs.evolve(self._system, rhs=np.append(self.shift * vector, 0))
        x, _ = run_solver(Auto(), system)
        if self.eliminates:
            return Product(x[:-1], error_model.elimination_error(vectors.absolute_sum(vector)))
        if self._limit is not None:
            # A keeps sums, and an iteration finds that part, a multiple of the limit, last.
            vectors.update(x[:-1], 1, vector.sum() - x.sum(), self._limit)
        residual_norm = vectors.absolute_sum(system.residual(x))
        return Product(x[:-1], error_model.iteration_error(residual_norm, self._memory))


@attrs.frozen(eq=False)
class _Snapshot:
    """The distribution x at one time. `misplaced` and `correction` are the terms of its error."""

    time: float
    x: Array
    integral: Array  # of x up to that time, if averages are wanted
    misplaced: float
    correction: Array | None = None

    def as_start(self) -> _Snapshot:
        """The same as the start of a stride, which may carry its error to any state."""
        assert self.correction is not None
        misplaced = self.misplaced + vectors.absolute_sum(self.correction)
        return attrs.evolve(self, misplaced=misplaced, correction=None)


class _Expansion(NamedTuple):
    """A space that is large enough for some times, with the weights of its basis vectors."""

    space: KrylovSpace
    weights: Array
    changes: Array  # of the weights, over the last two dimensions
    solve_error: float  # the solves' errors times the weights, at the time where that is largest
    rounding: Array  # what that of the weights does to each entry of a distribution


class _Stride(NamedTuple):
    """What one space gave, and the dimension that it took."""

    snapshots: list[_Snapshot]
    dimension: int


class Krylov:
    """Keeps its resolvent, and so its factorisation, for as long as the shift stays the same."""

    name = "krylov"

    def __init__(self, problem: InitialValueProblem, functions: StateFunctions) -> None:
        self._problem = problem
        self._functions = functions
        self._resolvent: _Resolvent | None = None

    def __call__(self, times: Sequence[float]) -> list[Means]:
        size = self._problem.chain.size
        memory = 8 * size * (MAX_DIMENSION + _WORK_VECTORS)
        require_memory(memory, f"Following {count(size)} states over so long a time")

        start = _Snapshot(time=0.0, x=self._problem.initial(), integral=np.zeros(size), misplaced=0.0)
        means = {0.0: self._means(start)}
        pending = sorted(set(times) - {0.0})
        max_length = math.inf  # of a stride
        for _ in range(_MAX_SPACES):
            if not pending:
                return [means[time] for time in times]
            served = _times_to_serve(start.time, pending, max_length)
            stride = self._stride(start, served)
            if stride is None:
                max_length = (served[-1] - start.time) / _STRIDE_FACTOR
                continue
            for snapshot in stride.snapshots:
                means[snapshot.time] = self._means(snapshot)
            pending = [time for time in pending if time not in means]
            if max_length < math.inf:
                start = stride.snapshots[-1].as_start()
                if stride.dimension <= MAX_DIMENSION // 2:
                    max_length *= _STRIDE_FACTOR
            report("following the chain through time", served[-1] / max(times))
        raise AccuracyError(f"The Krylov method did not reach the time {pending[0]:g}.")

    def _means(self, snapshot: _Snapshot) -> Means:
        x = snapshot.x
        if self._problem.averaged and snapshot.time > 0:
            x = snapshot.integral / snapshot.time
        return self._functions.means(x, error_model.KRYLOV_ROUNDING, snapshot.misplaced, snapshot.correction)

    def _stride(self, start: _Snapshot, times: list[float]) -> _Stride | None:
        """The distributions at some later times, in rising order, from one space. None if no space is large enough."""
        resolvent = self._resolvent_for(times[-1] - start.time)
        lengths = [resolvent.shift * (time - start.time) for time in times]
        expansion = _expand(KrylovSpace(start.x, resolvent), lengths)
        if expansion is None:
            return None
        snapshots = [self._snapshot(start, time, expansion, index) for index, time in enumerate(times)]
        return _Stride(snapshots, dimension=len(expansion.space.basis))

    def _resolvent_for(self, length: float) -> _Resolvent:
        # A power of 2, so that strides of similar lengths share a resolvent.
        shift = 2.0 ** round(np.log2(_SHIFT_TIMES_LENGTH / length))
        if self._resolvent is None or self._resolvent.shift != shift:
            self._resolvent = None  # frees the old factorisation before the new one is made
            self._resolvent = _Resolvent(self._problem, shift)
        return self._resolvent

    def _snapshot(self, start: _Snapshot, time: float, expansion: _Expansion, index: int) -> _Snapshot:
        """The distribution at `time`, which has the place `index` among the times of the expansion."""
        space = expansion.space
        weights = expansion.weights[:, index]
        if self._problem.averaged:
            integral = start.integral + (time - start.time) * space.combination(weights[AVERAGE])
            correction = space.combination(expansion.changes[AVERAGE, index])
        else:
            integral = start.integral
            correction = space.combination(expansion.changes[FINAL, index])
        correction = abs(correction) + expansion.rounding

        misplaced = start.misplaced
        if space.exhausted:
            misplaced += error_model.misplaced_when_exhausted(space.start_length, space.basis_sums)
        assert self._resolvent is not None
        if self._resolvent.eliminates:
            envelope = space.envelope(weights[FINAL] + weights[AVERAGE])
            correction = error_model.correction_with_elimination(correction, expansion.solve_error, envelope)
        else:
            misplaced += error_model.misplaced_by_solves(expansion.solve_error)
        return _Snapshot(time, space.combination(weights[FINAL]), integral, misplaced, correction)


def _times_to_serve(start: float, pending: list[float], max_length: float) -> list[float]:
    """The pending times that the next space serves, or a time on the way if the first of them is too far."""
    end = start + min(_TIME_RATIO * (pending[0] - start), max_length)
    if pending[0] > end:
        return [end]
    return [time for time in pending if time <= end]


def _expand(space: KrylovSpace, lengths: list[float]) -> _Expansion | None:
    """Grow a space until two more dimensions change no result. None if that does not come about."""
    previous_weights = np.zeros((2, len(lengths), MAX_DIMENSION))
    previous_change = math.inf
    for dimension in range(1, MAX_DIMENSION + 1):
        space.grow()
        if dimension % 2 == 1 and not space.exhausted:
            continue
        weights = space.weights(lengths)
        changes = weights - previous_weights
        if space.exhausted:  # then the weights are exact but for rounding
            changes.fill(0)

        # Both bound a 1-norm, for the worst of the distributions and averages.
        change = (abs(changes[:, :, :dimension]) @ space.basis_sums).max()
        solve_error = float((abs(weights) @ space.solve_errors).max())
        settled = change <= _SETTLED_CHANGE + solve_error
        stagnant = previous_change / 2 <= change <= _ROUNDING_CHANGE
        if settled or stagnant:
            rounding = error_model.weight_rounding(space.start_length, space.basis)
            return _Expansion(space, weights, changes, solve_error, rounding)
        if space.exhausted:
            return None
        previous_weights = weights
        previous_change = change
    return None
