"""Numbers for states, in the order in which they are first seen."""

from __future__ import annotations

import numpy as np

from evmarkov.compiler.kernels import search_kernels
from evmarkov.compiler.kernels.cache import SMALL, compiled
from evmarkov.language.evaluation import Array

_FIRST_ROOM = 256  # states; it is doubled as needed


class Numbering:
    """A dictionary for a few states, which starts at once, and the compiled hash table for many."""

    def __init__(self, width: int) -> None:
        self.states = np.zeros((_FIRST_ROOM, width), np.int64)  # the first `size` rows are in use
        self.size = 0
        self._known: dict[bytes, int] = {}
        self._slots = np.empty(0, np.int32)

    def room_for(self, more: int) -> int:
        """The number of rows that `states` has once so many more states have been looked up."""
        return max(len(self.states), 1 << (self.size + more).bit_length())

    def number(self, found: Array) -> Array:
        """The number of each row. New ones get the next numbers."""
        self.states = with_room(self.states, self.room_for(len(found)))
        found = np.ascontiguousarray(found, np.int64)
        if self.size + len(found) > SMALL or len(self._slots):
            return self._by_kernel(found)
        known = self._known
        rows = found.view(f"V{8 * found.shape[1]}").ravel().tolist()
        numbers = np.array([known.setdefault(row, len(known)) for row in rows], np.int32)
        self.states[numbers] = found
        self.size = len(known)
        return numbers

    def _by_kernel(self, found: Array) -> Array:
        kernel = compiled(search_kernels.number)
        if len(self._slots) < 2 * len(self.states):
            self._known = {}
            self._slots = np.full(2 * len(self.states), -1, np.int32)
            kernel(self.states[: self.size], self.states, self._slots, 0, np.empty(self.size, np.int32))
        numbers = np.empty(len(found), np.int32)
        self.size = kernel(found, self.states, self._slots, self.size, numbers)
        return numbers


def with_room(array: Array, rows: int, fill: float = 0) -> Array:
    """The array itself if it has so many rows, and else a copy that is filled up to them."""
    if len(array) >= rows:
        return array
    larger = np.full((rows, *array.shape[1:]), fill, array.dtype)
    larger[: len(array)] = array
    return larger
