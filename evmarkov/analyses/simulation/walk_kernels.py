"""The event loop of a simulation, on a tape. See `tape_kernels` for the layout of the tape."""

from __future__ import annotations

from typing import Any

import numpy as np

from evmarkov.compiler.kernels.tape_kernels import run, u


def walk(
    code: Any,
    registers: Any,
    offsets: Any,
    updates: Any,
    tree: Any,
    stop: int,
    functions: Any,
    spans: Any,
    stale: Any,
    state: Any,
    starts: Any,
    thresholds: Any,
    uniforms: Any,
    sums: Any,
    ended: Any,
) -> tuple[int, int, bool]:
    """A `stepping.Stepper`, whose arguments are those from `state` on. A step costs only as much as it changes.

    `r` holds the registers, with the variables first. `stop` and `functions` are numbers of registers. `u` makes an
    index unsigned, which spares numba the check for a negative one. It is one function, since this is the inner loop.

    The rates form a binary tree: register `tree[j]` is the sum of `tree[2 j]` and `tree[2 j + 1]`. So `tree[1]` has the
    exit rate, and the later half of `tree` has the moves' rates.

    After move m, the rows of `code` in `stale[spans[m, 0]:spans[m, 1]]` need computing again, and the functions in
    `stale[spans[m, 1]:spans[m, 2]]` may have changed. A function is added to `sums` only when it does change, for the
    time since it last did. A short holding time would vanish when added to a late time, so what the additions round
    away is kept as a correction (compensated summation: Neumaier, 1974).
    """
    r = registers.copy()  # threads share the original
    for variable in range(len(state)):
        r[variable] = state[variable]
    all_rows = np.arange(len(code))
    new_values = np.empty(len(state))

    time = 0.0
    correction = 0.0
    # Each function's present value, and the time and its correction when it took that value.
    held = np.zeros(len(functions))
    held_since = np.zeros(len(functions))
    correction_since = np.zeros(len(functions))

    steps = len(uniforms)
    ended_at = 0
    stopped = False
    at_start = True
    for step in range(len(uniforms)):
        if at_start:
            run(code, r, all_rows, 0, len(code))
            for j in range(len(functions)):
                held[j] = r[functions[j]]
                held_since[j] = 0.0
                correction_since[j] = 0.0
            time = 0.0
            correction = 0.0
            at_start = False

        if r[stop] != 0:
            steps = step
            stopped = True
            break

        # In an absorbing state, count the path and start the next.
        exit_rate = r[tree[1]]
        if exit_rate == 0:
            for j in range(len(functions)):
                ended[j] += held[j]
                sums[j] = 0.0
                held_since[j] = time
                correction_since[j] = correction
            ended_at = step + 1
            if len(starts) == 0:
                steps = ended_at
                break
            start = np.searchsorted(thresholds, uniforms[step], side="right")
            for variable in range(len(state)):
                r[variable] = starts[start, variable]
            at_start = True
            continue

        holding_time = 1 / exit_rate
        later_time = time + holding_time
        correction += min(time, holding_time) - (later_time - max(time, holding_time))
        time = later_time

        # Descend the tree to a move. The turns are random, so they are computed instead of branched on.
        draw = uniforms[step] * exit_rate
        node = 1
        while 2 * node < len(tree):
            left_rate = r[u(tree[u(2 * node)])]
            # The second test keeps rounding from leading to a disabled move.
            right_turn = int(draw >= left_rate and r[u(tree[u(2 * node + 1)])] > 0)
            draw -= left_rate * right_turn
            node = 2 * node + right_turn
        move = node - len(tree) // 2

        # All new values are read before any is written, since one may be the old value of another variable.
        first_update = offsets[move]
        for j in range(first_update, offsets[move + 1]):
            new_values[u(j - first_update)] = r[u(updates[u(j), 1])]
        for j in range(first_update, offsets[move + 1]):
            r[u(updates[u(j), 0])] = new_values[u(j - first_update)]
        run(code, r, stale, spans[move, 0], spans[move, 1])

        for entry in range(spans[move, 1], spans[move, 2]):
            function = u(stale[u(entry)])
            value = r[u(functions[function])]
            if value != held[function]:
                duration = (time - held_since[function]) + (correction - correction_since[function])
                sums[function] += held[function] * duration
                held[function] = value
                held_since[function] = time
                correction_since[function] = correction

    for j in range(len(functions)):
        duration = (time - held_since[j]) + (correction - correction_since[j])
        sums[j] += held[j] * duration
    for variable in range(len(state)):
        state[variable] = int(r[variable])
    return steps, ended_at, stopped
