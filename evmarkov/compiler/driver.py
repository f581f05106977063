"""The compiler's driver: a few steps on immutable values.

    lower(model)                 -> Table           plain moves, and the faults to look for
    _find_states(table, shifts)  -> Space           the whole box if the events prove that they fill it, or a search
    table.check(space.find)                         raises for a fault in a reachable state
    _wants_box(...)              -> bool            generated kernels, or a sparse matrix
                                 -> CompiledChain

The operator is not made here. The chain makes it when it is first used.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from evmarkov.compiler.box_operator import BoxKernels
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.compiler.kernels.emitter import compiles_quickly
from evmarkov.compiler.logic import never
from evmarkov.compiler.lowering import lower
from evmarkov.compiler.states import connectivity
from evmarkov.compiler.states.layout import Layout, declared, volume
from evmarkov.compiler.states.search import search
from evmarkov.compiler.states.shifts import Shift, as_shifts
from evmarkov.compiler.states.spaces import Box, Space
from evmarkov.compiler.states.symmetry import lumped
from evmarkov.compiler.table import Table
from evmarkov.compiler.variants import truncated
from evmarkov.errors import UsageError, unknown_name
from evmarkov.language.expressions import Expression
from evmarkov.language.model import Model
from evmarkov.runtime.resources import count, require_memory

STORAGES = ("auto", "box", "sparse")

# A box kernel has a loop for each variable and needs a few blocks more. Python nests 20 blocks at most.
_MOST_LOOPS = 14

# The rest are choices that affect time and memory only.
# A kernel grows with the number of shifts. Beyond this, compiling it takes longer than it saves.
_MOST_SHIFTS = 64
# Shifts also prove that a box is filled, which spares a search. So they are worked out for more than a kernel takes.
_MOST_MOVES = 4 * _MOST_SHIFTS
# A box kernel does some work once for each row, the run of its innermost loop. Shorter rows do not repay that.
_SHORT_ROW = 4
# A row of this length repays it well enough that the order along the flow is worth more than a longer row.
_GOOD_ROW = 2 * _SHORT_ROW
# With this many states, the memory of a stored matrix matters more than the speed of a product.
_HUGE = 100 * SMALL

# The parts of each variable's range in which `require_room_before` looks for a filled box, the largest first.
_RANGE_SHARES = (0.99, 0.75, 0.5, 0.25)
# Its rough allowance for a chain that a search finds, with a transition for each move in each state.
_BYTES_PER_STATE = 60
_BYTES_PER_TRANSITION = 14


def compile_model(model: Model, storage: str = "auto") -> CompiledChain:
    """The chain of all of a model's reachable states, never lumped."""
    table = lower(model)
    return build(table, model.copy(), storage)


def build(table: Table, model: Model, storage: str = "auto") -> CompiledChain:
    """The chain of a table: the one that `model` was lowered to, or a variant of it.

    Raises ModelError for a fault in a reachable state.
    """
    if storage not in STORAGES:
        raise unknown_name("storage", storage, STORAGES)
    _require_bounded(table)

    shifts = _shifts(table)
    space = _find_states(table, shifts)
    table.check(space.find)

    if _wants_box(table, space, shifts, storage):
        assert shifts is not None
        return _box_chain(table, shifts, model)
    return CompiledChain(table, space, model)


def with_parameters(chain: CompiledChain, values: Mapping[str, float]) -> CompiledChain:
    """The same states and kernels with other parameter values, unless a threshold needs other states for those."""
    chain.require_events()
    model = chain.model.with_parameters(**values)
    new_values = {
        parameter: model.parameter_values.get(parameter.name, old_value)
        for parameter, old_value in chain.table.values.items()
    }
    table = chain.table.with_values(new_values)

    if not table.thresholds:
        table.check(chain.space.find)
    elif any(table.witnesses(table.dormant + table.faults, chain.space.find)):
        # A fault need not be one here, since its state may be out of reach at the new thresholds.
        return _compiled_again(chain, model)
    return CompiledChain(table, chain.space, model, chain.operator_source)


def _compiled_again(chain: CompiledChain, model: Model) -> CompiledChain:
    """The chain of a model with other parameter values, lumped and stored sparse if `chain` is."""
    table = lower(model)
    if chain.table.groups:
        old_values = chain.table.values
        changed = [parameter for parameter, value in table.values.items() if value != old_values[parameter]]
        table = lumped(table, changed)
    if chain.storage == "sparse":
        return build(table, model, "sparse")
    return build(table, model, "auto")  # the new states may not fill the box


