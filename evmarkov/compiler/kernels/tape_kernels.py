"""Run a tape, and search states with it. See `tape.Tape`.

Row i of `code` is (operation, a, b, c), and computes register `len(r) - len(code) + i` from the registers a, b and c.
Move m is enabled by, or has the rate in, register `heads[m]`. For each row (variable, register) of
`updates[offsets[m]:offsets[m + 1]]`, it sets that variable to the value of that register.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

u = np.uint64
execute: Callable[[int, float, float, float], float]  # `tape.tape_kernel` writes it, from the table of operations

LOOKUP = -1  # the table starts at register b, and has c entries


def run(code: Any, r: Any, rows: Any, first: int, last: int) -> None:
    """Compute the rows listed in rows[first:last]."""
    base = len(r) - len(code)
    for k in range(u(first), u(last)):
        i = u(rows[k])
        op, a = code[i, 0], r[u(code[i, 1])]
        if op == LOOKUP:
            value = r[code[i, 2] + (int(a) if 0 <= a < code[i, 3] else 0)]
        else:
            value = execute(op, a, r[u(code[i, 2])], r[u(code[i, 3])])  # noqa: F821
        r[u(base) + i] = value


def successors(
    code: Any, r: Any, heads: Any, offsets: Any, updates: Any, numbers: Any, fields: Any,
    keys: Any, counts: Any, found: Any, moves: Any,
) -> int:  # fmt: skip
    """As `Successors`. A variable's row of `fields` is its word, shift, mask, first value and direction."""
    n, rows = 0, np.arange(len(code))
    for i in range(len(keys)):
        for v in range(len(fields)):
            r[v] = fields[v, 3] + fields[v, 4] * ((keys[i, fields[v, 0]] >> fields[v, 1]) & fields[v, 2])
        run(code, r, rows, 0, len(code))
        before = n
        for m in range(len(heads)):
            if r[heads[m]] != 0:
                for w in range(keys.shape[1]):
                    found[n, w] = keys[i, w]
                for k in range(offsets[m], offsets[m + 1]):
                    v = updates[k, 0]
                    found[n, fields[v, 0]] += (int(r[updates[k, 1]]) - int(r[v])) * fields[v, 4] << fields[v, 1]
                moves[n] = numbers[m]
                n += 1
        counts[i] = n - before
    return n
