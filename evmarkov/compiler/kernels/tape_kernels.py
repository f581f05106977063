"""Run a tape, and search states with it. See `tape.Tape`.

Row i of `code` is (operation, a, b, c), and computes register `len(r) - len(code) + i` from the registers a, b and c.
Move m is enabled by, or has the rate in, register `heads[m]`. For each row (variable, register) of
`updates[offsets[m]:offsets[m + 1]]`, it sets that variable to the value of that register.
"""

from __future__ import annotations

from typing import Any

import numpy as np

u = np.uint64
ADD, MUL, MIN, MAX, LT, LE, EQ, NE, WHERE, NEG, DIV, FLOORDIV, MOD, POW, ABS, FLOOR, EXP, LOG, LOOKUP = range(19)


def run(code: Any, r: Any, rows: Any, first: int, last: int) -> None:
    """Compute the rows listed in rows[first:last]."""
    base = len(r) - len(code)
    for k in range(u(first), u(last)):
        i = u(rows[k])
        op, a, b = code[i, 0], r[u(code[i, 1])], r[u(code[i, 2])]
        if op == ADD:
            value = a + b
        elif op == MUL:
            value = a * b
        elif op == MIN:
            value = min(a, b)
        elif op == MAX:
            value = max(a, b)
        elif op == LT:
            value = 1.0 * (a < b)
        elif op == LE:
            value = 1.0 * (a <= b)
        elif op == EQ:
            value = 1.0 * (a == b)
        elif op == NE:
            value = 1.0 * (a != b)
        elif op == WHERE:
            value = b if a != 0 else r[u(code[i, 3])]
        elif op == NEG:
            value = -a
        elif op == DIV:
            value = a / b
        elif op == FLOORDIV:
            value = a // b
        elif op == MOD:
            value = a % b
        elif op == POW:
            value = a**b
        elif op == ABS:
            value = abs(a)
        elif op == FLOOR:
            value = np.floor(a)
        elif op == EXP:
            value = np.exp(a)
        elif op == LOG:
            value = np.log(a)
        else:  # the table starts at register b, and has c entries
            value = r[code[i, 2] + (int(a) if 0 <= a < code[i, 3] else 0)]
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
