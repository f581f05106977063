"""Where the paths on a cut spend their time before they end, and the chain in which those that escape end too."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.shared.limiting.equilibrium import Approximation
from evmarkov.analyses.shared.limiting.restart import restarting_chain
from evmarkov.analyses.shared.unbounded.cut import Cut, Outlet
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.graphs import reachable
from evmarkov.compiler.matrices import with_exits
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON
from evmarkov.solvers.auto import Auto

# The times only weigh errors, but those near the exits are tiny beside their sum. So they are solved as far as it goes.
_RTOL = 1e-12


def with_escape(cut: Cut, escaping: Sequence[Outlet]) -> CompiledChain:
    """The chain with one more state, an absorbing one, to which these exits lead.

    A class that the cut alone has closed is left for certain, so each of its states leads there at once.
    """
    doomed = np.isin(cut.labels, [outlet.label for outlet in escaping if outlet.label >= 0])
    rates = scipy.sparse.csr_array(scipy.sparse.diags_array((~doomed).astype(float)) @ cut.rates)
    rates.eliminate_zeros()
    leaving = np.where(doomed, 1.0, cut.exit_rates(escaping))
    lender = escaping[0].exits.sources[0]  # of the variables' values
    return cut.chain.with_matrix(with_exits(rates, leaving), np.append(np.arange(cut.chain.size), lender))


class Visits(NamedTuple):
    """The mean time in each transient state, which is 0 for the others, and the share of all that may be error."""

    times: Array
    noise: float = 0.0


def noise_of(approximation: Approximation) -> float:
    """The probability below which that of a state may be all error. Elimination gets even the least right."""
    if approximation.correction is None:
        return 0.0
    return max(
        float(abs(approximation.correction).max()), approximation.misplaced, EPSILON * approximation.vector.max()
    )


def visits(chain: CompiledChain, start: Mapping[int, float]) -> Visits:
    """Those of the paths from a start."""
    times = np.zeros(chain.size)
    labels = chain.class_labels
    if labels is None:
        return Visits(times)
    rates = chain.operator.rates()
    reached = reachable(rates, np.array(list(start)))
    transient = np.flatnonzero(reached & (labels < 0))
    if not len(transient):
        return Visits(times)

    restarting = restarting_chain(chain, rates, transient, [np.flatnonzero(reached & (labels >= 0))], start)
    approximation = LimitingDistribution(restarting, {0: 1.0}, Auto(), _RTOL, irreducible=True).closest()
    shares = approximation.vector
    ended = len(transient)
    restarts = shares[ended] * restarting.operator.exit_rates()[ended]
    if not restarts > 0:
        raise AccuracyError("The mean time until the chain ends is too long for floating point.")
    times[transient] = shares[:ended] / restarts
    return Visits(times, noise_of(approximation) / shares[:ended].sum())
