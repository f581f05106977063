"""States packed into as many 64-bit words as they need. Sorting the keys sorts the states by a layout."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from evmarkov.compiler.states.layout import Axis, Layout, smallest_type
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Variable

_BITS = 62


class Field(NamedTuple):
    axis: Axis
    word: int
    shift: int
    mask: int


class Packing:
    def __init__(self, layout: Layout) -> None:
        self.fields: dict[Variable, Field] = {}
        word, free = 0, _BITS
        for axis in layout:
            width = (axis.length - 1).bit_length()
            word, free = (word, free - width) if width <= free else (word + 1, _BITS - width)
            self.fields[axis.variable] = Field(axis, word, free, (1 << width) - 1)
        self.words = word + 1

    def pack(self, columns: Mapping[Variable, Array], size: int) -> Array:
        keys = np.zeros((size, self.words), np.int64)
        for v, (axis, word, shift, _) in self.fields.items():
            keys[:, word] |= (axis.sign * (np.asarray(columns[v]).astype(np.int64) - axis.first)) << shift
        return keys

    def unpack(self, keys: Array) -> dict[Variable, Array]:
        return {
            v: (axis.first + axis.sign * ((keys[:, word] >> shift) & mask)).astype(smallest_type(*v.bounds))
            for v, (axis, word, shift, mask) in self.fields.items()
        }


def sorting_order(keys: Array) -> Array:
    return np.argsort(keys[:, 0]) if keys.shape[1] == 1 else np.lexsort(keys.T[::-1])
