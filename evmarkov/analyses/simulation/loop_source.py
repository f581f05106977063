"""Write the event loop of one table as source text for numba.

The function is a `stepping.Stepper`, with the parameter values `p` as a first argument. In its text the thresholds of
the starts are `bounds`, and the step at which the last path ended is `past`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from evmarkov.analyses.simulation.loop_formulas import LoopFormulas
from evmarkov.compiler.kernels.emitter import Emitter, indented
from evmarkov.compiler.table import Move
from evmarkov.language.expressions import Parameter, Variable, make
from evmarkov.language.rounding import last_bit_decides, may_cancel

# The emitter's blocks of statements.
_BEFORE_LOOP = 0
_IN_LOOP = 1


def loop_source(variables: Sequence[Variable], formulas: LoopFormulas, parameters: list[Parameter]) -> str:
    """The text of a module with the function `walk`."""
    emit = Emitter(parameters, exact=_needs_exact_arithmetic(formulas))
    names = {variable: f"x{position}" for position, variable in enumerate(variables)}
    emit.define({variable: (name, _IN_LOOP) for variable, name in names.items()})

    step = _step_lines(emit, formulas, names)  # first, since it also emits what is computed before the loop
    loads = [f"{name} = state[{position}]" for position, name in enumerate(names.values())]
    stores = [f"state[{position}] = {name}" for position, name in enumerate(names.values())]
    body = [
        *emit.take(_BEFORE_LOOP),
        *loads,
        f"row = np.empty({len(formulas.functions)})",
        "steps = len(uniforms)",
        "past = 0",
        "stopped = False",
        "for k in range(len(uniforms)):",
        *indented(step),
        *stores,
        "return steps, past, stopped",
    ]
    return emit.module(["def walk(p, state, starts, bounds, uniforms, sums, ended):", *indented(body)])


def _needs_exact_arithmetic(formulas: LoopFormulas) -> bool:
    """Whether regrouping real sums and products could change more than the last bits of a result."""
    # A new value becomes a whole number, so its last bit decides just as it would under a floor.
    floored_values = [make("floor", value) for value in formulas.new_values()]
    if last_bit_decides(formulas.stop, *formulas.flows, *formulas.functions, *floored_values):
        return True
    return may_cancel(*formulas.flows)


def _step_lines(emit: Emitter, formulas: LoopFormulas, names: Mapping[Variable, str]) -> list[str]:
    """The body of the loop."""
    must_stop = emit(formulas.stop)
    partial_sums = ["0.0"]
    for flow in formulas.flows:
        partial_sums.append(emit.assign(f"{partial_sums[-1]} + {emit(flow, 'real')}", _IN_LOOP))
    exit_rate = partial_sums[-1]
    function_values = [emit(function, "real") for function in formulas.functions]
    next_names = _emit_next_state(emit, formulas.moves, partial_sums, names)
    for position, value in enumerate(function_values):
        emit.blocks[_IN_LOOP].append(f"row[{position}] = {value}")

    updates = [f"{name} = {next_names[variable]}" for variable, name in names.items() if next_names[variable] != name]
    return [
        *emit.take(_IN_LOOP),
        f"if {must_stop}:",
        "    steps = k",
        "    stopped = True",
        "    break",
        f"if {exit_rate} == 0.0:",
        *indented(_end_of_path_lines(names)),
        f"stay = 1.0 / {exit_rate}",
        f"for j in range({len(function_values)}):",
        "    sums[j] += row[j] * stay",
        *updates,
    ]


def _emit_next_state(
    emit: Emitter, moves: list[Move], partial_sums: list[str], names: Mapping[Variable, str]
) -> dict[Variable, str]:
    """Emit the choice of a move, and return the name of each variable's next value.

    A move is chosen if a uniform draw below the exit rate falls between the partial sums before and after its rate. No
    branch depends on that, since it could not be predicted: each variable picks its new value instead.
    """
    draw = emit.assign(f"uniforms[u(k)] * {partial_sums[-1]}", _IN_LOOP)
    is_beyond = ["True"]
    for partial_sum in partial_sums[1:]:
        is_beyond.append(emit.assign(f"{draw} >= {partial_sum}", _IN_LOOP))

    next_names = dict(names)
    for number, move in enumerate(moves):
        is_chosen = emit.assign(f"{is_beyond[number]} & (not {is_beyond[number + 1]})", _IN_LOOP)
        for variable, value in move.update.items():
            choice = f"pick({is_chosen}, {emit(value, 'int')}, {next_names[variable]})"
            next_names[variable] = emit.assign(choice, _IN_LOOP)
    return next_names


def _end_of_path_lines(names: Mapping[Variable, str]) -> list[str]:
    """What the loop does in an absorbing state: count the path, and start the next."""
    restarts = [f"{name} = starts[first, {position}]" for position, name in enumerate(names.values())]
    return [
        "for j in range(len(sums)):",
        "    ended[j] += row[j]",
        "    sums[j] = 0.0",
        "past = k + 1",
        "if len(starts) == 0:",
        "    steps = past",
        "    break",
        "first = np.searchsorted(bounds, uniforms[u(k)], side='right')",
        *restarts,
        "continue",
    ]
