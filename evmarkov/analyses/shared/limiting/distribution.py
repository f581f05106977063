"""The limit of any finite chain: each closed class's equilibrium, weighted by the chance to end in it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from evmarkov.analyses.shared.limiting.equilibrium import Approximation, Equilibrium, Guess
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.graphs import reachable
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.resources import count, require_memory
from evmarkov.solvers.problem import Solver

_ROUNDS = 12


class LimitingDistribution:
    """Solves for the limit from a start, given as probabilities by state number.

    With `irreducible` the caller has proven that, which saves the search for closed classes.
    """

    def __init__(
        self,
        chain: CompiledChain,
        start: Mapping[int, float],
        solver: Solver,
        rtol: float,
        guess: Array | Guess | None = None,
        *,
        irreducible: bool = False,
    ) -> None:
        require_memory(8 * 10 * chain.size, f"Solving a chain of {count(chain.size)} states")
        self.chain, self.solver = chain, solver
        self.structure: list[str] = []
        self.parts: list[tuple[Array | None, Equilibrium]] = []
        self.entry: Equilibrium | None = None
        self._reduction = min(max(1e-2 * rtol, 1e-14), 1e-6)
        self.labels = None if irreducible else chain.class_labels
        if self.labels is None:
            self.parts.append((None, Equilibrium(chain, solver, self._reduction, guess)))
            self.structure = [describe_classes(chain, chain.closed_classes())] if chain.size == 1 else []
        else:
            self._decompose(self.labels, start)

    def _decompose(self, labels: Array, start: Mapping[int, float]) -> None:
        chain, rates = self.chain, self.chain.operator.rates()
        seen = reachable(rates, np.array(list(start)))
        self.classes = np.unique(labels[seen & (labels >= 0)])
        members = chain.closed_classes()
        self.members = [members[k] for k in self.classes]
        sentences = [describe_classes(chain, members)]
        sentences += ["The limit is the one from the initial state."] * (len(members) > 1)
        sentences += ["States are counted up to symmetry."] * bool(chain.table.groups)
        self.structure = [" ".join(sentences)]
        for rows in (rows for rows in self.members if len(rows) > 1):
            self.parts.append(
                (rows, Equilibrium(chain.derived(rates[rows][:, rows], rows), self.solver, self._reduction))
            )
        if len(self.members) > 1:
            self.entry = Equilibrium(self._restarting(rates, labels, seen, start), self.solver, self._reduction)

    def _restarting(
        self, rates: scipy.sparse.csr_array, labels: Array, seen: Array, start: Mapping[int, float]
    ) -> CompiledChain:
        """The transient states, one state for each class, and a last one, through which the classes lead to the start.

        In its equilibrium the classes' states are in proportion to the chances of ending in them.
        """
        transient = np.flatnonzero(seen & (labels < 0))
        ends = np.arange(len(self.classes)) + len(transient)
        node = np.full(len(labels), -1)
        node[transient] = np.arange(len(transient))
        for end, rows in zip(ends, self.members):
            node[rows] = end
        leaving, hub = rates[transient].tocoo(), ends[-1] + 1
        pace = float(np.min(rates[transient].sum(axis=1), initial=1.0))
        sources = np.concatenate([leaving.row, ends, np.full(len(start), hub)])
        targets = np.concatenate([node[leaving.col], np.full(len(ends), hub), node[list(start)]])
        data = np.concatenate([leaving.data, np.full(len(ends), pace), pace * np.array(list(start.values()))])
        matrix = scipy.sparse.csr_array((data, (sources, targets)), shape=(hub + 1, hub + 1))
        return self.chain.derived(
            matrix, np.concatenate([transient, [r[0] for r in self.members], [next(iter(start))]])
        )

    @property
    def solves(self) -> list[Equilibrium]:
        return [part for _, part in self.parts] + ([self.entry] if self.entry else [])

    @property
    def method(self) -> str:
        return ", ".join(dict.fromkeys(part.method for part in self.solves)) or self.solver.name.replace("auto", "gth")

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.structure, *(note for part in self.solves for note in part.notes)]))

    def improve(self) -> Approximation:
        if self.parts and self.parts[0][0] is None:
            return self.parts[0][1].improve()
        x, e = np.zeros(self.chain.size), np.zeros(self.chain.size)
        x[np.concatenate(self.members)] = 1
        rounding = misplaced = 0.0
        for rows, part in self.parts:
            found = part.improve()
            x[rows], e[rows] = found.vector, 0 if found.correction is None else found.correction
            rounding, misplaced = max(rounding, found.rounding), max(misplaced, found.misplaced)
        if self.entry:
            found, ends = self.entry.improve(), slice(-len(self.members) - 1, -1)
            whole = found.vector[ends].sum()
            weights = found.vector[ends] / whole
            changes = np.zeros(len(weights)) if found.correction is None else found.correction[ends] / whole
            for rows, weight, change in zip(self.members, weights, changes - weights * changes.sum()):
                x[rows], e[rows] = weight * x[rows], weight * e[rows] + change * x[rows]
            rounding, misplaced = rounding + 2 * found.rounding, misplaced + found.misplaced / whole
        return Approximation(x, rounding + 1e-16, e if e.any() else None, misplaced)

    def closest(self) -> Approximation:
        """Improved until little but rounding is left of its error, or as far as it goes."""
        return self.settle(lambda found: (found.distance() - found.rounding) / 1e-13)[0]

    def settle(self, excess: Callable[[Approximation], float]) -> tuple[Approximation, str | None]:
        """Improve until `excess` is at most 1. Returns the best approximation, and if that falls short, why."""
        best, least = None, np.inf
        for _ in range(_ROUNDS):
            try:
                found = self.improve()
            except AccuracyError as failure:
                if best is None:
                    raise
                return best, str(failure)
            now = excess(found)
            if now <= 1:
                return found, None
            stuck = not now < least / 2 and best is not None
            best, least = (found, now) if best is None or now < least else (best, least)
            if stuck or all(part.final for part in self.solves):
                reason = "could not reach the tolerance."
                if not [part for part in self.solves if part.escalate(f"{part.method} {reason}")]:
                    break
        assert best is not None
        return best, next((part.complaint for part in self.solves if part.complaint), "")


def describe_classes(chain: CompiledChain, classes: list[Array]) -> str:
    def name(rows: Array) -> str:
        state = chain.table.describe(chain.space.state(rows[0]))
        return f"the absorbing state {state}" if len(rows) == 1 else f"{len(rows):,} states that include {state}"

    transient = chain.size - sum(map(len, classes))
    passing = f"{transient:,} of its {chain.size:,} states {'is' if transient == 1 else 'are'} transient"
    if len(classes) == 1:
        return f"The chain ends in {name(classes[0])}" + (f"; {passing}." if transient else ".")
    listed = "; ".join(map(name, classes[:4])) + ("; ..." if len(classes) > 4 else "")
    return f"The chain has {len(classes):,} closed classes ({listed})."


def means_and_errors(
    chain: CompiledChain, observables: Observables, found: Approximation, values: Mapping[Parameter, float]
) -> tuple[Array, Array]:
    functions, absolute = observables.with_magnitudes()
    moments, own = chain.moments(functions, values), slice(len(observables.functions))
    sums = moments(found.vector)
    errors = found.rounding * sums[absolute]
    if found.correction is not None:
        spread = moments(np.abs(found.correction))[absolute]
        errors += 2 * abs(moments(found.correction)[own]) + (0.1 * spread if found.misplaced else 0)
        low, high = observables.ranges(values, chain.space)
        errors += np.where(sums[absolute] + spread > 0, found.misplaced * (high - low), 0)
    return sums[own], errors


class Solved(NamedTuple):
    """An approximation with its measures. `sums` are the means of the observables' functions, and their errors."""

    found: Approximation
    values: Mapping[Parameter, float]
    sums: tuple[Array, Array]
    estimates: dict[str, Estimate]
    trouble: str | None = None  # why it misses the tolerance


def measure(chain: CompiledChain, observables: Observables, found: Approximation) -> Solved:
    values = observables.values(chain.space.state(int(found.vector.argmax())), chain.table)
    sums = means_and_errors(chain, observables, found, values)
    return Solved(found, values, sums, observables.estimates(*sums, values))


def settled(
    limit: LimitingDistribution, observables: Observables, aim: Tolerance, required: Tolerance | None = None
) -> Solved:
    """The limit, improved until it meets `aim`. If it stops improving, meeting `required` will do."""
    seen: dict[int, Solved] = {}

    def excess(found: Approximation) -> float:
        solved = seen[id(found)] = measure(limit.chain, observables, found)
        good = required is not None and required.worst(solved.estimates)[0] <= 1
        return 0.0 if good and (len(seen) > 1 or found.correction is None) else aim.worst(solved.estimates)[0]

    found, trouble = limit.settle(excess)
    return seen[id(found)]._replace(trouble=trouble)
