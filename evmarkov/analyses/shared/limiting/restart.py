"""The chances of ending in each of several closed classes, as the equilibrium of a chain that starts afresh.

Each class becomes one state, which leads to a hub, and the hub leads back to the start. That chain is irreducible, so
it is solved and checked like any other. The states of the classes are all left at the same rate, and so their
stationary probabilities are in proportion to the chances of ending in them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.evaluation import Array


def restarting_chain(
    chain: CompiledChain,
    rates: scipy.sparse.csr_array,
    transient: Array,
    classes: Sequence[Array],
    start: Mapping[int, float],
) -> CompiledChain:
    """The chain whose states are the transient ones, then one for each class, and last the hub.

    `rates` are those of `chain`. `transient` and `classes` hold the numbers of the states that the start leads to.
    """
    class_states = len(transient) + np.arange(len(classes))
    hub = class_states[-1] + 1
    renumbered = np.full(chain.size, -1)
    renumbered[transient] = np.arange(len(transient))
    for class_state, rows in zip(class_states, classes):
        renumbered[rows] = class_state

    leaving = rates[transient].tocoo()
    # Any rate would do. With one no faster than the slowest state's, the classes keep a fair share of the probability.
    restart_rate = float(np.min(rates[transient].sum(axis=1), initial=1.0))
    start_rates = restart_rate * np.array(list(start.values()))

    # Three kinds of transitions: out of the transient states, from the classes to the hub, and from the hub.
    sources = np.concatenate([leaving.row, class_states, np.full(len(start), hub)])
    targets = np.concatenate([renumbered[leaving.col], np.full(len(classes), hub), renumbered[list(start)]])
    entries = np.concatenate([leaving.data, np.full(len(classes), restart_rate), start_rates])
    matrix = scipy.sparse.csr_array((entries, (sources, targets)), shape=(hub + 1, hub + 1))

    # Every state needs values for the variables. A class borrows those of a member, and the hub those of a start.
    first_members = [rows[0] for rows in classes]
    first_start = next(iter(start))
    return chain.with_matrix(matrix, np.concatenate([transient, first_members, [first_start]]))


def class_entries(vector: Array, class_count: int) -> Array:
    """Of a vector over a restarting chain, the entries that stand for the classes."""
    return vector[-class_count - 1 : -1]
