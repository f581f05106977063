"""Steps of a uniformized chain that drop the states with next to no probability.

State i has the rates `rates[e]` to `targets[e]`, for e in spans[i, 0]:spans[i, 1]. The first states may also be given
as the runs of a core, in which nothing is dropped.
"""

from __future__ import annotations

from typing import Any

import numpy as np

u = np.uint64  # an unsigned index spares the test for a negative one


def staying(exit_probability: float) -> float:
    """As in `operators.staying`, which has the reason."""
    rest = 1.0 - exit_probability
    return rest if rest >= 1e-15 else 0.0


def add_multiple(total: Any, weight: float, x: Any, size: int) -> None:
    if weight != 0.0:
        for i in range(u(1), u(size + 1)):
            total[i] += weight * x[i]


def step_of_core(size: int, runs: Any, run_rates: Any, exits: Any, scale: float, x: Any, y: Any) -> float:
    """Overwrite y in the states 1..size with what stays there, and add what leaves them. Returns their sum of x."""
    total = 0.0
    for i in range(u(1), u(size + 1)):
        total += x[i]
        y[i] = staying(scale * exits[i]) * x[i]
    for run in range(len(runs)):
        source = u(runs[run, 0])
        target = u(runs[run, 1])
        place = u(runs[run, 2])
        for j in range(u(runs[run, 3])):
            y[target + j] += (scale * run_rates[place + j]) * x[source + j]
    return total


def steps(
    spans: Any, targets: Any, rates: Any, exits: Any, size: int, core_size: int, runs: Any, run_rates: Any,
    scale: float, fastest: float, threshold: float, weights: Any, vectors: Any, touched: Any, totals: Any,
    first: int, last: int, position: int,
) -> tuple[int, Any]:  # fmt: skip
    """Take the steps first..last - 1, the first of them from the state `position` on.

    `weights` has a row for each step: the chance that it is reached, its weight at the end, and that in the integral.
    The rows of `vectors` are x at even steps, x at odd steps, what was dropped, x at the end, and its integral.
    `totals` gets a row for each step: what enters the state 0, and the sum of x.

    Returns the step and the state at which to go on. It stops early at a state that is left faster than `fastest`.
    """
    dropped = vectors[2]
    final = vectors[3]
    integral = vectors[4]
    for k in range(first, last):
        x = vectors[k & 1]
        y = vectors[1 - (k & 1)]
        reached = weights[k, 0]
        final_weight = weights[k, 1]
        integral_weight = weights[k, 2]
        least = threshold / reached
        total = 0.0
        if position <= core_size:
            add_multiple(final, final_weight, x, core_size)
            add_multiple(integral, integral_weight, x, core_size)
            total = step_of_core(core_size, runs, run_rates, exits, scale, x, y)
            position = core_size + 1
        for i in range(u(position), u(size)):
            p = x[i]
            if p == 0.0:
                continue
            if p < least:
                x[i] = 0.0
                dropped[i] += p * reached
                continue
            if exits[i] > fastest:
                totals[k, 1] += total
                return k, np.int64(i)
            x[i] = 0.0
            touched[i] = True
            total += p
            if final_weight != 0.0:
                final[i] += final_weight * p
            if integral_weight != 0.0:
                integral[i] += integral_weight * p
            y[i] += staying(scale * exits[i]) * p
            p *= scale
            e = u(spans[i, 0])
            end = u(spans[i, 1])
            while e < end:
                y[u(targets[e])] += p * rates[e]
                e += u(1)
        totals[k, 0] = y[0]
        totals[k, 1] += total
        y[0] = 0.0
        position = 1
    return last, 1
