"""The series of any chain with one closed class at the centre: a linear solve for each term.

With Q(t) = Q_0 + Q_1 t + ..., the coefficient of t^n in p(t) Q(t) = 0 gives

    p_n Q_0 + (the sum over k >= 1 of p_(n-k) Q_k) = 0,

and since p(t) sums to 1 for every t, all terms but p_0 sum to 0. See Evdokimova, Wittevrongel and Fiems (2017),
"A Taylor Series Approach for Service-Coupled Queueing Systems with Intermediate Load".
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from evmarkov.analyses.shared.error_model import series as error_model
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor.centre import WORK_VECTORS, Centre
from evmarkov.analyses.shared.taylor.generator_series import Perturbation, generator_series
from evmarkov.analyses.shared.taylor.means import MeanSeries
from evmarkov.analyses.shared.taylor.terms import Spread, Terms, estimated_radius, require_finite, support_settled
from evmarkov.compiler import vectors
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter
from evmarkov.runtime.resources import available_memory, count, report, require_memory
from evmarkov.solvers.state import state_of

# All terms are kept, for a later expansion to start from, if they fit in both of these. They are choices: the result
# holds the memory for as long as it lives, and all that is lost without the terms is a good start.
_KEPT_BYTES = 5e8
_KEPT_SHARE = 0.25  # of the free memory

# The terms are still moving into new states if more than `_NEW_SHARE` of the last one's norm lies above
# `_ENVELOPE_SLACK` times the envelope of the first half. Both are choices. Stricter ones take the waves in the terms
# for new states, so that Padé approximants are refused. Laxer ones trust approximants that have not met the boundary.
_NEW_SHARE = 0.05
_ENVELOPE_SLACK = 4

# With these, a solve after the first costs little.
_DIRECT_METHODS = ("gth", "direct", "substitution")


def taylor(
    centre: Centre,
    observables: Observables,
    parameter: Parameter,
    order: int,
    guess: Callable[[int], Array | None] = lambda n: None,
) -> Terms:
    """Expand the means of the observables' functions up to `order`. `guess(n)` is an approximation of term n."""
    perturbations = generator_series(centre.chain, parameter, order)
    means = MeanSeries(centre, observables, parameter, order)
    recursion = _Recursion(centre, perturbations, order)
    for n in range(order + 1):
        if n > 0:
            recursion.solve_for_term(n, guess)
        recursion.measure_term(n)
        means.add(n, recursion.latest_term)
        report("expanding the series", n / max(order, 1))

    low, high = observables.ranges(means.values, centre.chain.space)
    errors = means.errors(recursion.term_errors(), low, high)
    return Terms(
        means=means.coefficients,
        errors=errors,
        norms=recursion.norms,
        spreads=[Spread(math.inf, high - low)],
        explored=recursion.has_explored(),
        unexplored_growth=recursion.unexplored_growth(),
        values=means.values,
        triangular=centre.triangular,
        solver=centre.method,
        vectors=recursion.kept_terms(),
        notes=tuple(state_of(centre.problem).notes),
    )


