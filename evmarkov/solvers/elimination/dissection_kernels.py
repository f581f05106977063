"""Orders for elimination, by nested dissection. See `dissection.Plan` for `blocks`, `offsets` and `borders`.

The graph is symmetric and in CSR form: state i has the neighbours `neighbours[starts[i]:starts[i + 1]]`. A part is the
states `order[first:end]`.
"""

from __future__ import annotations

import numpy as np

Array = np.ndarray

# The columns of `blocks`.
FIRST = 0
END = 1
CHILDREN = 2

# A part marks each of its states with one of these, plus MARKS times its own number. So the marks of other parts never
# match, and need not be cleared.
LOW = 0
HIGH = 1
SEPARATOR = 2
MARKS = 3

# Of two neighbours in different halves, the low one goes into the separator, so that the separator is one layer thick.
# The exception is a high one with over this many times the neighbours: such a hub covers many edges at once.
HUB_RATIO = 2


def widest_axis(coordinates: Array, order: Array, first: int, end: int) -> tuple[int, int]:
    """The axis on which a part has the widest range, and the middle of that range. The axis is -1 if it has none."""
    widest = -1
    middle = 0
    width = 0
    for axis in range(coordinates.shape[0]):
        low = coordinates[axis, order[first]]
        high = low
        for place in range(first, end):
            value = coordinates[axis, order[place]]
            low = min(low, value)
            high = max(high, value)
        if high - low > width:
            widest = axis
            middle = (low + high) // 2
            width = high - low
    return widest, middle


def mark_halves(coordinates: Array, order: Array, first: int, end: int, marks: Array, base: int) -> None:
    """Mark each state of a part as low or high: by its widest axis, or by its place if all coordinates agree."""
    axis, middle = widest_axis(coordinates, order, first, end)
    for place in range(first, end):
        state = order[place]
        if axis >= 0:
            is_low = coordinates[axis, state] <= middle
        else:
            is_low = 2 * place < first + end
        if is_low:
            marks[state] = base + LOW
        else:
            marks[state] = base + HIGH


def mark_separator(
    starts: Array, neighbours: Array, order: Array, first: int, end: int, marks: Array, base: int
) -> None:
    """Move one end of every edge between the halves of a part into its separator."""
    for place in range(first, end):
        state = order[place]
        degree = starts[state + 1] - starts[state]
        for edge in range(starts[state], starts[state + 1]):
            neighbour = neighbours[edge]
            if marks[state] == base + LOW and marks[neighbour] == base + HIGH:
                neighbour_degree = starts[neighbour + 1] - starts[neighbour]
                if neighbour_degree > HUB_RATIO * degree:
                    marks[neighbour] = base + SEPARATOR
                else:
                    marks[state] = base + SEPARATOR


def gather(order: Array, first: int, end: int, marks: Array, mark: int, out: Array, filled: int) -> int:
    """Copy the states of a part that have this mark to `out`, from place `filled` on. Returns the next free place."""
    for place in range(first, end):
        if marks[order[place]] == mark:
            out[filled] = order[place]
            filled += 1
    return filled


def dissect(starts: Array, neighbours: Array, coordinates: Array, order: Array, leaf: int, blocks: Array) -> int:
    """Rearrange `order` into two halves and then their separator, and each half likewise, down to parts of `leaf`.

    Each separator and each leaf gets a row of `blocks`, the last to be eliminated first. Returns the number of rows.
    """
    marks = np.full(len(starts) - 1, -1, np.int64)
    rearranged = np.empty_like(order)
    pending = [(0, len(order))]
    block_count = 0
    while len(pending) > 0:
        first, end = pending.pop()
        block = block_count
        block_count += 1
        blocks[block, FIRST] = first
        blocks[block, END] = end
        blocks[block, CHILDREN] = 0
        if end - first <= leaf:
            continue

        base = MARKS * block
        mark_halves(coordinates, order, first, end, marks, base)
        mark_separator(starts, neighbours, order, first, end, marks, base)

        low_end = gather(order, first, end, marks, base + LOW, rearranged, first)
        high_end = gather(order, first, end, marks, base + HIGH, rearranged, low_end)
        gather(order, first, end, marks, base + SEPARATOR, rearranged, high_end)
        for place in range(first, end):
            order[place] = rearranged[place]

        # The block keeps only the separator. Each half that has any states becomes a child.
        blocks[block, FIRST] = high_end
        if low_end > first:
            pending.append((first, low_end))
            blocks[block, CHILDREN] += 1
        if high_end > low_end:
            pending.append((low_end, high_end))
            blocks[block, CHILDREN] += 1
    return block_count


def find_borders(starts: Array, neighbours: Array, blocks: Array, offsets: Array, borders: Array) -> bool:
    """Fill `offsets` and `borders`. Returns False if `borders` is too short.

    A block's border is the later states among its children's borders and its own neighbours. Its children are the
    latest blocks that have no parent yet.
    """
    last_seen_by = np.full(len(starts) - 1, -1, np.int64)  # the latest block whose border holds each state
    waiting = np.empty(len(blocks), np.int64)  # a stack of the blocks that have no parent yet
    waiting_count = 0
    filled = 0
    for block in range(len(blocks)):
        first = blocks[block, FIRST]
        end = blocks[block, END]
        children = blocks[block, CHILDREN]
        waiting_count -= children

        for source in range(children + 1):
            if source < children:
                child = waiting[waiting_count + source]
                candidates = borders[offsets[child] : offsets[child + 1]]
            else:
                candidates = neighbours[starts[first] : starts[end]]
            for state in candidates:
                if state >= end and last_seen_by[state] != block:
                    if filled == len(borders):
                        return False
                    last_seen_by[state] = block
                    borders[filled] = state
                    filled += 1

        offsets[block + 1] = filled
        waiting[waiting_count] = block
        waiting_count += 1
    return True
