"""The event loop: generated from the table; on a tape for a very large one; in Python for what could not be traced.

A step counts a state for its mean holding time instead of a random one, which gives the same long-run averages with
less noise, and needs no logarithm. In a state with no way out the path ends, and the next one begins.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from evmarkov.analyses.simulation import walk_kernels
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.emitter import Emitter, indented
from evmarkov.compiler.kernels.tape import Tape, fits_tape, tape_kernel
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Move, Table
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import ONE, ZERO, Expression, Parameter, any_of, make, walk
from evmarkov.language.rounding import last_bit_decides, may_cancel

_LARGEST_GENERATED = 600  # nodes; a longer loop takes many seconds to compile, and is no faster than a tape

Stepper = Callable[[Array, Array, Array, Array, Array, Array], tuple[int, int, bool]]
"""Called with (state, starts, bounds, uniforms, sums, ended), takes a step for each uniform number and changes `state`.

Adds each function times the holding time to `sums`; the first function is 1. Where a path ends, adds the functions
there to `ended` and clears `sums`. That step's uniform number picks the next start: the row of `starts` whose number is
that of the `bounds` up to it. Without any starts, the loop returns instead.

Returns the number of steps, how many of them belong to paths that have ended, and whether it met the stop condition.
"""


def moving(table: Table) -> tuple[list[Move], list[Expression]]:
    """The moves that can change the state, and the rate at which each does."""
    moves = [move for move in table.moves if move.update]
    changes = [simplify(any_of(new != v for v, new in move.update.items())) for move in moves]
    return moves, [make("where", change & move.guard, move.rate, ZERO) for move, change in zip(moves, changes)]


def at_fault(table: Table) -> Expression:
    """The condition that a state has one of the faults that cannot be ruled out."""
    conditions = (bind(fault.condition, table.values) for fault in table.faults)
    return any_of(condition for condition in conditions if not never(condition))


def stepper(
    table: Table, functions: Sequence[Expression], values: dict[Parameter, float], stop: Expression,
    *, brief: bool = False,
) -> Stepper:  # fmt: skip
    """The loop for a table. A `brief` run is not worth compiling for."""
    moves, flows = moving(table)
    functions = [ONE, *functions]
    roots = [stop, *flows, *functions, *(value for move in moves for value in move.update.values())]
    if any("call" in e.uses for e in roots):
        return _interpreted(table, moves, flows, stop, functions, values)
    if (brief or sum(1 for _ in walk(*roots)) > _LARGEST_GENERATED) and fits_tape(*roots):
        return _taped(Tape(table.variables, roots, values), moves, flows, stop, functions)
    kernel = Kernel(_source(table, moves, flows, stop, functions, list(values)), "walk", exact=True)
    return functools.partial(kernel, np.array([*values.values()], float))


def _taped(
    tape: Tape, moves: list[Move], flows: list[Expression], stop: Expression, functions: list[Expression]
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
    model = (code, registers, *tape.updates(moves), np.array(tree), tape[stop], shown)
    return functools.partial(tape_kernel(walk_kernels.walk), *model, by_move, np.concatenate(stale))


def _source(
    table: Table, moves: list[Move], flows: list[Expression], stop: Expression, functions: list[Expression],
    parameters: list[Parameter],
) -> str:  # fmt: skip
    """No branch depends on which event fires: each variable picks its new value."""
    updates = [make("floor", value) for move in moves for value in move.update.values()]
    emit = Emitter(parameters, exact=last_bit_decides(stop, *flows, *functions, *updates) or may_cancel(*flows))
    names = {v: f"x{k}" for k, v in enumerate(table.variables)}
    emit.define({v: (name, 1) for v, name in names.items()})
    stopped = emit(stop)
    running = ["0.0"]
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
    ending += ["past = k + 1", "if len(starts) == 0:", "    steps = past", "    break"]
    ending += ["first = np.searchsorted(bounds, uniforms[u(k)], side='right')"]
    ending += [f"{name} = starts[first, {k}]" for k, name in enumerate(names.values())] + ["continue"]
    step = [*emit.take(1), f"if {stopped}:", "    steps = k", "    stopped = True", "    break"]
    step += [f"if {total} == 0.0:", *indented(ending)]
    step += [f"stay = 1.0 / {total}", f"for j in range({len(seen)}):", "    sums[j] += row[j] * stay"]
    step += [f"{name} = {new[v]}" for v, name in names.items() if new[v] != name]
    body = [*emit.take(0), *(f"{name} = state[{k}]" for k, name in enumerate(names.values()))]
    body += [f"row = np.empty({len(seen)})", "steps = len(uniforms)", "past = 0", "stopped = False"]
    body += ["for k in range(len(uniforms)):", *indented(step)]
    body += [*(f"state[{k}] = {name}" for k, name in enumerate(names.values())), "return steps, past, stopped"]
    return emit.module(["def walk(p, state, starts, bounds, uniforms, sums, ended):", *indented(body)])


def _interpreted(
    table: Table, moves: list[Move], flows: list[Expression], stop: Expression, functions: list[Expression],
    values: dict[Parameter, float],
) -> Stepper:  # fmt: skip
    @functools.lru_cache(maxsize=1 << 16)
    def at(state: tuple[int, ...]) -> tuple[bool, Array, Array, list[list[Array]]]:
        known = table.at(dict(zip(table.variables, state))) | values
        stopped, *numbers = evaluate_all([stop, *flows, *functions], known)
        targets = [
            evaluate_all((m.update.get(v, v) for v in table.variables), known) if n > 0 else []
            for m, n in zip(moves, numbers)
        ]
        running = np.cumsum([0.0, *numbers[: len(flows)]])
        return bool(stopped), running, np.array(numbers[len(flows) :], float), targets

    def steps(
        state: Array, starts: Array, bounds: Array, uniforms: Array, sums: Array, ended: Array
    ) -> tuple[int, int, bool]:
        past = 0
        for k, uniform in enumerate(uniforms):
            stopped, running, row, targets = at(tuple(state.tolist()))
            if stopped:
                return k, past, True
            if running[-1] == 0:
                ended += row
                sums[:] = 0
                past = k + 1
                if len(starts) == 0:
                    return past, past, False
                state[:] = starts[np.searchsorted(bounds, uniform, side="right")]
            else:
                sums += row / running[-1]
                state[:] = targets[np.searchsorted(running, uniform * running[-1], side="right") - 1]
        return len(uniforms), past, False

    return steps
