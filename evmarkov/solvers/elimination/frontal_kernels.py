"""Multifrontal state reduction. See `dissection.Plan` for `blocks`, `offsets` and `borders`.

A block of k states with a border of m has a front of k + m rows and columns. Its first k rows (k by k + m) and the rest
of its first k columns (m by k) go to `factors` from `places[b]` on, in the form that `dense_gth.reduce_states`
describes. The m by m rest waits in `stack` for the parent.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

u = np.uint64
TINY = 1e-290
HALVINGS = 0.5 ** (16 * np.arange(69))


def add_scaled(y: Any, at: int, a: float, x: Any, start: int, length: int) -> None:
    for j in range(length):
        y[u(at + j)] += a * x[u(start + j)]


def eliminate(factors: Any, top: int, k: int, m: int) -> int:
    """Reduce the first k rows and columns of a front. Returns the row whose pivot underflows, or -1."""
    n = k + m
    for i in range(k):
        row = top + i * n
        for p in range(i):
            if factors[u(row + p)] != 0:
                add_scaled(factors, row + p + 1, factors[u(row + p)], factors, top + p * n + p + 1, n - p - 1)
        pivot = 0.0
        for j in range(i + 1, n):
            pivot += factors[u(row + j)]
        if not pivot > TINY:
            return i
        factors[u(row + i)] = pivot
        for j in range(i + 1, n):
            factors[u(row + j)] /= pivot
    for i in range(m):
        row = top + k * n + i * k
        for p in range(k - 1):
            if factors[u(row + p)] != 0:
                add_scaled(factors, row + p + 1, factors[u(row + p)], factors, top + p * n + p + 1, k - p - 1)
    return -1


def factor(
    starts: Any, targets: Any, rates: Any, column_starts: Any, sources: Any, column_rates: Any,
    blocks: Any, offsets: Any, borders: Any, places: Any, factors: Any,
    stack: Any, waiting: Any, state: Any, local: Any, begin: int, stop: int,
) -> int:  # fmt: skip
    """Eliminate blocks begin..stop - 1. `state` keeps the heights of `waiting` and `stack` between calls.

    Returns a state whose pivot underflows, or -1.
    """
    depth, height = state[0], state[1]
    for b in range(begin, stop):
        first, end, children = blocks[b, 0], blocks[b, 1], blocks[b, 2]
        k, m = end - first, offsets[b + 1] - offsets[b]
        n, top = k + m, places[b]
        side, rest = top + k * n, height
        for i in range(k):
            local[first + i] = i
        for i in range(m):
            local[borders[offsets[b] + i]] = k + i
        for i in range(m * m):
            stack[u(rest + i)] = 0.0
        for i in range(first, end):
            for e in range(starts[i], starts[i + 1]):
                if targets[e] >= first:
                    factors[top + (i - first) * n + local[targets[e]]] += rates[e]
            for e in range(column_starts[i], column_starts[i + 1]):
                if sources[e] >= end:
                    factors[side + (local[sources[e]] - k) * k + i - first] += column_rates[e]
        for _ in range(children):
            depth -= 1
            child = waiting[depth]
            size = offsets[child + 1] - offsets[child]
            height -= size * size
            where = np.empty(size, np.int64)
            for i in range(size):
                where[i] = local[borders[offsets[child] + i]]
            for i in range(size):
                row = where[i]
                for j in range(size):
                    column, value = where[u(j)], stack[u(height + i * size + j)]
                    if row < k:
                        factors[u(top + row * n + column)] += value
                    elif column < k:
                        factors[u(side + (row - k) * k + column)] += value
                    else:
                        stack[u(rest + (row - k) * m + column - k)] += value
        failed = eliminate(factors, top, k, m)
        if failed >= 0:
            return first + failed
        upper = np.empty((k, m))
        for i in range(k):
            for j in range(m):
                upper[u(i), u(j)] = factors[u(top + i * n + k + j)]
        for low in range(0, m, 256):  # a strip at a time, moved down to where the children's rates were
            high = min(low + 256, m)
            strip = np.dot(factors[side + low * k : side + high * k].reshape(high - low, k), upper).ravel()
            for i in range(len(strip)):
                strip[i] += stack[u(rest + low * m + i)]
            for i in range(len(strip)):
                stack[u(height + low * m + i)] = strip[i]
        waiting[depth] = b
        depth, height = depth + 1, height + m * m
    state[0], state[1] = depth, height
    return -1


def halved(value: float, times: int) -> float:
    """value / 2**times, for a multiple of 32. Much faster than ldexp."""
    factor = HALVINGS[u(min(times // 32, len(HALVINGS) - 1))]
    return value * factor * factor


def stationary(
    blocks: Any, offsets: Any, borders: Any, places: Any, factors: Any, x: Any, exponents: Any, begin: int, stop: int
) -> None:
    """Back substitution from x = 1 at the root. The result is x * 2**exponents, so it cannot overflow."""
    for b in range(stop - 1, begin - 1, -1):
        first, k, m = blocks[b, 0], blocks[b, 1] - blocks[b, 0], offsets[b + 1] - offsets[b]
        n, top = k + m, places[b]
        for p in range(k - 1, -1, -1):
            inflow, scale = 0.0, 0
            for i in range(p + 1, n):
                source = first + i if i < k else borders[u(offsets[b] + i - k)]
                flow = x[u(source)] * factors[u(top + i * n + p if i < k else top + k * n + (i - k) * k + p)]
                if exponents[u(source)] == scale:
                    inflow += flow
                elif flow > 0 and (inflow == 0 or exponents[u(source)] > scale):
                    inflow = flow + halved(inflow, max(exponents[u(source)] - scale, 0))
                    scale = exponents[u(source)]
                elif flow > 0:
                    inflow += halved(flow, scale - exponents[u(source)])
            (above, up), (below, down) = math.frexp(inflow), math.frexp(factors[top + p * n + p])
            power = scale + up - down
            exponents[first + p] = (power + 16) // 32 * 32  # rounded, so that neighbours mostly share one
            x[first + p] = math.ldexp(above / below, power - exponents[first + p])


def substitute(blocks: Any, offsets: Any, borders: Any, places: Any, factors: Any, x: Any, left: bool) -> None:
    """Overwrite a right-hand side by the solution that is 0 at the root."""
    for b in range(len(blocks)):
        first, k, m = blocks[b, 0], blocks[b, 1] - blocks[b, 0], offsets[b + 1] - offsets[b]
        n, top = k + m, places[b]
        for p in range(k):
            if not left:
                x[first + p] /= factors[top + p * n + p]
            for i in range(p + 1, n):
                other = first + i if i < k else borders[u(offsets[b] + i - k)]
                at = top + p * n + i if left else top + i * n + p if i < k else top + k * n + (i - k) * k + p
                x[u(other)] += x[u(first + p)] * factors[u(at)]
    x[len(x) - 1] = 0.0
    for b in range(len(blocks) - 1, -1, -1):
        first, k, m = blocks[b, 0], blocks[b, 1] - blocks[b, 0], offsets[b + 1] - offsets[b]
        n, top = k + m, places[b]
        for p in range(k - 1, -1, -1):
            total = x[first + p]
            for i in range(p + 1, n):
                other = first + i if i < k else borders[u(offsets[b] + i - k)]
                at = top + p * n + i if not left else top + i * n + p if i < k else top + k * n + (i - k) * k + p
                total += x[u(other)] * factors[u(at)]
            x[first + p] = total / factors[top + p * n + p] if left else total
