"""Shift-and-invert Krylov, for large chains that are stiff or are followed for a long time.

After van den Eshof and Hochbruck (2006). The matrix A = g (g - Q)^-1 carries a distribution over an exponential time
of rate g, and exp(t Q) = exp(t g (1 - 1/A)). That function of A is computed in a Krylov space, whose size depends on
how the chain moves over times like t, and not on its fastest rates.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import attrs
import numpy as np
import scipy.linalg

from evmarkov.analyses.transient.problem import Gauge, InitialValueProblem, Reading
from evmarkov.compiler import vectors
from evmarkov.compiler.matrices import with_exits
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import count, report, require_memory
from evmarkov.solvers.auto import Auto, expect_solves, remaining_methods
from evmarkov.solvers.problem import Problem
from evmarkov.solvers.registry import run_solver

_LARGEST = 70
_REACH = 20.0  # g times the longest time that one space serves
_SPAN = 4  # and it serves times down to this fraction of that
_GOAL = 2e-13
_NOISE = 5e-12  # a change this small that no longer shrinks is rounding, which more steps do not mend
_MOST_SPACES = 400
_GONE = 1e-3  # a part of A this small decays within a thousandth of the time


class _Resolvent:
    """Multiplies by A: the chain gets one more state, to which all others lead at the rate g."""

    def __init__(self, course: InitialValueProblem, rate: float) -> None:
        chain, self.rate = course.chain, rate
        rates = with_exits(chain.operator.rates(), np.full(chain.size, rate))
        leaking = chain.derived(rates, np.append(np.arange(chain.size), 0))
        self.problem = Problem(chain=leaking, absorbing=chain.size, reduction=1e-14)
        self.memory, self.limit = 1 / rate, None  # for how long an error in a solve is remembered
        with contextlib.suppress(AccuracyError):
            expect_solves(self.problem, _LARGEST)
            if chain.class_labels is None and remaining_methods(self.problem)[0].name != "gth":
                self.limit, _, found = course.limit
                self.memory = min(self.memory, found.solves[0].mixing_time or self.memory)

    def __call__(self, v: Array) -> tuple[Array, float]:
        """v A, and a bound on the sum of its errors."""
        problem = attrs.evolve(self.problem, rhs=np.append(self.rate * v, 0))
        x, _ = run_solver(Auto(), problem)
        if problem.state.gth_factors is not None:
            return x[:-1], 8 * EPSILON * vectors.absolute_sum(v)
        if self.limit is not None:  # A keeps sums, and a solve finds that part last
            vectors.update(x[:-1], 1, v.sum() - x.sum(), self.limit)
        return x[:-1], self.memory * vectors.absolute_sum(problem.residual(x))


@attrs.frozen(eq=False)
class _Position:
    time: float
    x: Array
    area: Array  # the integral of x up to the time
    misplaced: float
    correction: Array | None = None


class Krylov:
    name = "krylov"

    def __init__(self, course: InitialValueProblem, gauge: Gauge) -> None:
        self.course, self.gauge = course, gauge
        self._resolvent: _Resolvent | None = None

    def __call__(self, times: Sequence[float]) -> list[Reading]:
        course, size = self.course, self.course.chain.size
        require_memory(8 * size * (_LARGEST + 20), f"Following {count(size)} states over so long a time")
        here = _Position(0.0, course.initial(), np.zeros(size), 0.0)
        readings, pending, stride = {0.0: self._read(here)}, sorted(set(times) - {0.0}), np.inf
        for _ in range(_MOST_SPACES):
            if not pending:
                return [readings[time] for time in times]
            end = here.time + min(_SPAN * (pending[0] - here.time), stride)
            served = [time for time in pending if time <= end] or [end]
            if (reached := self._carry(here, served)) is None:  # a chain that drifts far needs shorter strides
                stride = (served[-1] - here.time) / 4
                continue
            readings.update((position.time, self._read(position)) for position in reached)
            pending = [time for time in pending if time not in readings]
            if stride < np.inf:
                last = reached[-1]
                assert last.correction is not None
                misplaced = last.misplaced + vectors.absolute_sum(last.correction)
                here = attrs.evolve(last, misplaced=misplaced, correction=None)
                stride *= 1.0 if self._used > _LARGEST // 2 else 4.0
            report("following the chain through time", served[-1] / max(times))
        raise AccuracyError(f"The Krylov method did not reach the time {pending[0]:g}.")

    def _read(self, position: _Position) -> Reading:
        x = position.area / position.time if self.course.averaged and position.time else position.x
        return Reading(*self.gauge.read(x, 16 * EPSILON, position.misplaced, position.correction), int(x.argmax()))

    def _carry(self, here: _Position, times: list[float]) -> list[_Position] | None:
        """Arnoldi's process, until two more steps change no result; None if that does not come about."""
        rate = 2.0 ** round(np.log2(_REACH / (times[-1] - here.time)))
        if self._resolvent is None or self._resolvent.rate != rate:
            self._resolvent = None
            self._resolvent = _Resolvent(self.course, rate)
        lengths = [rate * (time - here.time) for time in times]
        size = vectors.norm(here.x)
        basis, hessenberg, slips = [here.x / size], np.zeros((_LARGEST + 1, _LARGEST)), np.zeros(_LARGEST)
        masses, before = [vectors.absolute_sum(basis[0])], np.zeros((2, len(times), _LARGEST))
        moved = np.inf
        for m in range(1, _LARGEST + 1):
            w, slips[m - 1] = self._resolvent(basis[-1])
            for k in [*range(m)] * 2:
                hessenberg[k, m - 1] += (along := vectors.dot(basis[k], w))
                hessenberg[m, m - 1] = length = vectors.update(w, 1, -along, basis[k])
            exhausted = length <= 2 * EPSILON
            if m % 2 == 0 or exhausted:
                now = np.zeros(before.shape)
                now[:, :, :m] = size * _functions(hessenberg[:m, :m], lengths)
                change = np.zeros(now.shape) if exhausted else now - before
                earlier, moved, slip = moved, (abs(change[:, :, :m]) @ masses).max(), float((abs(now) @ slips).max())
                if moved <= _GOAL + slip or earlier / 2 <= moved <= _NOISE:
                    self._used = m
                    return [
                        self._position(here, time, basis, now[:, k], change[:, k], slip) for k, time in enumerate(times)
                    ]
                if exhausted:
                    break
                before = now
            basis.append(w / length)
            masses.append(vectors.absolute_sum(basis[-1]))
        return None

    def _position(
        self, here: _Position, time: float, basis: list[Array], now: Array, change: Array, slip: float
    ) -> _Position:
        def combined(weights: Array) -> Array:
            x = np.zeros(len(here.x))
            for weight, vector in zip(weights, basis):
                vectors.update(x, 1, weight, vector)
            return x

        area = here.area + (time - here.time) * combined(now[1]) if self.course.averaged else here.area
        change, misplaced = combined(change[int(self.course.averaged)]), here.misplaced + 10 * slip
        # The rounding of elimination stays where it arises.
        if self._resolvent is not None and self._resolvent.problem.state.gth_factors is not None:
            envelope = sum(abs(weight * vector) for weight, vector in zip(now[0] + now[1], basis))
            change, misplaced = abs(change) + 10 * slip * envelope / (np.sum(envelope) or 1), here.misplaced
        return _Position(time, combined(now[0]), area, misplaced, change)


