"""What the graph of a chain says: what is reachable, its closed classes, a forward order, or a cycle.

A graph is a square CSR matrix. Every stored entry is an edge, whatever its value. `scipy.sparse.csgraph` is imported
only when it is needed, to keep the start short.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from evmarkov.language.evaluation import Array


def _strong_components(graph: scipy.sparse.csr_array) -> tuple[int, Array]:
    """The number of strongly connected components, and the component of each state."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph, connection="strong")


def _edge_sources(graph: scipy.sparse.csr_array) -> Array:
    """The state that each edge leaves. `graph.indices` has the state that it enters."""
    states = np.arange(graph.shape[0], dtype=np.int32)
    return np.repeat(states, np.diff(graph.indptr))


def reachable(graph: scipy.sparse.csr_array, roots: Array) -> Array:
    """For each state, whether it is a root or some root leads to it."""
    from scipy.sparse.csgraph import breadth_first_order

    # SciPy searches from one state, so add a last one with an edge to each root.
    size = graph.shape[0]
    targets = np.append(graph.indices, roots).astype(np.int32)
    starts = np.append(graph.indptr, graph.nnz + len(roots)).astype(np.int32)
    weights = np.ones(len(targets))
    rooted = scipy.sparse.csr_array((weights, targets, starts), shape=(size + 1, size + 1))

    reached = np.zeros(size + 1, bool)
    reached[breadth_first_order(rooted, size, return_predecessors=False)] = True
    return reached[:size]


def class_labels(graph: scipy.sparse.csr_array) -> Array | None:
    """The closed class of each state, or -1 for a transient one. None if the graph is irreducible.

    A closed class is a strongly connected component that no edge leaves. They are numbered in the order of their first
    states.
    """
    component_count, components = _strong_components(graph)
    if component_count == 1:
        return None

    is_closed = np.ones(component_count, bool)
    is_closed[_components_left(graph, components)] = False

    _, first_states = np.unique(components, return_index=True)
    closed = np.flatnonzero(is_closed)
    closed = closed[np.argsort(first_states[closed])]
    labels = np.full(component_count, -1)
    labels[closed] = np.arange(len(closed))
    return labels[components]


def _components_left(graph: scipy.sparse.csr_array, components: Array) -> Array:
    """For each edge between two components, the one that it leaves."""
    source_components = components[_edge_sources(graph)]
    leaves = source_components != components[graph.indices]
    return source_components[leaves]


def topological_order(graph: scipy.sparse.csr_array) -> Array | None:
    """The states in an order in which every edge goes forward, or None if there is a cycle.

    The graph must have no edge from a state to itself.
    """
    component_count, components = _strong_components(graph)
    if component_count < graph.shape[0]:
        return None

    # A depth-first search usually numbers the components in such an order or in its reverse, but SciPy does not
    # promise that.
    ascends = components[_edge_sources(graph)] < components[graph.indices]
    if ascends.all():
        return np.argsort(components)
    if not ascends.any():
        return np.argsort(-components)
    return _order_by_layers(graph)


def _order_by_layers(graph: scipy.sparse.csr_array) -> Array:
    """The topological sort of Kahn (1962): take away all the states that no edge enters, again and again."""
    in_degrees = np.bincount(graph.indices, minlength=graph.shape[0])
    layer = np.flatnonzero(in_degrees == 0)
    layers = [layer]
    while layer.size > 0:
        targets, edge_counts = np.unique(graph[layer].indices, return_counts=True)
        in_degrees[targets] -= edge_counts
        layer = targets[in_degrees[targets] == 0]
        layers.append(layer)
    return np.concatenate(layers)


def on_cycles(graph: scipy.sparse.csr_array) -> Array:
    """For each state, whether it lies on a cycle through some other state."""
    _, components = _strong_components(graph)
    component_sizes = np.bincount(components)
    return component_sizes[components] > 1


def short_cycle(graph: scipy.sparse.csr_array) -> list[int] | None:
    """The states of a shortest cycle through the first state that lies on any, from there on. None if there is none."""
    from scipy.sparse.csgraph import breadth_first_order

    cyclic = np.flatnonzero(on_cycles(graph))
    if cyclic.size == 0:
        return None
    root = int(cyclic[0])

    # The cycle ends in the nearest state that has an edge back to the root.
    by_distance, predecessors = breadth_first_order(graph, root)
    before_root = _edge_sources(graph)[graph.indices == root]
    closes_cycle = np.isin(by_distance, before_root)
    state = int(by_distance[closes_cycle][0])

    backwards = [state]
    while state != root:
        state = int(predecessors[state])
        backwards.append(state)
    return backwards[::-1]