class _Recursion:
    """Solves for the terms in order, and records what their errors and their reach are judged by."""

    def __init__(self, centre: Centre, perturbations: Sequence[Perturbation], order: int) -> None:
        size = centre.chain.size
        self.centre = centre
        self.perturbations = perturbations
        self.order = order

        free_bytes = available_memory()[0]
        self.keeps_all = 8 * (order + 1) * size <= min(_KEPT_BYTES, _KEPT_SHARE * free_bytes)
        # How many terms are held beside the latest.
        self.depth = order if self.keeps_all else _degree(perturbations)
        require_memory(8 * (self.depth + WORK_VECTORS) * size, f"A series of order {order} over {count(size)} states")
        self.history = [centre.stationary]  # the latest term comes first

        self.norms = np.zeros(order + 1)
        self.nonzero_counts = np.zeros(order + 1)
        self.imbalances = np.zeros(order + 1)
        self.local_errors = np.zeros(order + 1)
        self.local_errors[0] = centre.stationary_error
        # In each state, the largest share of its norm that a term of the first half has there.
        self.envelope = np.zeros(size)
        self.amplification = _amplification(centre, perturbations, order)

    @property
    def latest_term(self) -> Array:
        return self.history[0]

    def solve_for_term(self, n: int, guess: Callable[[int], Array | None]) -> None:
        """Make term n the latest, where term n - 1 was."""
        term, solve_error = self.centre.solve(_right_hand_side(self.perturbations, self.history), guess(n))
        rhs_error = error_model.right_hand_side_error(self.amplification, self.norms[:n], self.local_errors[0])
        self.local_errors[n] = solve_error + rhs_error
        self.imbalances[n] = abs(term.sum())
        self.history = [term, *self.history[: self.depth]]

    def measure_term(self, n: int) -> None:
        """Record the size and the reach of the latest term, which is term n."""
        term = self.latest_term
        self.norms[n] = vectors.absolute_sum(term)
        self.nonzero_counts[n] = np.count_nonzero(term)
        require_finite(self.norms[n], n)
        if 2 * n <= self.order and self.norms[n] > 0:
            np.maximum(self.envelope, abs(term) / self.norms[n], out=self.envelope)

    def kept_terms(self) -> list[Array] | None:
        """All terms from order 0 up, if they were kept."""
        if not self.keeps_all:
            return None
        return self.history[::-1]

    def term_errors(self) -> error_model.TermErrors:
        """The errors of all terms, each with what it inherits from those before it."""
        errors = error_model.propagated(self.local_errors, self.norms, estimated_radius(self.norms))
        solves_are_cheap = self.centre.chain.size <= SMALL and self.centre.method in _DIRECT_METHODS
        if self.keeps_all and solves_are_cheap:
            errors = error_model.with_simulation(errors, self._simulated_error_norms())
        return error_model.TermErrors(errors, self.norms, self.imbalances)

    def _simulated_error_norms(self) -> Array:
        """Run the recursion on random errors of the size of the local ones, and return the norms that they grow to."""
        random = np.random.default_rng(0)  # a fixed seed, so that a model always gets the same errors
        norms = np.zeros(self.order + 1)
        error_history: list[Array] = []
        for n, term in enumerate(reversed(self.history)):
            # Rounding is relative to each entry, and leaves the sum of a term as it should be.
            error = term * random.standard_normal(len(term))
            error -= error.sum() * self.centre.stationary
            size = vectors.absolute_sum(error)
            if size != 0:
                error *= self.local_errors[n] / size

            if n > 0:
                inherited = self.centre.solve(_right_hand_side(self.perturbations, error_history))
                error += inherited.vector
            error_history.insert(0, error)
            norms[n] = vectors.absolute_sum(error)
        return norms

    def has_explored(self) -> bool:
        """Whether the later half of the terms lies in the states that the first half had reached.

        Counting nonzero entries does not suffice. At a centre where the chain is irreducible every term fills all
        states, but its weight may still be travelling towards those that are least likely.
        """
        last_norm = self.norms[-1]
        excess = abs(self.latest_term) - _ENVELOPE_SLACK * last_norm * self.envelope
        in_new_states = np.maximum(excess, 0, out=excess).sum()
        return support_settled(self.nonzero_counts) and bool(in_new_states <= _NEW_SHARE * last_norm)

    def unexplored_growth(self) -> float:
        """The fastest exit rate of Q_1 over the slowest of Q_0, among the states in which the latest term is 0."""
        exit_rates = self.centre.chain.operator.exit_rates()
        unreached = (self.latest_term == 0) & (exit_rates > 0)
        if not unreached.any() or not self.perturbations or self.order == 0:
            return 0.0
        slopes = sum(abs(part.weights[1]) * part.magnitude.exit_rates() for part in self.perturbations)
        steepest = np.max(slopes, where=unreached, initial=0)
        return float(steepest / exit_rates[unreached].min())


def _degree(perturbations: Sequence[Perturbation]) -> int:
    """The highest power of t in Q(t), and at least 1. A term depends on so many before it."""
    degree = 1
    for part in perturbations:
        highest_power = np.flatnonzero(part.weights).max(initial=0)
        degree = max(degree, int(highest_power))
    return degree


def _right_hand_side(perturbations: Sequence[Perturbation], history: Sequence[Array]) -> Array:
    """The sum over k >= 1 of p_(n-k) Q_k, given the terms before p_n with the latest first."""
    rhs = np.zeros(len(history[0]))
    for part in perturbations:
        # Combining the terms first leaves one product for each operator.
        combined = np.zeros(len(rhs))
        for weight, term in zip(part.weights[1:], history):
            if weight != 0:
                vectors.update(combined, 1, weight, term)
        vectors.update(rhs, 1, 1, part.operator.multiply(combined))
    return rhs


def _amplification(centre: Centre, perturbations: Sequence[Perturbation], order: int) -> Array:
    """Entry k estimates by how much an error in a term moves the k-th term after it, through Q_k.

    It is the chain's memory times the mean absolute exit rate of Q_k. It is left at 0 for substitution, whose p_0 is
    exact, and whose own error allows for the rounding of its right-hand side.
    """
    amplification = np.zeros(order + 1)
    if order == 0 or centre.substitutes or centre.chain.size == 1:
        return amplification
    for part in perturbations:
        mean_exit_rate = part.magnitude.exit_rates() @ centre.stationary
        amplification += centre.memory * abs(part.weights) * mean_exit_rate
    return amplification
