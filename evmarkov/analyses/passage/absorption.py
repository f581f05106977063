"""The time until a chain first enters a set of states."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import scipy.sparse

from evmarkov.analyses.shared.chain import facade_of
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.transient.planning import Evolution
from evmarkov.analyses.transient.problem import Gauge, InitialValueProblem, Reading
from evmarkov.compiler import graphs
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.graphs import reachable
from evmarkov.compiler.matrices import with_exits
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.output.estimates import Estimate, missing
from evmarkov.runtime.floats import EPSILON
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.substitution import Substitution
from evmarkov.solvers.problem import Problem, Solver
from evmarkov.solvers.registry import require_able, run_solver

_REFINEMENTS = 3


@attrs.frozen(eq=False, slots=False)
class _System:
    """The equations of a chain with one absorbing state, for any right-hand side."""

    problem: Problem
    may_substitute: bool

    @functools.cached_property
    def substitution(self) -> Substitution | None:
        """What solves them in one pass, if the chain has no cycle and the user named no solver."""
        chain = self.problem.chain.compiled
        order = graphs.topological_order(chain.operator.rates()) if self.may_substitute else None
        return None if order is None else Substitution(chain, order)


class Absorption:
    """The states from which the target can still be reached, and the rates from them into it and out of its reach.

    `rounding` is the relative error of the start, and `misplaced` the probability in it that may be misplaced. Paths
    are also followed as long as they can reach `edge`, the absorbing states of a truncation.
    """

    def __init__(
        self,
        chain: CompiledChain,
        start: Mapping[int, float],
        target: Array,
        solver: Solver,
        rounding: float = 0,
        misplaced: float = 0,
        edge: Array | None = None,
    ) -> None:
        self.solver, self.rounding, self.misplaced, self.discrete = (
            solver,
            rounding + EPSILON,
            misplaced,
            chain.table.discrete,
        )
        rates = scipy.sparse.csr_array(scipy.sparse.diags_array(1.0 * ~target) @ chain.operator.rates())
        rates.eliminate_zeros()
        initial = np.zeros(chain.size)
        initial[list(start)] = list(start.values())
        ends = target if edge is None else target | edge
        seen, hopeful = reachable(rates, np.flatnonzero(initial)), reachable(rates.T.tocsr(), np.flatnonzero(ends))
        hopeful &= target | ~ends
        self._chain, self._rows, self.hopeless = chain, np.flatnonzero(seen & hopeful & ~target), seen & ~hopeful
        self._leaving = rates[self._rows]
        self._within, self._start = self._leaving[:, self._rows], initial[self._rows]
        self._initial, self._arriving, self._failing = initial, self._leaving @ target, self._leaving @ self.hopeless
        self.at_once = float(initial[target].sum())
        self.method = "substitution"
        self._system = self._absorbing(0.0)

    def _extended(self, *exits: Array) -> CompiledChain:
        """The chain on those states, and one absorbing state for each vector of rates."""
        rates = with_exits(self._within, *exits)
        return self._chain.derived(rates, np.append(self._rows, np.full(len(exits), self._rows[-1:].sum())))

    def _absorbing(self, killing: float) -> _System:
        chain = self._extended(self._arriving + self._failing + killing)
        problem = Problem(chain=facade_of(chain), side="right", absorbing=len(self._rows), reduction=1e-13)
        return _System(problem, may_substitute=isinstance(self.solver, Auto))

    def _solve(self, system: _System, rhs: Array) -> tuple[Array, float, float]:
        """x with Q x + rhs = 0 for rhs >= 0; its relative rounding error; and a bound on its residual beyond that."""
        if not len(rhs):
            return rhs, 0.0, 0.0
        rhs = np.append(rhs, 0)
        problem, chain, solver = attrs.evolve(system.problem, rhs=rhs), system.problem.chain.compiled, self.solver
        exits, path = chain.operator.exit_rates(), min(chain.size, sum(chain.space.extents()) + int(chain.size**0.5))
        if system.substitution is not None:
            return system.substitution(rhs, "right")[:-1], EPSILON * (16 + path), 0.0
        require_able(solver, problem.chain)
        x, slack = None, math.inf
        for _ in range(_REFINEMENTS):
            x, _ = run_solver(
                solver, attrs.evolve(problem, guess=x, reduction=problem.reduction if x is None else 1e-3)
            )
            self.method = problem.state.method_used or solver.name
            residual, noise = abs(problem.residual(x)), 2 * EPSILON * exits * abs(x)
            if self.method == "gth" and np.all(residual <= 1e5 * noise + 1e-290):
                return x[:-1], EPSILON * (16 + path), 0.0
            slack = float((residual + noise).max())
            if residual.max() <= 4 * noise.max():
                break
        assert x is not None
        return np.maximum(x[:-1], 0), 4 * EPSILON, slack

    @functools.cached_property
    def _times(self) -> tuple[Array, float]:
        """The mean time until the outcome is settled, from each state, and its relative error."""
        times, rounding, slack = self._solve(self._system, np.ones(len(self._rows)))
        if not slack < 0.5:
            raise AccuracyError(
                f"{self.method} could not solve for the mean times: they are too long beside the fastest rates."
            )
        return times, rounding + slack / (1 - slack)

    def _total(self, rhs: Array, error: float = 0.0, system: _System | None = None) -> tuple[Array, float, float]:
        """The solution, its mean over the start, and the error of that. `error` is a bound on that of `rhs`."""
        x, rounding, slack = self._solve(system or self._system, rhs)
        mean = float(self._start @ x)
        remembered = (slack + error) * float(self._start @ self._times[0]) if slack + error else 0.0
        return x, mean, (rounding + self.rounding) * mean + remembered + self.misplaced * x.max(initial=0)

    def chance_of(self, states: Array) -> float:
        """The probability of ending in one of some hopeless states."""
        return float(self._initial[states].sum()) + self._total(self._leaving @ states)[1] if states.any() else 0.0

    def accumulated(self, rate: Array) -> float:
        """The mean integral of a function of the state that is not negative, until the outcome is settled."""
        return self._total(rate[self._rows])[1] if rate[self._rows].any() else 0.0

    def measures(self, ignoring: Array | None = None) -> dict[str, Estimate]:
        """Hopeless states in `ignoring` are an artefact, and do not make the mean infinite."""
        probability = Estimate(1, 0)
        if self.hopeless.any():
            chances, later, error = self._total(self._arriving)
            probability = Estimate(min(self.at_once + later, 1), error + self.rounding * self.at_once)
        if (self.hopeless if ignoring is None else self.hopeless & ~ignoring).any():
            endless = missing("infinite", "with positive probability it never happens", math.inf)
            given = missing("undefined", "it never happens")
            if probability.value:
                _, weighted, slip = self._total(chances)
                mean = weighted / probability.value
                given = Estimate(mean, (slip + 3 * mean * probability.error) / probability.value)
            return {"probability": probability, "mean": endless, "variance": endless, "conditional_mean": given}
        times, relative = self._times
        mean = float(self._start @ times)
        error = (relative + self.rounding) * mean + self.misplaced * times.max(initial=0)
        _, half, slip = self._total(times)
        variance = 2 * half - mean * self.discrete - mean**2
        spread = 2 * (slip + relative * half) + error * (2 * mean + self.discrete)
        return {
            "probability": probability,
            "mean": Estimate(mean, error),
            "variance": Estimate(max(variance, 0), spread),
        }

    def laplace(self, s: float) -> Estimate:
        _, later, error = self._total(self._arriving, system=self._absorbing(s))
        return Estimate(self.at_once + later, error + self.rounding * self.at_once)

    @functools.cached_property
    def _evolution(self) -> Evolution:
        size = len(self._rows)
        initial = np.append(self._start, [self.at_once, self._initial[self.hopeless].sum()])
        rows = np.flatnonzero(initial)
        course = InitialValueProblem(
            self._extended(self._arriving, self._failing), dict(zip(rows.tolist(), initial[rows].tolist()))
        )
        into = np.flatnonzero(self._arriving)

        def moments(x: Array) -> Array:
            return np.array([x[size], (x[into] * self._arriving[into]).sum(), x[:size].sum()])

        return Evolution(course, Gauge(moments, np.arange(3), np.array([1, self._arriving.max(initial=0), 1])))

    def distribution(self, times: Sequence[float], tolerance: Tolerance) -> list[dict[str, Estimate]]:
        """At each time: the cdf, the density, and the probability that it is still to happen or to become hopeless."""
        spread = (1, self._arriving.max(initial=0), 1)

        def estimates(reading: Reading) -> dict[str, Estimate]:
            parts = zip(("cdf", "pdf", "open"), np.maximum(reading.means, 0), reading.errors, spread)
            return {name: Estimate(v, e + self.rounding * v + self.misplaced * most) for name, v, e, most in parts}

        asked = [*times, *(max(time - 1, 0) for time in times if self.discrete)]
        found = [
            estimates(r) for r in self._evolution(asked, lambda _, reading: tolerance.worst(estimates(reading))[0])
        ]
        for time, point, before in zip(times, found, found[len(times) :]):  # in slots, the chance of exactly this one
            point["pdf"] = before["pdf"] if time else point["cdf"]
        return found[: len(times)]
