"""The limit of any finite chain: each closed class's equilibrium, weighted by the chance of ending in it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model import stationary as error_model
from evmarkov.analyses.shared.limiting.equilibrium import Approximation, Equilibrium, Guess
from evmarkov.analyses.shared.limiting.restart import class_entries, restarting_chain
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.graphs import reachable
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, require_memory
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.gth import Gth
from evmarkov.solvers.problem import Solver

# An error is larger than its residual, so the first solve aims below the tolerance, in the hope that one round will do.
# These are choices that steer the work only. Below the tightest reduction, a residual is mostly rounding.
_REDUCTION_PER_RTOL = 1e-2
_TIGHTEST_REDUCTION = 1e-14
_LOOSEST_REDUCTION = 1e-6

_MOST_ROUNDS = 12  # of improvement: three for each of the four methods that `auto` may go through
_CLOSEST_DISTANCE = 1e-13  # beyond rounding: a tenth of the default `atol`
_BYTES_PER_STATE = 8 * 10  # ten vectors, for an iteration and its check
_CLASSES_NAMED = 4  # in a note


class ClassEquilibrium(NamedTuple):
    """The solve of one closed class."""

    rows: Array | None
    """The numbers of its states, or None if it is the whole chain."""
    equilibrium: Equilibrium


class Settlement(NamedTuple):
    """The best approximation that could be had."""

    approximation: Approximation
    trouble: str | None
    """None if it is good enough. Otherwise what the solver said, which may be nothing."""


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
        require_memory(_BYTES_PER_STATE * chain.size, f"Solving a chain of {count(chain.size)} states")
        self.chain = chain
        self.solver = solver
        self.labels = None if irreducible else chain.class_labels
        self.structure: list[str] = []  # the notes on closed classes and transient states
        self.parts: list[ClassEquilibrium] = []  # an absorbing state needs no solve, and has none
        self.reached_classes: list[Array] = []  # the states of each; empty if the chain is irreducible
        self.restart: Equilibrium | None = None  # gives the chance of each class, if several are reached

        reduction = min(max(_REDUCTION_PER_RTOL * rtol, _TIGHTEST_REDUCTION), _LOOSEST_REDUCTION)
        if self.labels is not None:
            self._decompose(self.labels, start, reduction)
            return
        self.parts.append(ClassEquilibrium(None, Equilibrium(chain, solver, reduction, guess)))
        if chain.size == 1:
            self.structure.append(describe_classes(chain, chain.closed_classes()))

    def _decompose(self, labels: Array, start: Mapping[int, float], reduction: float) -> None:
        """Set up a solve for each closed class that the start leads to, and one for the chances of ending in them."""
        chain = self.chain
        rates = chain.operator.rates()
        reached = reachable(rates, np.array(list(start)))
        reached_labels = np.unique(labels[reached & (labels >= 0)])
        classes = chain.closed_classes()
        self.reached_classes = [classes[label] for label in reached_labels]
        self.structure.append(_structure_note(chain, classes))

        for rows in self.reached_classes:
            if len(rows) > 1:
                class_chain = chain.with_matrix(rates[rows][:, rows], rows)
                self.parts.append(ClassEquilibrium(rows, Equilibrium(class_chain, self.solver, reduction)))
        if len(self.reached_classes) > 1:
            transient = np.flatnonzero(reached & (labels < 0))
            restarting = restarting_chain(chain, rates, transient, self.reached_classes, start)
            self.restart = Equilibrium(restarting, self.solver, reduction)

    @property
    def solves(self) -> list[Equilibrium]:
        """All the irreducible chains that are solved."""
        solves = [part.equilibrium for part in self.parts]
        if self.restart is not None:
            solves.append(self.restart)
        return solves

    @property
    def method(self) -> str:
        """The names of the methods that were used, without repeats."""
        methods = dict.fromkeys(solve.method for solve in self.solves)
        if methods:
            return ", ".join(methods)
        # The chain ends in one absorbing state, and nothing had to be solved.
        return self.solver.name.replace(Auto.name, Gth.name)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know of the chain's structure and of the solves, without repeats."""
        notes = list(self.structure)
        for solve in self.solves:
            notes.extend(solve.notes)
        return tuple(dict.fromkeys(notes))

    def improve(self) -> Approximation:
        """Take every solve one round further, and put their vectors together."""
        if self.labels is None:
            return self.parts[0].equilibrium.improve()

        vector = np.zeros(self.chain.size)
        vector[np.concatenate(self.reached_classes)] = 1  # stays only in the absorbing states
        correction = np.zeros(self.chain.size)
        class_rounding = 0.0
        misplaced = 0.0
        for rows, equilibrium in self.parts:
            within_class = equilibrium.improve()
            vector[rows] = within_class.vector
            if within_class.correction is not None:
                correction[rows] = within_class.correction
            # The weights of the classes sum to 1, so the mixture is no worse than the worst of them.
            class_rounding = max(class_rounding, within_class.rounding)
            misplaced = max(misplaced, within_class.misplaced)

        weight_rounding = 0.0
        if self.restart is not None:
            weights = _class_weights(self.restart.improve(), len(self.reached_classes))
            assert weights.correction is not None
            for rows, weight, weight_correction in zip(self.reached_classes, weights.vector, weights.correction):
                correction[rows] = weight * correction[rows] + weight_correction * vector[rows]
                vector[rows] = weight * vector[rows]
            weight_rounding = weights.rounding
            misplaced += weights.misplaced

        rounding = error_model.mixture_rounding(class_rounding, weight_rounding)
        return Approximation(vector, rounding, correction if correction.any() else None, misplaced)

    def closest(self) -> Approximation:
        """The limit, improved until little but rounding is left of its error, or as far as it goes."""

        def excess(approximation: Approximation) -> float:
            return (approximation.distance() - approximation.rounding) / _CLOSEST_DISTANCE

        return self.settle(excess).approximation

    def settle(self, excess: Callable[[Approximation], float]) -> Settlement:
        """Improve the limit until `excess`, its error in units of what is allowed, is at most 1.

        A method that fails to halve the excess in a round gives way to the next. Raises only if there is no
        approximation at all.
        """
        best: Approximation | None = None
        least_excess = math.inf
        for _ in range(_MOST_ROUNDS):
            try:
                latest = self.improve()
            except AccuracyError as failure:
                if best is None:
                    raise
                return Settlement(best, str(failure))
            latest_excess = excess(latest)
            if latest_excess <= 1:
                return Settlement(latest, None)

            stalled = best is not None and not latest_excess < least_excess / 2
            if best is None or latest_excess < least_excess:
                best = latest
                least_excess = latest_excess
            method_is_spent = stalled or all(solve.final for solve in self.solves)
            if method_is_spent and not self._escalate():
                break
        assert best is not None
        complaints = [solve.complaint for solve in self.solves if solve.complaint]
        return Settlement(best, complaints[0] if complaints else "")

    def _escalate(self) -> bool:
        """Turn every solve to its next method. Returns whether any had one."""
        escalated = False
        for solve in self.solves:
            if solve.escalate(f"{solve.method} could not reach the tolerance."):
                escalated = True
        return escalated


