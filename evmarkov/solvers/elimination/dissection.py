"""Plan a sparse elimination: the order of the states, in blocks, and what each block touches."""

from __future__ import annotations

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.kernels.cache import compiled
from evmarkov.compiler.matrices import permuted
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, require_memory
from evmarkov.solvers.elimination import dissection_kernels

_NARROW = 24  # a band up to this wide is eliminated as it is
_BAND_BLOCK = 8
_LEAF = 24
_LARGEST_BLOCK = 128


@attrs.frozen(eq=False)
class Plan:
    """States are numbered by their place in `order`, the root last.

    Block b eliminates first..end - 1, from the row (first, end, children) of `blocks`, and then passes the rates among
    `borders[offsets[b]:offsets[b + 1]]` to its parent.
    """

    order: Array
    blocks: Array
    offsets: Array
    borders: Array

    @property
    def pivots(self) -> Array:
        return self.blocks[:, 1] - self.blocks[:, 0]

    @property
    def widths(self) -> Array:
        return np.diff(self.offsets)

    @property
    def flops(self) -> Array:
        return 2.0 * self.pivots * (self.pivots / 2 + self.widths) ** 2


def coordinates(chain: CompiledChain, graph: scipy.sparse.csr_array) -> Array:
    """Where each state lies, a row for each axis: its variables, or in a bare matrix its distance from far states."""
    from scipy.sparse.csgraph import dijkstra

    rows = [c.astype(np.int64) - c.min() for c in chain.space.columns(chain.table.variables).values()]
    if len(rows) > 1 or chain.table.events or bandwidth(graph, np.argsort(rows[0])) <= _NARROW:
        return np.array(rows)
    rows = [dijkstra(graph, directed=False, indices=0, unweighted=True)]
    for _ in range(3):
        rows.append(
            dijkstra(graph, directed=False, indices=int(np.min(rows[1:] or rows, axis=0).argmax()), unweighted=True)
        )
    return np.array(rows[1:], np.int64)


def bandwidth(graph: scipy.sparse.csr_array, order: Array) -> int:
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return int(abs(np.repeat(place, np.diff(graph.indptr)) - place[graph.indices]).max(initial=0))


def plan(chain: CompiledChain, rates: scipy.sparse.csr_array, root: int) -> Plan:
    """Along the band where that is narrow, else by nested dissection."""
    graph = scipy.sparse.csr_array(rates + rates.T)
    graph.indptr, graph.indices = graph.indptr.astype(np.int32), graph.indices.astype(np.int32)
    places = coordinates(chain, graph)
    order, blocks = _band(graph, places, root) or _dissection(graph, places, root)
    order = np.append(order, root)
    graph = permuted(graph, order)
    offsets, room = np.zeros(len(blocks) + 1, np.int64), 4 * chain.size
    while True:
        require_memory(8 * room * _BAND_BLOCK, f"Eliminating {count(chain.size)} states")
        borders = np.empty(room, np.int32)
        if compiled(dissection_kernels.find_borders)(graph.indptr, graph.indices, blocks, offsets, borders):
            return Plan(order, blocks, offsets, borders[: offsets[-1]])
        room *= 4


def _band(graph: scipy.sparse.csr_array, places: Array, root: int) -> tuple[Array, Array] | None:
    extents = places.max(axis=1) + 1
    if graph.shape[0] > _NARROW * extents.max():
        return None
    order = np.lexsort(places[np.argsort(extents)])
    if bandwidth(graph, order) > _NARROW:
        return None
    order = order if 2 * np.argmax(order == root) >= len(order) else order[::-1]  # end near the root
    return order[order != root], _cut(np.array([[0, len(order) - 1, 0]]), _BAND_BLOCK)


def _dissection(graph: scipy.sparse.csr_array, places: Array, root: int) -> tuple[Array, Array]:
    order = np.delete(np.arange(graph.shape[0]), root)
    blocks = np.empty((2 * len(order) + 1, 3), np.int64)
    used = compiled(dissection_kernels.dissect)(graph.indptr, graph.indices, places, order, _LEAF, blocks)
    return order, _cut(blocks[:used][::-1], _LARGEST_BLOCK)


def _cut(blocks: Array, longest: int) -> Array:
    """Cut long blocks into pieces, each the only child of the next."""
    pieces = np.maximum(-(-(blocks[:, 1] - blocks[:, 0]) // longest), 1)
    cut = np.repeat(blocks, pieces, axis=0)
    within = np.arange(len(cut)) - np.repeat(pieces.cumsum() - pieces, pieces)
    cut[:, 0] += within * longest
    cut[:, 1] = np.minimum(cut[:, 1], cut[:, 0] + longest)
    cut[within > 0, 2] = 1
    return cut
