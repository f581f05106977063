"""The event loop: generated from the table; on a tape for a very large one; in Python for what could not be traced.

A step counts a state for its mean holding time instead of a random one. That gives the same long-run averages with
less noise, and needs no logarithm (discrete-time conversion: Hordijk, Iglehart and Schassberger, 1976).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.simulation import walk_kernels
from evmarkov.analyses.simulation.loop_formulas import LoopFormulas, changing_moves
from evmarkov.analyses.simulation.loop_source import loop_source
from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.tape import Tape, fits_tape, tape_kernel
from evmarkov.compiler.table import Move, State, Table
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import ONE, ZERO, Expression, Parameter, Variable, walk

# The nodes of all formulas. A longer loop takes many seconds to compile, and is no faster than a tape.
_LARGEST_GENERATED = 600
# States for which the loop in Python remembers its formulas' values. Without a limit they could fill the memory.
_MOST_CACHED_STATES = 2**16

Stepper = Callable[[Array, Array, Array, Array, Array, Array], tuple[int, int, bool]]
"""An event loop. It takes a step for each uniform random number, and is called with these arguments:

    state       where it sets out from. It is changed in place.
    starts      the states in which a new path can start, a row each. If there are none, it returns when a path ends.
    thresholds  their cumulative probabilities, without the last.
    uniforms    the random numbers.
    sums        gets each function times the holding time added in each step. The first function is 1.
    ended       gets each function added in the state where a path ends.

A path ends in a state with no way out. That takes a step, which clears `sums` and picks the next start.

Returns the number of steps, the number after which a path last ended (0 if none did), and whether it met the stop
condition.
"""


def stepper(
    table: Table,
    functions: Sequence[Expression],
    values: dict[Parameter, float],
    stop: Expression,
    *,
    brief: bool = False,
) -> Stepper:
    """The loop for a table at these parameter values. A `brief` run is not worth compiling for."""
    moves, flows = changing_moves(table)
    formulas = LoopFormulas(moves, flows, stop, [ONE, *functions])
    roots = formulas.roots()
    if any("call" in root.uses for root in roots):
        return _interpreted(table, formulas, values)
    prefers_tape = brief or sum(1 for _ in walk(*roots)) > _LARGEST_GENERATED
    if prefers_tape and fits_tape(*roots):
        return _taped(Tape(table.variables, roots, values), formulas)
    return _generated(table, formulas, values)


def _generated(table: Table, formulas: LoopFormulas, values: dict[Parameter, float]) -> Stepper:
    """A loop that is compiled for this table. The parameters are an argument, so other values reuse the kernel."""
    source = loop_source(table.variables, formulas, list(values))
    kernel = Kernel(source, "walk", exact=True)
    return functools.partial(kernel, np.array(list(values.values()), float))


def _taped(tape: Tape, formulas: LoopFormulas) -> Stepper:
    """The ready kernel `walk_kernels.walk`, bound to a tape of the formulas."""
    flows = formulas.flows
    if not flows:
        flows = [ZERO]  # a tree needs a leaf
    rate_tree = tape.tree("add", [tape[flow] for flow in flows])
    function_registers = np.array([tape[function] for function in formulas.functions])
    code, registers = tape.arrays()
    first_computed_register = len(registers) - len(code)
    spans, stale = _stale_after_moves(tape, formulas.moves, function_registers, first_computed_register)
    offsets, updates = tape.updates(formulas.moves)
    return functools.partial(
        tape_kernel(walk_kernels.walk),
        code,
        registers,
        offsets,
        updates,
        np.array(rate_tree),
        tape[formulas.stop],
        function_registers,
        spans,
        stale,
    )


class _Span(NamedTuple):
    """Where the entries for one move lie in the array `stale` of `walk_kernels.walk`."""

    first_row: int
    first_function: int
    end: int


def _stale_after_moves(
    tape: Tape, moves: list[Move], function_registers: Array, first_computed_register: int
) -> tuple[Array, Array]:
    """The arguments `spans` and `stale` of `walk_kernels.walk`: what depends on the variables that each move changes.

    Moves that change the same variables share their entries.
    """
    pieces = [np.empty(0, int)]
    span_by_variables: dict[frozenset[Variable], _Span] = {}
    end = 0
    for changed in dict.fromkeys(frozenset(move.update) for move in moves):
        affected = np.array(tape.affected(changed))
        rows = affected[len(changed) :] - first_computed_register  # the variables themselves come first
        functions = np.flatnonzero(np.isin(function_registers, affected))
        pieces += [rows, functions]
        span = _Span(first_row=end, first_function=end + len(rows), end=end + len(rows) + len(functions))
        span_by_variables[changed] = span
        end = span.end
    spans = [span_by_variables[frozenset(move.update)] for move in moves]
    return np.array(spans, np.int64).reshape(-1, len(_Span._fields)), np.concatenate(pieces)


class _StateValues(NamedTuple):
    """The formulas of a loop, evaluated in one state."""

    must_stop: bool
    partial_sums: Array  # of the moves' rates, from 0 up to the exit rate
    functions: Array
    targets: list[list[Array]]  # the next state after each move; empty where it is disabled


def _evaluated(table: Table, formulas: LoopFormulas, values: dict[Parameter, float], state: State) -> _StateValues:
    known = table.at(dict(zip(table.variables, state))) | values
    must_stop, *numbers = evaluate_all([formulas.stop, *formulas.flows, *formulas.functions], known)
    rates = numbers[: len(formulas.flows)]
    functions = numbers[len(formulas.flows) :]
    targets = []
    for move, rate in zip(formulas.moves, rates):
        if rate > 0:
            new_values = [move.update.get(variable, variable) for variable in table.variables]
            targets.append(evaluate_all(new_values, known))
        else:
            targets.append([])
    return _StateValues(bool(must_stop), np.cumsum([0.0, *rates]), np.array(functions, float), targets)


def _interpreted(table: Table, formulas: LoopFormulas, values: dict[Parameter, float]) -> Stepper:
    """A loop in Python, for formulas that call a function which could not be traced."""

    @functools.lru_cache(maxsize=_MOST_CACHED_STATES)
    def values_in(state: State) -> _StateValues:
        return _evaluated(table, formulas, values, state)

    def loop(
        state: Array, starts: Array, thresholds: Array, uniforms: Array, sums: Array, ended: Array
    ) -> tuple[int, int, bool]:
        ended_at = 0
        for step, uniform in enumerate(uniforms):
            must_stop, partial_sums, functions, targets = values_in(tuple(state.tolist()))
            if must_stop:
                return step, ended_at, True
            exit_rate = partial_sums[-1]
            if exit_rate == 0:
                ended += functions
                sums[:] = 0
                ended_at = step + 1
                if len(starts) == 0:
                    return ended_at, ended_at, False
                state[:] = starts[np.searchsorted(thresholds, uniform, side="right")]
            else:
                sums += functions / exit_rate
                move = np.searchsorted(partial_sums, uniform * exit_rate, side="right") - 1
                state[:] = targets[move]
        return len(uniforms), ended_at, False

    return loop
