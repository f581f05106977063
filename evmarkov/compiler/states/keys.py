"""States packed into as many 64-bit words as they need. Sorting the keys sorts the states by a layout."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from evmarkov.compiler.states.layout import Axis, Layout
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Variable

_BITS = 62  # used of each word, so that a key is a positive int64 with room to spare


class Field(NamedTuple):
    """Where a key holds the counter of one axis: `(key[word] >> shift) & mask`."""

    axis: Axis
    word: int
    shift: int
    mask: int


class Packing:
    """The first axis takes the highest bits of the first word. No field is split between two words."""

    def __init__(self, layout: Layout) -> None:
        self.fields: dict[Variable, Field] = {}
        word = 0
        free = _BITS
        for axis in layout:
            width = (axis.length - 1).bit_length()
            if width > free:
                word += 1
                free = _BITS
            free -= width
            self.fields[axis.variable] = Field(axis, word, shift=free, mask=(1 << width) - 1)
        self.words = word + 1

    def pack(self, columns: Mapping[Variable, Array], size: int) -> Array:
        """A row of words for each of `size` states."""
        keys = np.zeros((size, self.words), np.int64)
        for variable, (axis, word, shift, _) in self.fields.items():
            counters = axis.sign * (np.asarray(columns[variable]).astype(np.int64) - axis.first)
            counters <<= shift
            keys[:, word] |= counters
        return keys

    def unpack(self, keys: Array) -> dict[Variable, Array]:
        """A column for each variable."""
        columns = {}
        for variable, (axis, word, shift, mask) in self.fields.items():
            columns[variable] = axis.values_at((keys[:, word] >> shift) & mask)
        return columns


def sorting_order(keys: Array) -> Array:
    """The permutation that sorts the keys."""
    if keys.shape[1] == 1:
        return np.argsort(keys[:, 0])
    return np.lexsort(keys.T[::-1])  # it takes the most significant word last


def as_scalars(keys: Array) -> Array:
    """One entry for each key, so that NumPy can sort and search them. Several words become one string of bytes."""
    words = keys.shape[1]
    if words == 1:
        return keys[:, 0]
    return keys.view(f"V{8 * words}").ravel()
