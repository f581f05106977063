"""The compiler's driver: lower the model, find its states, choose the storage, and check it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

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

_MOST_LOOPS = 14  # Python nests 20 blocks at most
_MOST_SHIFTS = 64  # beyond this, compiling takes longer than it saves
_SHORT_ROW = 4


def compile_model(model: Model, storage: str = "auto") -> CompiledChain:
    """The chain of all of a model's reachable states, never lumped."""
    return build(lower(model), model.copy(), storage)


def with_parameters(chain: CompiledChain, values: Mapping[str, Any]) -> CompiledChain:
    """The same states and kernels with other parameter values, unless a threshold now needs other states."""
    chain.require_events()
    model = chain.model.with_parameters(**values)
    changed = {p: model.parameter_values.get(p.name, value) for p, value in chain.table.values.items()}
    table = chain.table.with_values(changed)
    if not table.thresholds:
        table.check(chain.space.find)
    elif any(table.witnesses(table.dormant + table.faults, chain.space.find)):
        return _compiled_again(chain, model)
    return CompiledChain(table, chain.space, model, chain.stored)


def _compiled_again(chain: CompiledChain, model: Model) -> CompiledChain:
    table = lower(model)
    if chain.table.groups:
        varying = [p for p, value in table.values.items() if value != chain.table.values[p]]
        table = lumped(table, varying)
    return build(table, model, "sparse" if chain.storage == "sparse" else "auto")


def build(table: Table, model: Model, storage: str = "auto") -> CompiledChain:
    if storage not in STORAGES:
        raise unknown_name("storage", storage, STORAGES)
    for v in table.unbounded:
        raise UsageError(
            f"{v.name} is unbounded, so the states cannot be listed. Give it an upper bound; "
            "solve, sweep, transient, passage, response and simulate take the model as it is."
        )
    shifts = _shifts(table)
    space = as_box(table, shifts) or search(table)
    table.check(space.find)
    obstacle = box_obstacle(table, space, shifts)
    if storage == "box" and obstacle:
        raise UsageError(f"Box storage is not possible here: {obstacle}. Use storage='auto'.")
    if shifts is None or obstacle or storage == "sparse" or (storage == "auto" and not _pays(space)):
        return CompiledChain(table, space, model)
    box = Box(table.variables, _sweep_layout(table, shifts), shifts)
    return CompiledChain(table, box, model, BoxKernels(box, [move.rate for move in table.moves], list(table.values)))


def _shifts(table: Table) -> Sequence[Shift] | None:
    return as_shifts(table) if len(table.moves) <= 4 * _MOST_SHIFTS and table.variables and not table.groups else None


def as_box(table: Table, shifts: Sequence[Shift] | None = None) -> Box | None:
    """The whole box, if the events show that all of it is reachable."""
    shifts = _shifts(table) if shifts is None else shifts
    if shifts is None or not connectivity.fills_box(table.variables, shifts, next(iter(table.start))):
        return None
    return Box(table.variables, declared(table.variables), shifts)


def box_obstacle(table: Table, space: Space, shifts: Sequence[Shift] | None) -> str | None:
    if space.size < volume(table.variables):
        return "not every combination of the variables' values is reachable"
    if shifts is None:
        return "some event does not shift the state by one of a few fixed steps"
    if len(shifts) > _MOST_SHIFTS or len(table.variables) > _MOST_LOOPS:
        return f"there are more than {_MOST_SHIFTS} kinds of step or {_MOST_LOOPS} variables"
    if not compiles_quickly(*(part for shift in shifts for part in (shift.rest, table.moves[shift.move].rate))):
        return "its formulas are so long that compiling them would take minutes"
    return None


def _pays(space: Space) -> bool:
    return space.size > SMALL and (max(space.extents()) >= _SHORT_ROW or space.size > 100 * SMALL)


def _sweep_layout(table: Table, shifts: Sequence[Shift]) -> Layout:
    """Along the flow, but with rows long enough to repay the work that is done once for each."""
    layout, _ = connectivity.flow_layout(table.variables, shifts)
    longest = max(reversed(layout), key=lambda axis: axis.length)
    if layout[-1].length >= min(longest.length, 2 * _SHORT_ROW):
        return layout
    return (*(axis for axis in layout if axis is not longest), longest)


def require_room_before(table: Table, condition: Expression) -> None:
    """Refuse at once to search the states up to a condition, where they are plainly too many.

    They are if the model fills a large part of its box around the start without meeting the condition.
    """
    if table.unbounded or volume(table.variables) < 100 * SMALL or "param" in condition.uses:
        return
    start = dict(zip(table.variables, next(iter(table.start))))
    for share in (0.99, 0.75, 0.5, 0.25):
        caps = {v: max(v.low + int(share * (v.high - v.low)), start[v]) for v in table.variables}
        part = truncated(table, caps)
        if never(part.adopt(condition)) and (box := as_box(part)) is not None:
            require_memory(box.size * (60 + 14 * len(table.moves)), f"A chain of more than {count(box.size)} states")
            return
