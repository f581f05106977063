"""The event loop: generated from the table; on a tape for a very large one; in Python for what could not be traced.

A step counts a state for its mean holding time instead of a random one, which gives the same long-run averages with
less noise, and needs no logarithm. In a state with no way out the path ends, and the next one begins.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from evmarkov.analyses.sampling import walk_kernels
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.emitter import Emitter, indented
from evmarkov.compiler.kernels.tape import Tape, fits_tape, tape_kernel
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Move, Table
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import ONE, ZERO, Expression, Parameter, any_of, make, walk

_LARGEST_GENERATED = 600  # nodes; a longer loop takes many seconds to compile, and is no faster than a tape

Stepper = Callable[[Array, Array, Array, Array, Array], int]
"""Called with (state, start, uniforms, sums, ended), takes a step for each uniform number and changes `state`.

Adds each function times the holding time to `sums`. Where a path ends, adds the functions there to `ended`, clears
`sums` and goes to `start`. The first function is 1. Returns the number of steps, which is fewer at a fault.
"""


def stepper(table: Table, functions: Sequence[Expression], values: dict[Parameter, float]) -> Stepper:
    moves = [move for move in table.moves if move.update]
    flows = [
        make("where", simplify(any_of(e != v for v, e in m.update.items())) & m.guard, m.rate, ZERO) for m in moves
    ]
    faulty = any_of(c for fault in table.faults if not never(c := bind(fault.condition, table.values)))
    functions = [ONE, *functions]
    roots = [faulty, *flows, *functions, *(value for move in moves for value in move.update.values())]
    if any("call" in e.uses for e in roots):
        return _interpreted(table, moves, flows, faulty, functions, values)
    if sum(1 for _ in walk(*roots)) > _LARGEST_GENERATED and fits_tape(*roots):
        return _taped(Tape(table.variables, roots, values), moves, flows, faulty, functions)
    kernel = Kernel(_source(table, moves, flows, faulty, functions, list(values)), "walk", exact=True)
    return functools.partial(kernel, np.array([*values.values()], float))


def _taped(
    tape: Tape, moves: list[Move], flows: list[Expression], faulty: Expression, functions: list[Expression]
) -> Stepper:
    """After an event, only what depends on the variables that it changed is computed again."""
    tree, shown = tape.tree("add", [tape[flow] for flow in flows or [ZERO]]), np.array([tape[f] for f in functions])
    code, registers = tape.arrays()
    stale, spans, used = [np.empty(0, int)], {}, 0
    for changed in dict.fromkeys(frozenset(move.update) for move in moves):
        affected = np.array(tape.affected(changed))
        stale += [affected[len(changed) :] - (len(registers) - len(code)), np.flatnonzero(np.isin(shown, affected))]
        spans[changed] = used, used + len(stale[-2]), used + len(stale[-2]) + len(stale[-1])
        used = spans[changed][2]
    by_move = np.array([spans[frozenset(move.update)] for move in moves], np.int64).reshape(-1, 3)
    model = (code, registers, *tape.updates(moves), np.array(tree), tape[faulty], shown)
    return functools.partial(tape_kernel(walk_kernels.walk), *model, by_move, np.concatenate(stale))


def _source(
    table: Table, moves: list[Move], flows: list[Expression], faulty: Expression, functions: list[Expression],
    parameters: list[Parameter],
) -> str:  # fmt: skip
    """No branch depends on which event fires: each variable picks its new value."""
    emit = Emitter(parameters)
    names = {v: f"x{k}" for k, v in enumerate(table.variables)}
    emit.define({v: (name, 1) for v, name in names.items()})
    fault, running = emit(faulty), ["0.0"]
    for flow in flows:
        running.append(emit.assign(f"{running[-1]} + {emit(flow, 'real')}", 1))
    total, seen = running[-1], [emit(f, "real") for f in functions]
    level = emit.assign(f"uniforms[u(k)] * {total}", 1)
    passed = ["True", *(emit.assign(f"{level} >= {bound}", 1) for bound in running[1:])]
    new = dict(names)
    for m, move in enumerate(moves):
        chosen = emit.assign(f"{passed[m]} & (not {passed[m + 1]})", 1)
        for v, value in move.update.items():
            new[v] = emit.assign(f"pick({chosen}, {emit(value, 'int')}, {new[v]})", 1)
    for j, f in enumerate(seen):
        emit.blocks[1].append(f"row[{j}] = {f}")
    ending = ["for j in range(len(sums)):", "    ended[j] += row[j]", "    sums[j] = 0.0"]
    ending += [f"{name} = start[{k}]" for k, name in enumerate(names.values())] + ["continue"]
    step = [*emit.take(1), f"if {fault}:", "    steps = k", "    break", f"if {total} == 0.0:", *indented(ending)]
    step += [f"stay = 1.0 / {total}", f"for j in range({len(seen)}):", "    sums[j] += row[j] * stay"]
    step += [f"{name} = {new[v]}" for v, name in names.items() if new[v] != name]
    body = [*emit.take(0), *(f"{name} = state[{k}]" for k, name in enumerate(names.values()))]
    body += [f"row = np.empty({len(seen)})", "steps = len(uniforms)", "for k in range(len(uniforms)):", *indented(step)]
    body += [*(f"state[{k}] = {name}" for k, name in enumerate(names.values())), "return steps"]
    return emit.module(["def walk(p, state, start, uniforms, sums, ended):", *indented(body)])


def _interpreted(
    table: Table, moves: list[Move], flows: list[Expression], faulty: Expression, functions: list[Expression],
    values: dict[Parameter, float],
) -> Stepper:  # fmt: skip
    @functools.lru_cache(maxsize=1 << 16)
    def at(state: tuple[int, ...]) -> tuple[bool, Array, Array, list[list[Array]]]:
        known = table.at(dict(zip(table.variables, state))) | values
        fault, *numbers = evaluate_all([faulty, *flows, *functions], known)
        targets = [
            evaluate_all((m.update.get(v, v) for v in table.variables), known) if n > 0 else []
            for m, n in zip(moves, numbers)
        ]
        return bool(fault), np.cumsum([0.0, *numbers[: len(flows)]]), np.array(numbers[len(flows) :], float), targets

    def steps(state: Array, start: Array, uniforms: Array, sums: Array, ended: Array) -> int:
        for k, uniform in enumerate(uniforms):
            fault, running, row, targets = at(tuple(state.tolist()))
            if fault:
                return k
            if running[-1] == 0:
                ended += row
                state[:], sums[:] = start, 0
            else:
                sums += row / running[-1]
                state[:] = targets[np.searchsorted(running, uniform * running[-1], side="right") - 1]
        return len(uniforms)

    return steps
