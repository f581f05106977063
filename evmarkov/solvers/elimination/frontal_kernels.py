"""Multifrontal state reduction. See `dissection.Plan` for `blocks`, `offsets` and `borders`.

A block of k states with a border of m has a front of n = k + m rows and columns, the block's states first. The letters
i, j and p number these rows and columns, and p is that of a pivot. The front is stored in three parts, each by rows:

           k       m
       +---------------+
    k  |     rows      |      in `factors`, from top = front_starts[block] on
       +-------+-------+
    m  |columns| update|      the columns follow the rows in `factors`, and the update is on `stack`
       +-------+-------+

The rows and columns end up in the form that `dense_gth.reduce_states` describes. The update waits for the parent.
"""

from __future__ import annotations

import math

import numpy as np

u = np.uint64  # an unsigned index spares numba the test for a negative one, which would keep a loop from vectorising
Array = np.ndarray

# The columns of `blocks`, as in `dissection_kernels`.
FIRST = 0
END = 1
CHILDREN = 2

# The entries of `counters`.
WAITING_COUNT = 0
STACK_HEIGHT = 1

LEAST_PIVOT = 1e-290  # as in `dense_gth`
STRIP = 256  # the rows of an update that one product forms, so that no second matrix of its size is needed

# Exponents are multiples of this, so that neighbouring states mostly share one, and their flows add without scaling.
EXPONENT_STEP = 32
# Entry s is the square root of 2**-(s EXPONENT_STEP). The last one underflows to 0, and so serves all larger s.
SCALE_ROOTS = 0.5 ** (EXPONENT_STEP // 2 * np.arange(69))


def entry(top: int, k: int, n: int, i: int, j: int) -> int:
    """Where `factors` holds row i and column j of a front. At least one of them is below k."""
    if i < k:
        return top + i * n + j
    return top + k * n + (i - k) * k + j


def add_scaled(factors: Array, target: int, scale: float, source: int, length: int) -> None:
    """Add `scale` times the run of numbers that starts at `source` to the run that starts at `target`."""
    for j in range(length):
        factors[u(target + j)] += scale * factors[u(source + j)]


def eliminate(factors: Array, top: int, k: int, m: int) -> int:
    """Reduce the rows and columns of a front. Returns the row whose pivot underflows, or -1.

    Each row in turn passes its rate into each earlier state p on to where p leads.
    """
    n = k + m
    for i in range(k):
        row = top + i * n
        for p in range(i):
            rate = factors[u(row + p)]
            if rate != 0:
                add_scaled(factors, row + p + 1, rate, top + p * n + p + 1, n - p - 1)

        pivot = 0.0
        for j in range(i + 1, n):
            pivot += factors[u(row + j)]
        if not pivot > LEAST_PIVOT:  # also if it is NaN
            return i
        factors[u(row + i)] = pivot
        for j in range(i + 1, n):
            factors[u(row + j)] /= pivot

    # The border's rows, within the block's columns. The rest of them is the update, which is left to BLAS.
    for i in range(m):
        row = top + k * n + i * k
        for p in range(k - 1):
            rate = factors[u(row + p)]
            if rate != 0:
                add_scaled(factors, row + p + 1, rate, top + p * n + p + 1, k - p - 1)
    return -1


def add_child(factors: Array, top: int, k: int, m: int, stack: Array, update: int, child: int, indices: Array) -> None:
    """Add a child's update to a front.

    The child's update starts at `stack[child]`, and the front's own at `stack[update]`. `indices` gives the row of the
    front for each row of the child's update.
    """
    n = k + m
    columns = top + k * n
    size = len(indices)
    for child_row in range(size):
        i = indices[child_row]
        for child_column in range(size):
            j = indices[u(child_column)]
            rate = stack[u(child + child_row * size + child_column)]
            if i < k:
                factors[u(top + i * n + j)] += rate
            elif j < k:
                factors[u(columns + (i - k) * k + j)] += rate
            else:
                stack[u(update + (i - k) * m + j - k)] += rate


def finish_update(factors: Array, top: int, k: int, m: int, stack: Array, update: int, destination: int) -> None:
    """Add the paths through the reduced block to its update, and move that down the stack to `destination`."""
    n = k + m
    columns = top + k * n
    exits = np.empty((k, m))  # the rows' probabilities of going to the border, made contiguous for BLAS
    for i in range(k):
        for j in range(m):
            exits[u(i), u(j)] = factors[u(top + i * n + k + j)]

    for low in range(0, m, STRIP):
        high = min(low + STRIP, m)
        entries = factors[columns + low * k : columns + high * k].reshape(high - low, k)
        strip = np.dot(entries, exits).ravel()
        # Two loops, since the old and the new place may overlap, and a joint loop would then not be vectorised.
        for place in range(len(strip)):
            strip[place] += stack[u(update + low * m + place)]
        for place in range(len(strip)):
            stack[u(destination + low * m + place)] = strip[place]


def factor(
    row_starts: Array,
    targets: Array,
    row_rates: Array,
    column_starts: Array,
    sources: Array,
    column_rates: Array,
    blocks: Array,
    offsets: Array,
    borders: Array,
    front_starts: Array,
    factors: Array,
    stack: Array,
    waiting: Array,
    counters: Array,
    front_index: Array,
    begin: int,
    stop: int,
) -> int:
    """Eliminate the blocks begin..stop - 1. Returns a state whose pivot underflows, or -1.

    The first six arrays are the rates in CSR and in CSC form. `factors` starts as zeros. `waiting` lists the blocks
    whose updates are on `stack`, and `counters` keeps the heights of these two between calls. `front_index` is room for
    the row of each state in the present front.
    """
    waiting_count = counters[WAITING_COUNT]
    height = counters[STACK_HEIGHT]
    for block in range(begin, stop):
        first = blocks[block, FIRST]
        end = blocks[block, END]
        k = end - first
        m = offsets[block + 1] - offsets[block]
        n = k + m
        top = front_starts[block]
        columns = top + k * n

        # Number the rows of the front, and clear room for its update above those of its children.
        for i in range(k):
            front_index[first + i] = i
        for i in range(m):
            front_index[borders[offsets[block] + i]] = k + i
        update = height
        for place in range(m * m):
            stack[u(update + place)] = 0.0

        # Enter the chain's own rates. Those to and from earlier states went into earlier fronts.
        for state in range(first, end):
            p = state - first
            for edge in range(row_starts[state], row_starts[state + 1]):
                if targets[edge] >= first:
                    j = front_index[targets[edge]]
                    factors[top + p * n + j] += row_rates[edge]
            for edge in range(column_starts[state], column_starts[state + 1]):
                if sources[edge] >= end:
                    i = front_index[sources[edge]]
                    factors[columns + (i - k) * k + p] += column_rates[edge]

        # Pop the updates of the children.
        for _ in range(blocks[block, CHILDREN]):
            waiting_count -= 1
            child = waiting[waiting_count]
            size = offsets[child + 1] - offsets[child]
            height -= size * size
            indices = np.empty(size, np.int64)
            for i in range(size):
                indices[i] = front_index[borders[offsets[child] + i]]
            add_child(factors, top, k, m, stack, update, height, indices)

        failed_row = eliminate(factors, top, k, m)
        if failed_row >= 0:
            return first + failed_row

        # Push this block's update, where those of its children were.
        finish_update(factors, top, k, m, stack, update, height)
        height += m * m
        waiting[waiting_count] = block
        waiting_count += 1

    counters[WAITING_COUNT] = waiting_count
    counters[STACK_HEIGHT] = height
    return -1


def state_at(borders: Array, border_start: int, first: int, k: int, i: int) -> int:
    """The state in row i of the front whose block begins at `first`, and whose border at `borders[border_start]`."""
    if i < k:
        return first + i
    return borders[u(border_start + i - k)]


def scaled_down(value: float, exponent: int) -> float:
    """value / 2**exponent, for a multiple of EXPONENT_STEP. This is much faster than ldexp.

    The factor comes in two halves, since as a whole it can underflow where the result does not.
    """
    steps = min(exponent // EXPONENT_STEP, len(SCALE_ROOTS) - 1)
    root = SCALE_ROOTS[u(steps)]
    return value * root * root


def stationary(
    blocks: Array,
    offsets: Array,
    borders: Array,
    front_starts: Array,
    factors: Array,
    mantissas: Array,
    exponents: Array,
    begin: int,
    stop: int,
) -> None:
    """Back substitution on the blocks stop - 1 down to `begin`, once the later states have their entries.

    A state's entry is the flow into it from the later states, over its pivot. It is kept as mantissa * 2**exponent, so
    that it cannot overflow.
    """
    for block in range(stop - 1, begin - 1, -1):
        first = blocks[block, FIRST]
        k = blocks[block, END] - first
        border_start = offsets[block]
        n = k + offsets[block + 1] - border_start
        top = front_starts[block]
        for p in range(k - 1, -1, -1):
            # The flow into the state is inflow * 2**scale, where the scale rises to the highest exponent of a source.
            inflow = 0.0
            scale = 0
            for i in range(p + 1, n):
                source = state_at(borders, border_start, first, k, i)
                flow = mantissas[u(source)] * factors[u(entry(top, k, n, i, p))]
                exponent = exponents[u(source)]
                if exponent == scale:
                    inflow += flow
                elif flow > 0 and (inflow == 0 or exponent > scale):
                    inflow = flow + scaled_down(inflow, max(exponent - scale, 0))
                    scale = exponent
                elif flow > 0:
                    inflow += scaled_down(flow, scale - exponent)

            inflow_mantissa, inflow_exponent = math.frexp(inflow)
            pivot_mantissa, pivot_exponent = math.frexp(factors[top + p * n + p])
            exact_exponent = scale + inflow_exponent - pivot_exponent
            rounded_exponent = (exact_exponent + EXPONENT_STEP // 2) // EXPONENT_STEP * EXPONENT_STEP
            exponents[first + p] = rounded_exponent
            mantissas[first + p] = math.ldexp(inflow_mantissa / pivot_mantissa, exact_exponent - rounded_exponent)


def substitute(
    blocks: Array, offsets: Array, borders: Array, front_starts: Array, factors: Array, x: Array, left: bool
) -> None:
    """Overwrite the right-hand side x by the solution that is 0 at the root.

    With -Q = L U, the columns of the fronts hold L and their rows U. The pivots belong to L. On the left, x L U = rhs
    is solved with U and then with L. On the right, L U x = rhs is solved with L and then with U.
    """
    # Forward: each state passes its part of the right-hand side on to the later ones.
    for block in range(len(blocks)):
        first = blocks[block, FIRST]
        k = blocks[block, END] - first
        border_start = offsets[block]
        n = k + offsets[block + 1] - border_start
        top = front_starts[block]
        for p in range(k):
            if not left:
                x[first + p] /= factors[top + p * n + p]
            for i in range(p + 1, n):
                later = state_at(borders, border_start, first, k, i)
                if left:
                    place = top + p * n + i
                else:
                    place = entry(top, k, n, i, p)
                x[u(later)] += x[u(first + p)] * factors[u(place)]

    # Backward from the root: each state collects from the later ones.
    x[len(x) - 1] = 0.0
    for block in range(len(blocks) - 1, -1, -1):
        first = blocks[block, FIRST]
        k = blocks[block, END] - first
        border_start = offsets[block]
        n = k + offsets[block + 1] - border_start
        top = front_starts[block]
        for p in range(k - 1, -1, -1):
            total = x[first + p]
            for i in range(p + 1, n):
                later = state_at(borders, border_start, first, k, i)
                if left:
                    place = entry(top, k, n, i, p)
                else:
                    place = top + p * n + i
                total += x[u(later)] * factors[u(place)]
            if left:
                total /= factors[top + p * n + p]
            x[first + p] = total