@np.errstate(all="ignore")  # if all shares have underflowed, the weights are NaN and miss every tolerance
def _class_weights(restart: Approximation, class_count: int) -> Approximation:
    """The chance of ending in each class, from the equilibrium of the restarting chain."""
    shares = class_entries(restart.vector, class_count)
    total_share = shares.sum()
    weights = shares / total_share
    changes = np.zeros(class_count)
    if restart.correction is not None:
        changes = class_entries(restart.correction, class_count) / total_share
    correction = changes - weights * changes.sum()  # the quotient rule
    return Approximation(weights, restart.rounding, correction, restart.misplaced / total_share)


def _structure_note(chain: CompiledChain, classes: list[Array]) -> str:
    sentences = [describe_classes(chain, classes)]
    if len(classes) > 1:
        sentences.append("The limit is the one from the initial state.")
    if chain.table.groups:
        sentences.append("States are counted up to symmetry.")
    return " ".join(sentences)


def describe_classes(chain: CompiledChain, classes: list[Array]) -> str:
    """A sentence that says where the chain ends."""
    if len(classes) != 1:
        names = [_describe_class(chain, rows) for rows in classes[:_CLASSES_NAMED]]
        if len(classes) > _CLASSES_NAMED:
            names.append("...")
        return f"The chain has {len(classes):,} closed classes ({'; '.join(names)})."

    (rows,) = classes
    ending = f"The chain ends in {_describe_class(chain, rows)}"
    transient = chain.size - len(rows)
    if transient == 0:
        return f"{ending}."
    verb = "is" if transient == 1 else "are"
    return f"{ending}; {transient:,} of its {chain.size:,} states {verb} transient."


def _describe_class(chain: CompiledChain, rows: Array) -> str:
    state = chain.table.describe(chain.space.state(rows[0]))
    if len(rows) == 1:
        return f"the absorbing state {state}"
    return f"{len(rows):,} states that include {state}"
