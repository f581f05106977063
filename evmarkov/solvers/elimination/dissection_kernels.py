"""Orders for elimination. The graph is symmetric, in CSR form: `starts` and `neighbours`."""

from __future__ import annotations

from typing import Any

import numpy as np


def widest_axis(coordinates: Any, order: Any, a: int, b: int) -> tuple[int, int]:
    """The coordinate with the widest range among order[a:b] and its middle, or -1 if they all agree."""
    axis, middle, width = -1, 0, 0
    for d in range(coordinates.shape[0]):
        low = high = coordinates[d, order[a]]
        for k in range(a, b):
            low, high = min(low, coordinates[d, order[k]]), max(high, coordinates[d, order[k]])
        if high - low > width:
            axis, middle, width = d, (low + high) // 2, high - low
    return axis, middle


def dissect(starts: Any, neighbours: Any, coordinates: Any, order: Any, leaf: int, blocks: Any) -> int:
    """Nested dissection: rearrange `order` into two halves and what separates them, and each half likewise.

    Fills `blocks` with (first, end, children) of each separator or leaf, last to be eliminated first.
    """
    mark = np.full(len(starts) - 1, -1, np.int64)  # 3 * part + (0 low, 1 high, 2 separator)
    scratch = np.empty_like(order)
    pending = [(0, len(order))]
    count = 0
    while len(pending) > 0:
        a, b = pending.pop()
        low, high, cut = 3 * count, 3 * count + 1, 3 * count + 2
        blocks[count, 0], blocks[count, 1], blocks[count, 2] = a, b, 0
        count += 1
        if b - a <= leaf:
            continue
        axis, middle = widest_axis(coordinates, order, a, b)
        for k in range(a, b):
            is_low = coordinates[axis, order[k]] <= middle if axis >= 0 else 2 * k < a + b
            mark[order[k]] = low if is_low else high
        for k in range(a, b):
            i = order[k]
            for e in range(starts[i], starts[i + 1]):
                j = neighbours[e]
                if mark[i] == low and mark[j] == high:  # a hub covers many edges, so it goes into the separator
                    hub = starts[j + 1] - starts[j] > 2 * (starts[i + 1] - starts[i])
                    mark[j if hub else i] = cut
        filled = a
        for wanted in range(low, cut + 1):
            first = filled
            for k in range(a, b):
                if mark[order[k]] == wanted:
                    scratch[filled] = order[k]
                    filled += 1
            if wanted == cut:
                blocks[count - 1, 0] = first
            elif filled > first:
                pending.append((first, filled))
                blocks[count - 1, 2] += 1
        for k in range(a, b):
            order[k] = scratch[k]
    return count


def find_borders(starts: Any, neighbours: Any, blocks: Any, offsets: Any, borders: Any) -> bool:
    """For each block, the later states that it touches once the earlier ones are gone. False if `borders` is too short.

    A block's children are the latest blocks that are not yet any block's children.
    """
    seen = np.full(len(starts) - 1, -1, np.int64)
    stack = np.empty(len(blocks), np.int64)
    top = used = 0
    for b in range(len(blocks)):
        first, end, children = blocks[b, 0], blocks[b, 1], blocks[b, 2]
        top -= children
        for part in range(children + 1):
            if part < children:
                candidates = borders[offsets[stack[top + part]] : offsets[stack[top + part] + 1]]
            else:
                candidates = neighbours[starts[first] : starts[end]]
            for j in candidates:
                if j >= end and seen[j] != b:
                    if used == len(borders):
                        return False
                    seen[j] = b
                    borders[used] = j
                    used += 1
        offsets[b + 1] = used
        stack[top] = b
        top += 1
    return True
