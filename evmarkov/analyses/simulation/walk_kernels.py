"""The event loop of a simulation, on a tape. See `tape_kernels` for the layout of the arguments."""

from __future__ import annotations

from typing import Any

import numpy as np

from evmarkov.compiler.kernels.tape_kernels import run, u


def walk(
    code: Any, registers: Any, offsets: Any, updates: Any, tree: Any, stop: int, functions: Any,
    spans: Any, stale: Any, state: Any, starts: Any, bounds: Any, uniforms: Any, sums: Any, ended: Any,
) -> tuple[int, int, bool]:  # fmt: skip
    """As `Stepper`. Register `tree[j]` is the sum of `tree[2 j]` and `tree[2 j + 1]`, and its later half are the rates.

    After move m, the rows `stale[spans[m, 0]:spans[m, 1]]` need computing, and the functions from there up to
    `spans[m, 2]` may have changed. A function is added to `sums` only when it does, for the time `since` it last did.
    A short stay would vanish in a late `clock`, so what its additions round away is kept in `lost`.
    """
    r, rows, new = registers.copy(), np.arange(len(code)), np.empty(len(state))
    held, since = np.zeros(len(functions)), np.zeros(len(functions))
    clock, steps, fresh = 0.0, len(uniforms), True
    lost, lost_since = 0.0, np.zeros(len(functions))
    past, stopped = 0, False
    for v in range(len(state)):
        r[v] = state[v]
    for k in range(len(uniforms)):
        if fresh:
            run(code, r, rows, 0, len(code))
            for j in range(len(functions)):
                held[j], since[j], lost_since[j] = r[functions[j]], 0.0, 0.0
            clock = lost = 0.0
        if r[stop] != 0:
            steps, stopped = k, True
            break
        fresh = r[tree[1]] == 0
        if fresh:
            for j in range(len(functions)):
                ended[j] += held[j]
                sums[j], since[j], lost_since[j] = 0.0, clock, lost
            past = k + 1
            if len(starts) == 0:
                steps = past
                break
            first = np.searchsorted(bounds, uniforms[k], side="right")
            for v in range(len(state)):
                r[v] = starts[first, v]
            continue
        stay = 1 / r[tree[1]]
        lost += min(clock, stay) - ((clock + stay) - max(clock, stay))
        clock += stay
        level, at = uniforms[k] * r[tree[1]], 1
        while 2 * at < len(tree):
            left = r[u(tree[u(2 * at)])]
            right = level >= left and r[u(tree[u(2 * at + 1)])] > 0  # rounding must not lead to a disabled move
            level, at = level - left * right, 2 * at + right
        m = at - len(tree) // 2
        for j in range(offsets[m], offsets[m + 1]):
            new[u(j - offsets[m])] = r[u(updates[u(j), 1])]
        for j in range(offsets[m], offsets[m + 1]):
            r[u(updates[u(j), 0])] = new[u(j - offsets[m])]
        run(code, r, stale, spans[m, 0], spans[m, 1])
        for place in range(spans[m, 1], spans[m, 2]):
            f = u(stale[u(place)])
            if r[u(functions[f])] != held[f]:
                sums[f] += held[f] * ((clock - since[f]) + (lost - lost_since[f]))
                held[f], since[f], lost_since[f] = r[u(functions[f])], clock, lost
    for j in range(len(functions)):
        sums[j] += held[j] * ((clock - since[j]) + (lost - lost_since[j]))
    for v in range(len(state)):
        state[v] = int(r[v])
    return steps, past, stopped
