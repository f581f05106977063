"""Run a tape: for the search of states, and for simulation. See `tape.Tape`.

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


def walk(
    code: Any, registers: Any, offsets: Any, updates: Any, tree: Any, fault: int, functions: Any,
    spans: Any, stale: Any, state: Any, start: Any, uniforms: Any, sums: Any, ended: Any,
) -> int:  # fmt: skip
    """As `Stepper`. Register `tree[j]` is the sum of `tree[2 j]` and `tree[2 j + 1]`, and its later half are the rates.

    After move m, the rows `stale[spans[m, 0]:spans[m, 1]]` need computing, and the functions from there up to
    `spans[m, 2]` may have changed. A function is added to `sums` only when it does, for the time `since` it last did.
    """
    r, rows, new = registers.copy(), np.arange(len(code)), np.empty(len(state))
    held, since = np.zeros(len(functions)), np.zeros(len(functions))
    clock, steps, fresh = 0.0, len(uniforms), True
    for v in range(len(state)):
        r[v] = state[v]
    for k in range(len(uniforms)):
        if fresh:
            run(code, r, rows, 0, len(code))
            for j in range(len(functions)):
                held[j], since[j] = r[functions[j]], 0.0
            clock = 0.0
        if r[fault] != 0:
            steps = k
            break
        fresh = r[tree[1]] == 0
        if fresh:
            for j in range(len(functions)):
                ended[j] += held[j]
                sums[j], since[j] = 0.0, clock
            for v in range(len(state)):
                r[v] = start[v]
            continue
        clock += 1 / r[tree[1]]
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
                sums[f] += held[f] * (clock - since[f])
                held[f], since[f] = r[u(functions[f])], clock
    for j in range(len(functions)):
        sums[j] += held[j] * (clock - since[j])
    for v in range(len(state)):
        state[v] = int(r[v])
    return steps
