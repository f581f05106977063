"""State spaces: a whole box, numbered by mixed radix, or a list of the states that a search found."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.compiler.logic import Undecided, find_state
from evmarkov.compiler.states.keys import Packing
from evmarkov.compiler.states.layout import Axis, Layout, declared, smallest_type, volume
from evmarkov.compiler.states.shifts import Shift
from evmarkov.compiler.table import State
from evmarkov.errors import LimitError
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Variable, variables_in
from evmarkov.runtime.resources import count, require_memory

MAX_TRANSITIONS = 2**31 - 1

_CHUNK = 1 << 16


class Edges(NamedTuple):
    """Transitions in CSR form: from state i, `moves[k]` leads to `targets[k]`, for k in starts[i]:starts[i + 1]."""

    starts: Array
    targets: Array
    moves: Array

    def sources(self) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))


def require_transitions(number: int, states: int) -> None:
    if number > MAX_TRANSITIONS:
        raise LimitError(
            f"A matrix for {count(states)} states has over {MAX_TRANSITIONS:,} entries, the limit on stored "
            "transitions. Make the model smaller, or use `simulate`."
        )


class Space:
    """What both kinds of state space offer."""

    variables: tuple[Variable, ...]
    size: int

    @property
    def edges(self) -> Edges:
        raise NotImplementedError

    def columns(self, variables: Sequence[Variable], rows: slice | Array = slice(None)) -> dict[Variable, Array]:
        """The values of some variables in the states with these numbers."""
        raise NotImplementedError

    def locate(self, states: Array) -> Array:
        """The number of each row of `states`, or -1."""
        raise NotImplementedError

    def extents(self) -> list[int]:
        """How many values each variable spans."""
        raise NotImplementedError

    def state(self, index: int) -> State:
        return tuple(int(column[0]) for column in self.columns(self.variables, np.array([index])).values())

    def chunks(self) -> Iterator[slice]:
        return (slice(k, min(k + _CHUNK, self.size)) for k in range(0, self.size, _CHUNK))

    def covering(self, variables: Sequence[Variable]) -> Iterator[dict[Variable, Array]]:
        """Columns that between them hold every combination of values that these variables take."""
        return (self.columns(variables, chunk) for chunk in self.chunks()) if variables else iter([{}])

    def evaluate(self, e: Expression, rows: slice | Array = slice(None)) -> Array:
        """An expression without parameters, in the states with these numbers."""
        if isinstance(rows, slice) and len(range(self.size)[rows]) > _CHUNK:
            return np.concatenate([self.evaluate(e, chunk) for chunk in self.chunks()])[rows]
        length = len(range(self.size)[rows]) if isinstance(rows, slice) else len(rows)
        return np.broadcast_to(evaluate(e, self.columns(variables_in(e), rows)), length)

    def product(self, factors: Mapping[Variable, Array]) -> Array:
        """The vector that is a product of one factor for each of some variables, indexed from their lower bounds."""
        x = np.ones(self.size)
        for chunk in self.chunks():
            for v, column in self.columns(list(factors), chunk).items():
                x[chunk] *= factors[v][column.astype(np.int64) - v.low]
        return x

    def find(self, condition: Expression) -> State | None:
        """Some state that meets the condition."""
        for chunk in self.chunks():
            hits = np.flatnonzero(self.evaluate(condition, chunk))
            if hits.size:
                return self.state(chunk.start + hits[0])
        return None


class Listed(Space):
    """States held one by one: a column for each variable."""

    def __init__(self, columns: Mapping[Variable, Array], size: int, edges: Edges) -> None:
        self.variables, self.size, self._columns, self._edges = tuple(columns), size, columns, edges

    @property
    def edges(self) -> Edges:
        return self._edges

    def columns(self, variables: Sequence[Variable], rows: slice | Array = slice(None)) -> dict[Variable, Array]:
        return {v: self._columns[v][rows] for v in variables}

    def locate(self, states: Array) -> Array:
        if len(states) == 1:
            hits = np.ones(self.size, bool)
            for column, value in zip(self._columns.values(), states[0]):
                hits &= column == value
            return np.array([hits.argmax() if hits.any() else -1])
        packing = Packing(declared(self.variables))
        known, asked = (
            packing.pack(self._columns, self.size),
            packing.pack(dict(zip(self.variables, states.T)), len(states)),
        )
        known, asked = (
            k[:, 0] if packing.words == 1 else k.view(f"V{8 * packing.words}").ravel() for k in (known, asked)
        )
        order = np.argsort(known, kind="stable")
        found = order[np.minimum(np.searchsorted(known[order], asked), self.size - 1)]
        return np.where(known[found] == asked, found, -1)

    def extents(self) -> list[int]:
        return [int(column.max()) - int(column.min()) + 1 for column in self._columns.values()]


class Box(Space):
    """Every combination of the variables' values, in the order of `layout`. Nothing is stored for a state."""

    def __init__(self, variables: Sequence[Variable], layout: Layout, shifts: Sequence[Shift]) -> None:
        self.variables, self.layout, self.shifts = tuple(variables), layout, tuple(shifts)
        self.size = volume(variables)
        self.shape = tuple(axis.length for axis in layout)
        self._digits = {axis.variable: (axis, math.prod(self.shape[k + 1 :])) for k, axis in enumerate(layout)}

    def columns(self, variables: Sequence[Variable], rows: slice | Array = slice(None)) -> dict[Variable, Array]:
        numbers = np.arange(*rows.indices(self.size)) if isinstance(rows, slice) else rows.astype(np.int64)
        columns: dict[Variable, Array] = {}
        for v in variables:
            axis, stride = self._digits[v]
            columns[v] = (axis.first + axis.sign * (numbers // stride % axis.length)).astype(smallest_type(*v.bounds))
        return columns

    def locate(self, states: Array) -> Array:
        states = states if self.size < 2**62 else states.astype(object)
        digits = (self._digits[v] for v in self.variables)
        return np.asarray(sum(axis.sign * (x - axis.first) * stride for (axis, stride), x in zip(digits, states.T)))

    def extents(self) -> list[int]:
        return [Axis(v).length for v in self.variables]

    def find(self, condition: Expression) -> State | None:
        used = variables_in(condition)
        if volume(used) > _CHUNK:
            with contextlib.suppress(Undecided):
                return self._completed(find_state(condition))
        part = Box(used, declared(used), ())  # visit the values of the variables that it reads, and no others
        require_memory(8 * part.size, f"Checking {count(self.size)} states one by one")
        state = Space.find(part, condition)
        return self._completed(None if state is None else dict(zip(used, state)))

    def _completed(self, found: Mapping[Variable, int] | None) -> State | None:
        return None if found is None else tuple(found.get(v, v.low) for v in self.variables)

    def product(self, factors: Mapping[Variable, Array]) -> Array:
        along = (factors.get(axis.variable, np.ones(axis.length))[:: axis.sign] for axis in self.layout)
        return functools.reduce(np.multiply.outer, along, np.ones(())).ravel()

    def covering(self, variables: Sequence[Variable]) -> Iterator[dict[Variable, Array]]:
        part = Box(variables, declared(variables), ())
        return Space.covering(part, variables) if part.size > 64 * _CHUNK else iter([part.grid()])

    def grid(self) -> dict[Variable, Array]:
        """Each variable's values, shaped to broadcast over the box."""
        ranges = np.ix_(*(axis.first + axis.sign * np.arange(axis.length) for axis in self.layout))
        return {axis.variable: values for axis, values in zip(self.layout, ranges)}

    @functools.cached_property
    def edges(self) -> Edges:
        require_memory(self.size * (24 + 7 * len(self.shifts)), f"The matrix of {count(self.size)} states")
        masks = [np.broadcast_to(evaluate(s.condition, self.grid()), self.shape).ravel() for s in self.shifts]
        starts = np.concatenate([[0], np.cumsum(sum(masks, np.zeros(self.size, np.int32)))])
        require_transitions(starts[-1], self.size)
        targets = np.empty(starts[-1], np.int32)
        moves = np.empty(starts[-1], smallest_type(0, max((s.move for s in self.shifts), default=0)))
        free = starts[:-1].copy()
        for shift, mask in zip(self.shifts, masks):
            sources = np.flatnonzero(mask)
            offset = sum(self._digits[v][0].sign * self._digits[v][1] * d for v, d in shift.delta.items())
            slots = free[sources]
            targets[slots], moves[slots] = sources + offset, shift.move
            free += mask
        return Edges(starts.astype(np.int32), targets, moves)