def _require_bounded(table: Table) -> None:
    if table.unbounded:
        raise UsageError(
            f"{table.unbounded[0].name} is unbounded, so the states cannot be listed. Give it an upper bound; "
            "solve, sweep, transient, passage, response and simulate take the model as it is."
        )


def _shifts(table: Table) -> Sequence[Shift] | None:
    """The moves as shifts by constant vectors, or None if they are not of that form or could not fill a box."""
    if len(table.moves) > _MOST_MOVES or not table.variables or table.groups:
        return None
    return as_shifts(table)


def _find_states(table: Table, shifts: Sequence[Shift] | None) -> Space:
    box = as_box(table, shifts)
    if box is None:
        return search(table)
    return box


def as_box(table: Table, shifts: Sequence[Shift] | None = None) -> Box | None:
    """The whole box, if the events show that all of it is reachable. Pass the table's shifts if they are at hand."""
    if shifts is None:
        shifts = _shifts(table)
    if shifts is None:
        return None
    start = next(iter(table.start))
    if not connectivity.fills_box(table.variables, shifts, start):
        return None
    return Box(table.variables, declared(table.variables), shifts)


def _wants_box(table: Table, space: Space, shifts: Sequence[Shift] | None, storage: str) -> bool:
    """Whether to generate kernels. Raises UsageError if they are asked for and impossible."""
    if storage == "sparse":
        return False
    obstacle = box_obstacle(table, space, shifts)
    if storage == "auto":
        return obstacle is None and _pays(space)
    if obstacle is not None:
        raise UsageError(f"Box storage is not possible here: {obstacle}. Use storage='auto'.")
    return True


def box_obstacle(table: Table, space: Space, shifts: Sequence[Shift] | None) -> str | None:
    """Why box storage is impossible, in words for the user, or None if it is possible."""
    if space.size < volume(table.variables):
        return "not every combination of the variables' values is reachable"
    if shifts is None:
        return "some event does not shift the state by one of a few fixed steps"
    if len(shifts) > _MOST_SHIFTS or len(table.variables) > _MOST_LOOPS:
        return f"there are more than {_MOST_SHIFTS} kinds of step or {_MOST_LOOPS} variables"

    formulas = []
    for shift in shifts:
        formulas += [shift.rest, table.moves[shift.move].rate]
    if not compiles_quickly(*formulas):
        return "its formulas are so long that compiling them would take minutes"
    return None


def _pays(space: Space) -> bool:
    """Whether generated kernels are worth compiling for these states."""
    if space.size <= SMALL:
        return False
    return max(space.extents()) >= _SHORT_ROW or space.size > _HUGE


def _box_chain(table: Table, shifts: Sequence[Shift], model: Model) -> CompiledChain:
    box = Box(table.variables, _kernel_layout(table, shifts), shifts)
    rates = [move.rate for move in table.moves]
    kernels = BoxKernels(box, rates, list(table.values))
    return CompiledChain(table, box, model, kernels)


def _kernel_layout(table: Table, shifts: Sequence[Shift]) -> Layout:
    """The order of a box's states: along the flow, which suits Gauss-Seidel, unless that makes the rows short."""
    layout, _ = connectivity.flow_layout(table.variables, shifts)
    longest = max(reversed(layout), key=lambda axis: axis.length)  # of equals, the one that is furthest in
    row_length = layout[-1].length
    if row_length >= min(longest.length, _GOOD_ROW):
        return layout
    outer_axes = [axis for axis in layout if axis is not longest]
    return (*outer_axes, longest)


def require_room_before(table: Table, condition: Expression) -> None:
    """Refuse at once to search the states up to a condition, where they are plainly too many.

    They are if the model fills a large part of its box around the start without meeting the condition.
    """
    if table.unbounded or volume(table.variables) < _HUGE or "param" in condition.uses:
        return
    for share in _RANGE_SHARES:
        corner = _lower_corner(table, share)
        if not never(corner.adopt(condition)):
            continue
        box = as_box(corner)
        if box is not None:
            bytes_per_state = _BYTES_PER_STATE + _BYTES_PER_TRANSITION * len(table.moves)
            require_memory(box.size * bytes_per_state, f"A chain of more than {count(box.size)} states")
            return


def _lower_corner(table: Table, share: float) -> Table:
    """The table with each variable cut off at this share of its range, or at its start if that is higher."""
    start = next(iter(table.start))
    caps = {}
    for variable, initial in zip(table.variables, start):
        cap = variable.low + int(share * (variable.high - variable.low))
        caps[variable] = max(cap, initial)
    return truncated(table, caps)
