"""The recurrence of `lanes.py`, one state at a time, in numba's public interface. It also runs as plain Python."""

from __future__ import annotations

from typing import Any

from numba import literal_unroll


def recur(x: Any, row: int, low: int, high: int, step: int, chain: Any, terms: Any) -> None:
    """For c in low..high - 1, upwards or with `step` -1 downwards, and `terms` (weight, vector, place), set

        x[row + c] = the sum of weight * vector[place + c], + chain * x[row + c - step].

    `chain` may be None.
    """
    for done in range(high - low):
        c = low + done if step > 0 else high - 1 - done
        total = 0.0
        for term in literal_unroll(terms):  # the vectors may differ in type, as when one is read-only
            total += term[0] * term[1][term[2] + c]
        if chain is not None:
            total += chain * x[row + c - step]
        x[row + c] = total
