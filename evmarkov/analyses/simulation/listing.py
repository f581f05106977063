"""The closed classes of a model whose states can be listed in a moment.

Unlike the compiler's search, this one gives up early, takes unbounded variables, and raises at no fault.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np
import scipy.sparse

from evmarkov.analyses.simulation.stepping import moving
from evmarkov.analyses.simulation.walker import starts_of
from evmarkov.compiler import graphs
from evmarkov.compiler.states.layout import declared, volume
from evmarkov.compiler.states.spaces import Box
from evmarkov.compiler.table import State, Table
from evmarkov.language.evaluation import Array, evaluate, evaluate_all
from evmarkov.language.expressions import Expression, variables_in, walk

# Each of these limits is reached within about a tenth of a second.
_MOST_STATES = 20_000
_MOST_ENTRIES = 2_000_000  # variables of the targets of all transitions
_MOST_OPERATIONS = 10_000  # calls of NumPy


@attrs.frozen(eq=False)
class Listing:
    """The reachable `states`, a row each, and the closed class of each, or -1. `distances` count steps from a start."""

    states: Array
    labels: Array
    distances: Array

    def labels_of(self, states: Array) -> Array:
        known = dict(zip(_keys(self.states), self.labels.tolist()))
        return np.array([known[key] for key in _keys(states)], int)


def listing(table: Table) -> Listing | None:
    """None if the states are too many, or too many steps apart."""
    from scipy.sparse.csgraph import dijkstra

    moves, flows = moving(table)
    operations = 1 + sum(1 for _ in walk(*flows, *(new for move in moves for new in move.update.values())))
    starts, _ = starts_of(table)
    numbers: dict[bytes, int] = {}
    _, fresh = _numbered(np.vstack([starts, _small_box(table)]), numbers)
    layers, edges = [], [np.empty((2, 0), int)]
    entries = 0
    while len(fresh):
        layers.append(fresh)
        if len(numbers) > _MOST_STATES or (len(layers) - 1) * (operations + 10 * len(moves)) > _MOST_OPERATIONS:
            return None
        sources, targets = [np.empty(0, int)], [fresh[:0]]
        for move, flow in zip(moves, evaluate_all(flows, table.at(dict(zip(table.variables, fresh.T))))):
            rows = np.flatnonzero(np.broadcast_to(flow > 0, len(fresh)))
            entries += len(rows) * len(table.variables)
            if entries > _MOST_ENTRIES:
                return None
            if len(rows):
                after = fresh[rows]
                columns = dict(zip(table.variables, after.T))
                news = evaluate_all(move.update.values(), dict(zip(table.variables, fresh[rows].T)))
                for v, new in zip(move.update, news):
                    columns[v][:] = new
                sources.append(rows + len(numbers) - len(fresh))
                targets.append(after)
        found, fresh = _numbered(np.vstack(targets), numbers)
        edges.append(np.array([np.concatenate(sources), found]))
    pairs = np.hstack(edges).astype(np.int32)
    graph = scipy.sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(numbers), len(numbers)))
    distances = dijkstra(graph, indices=np.arange(len(starts)), unweighted=True, min_only=True)
    reached = np.flatnonzero(np.isfinite(distances))
    labels = graphs.class_labels(graph[reached][:, reached])
    labels = np.zeros(len(reached), int) if labels is None else labels
    return Listing(np.vstack(layers)[reached], labels, distances[reached])


def _small_box(table: Table) -> Array:
    """Every combination of values, if they are few: those take one layer, however long their paths are."""
    lengths = [v.high - v.low + 1 for v in table.variables]
    if table.unbounded or math.prod(lengths) > _MOST_STATES or table.untraced():
        return np.empty((0, len(lengths)), np.int64)
    numbers = np.arange(math.prod(lengths))
    columns = [v.low + numbers // math.prod(lengths[k + 1 :]) % lengths[k] for k, v in enumerate(table.variables)]
    return np.column_stack(columns).astype(np.int64)


def _numbered(states: Array, numbers: dict[bytes, int]) -> tuple[Array, Array]:
    """The number of each state, and the states that are new, which get the next numbers."""
    known = len(numbers)
    found = np.array([numbers.setdefault(key, len(numbers)) for key in _keys(states)], int)
    distinct, firsts = np.unique(found, return_index=True)
    return found, states[firsts[distinct >= known]]


def _keys(states: Array) -> list[bytes]:
    return np.ascontiguousarray(states, np.int64).view(f"V{8 * states.shape[1]}").ravel().tolist()


def state_finder(table: Table) -> Callable[[Expression], State | None]:
    """Looks for a state that meets a condition: in the list, or where there is none, within ranges that are small."""
    listed = functools.cache(lambda: listing(table))

    def find(condition: Expression) -> State | None:
        if (known := listed()) is not None:
            hits = evaluate(condition, dict(zip(table.variables, known.states.T)))
            states = known.states[np.broadcast_to(hits, len(known.states))]
            return tuple(states[0].tolist()) if len(states) else None
        used = variables_in(condition)
        if any(v.high == math.inf for v in used) or volume(used) > _MOST_ENTRIES:
            return None
        values = Box(used, declared(used), ()).find(condition)
        found = dict(zip(used, values or ()))
        return None if values is None else tuple(found.get(v, v.low) for v in table.variables)

    return find
