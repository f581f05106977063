"""The hash table of the compiled search: `slots` holds the numbers of `keys`, by open addressing, or -1."""

from __future__ import annotations

from typing import Any

import numpy as np

u = np.uint64


def home(keys: Any, row: int, size: int) -> Any:
    h = u(0)
    for w in range(keys.shape[1]):
        h ^= u(keys[u(row), u(w)])
        h = (h ^ (h >> u(32))) * u(0x9E3779B97F4A7C15)
        h = (h ^ (h >> u(29))) * u(0xBF58476D1CE4E5B9)
    return (h >> u(24)) & u(size - 1)


def number(found: Any, keys: Any, slots: Any, size: int, numbers: Any) -> int:
    """Write the number of each row of `found` to `numbers`, adding the new ones to `keys`. Returns the new size."""
    for k in range(len(found)):  # these loads do not wait for each other, and bring the slots into the cache
        numbers[u(k)] = slots[home(found, k, len(slots))]
    for k in range(len(found)):
        at = home(found, k, len(slots))
        while True:
            held = slots[at]
            if held < 0:
                for w in range(keys.shape[1]):
                    keys[u(size), u(w)] = found[u(k), u(w)]
                slots[at] = held = size
                size += 1
                break
            same = True
            for w in range(keys.shape[1]):
                same &= keys[u(held), u(w)] == found[u(k), u(w)]
            if same:
                break
            at = (at + u(1)) & u(len(slots) - 1)
        numbers[u(k)] = held
    return size
