"""Plan a sparse elimination: the order of the states, in blocks, and what each block touches.

Nested dissection (George, 1973) finds a separator, a set of states that cuts the chain in two. It eliminates the halves
first, each in the same way, and the separator last. So no state of one half is ever joined to one of the other.

SciPy offers no such order. Its reverse Cuthill-McKee order gives a band, which on kitting holds four times as many
entries at 300^2 states, and twice as many at 30^3. SuperLU's minimum-degree order comes only with a factorisation, and
without the tree of blocks that `frontal_gth` needs. Nor is a graph partitioner called for, since the variables of a
state say where it lies.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.kernels.cache import compiled
from evmarkov.compiler.matrices import permuted
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, require_memory
from evmarkov.solvers.elimination import dissection_kernels
from evmarkov.solvers.elimination.dissection_kernels import CHILDREN, END, FIRST

# These four are choices, and count states. A block is stored as dense, so a large one wastes work on zeros, while a
# small one spends its time on bookkeeping.
_NARROW = 24  # a band up to this wide is eliminated as it is
_BAND_BLOCK = 8  # the size of the blocks along a band
_LEAF = 24  # a part up to this size is not dissected further
_LARGEST_BLOCK = 128  # a longer separator is cut up, since only the work between blocks is done by BLAS

_LANDMARKS = 3  # the states from which distances are measured in a bare matrix, each of which gives an axis

# The total length of the borders is not known until they are found. The room for them starts at so many entries for
# each state, and grows by the same factor until it is enough.
_ROOM_FACTOR = 4


@attrs.frozen(eq=False)
class Plan:
    """How to eliminate a chain, block after block. States are numbered by their place in `order`.

    A block's border is the later states that it touches once the earlier ones are gone. Eliminating the block changes
    only the rates among these, which it passes on to its parent. The blocks form a tree, listed children first.
    """

    order: Array
    """The states in the order of their elimination, and then the root."""
    blocks: Array
    """A row (FIRST, END, CHILDREN) for each block: it holds the states FIRST..END - 1, and has so many children."""
    offsets: Array
    borders: Array
    """The border of block b is `borders[offsets[b]:offsets[b + 1]]`."""

    @property
    def block_sizes(self) -> Array:
        return self.blocks[:, END] - self.blocks[:, FIRST]

    @property
    def child_counts(self) -> Array:
        return self.blocks[:, CHILDREN]

    @property
    def border_sizes(self) -> Array:
        return np.diff(self.offsets)

    @property
    def flops(self) -> Array:
        """About how many operations each block takes: for each state, a product and a sum in each entry left."""
        mean_front_sizes = self.block_sizes / 2 + self.border_sizes
        return 2.0 * self.block_sizes * mean_front_sizes**2


class _Ordering(NamedTuple):
    """As in `Plan`, but `order` lacks the root."""

    order: Array
    blocks: Array


def plan_elimination(chain: CompiledChain, rates: scipy.sparse.csr_array, root: int) -> Plan:
    """Plan to eliminate all states but `root`: along the band where that is narrow, and else by nested dissection."""
    graph = scipy.sparse.csr_array(rates + rates.T)
    # One type of index, so that the kernels are compiled only once.
    graph.indptr = graph.indptr.astype(np.int32)
    graph.indices = graph.indices.astype(np.int32)

    order, blocks = _order_states(graph, coordinates(chain, graph), root)
    order = np.append(order, root)
    graph = permuted(graph, order)
    return _with_borders(graph, order, blocks)


def coordinates(chain: CompiledChain, graph: scipy.sparse.csr_array) -> Array:
    """Where each state lies, as integers from 0, with a row for each axis and a column for each state.

    The axes are the variables. A bare matrix has only the number of the state, which says where it lies if the band is
    narrow. Otherwise the axes are the distances from a few states.
    """
    columns = chain.space.columns(chain.table.variables).values()
    axes = [column.astype(np.int64) - column.min() for column in columns]
    del columns  # they take as much memory as the axes
    if len(axes) > 1 or chain.table.events:
        return np.array(axes)
    if _bandwidth(graph, np.argsort(axes[0])) <= _NARROW:
        return np.array(axes)
    return _distances_from_landmarks(graph)


def _distances_from_landmarks(graph: scipy.sparse.csr_array) -> Array:
    """The number of steps to each state from a few that lie far apart, with a row for each of those.

    The first is the farthest from state 0, and each next one the farthest from all before it.
    """
    from scipy.sparse.csgraph import dijkstra

    def distances_from(state: int) -> Array:
        return dijkstra(graph, directed=False, indices=state, unweighted=True)

    axes = []
    to_nearest = distances_from(0)
    for _ in range(_LANDMARKS):
        landmark = int(to_nearest.argmax())
        axes.append(distances_from(landmark))
        to_nearest = np.min(axes, axis=0)
    return np.array(axes, np.int64)


def _bandwidth(graph: scipy.sparse.csr_array, order: Array) -> int:
    """How far apart in `order` two neighbours can be."""
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    gaps = np.repeat(place, np.diff(graph.indptr)) - place[graph.indices]
    return int(np.abs(gaps, out=gaps).max(initial=0))


def _order_states(graph: scipy.sparse.csr_array, positions: Array, root: int) -> _Ordering:
    """Order all states but the root. `positions` holds their coordinates."""
    ordering = _along_band(graph, positions, root)
    if ordering is None:
        return _by_dissection(graph, positions, root)
    return ordering


def _along_band(graph: scipy.sparse.csr_array, positions: Array, root: int) -> _Ordering | None:
    """The states along the longest axis, or None if the band is too wide in that order."""
    extents = positions.max(axis=1) + 1
    if graph.shape[0] > _NARROW * extents.max():  # too many states share a value of that axis, so spare the sorting
        return None
    order = np.lexsort(positions[np.argsort(extents)])  # the last key varies slowest
    if _bandwidth(graph, order) > _NARROW:
        return None

    # Run in the direction that ends nearer the root, as the rate of reaching it from afar may underflow.
    root_place = np.argmax(order == root)
    if 2 * root_place < len(order):
        order = order[::-1]
    order = order[order != root]
    one_block = np.array([[0, len(order), 0]])
    return _Ordering(order, _cut_blocks(one_block, _BAND_BLOCK))


def _by_dissection(graph: scipy.sparse.csr_array, positions: Array, root: int) -> _Ordering:
    order = np.delete(np.arange(graph.shape[0]), root)
    most_blocks = 2 * len(order) + 1  # the nodes of a binary tree with a leaf for each state
    blocks = np.empty((most_blocks, 3), np.int64)
    dissect = compiled(dissection_kernels.dissect)
    block_count = dissect(graph.indptr, graph.indices, positions, order, _LEAF, blocks)
    children_first = blocks[:block_count][::-1]
    return _Ordering(order, _cut_blocks(children_first, _LARGEST_BLOCK))


def _cut_blocks(blocks: Array, longest: int) -> Array:
    """Cut long blocks into pieces, each the only child of the next. An empty block stays, since it has children."""
    sizes = blocks[:, END] - blocks[:, FIRST]
    piece_counts = np.maximum((sizes + longest - 1) // longest, 1)
    pieces = np.repeat(blocks, piece_counts, axis=0)

    first_pieces = piece_counts.cumsum() - piece_counts
    place_in_block = np.arange(len(pieces)) - np.repeat(first_pieces, piece_counts)
    pieces[:, FIRST] += place_in_block * longest
    pieces[:, END] = np.minimum(pieces[:, END], pieces[:, FIRST] + longest)
    pieces[place_in_block > 0, CHILDREN] = 1
    return pieces


def _with_borders(graph: scipy.sparse.csr_array, order: Array, blocks: Array) -> Plan:
    """Complete a plan by the border of each block. The graph is numbered by `order`."""
    find_borders = compiled(dissection_kernels.find_borders)
    offsets = np.zeros(len(blocks) + 1, np.int64)
    room = _ROOM_FACTOR * len(order)
    while True:
        # Each entry of a border will cost a float for each state of its block. If that cannot fit even for blocks as
        # small as a band's, the search need not go on.
        require_memory(8 * room * _BAND_BLOCK, f"Eliminating {count(len(order))} states")
        borders = np.empty(room, np.int32)
        if find_borders(graph.indptr, graph.indices, blocks, offsets, borders):
            return Plan(order, blocks, offsets, borders[: offsets[-1]])
        room *= _ROOM_FACTOR
