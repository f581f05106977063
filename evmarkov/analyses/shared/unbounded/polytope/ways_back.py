"""Open the classes that a polytope closes and the model does not.

If orders are filled only from stock, then at the tip with the most orders there is no room for stock, and no way down.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse.csgraph

from evmarkov.analyses.shared.unbounded.cut import Cut
from evmarkov.analyses.shared.unbounded.polytope.key_set import KeySet, locate
from evmarkov.compiler.graphs import reachable
from evmarkov.language.evaluation import Array

Successors = Callable[[Array], tuple[Array, Array]]
"""For the transitions out of some states, the row of each source, and each target."""

# These choices bound the work on a class that the model itself closes.
_MOST_CLASSES = 32
_MOST_STEPS = 200
_MOST_STATES = 20_000


def ways_back(cut: Cut, successors: Successors, keys_of: Callable[[Array], Array]) -> Array:
    """The states outside the cut on a shortest path from each closed class with exits to its largest component."""
    states = cut.chain.states.astype(np.int64)
    if cut.chain.class_labels is None or not len(cut.exits.sources):
        return states[:0]
    _, components = scipy.sparse.csgraph.connected_components(cut.rates, connection="strong")
    sizes = np.bincount(components)
    if sizes.max() == 1:
        return states[:0]
    leads_back = reachable(cut.rates.T.tocsr(), np.array([np.argmax(components == sizes.argmax())]))
    goals = np.sort(keys_of(states[leads_back]))

    sources = cut.exits.sources
    sources = sources[(cut.labels[sources] >= 0) & ~leads_back[sources]]
    _, firsts = np.unique(cut.labels[sources], return_index=True)
    paths = [_path(states[[row]], goals, successors, keys_of) for row in sources[firsts[:_MOST_CLASSES]]]
    found = np.unique(np.vstack([states[:0], *paths]), axis=0)
    return np.asarray(found[~locate(np.sort(keys_of(states)), keys_of(found))[1]])


def _path(start: Array, goals: Array, successors: Successors, keys_of: Callable[[Array], Array]) -> Array:
    """The states between the start and the nearest of those with these sorted keys. There are none if it is too far."""
    known = KeySet()
    known.add(keys_of(start))
    layers = [(start, np.zeros(1, int))]  # each with the place of a predecessor in the layer before
    while len(layers) <= _MOST_STEPS and len(known) <= _MOST_STATES and len(layers[-1][0]):
        sources, targets = successors(layers[-1][0])
        arrived = locate(goals, keys_of(targets))[1]
        if arrived.any():
            place = sources[arrived.argmax()]
            path = []
            for layer, predecessors in reversed(layers):
                path.append(layer[place])
                place = predecessors[place]
            return np.array(path)
        new = known.add(keys_of(targets))
        layers.append((targets[new], sources[new]))
    return start[:0]