def _functions(h: Array, lengths: list[float]) -> Array:
    """For each length s, the first columns of exp(Z) and of its average (exp(Z) - 1) / Z, where Z = s (1 - 1/H).

    The part of H that is nearly 0 would give Z a huge norm, and spoil the rest. It is split off, and decays at once. So
    does any part far outside the disc that holds the spectrum of A, which would grow.
    """
    with np.errstate(all="ignore"):
        try:
            t, q, kept = scipy.linalg.schur(
                h, output="complex", sort=lambda value: abs(value) > _GONE and value.real > abs(value) ** 2 / 4
            )
        except np.linalg.LinAlgError:
            return np.full((2, len(lengths), len(h)), np.nan)
        slow, fast, start = t[:kept, :kept], t[kept:, kept:], q[0].conj()
        link = scipy.linalg.solve_sylvester(slow, -fast, -t[:kept, kept:]) if 0 < kept < len(h) else t[:kept, kept:]
        augmented = np.zeros((kept + 1, kept + 1), complex)
        augmented[:kept, kept] = start[:kept] - link @ start[kept:]
        augmented[kept, 0] += 1e-200  # expm's shortcut for triangular matrices loses digits at close eigenvalues
        residence = np.linalg.solve(np.eye(len(fast)) - fast, fast @ start[kept:])
        found = np.empty((2, len(lengths), len(h)))
        for k, length in enumerate(lengths):
            augmented[:kept, :kept] = length * (np.eye(kept) - np.linalg.inv(slow))
            grown = scipy.linalg.expm(augmented)
            found[0, k] = (q[:, :kept] @ (grown[:kept, :kept] @ augmented[:kept, kept])).real
            found[1, k] = (
                q @ np.concatenate([grown[:kept, kept] + link @ residence / length, residence / length])
            ).real
    return found
