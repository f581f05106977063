"""What the graph of a chain says: what is reachable, its closed classes, a forward order, or a cycle."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from evmarkov.language.evaluation import Array


def _components(graph: scipy.sparse.csr_array) -> tuple[int, Array]:
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph, connection="strong")


def _sources(graph: scipy.sparse.csr_array) -> Array:
    return np.repeat(np.arange(graph.shape[0], dtype=np.int32), np.diff(graph.indptr))


def reachable(graph: scipy.sparse.csr_array, roots: Array) -> Array:
    """Which nodes the roots lead to. Every stored entry is an edge, whatever its value."""
    from scipy.sparse.csgraph import breadth_first_order

    size = graph.shape[0]
    indices, starts = np.append(graph.indices, roots), np.append(graph.indptr, graph.nnz + len(roots))
    rooted = scipy.sparse.csr_array(
        (np.ones(len(indices)), indices.astype(np.int32), starts.astype(np.int32)), shape=(size + 1, size + 1)
    )
    found = np.zeros(size + 1, bool)
    found[breadth_first_order(rooted, size, return_predecessors=False)] = True
    return found[:size]


def class_labels(graph: scipy.sparse.csr_array) -> Array | None:
    """The closed class of each state, numbered by first states, with -1 for a transient one. None if irreducible."""
    number, labels = _components(graph)
    if number == 1:
        return None
    closed = np.ones(number, bool)
    origin = labels[_sources(graph)]
    closed[origin[origin != labels[graph.indices]]] = False
    firsts = np.unique(labels, return_index=True)[1]
    renumbered = np.full(number, -1)
    renumbered[np.flatnonzero(closed)[np.argsort(firsts[closed])]] = np.arange(closed.sum())
    return renumbered[labels]


def topological_order(graph: scipy.sparse.csr_array) -> Array | None:
    """The states in an order in which every edge goes forward, or None if there is a cycle."""
    number, labels = _components(graph)
    if number < graph.shape[0]:
        return None
    forward = labels[_sources(graph)] < labels[graph.indices]
    if forward.all() or not forward.any():  # as a depth-first search usually numbers the components
        return np.argsort(labels if forward.all() else -labels)
    waiting = np.bincount(graph.indices, minlength=number)
    layers = [np.flatnonzero(waiting == 0)]
    while layers[-1].size:
        targets, times = np.unique(graph[layers[-1]].indices, return_counts=True)
        waiting[targets] -= times
        layers.append(targets[waiting[targets] == 0])
    return np.concatenate(layers)


def on_cycles(graph: scipy.sparse.csr_array) -> Array:
    """Which nodes lie on a cycle."""
    _, labels = _components(graph)
    return np.bincount(labels)[labels] > 1


def short_cycle(graph: scipy.sparse.csr_array) -> list[int] | None:
    """A shortest cycle through the first state that lies on any."""
    from scipy.sparse.csgraph import breadth_first_order

    cyclic = np.flatnonzero(on_cycles(graph))
    if not cyclic.size:
        return None
    root = int(cyclic[0])
    order, before = breadth_first_order(graph, root)
    cycle = [int(order[np.isin(order, _sources(graph)[graph.indices == root])][0])]
    while cycle[-1] != root:
        cycle.append(int(before[cycle[-1]]))
    return cycle[::-1]
