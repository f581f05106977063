"""The hash table of the compiled search: `slots` holds the numbers of `keys`, by open addressing, or -1."""

from __future__ import annotations

from typing import Any

import numpy as np

u = np.uint64

_RUN = 128


def home(keys: Any, row: int, size: int) -> Any:
    h = u(0)
    for w in range(keys.shape[1]):
        h ^= u(keys[u(row), u(w)])
        h = (h ^ (h >> u(32))) * u(0x9E3779B97F4A7C15)
        h = (h ^ (h >> u(29))) * u(0xBF58476D1CE4E5B9)
    return (h >> u(24)) & u(size - 1)


def number(found: Any, keys: Any, slots: Any, size: int, numbers: Any) -> int:
    """Write the number of each row of `found` to `numbers`, adding the new ones to `keys`. Returns the new size."""
    homes, touched = np.empty(_RUN, np.uint64), 0
    for first in range(0, len(found), _RUN):
        count = min(_RUN, len(found) - first)
        for k in range(count):
            homes[u(k)] = home(found, first + k, len(slots))
        for k in range(count):  # these loads do not wait for each other, and fill the cache for what follows
            touched += keys[u(max(slots[homes[u(k)]], 0)), 0] & 1
        for k in range(first, first + count):
            at = homes[u(k - first)]
            while True:
                held = slots[at]
                if held < 0:
                    for w in range(keys.shape[1]):
                        keys[u(size), u(w)] = found[u(k), u(w)]
                    slots[at] = held = size
                    size += 1
                    break
                same = keys[u(held), 0] == found[u(k), 0]
                for w in range(1, keys.shape[1]):
                    same &= keys[u(held), u(w)] == found[u(k), u(w)]
                if same:
                    break
                at = (at + u(1)) & u(len(slots) - 1)
            numbers[u(k)] = held
    return size if touched >= 0 else -1  # a use of `touched`, or the compiler would drop its loads
