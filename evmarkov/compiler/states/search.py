"""Find the reachable states and the transitions between them, breadth first."""

from __future__ import annotations

import contextlib
from pathlib import Path

import numpy as np
import scipy.sparse

from evmarkov.compiler.graphs import reachable
from evmarkov.compiler.kernels import search_kernels
from evmarkov.compiler.kernels.cache import SMALL, compiled, hint
from evmarkov.compiler.states.keys import Packing, sorting_order
from evmarkov.compiler.states.layout import along_the_flow, declared, drift, volume
from evmarkov.compiler.states.spaces import Box, Edges, Listed, require_transitions
from evmarkov.compiler.states.successors import CompiledSuccessors, Successors
from evmarkov.compiler.states.symmetry import sort_groups
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, report, require_memory

_BATCH = 1 << 17  # transitions at a time
_PATIENCE = 30_000  # evaluations of a move on a batch, before the compiled search takes over


class _Register:
    """Numbers keys in the order in which they are first seen."""

    def __init__(self, words: int) -> None:
        self.keys = np.empty((1024, words), np.int64)
        self.size = 0
        self._numbers: dict[bytes, int] = {}

    def number(self, found: Array) -> Array:
        self._reserve(len(found))
        known = self._numbers
        rows = np.ascontiguousarray(found).view(f"V{8 * found.shape[1]}").ravel().tolist()
        numbers = np.array([known.setdefault(row, len(known)) for row in rows], np.int32)
        self.keys[numbers], self.size = found, len(known)
        return numbers

    def _reserve(self, more: int) -> None:
        if self.size + more > len(self.keys):
            room = 1 << (self.size + more).bit_length()
            require_memory(room * (8 * self.keys.shape[1] + 8), f"Listing more than {count(self.size)} states")
            kept, self.keys = self.keys[: self.size], np.empty((room, self.keys.shape[1]), np.int64)
            self.keys[: self.size] = kept


class _CompiledRegister(_Register):
    def __init__(self, words: int) -> None:
        super().__init__(words)
        self._slots = np.empty(0, np.int32)
        self._kernel = compiled(search_kernels.number)

    def number(self, found: Array) -> Array:
        self._reserve(len(found))
        if len(self._slots) < 2 * len(self.keys):
            self._slots = np.full(2 * len(self.keys), -1, np.int32)
            self._kernel(self.keys[: self.size], self.keys, self._slots, 0, np.empty(self.size, np.int32))
        numbers = np.empty(len(found), np.int32)
        self.size = self._kernel(found, self.keys, self._slots, self.size, numbers)
        return numbers


def search(table: Table) -> Listed:
    """The states reachable from the start: in lexicographic order if they are few, else along the flow."""
    found, large = None, _hint(table)
    if large is None or not large.exists():
        plain = Successors(table.moves, Packing(declared(table.variables)))
        found = _explore(table, plain, _Register(plain.packing.words), patient=bool(table.untraced()))
    if found is None and large is not None:
        with contextlib.suppress(OSError):
            large.mkdir(exist_ok=True)
    if found is None:
        packing = Packing(along_the_flow(table.variables, map(drift, table.moves))[0])
        found = _explore(
            table, CompiledSuccessors(table.moves, packing), _CompiledRegister(packing.words), patient=True
        )
    assert found is not None
    return found


def _hint(table: Table) -> Path | None:
    """Where it is remembered that this model outgrew the search in NumPy, so that it need not do so again."""
    if table.untraced() or volume(table.variables) <= SMALL:
        return None
    moves = [(move.guard, move.update) for move in table.moves]
    return hint(
        repr(([v.value for v in table.variables], len(table.start), next(iter(table.start)), table.groups, moves))
    )


def _explore(table: Table, successors: Successors, register: _Register, *, patient: bool) -> Listed | None:
    packing = successors.packing
    starts = np.array(list(table.start), np.int64).reshape(len(table.start), -1)
    roots = register.number(packing.pack(dict(zip(table.variables, starts.T)), len(starts)))
    # All of a small box at once takes one step, however long its paths are. What is unreachable is dropped afterwards.
    at_once = not patient and volume(table.variables) <= SMALL
    if at_once:
        box = Box(table.variables, declared(table.variables), ())
        register.number(packing.pack(box.columns(table.variables), box.size))
    batch = SMALL if at_once else max(_BATCH // max(len(table.moves), 1), 64)
    pieces: list[tuple[Array, Array, Array]] = []
    done = transitions = checked = 0
    while done < register.size:
        if not patient and (register.size > SMALL or len(pieces) * len(table.moves) > _PATIENCE):
            return None
        counts, found, moves = successors(register.keys[done : min(done + batch, register.size)])
        if table.groups:
            found = packing.pack(sort_groups(packing.unpack(found), table.groups), len(found))
        pieces.append((counts, register.number(found), moves))
        done, transitions = done + len(counts), transitions + len(moves)
        if transitions > checked:  # stop as soon as it is clear that no analysis could use the result
            checked = transitions + 8 * _BATCH
            expected = transitions * register.size // done
            require_transitions(expected, register.size)
            require_memory(14 * expected + 60 * register.size, f"A chain of more than {count(register.size)} states")
            report(f"finding the reachable states ({register.size:,} so far)")
    counts, targets, moves = (np.concatenate(part) for part in zip(*pieces))
    pieces.clear()
    graph = scipy.sparse.csr_array((moves, targets, np.append(0, counts).cumsum(dtype=np.int32)), shape=(done, done))
    order = sorting_order(register.keys[:done])
    if at_once:
        order = order[reachable(graph, roots)[order]]
    columns = packing.unpack(register.keys[order])
    return Listed({v: columns[v] for v in table.variables}, len(order), _renumbered(graph, order))


def _renumbered(graph: scipy.sparse.csr_array, order: Array) -> Edges:
    """The transitions of the states in `order`, numbered by their place in it, without self-loops."""
    rank = np.empty(graph.shape[0], np.int32)
    rank[order] = np.arange(len(order))
    rows = graph[order]
    edges = Edges(rows.indptr.astype(np.int32, copy=False), rank[rows.indices], rows.data)
    loops = np.flatnonzero(edges.sources() == edges.targets)
    if not loops.size:
        return edges
    starts = (edges.starts - np.searchsorted(loops, edges.starts)).astype(np.int32)
    return Edges(starts, np.delete(edges.targets, loops), np.delete(edges.moves, loops))
