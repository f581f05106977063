"""State spaces: a whole box, numbered by mixed radix, or a list of the states that a search found."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.compiler.logic import Undecided, find_state
from evmarkov.compiler.states.keys import Packing, as_scalars
from evmarkov.compiler.states.layout import Axis, Layout, declared, smallest_type, volume
from evmarkov.compiler.states.shifts import Shift
from evmarkov.compiler.table import State
from evmarkov.errors import LimitError
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Variable, variables_in
from evmarkov.runtime.resources import count, require_memory

MAX_TRANSITIONS = 2**31 - 1  # a stored matrix has 32-bit indices

_CHUNK = 1 << 16  # states that NumPy evaluates at a time: the temporaries of a formula then fit the processor's cache
_LARGEST_GRID = 64 * _CHUNK  # states that a box evaluates at once by broadcasting, which needs few temporaries

# What listing the transitions of a box takes for each state: three vectors of 8 bytes, and for each shift a mask (1),
# a target (4) and the number of its move (up to 2).
_BYTES_PER_STATE = 3 * 8
_BYTES_PER_SHIFT = 1 + 4 + 2

Rows = slice | Array  # the numbers of some states
_ALL = slice(None)


class Edges(NamedTuple):
    """Transitions in CSR form: from state i, `moves[k]` leads to `targets[k]`, for k in starts[i]:starts[i + 1]."""

    starts: Array
    targets: Array
    moves: Array

    def sources(self) -> Array:
        """For each transition, the state that it leaves."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))


def require_transitions(number: int, states: int) -> None:
    """Refuse a matrix with more entries than can be indexed."""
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
        """The transitions between the states."""
        raise NotImplementedError

    def columns(self, variables: Sequence[Variable], rows: Rows = _ALL) -> dict[Variable, Array]:
        """The values of some variables in the states with these numbers."""
        raise NotImplementedError

    def locate(self, states: Array) -> Array:
        """The number of each row of `states`, or -1."""
        raise NotImplementedError

    def extents(self) -> list[int]:
        """How many values each variable spans."""
        raise NotImplementedError

    def state(self, index: int) -> State:
        """The values of all variables in the state with this number."""
        columns = self.columns(self.variables, np.array([index]))
        return tuple(int(column[0]) for column in columns.values())

    def chunks(self) -> Iterator[slice]:
        """All states, a manageable number at a time."""
        for start in range(0, self.size, _CHUNK):
            yield slice(start, min(start + _CHUNK, self.size))

    def covering(self, variables: Sequence[Variable]) -> Iterator[dict[Variable, Array]]:
        """Columns that between them hold every combination of values that these variables take."""
        if not variables:
            yield {}
            return
        for chunk in self.chunks():
            yield self.columns(variables, chunk)

    def evaluate(self, formula: Expression, rows: Rows = _ALL) -> Array:
        """A formula without parameters, in the states with these numbers."""
        if isinstance(rows, slice):
            length = len(range(self.size)[rows])
            if length > _CHUNK:
                pieces = [self.evaluate(formula, chunk) for chunk in self.chunks()]
                return np.concatenate(pieces)[rows]
        else:
            length = len(rows)
        columns = self.columns(variables_in(formula), rows)
        return np.broadcast_to(evaluate(formula, columns), length)

    def product(self, factors: Mapping[Variable, Array]) -> Array:
        """The vector that is a product of one factor for each of some variables, indexed from their lower bounds."""
        product = np.ones(self.size)
        for chunk in self.chunks():
            for variable, column in self.columns(list(factors), chunk).items():
                product[chunk] *= factors[variable][column.astype(np.int64) - variable.low]
        return product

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
        self.variables = tuple(columns)
        self.size = size
        self._columns = columns
        self._edges = edges

    @property
    def edges(self) -> Edges:
        return self._edges

    def columns(self, variables: Sequence[Variable], rows: Rows = _ALL) -> dict[Variable, Array]:
        return {variable: self._columns[variable][rows] for variable in variables}

    def locate(self, states: Array) -> Array:
        if len(states) == 1:  # the usual start, which does not repay a sort
            return np.array([self._number_of(states[0])])
        packing = Packing(declared(self.variables))
        known = as_scalars(packing.pack(self._columns, self.size))
        asked = as_scalars(packing.pack(dict(zip(self.variables, states.T)), len(states)))
        order = np.argsort(known, kind="stable")
        places = np.searchsorted(known[order], asked)
        nearest = order[np.minimum(places, self.size - 1)]
        return np.where(known[nearest] == asked, nearest, -1)

    def _number_of(self, state: Array) -> int:
        hits = np.ones(self.size, bool)
        for column, value in zip(self._columns.values(), state):
            hits &= column == value
        if not hits.any():
            return -1
        return int(hits.argmax())

    def extents(self) -> list[int]:
        return [int(column.max()) - int(column.min()) + 1 for column in self._columns.values()]


class _Digit(NamedTuple):
    axis: Axis
    stride: int
    """By how much a state's number rises with the counter of this axis."""


class Box(Space):
    """Every combination of the variables' values, in the order of `layout`. Nothing is stored for a state."""

    def __init__(self, variables: Sequence[Variable], layout: Layout, shifts: Sequence[Shift]) -> None:
        self.variables = tuple(variables)
        self.layout = layout
        self.shifts = tuple(shifts)
        self.size = volume(variables)
        self.shape = tuple(axis.length for axis in layout)
        self._digits = {}
        for place, axis in enumerate(layout):
            self._digits[axis.variable] = _Digit(axis, stride=math.prod(self.shape[place + 1 :]))

    def columns(self, variables: Sequence[Variable], rows: Rows = _ALL) -> dict[Variable, Array]:
        if isinstance(rows, slice):
            numbers = np.arange(*rows.indices(self.size))
        else:
            numbers = rows.astype(np.int64)
        columns = {}
        for variable in variables:
            axis, stride = self._digits[variable]
            columns[variable] = axis.values_at(numbers // stride % axis.length)
        return columns

    def locate(self, states: Array) -> Array:
        if self.size >= 2**62:  # the numbers would overflow, so they become Python's own
            states = states.astype(object)
        numbers = 0
        for variable, column in zip(self.variables, states.T):
            axis, stride = self._digits[variable]
            numbers = numbers + axis.sign * (column - axis.first) * stride
        return np.asarray(numbers)

    def extents(self) -> list[int]:
        return [Axis(variable).length for variable in self.variables]

    def find(self, condition: Expression) -> State | None:
        variables = variables_in(condition)
        if volume(variables) > _CHUNK:  # reasoning on intervals is then cheaper than a look at each state
            with contextlib.suppress(Undecided):
                return self._completed(find_state(condition))
        projection = _projection(variables)
        require_memory(8 * projection.size, f"Checking {count(self.size)} states one by one")
        state = Space.find(projection, condition)
        if state is None:
            return None
        return self._completed(dict(zip(variables, state)))

    def _completed(self, values: Mapping[Variable, int] | None) -> State | None:
        """The state with these values, and with the other variables at their lower bounds."""
        if values is None:
            return None
        return tuple(values.get(variable, variable.low) for variable in self.variables)

    def product(self, factors: Mapping[Variable, Array]) -> Array:
        product = np.ones(())
        for axis in self.layout:
            factor = factors.get(axis.variable, np.ones(axis.length))
            product = np.multiply.outer(product, factor[:: axis.sign])
        return product.ravel()

    def covering(self, variables: Sequence[Variable]) -> Iterator[dict[Variable, Array]]:
        projection = _projection(variables)
        if projection.size > _LARGEST_GRID:
            yield from Space.covering(projection, variables)
        else:
            yield projection.grid()

    def grid(self) -> dict[Variable, Array]:
        """Each variable's values, shaped to broadcast over the box."""
        ranges = [axis.first + axis.sign * np.arange(axis.length) for axis in self.layout]
        return {axis.variable: values for axis, values in zip(self.layout, np.ix_(*ranges))}

    @functools.cached_property
    def edges(self) -> Edges:
        bytes_per_state = _BYTES_PER_STATE + _BYTES_PER_SHIFT * len(self.shifts)
        require_memory(self.size * bytes_per_state, f"The matrix of {count(self.size)} states")
        masks = [self._mask(shift.condition) for shift in self.shifts]
        starts = _row_starts(masks, self.size)
        transitions = starts[-1]
        require_transitions(transitions, self.size)

        last_move = max((shift.move for shift in self.shifts), default=0)
        targets = np.empty(transitions, np.int32)
        moves = np.empty(transitions, smallest_type(0, last_move))
        next_free = starts[:-1].copy()  # in each state's row
        for shift, mask in zip(self.shifts, masks):
            sources = np.flatnonzero(mask)
            entries = next_free[sources]
            targets[entries] = sources + self._offset(shift)
            moves[entries] = shift.move
            next_free += mask
        return Edges(starts.astype(np.int32), targets, moves)

    def _mask(self, condition: Expression) -> Array:
        return np.broadcast_to(evaluate(condition, self.grid()), self.shape).ravel()

    def _offset(self, shift: Shift) -> int:
        """What the shift adds to a state's number."""
        offset = 0
        for variable, step in shift.delta.items():
            axis, stride = self._digits[variable]
            offset += axis.sign * stride * step
        return offset


def _projection(variables: Sequence[Variable]) -> Box:
    """The box of these variables alone. A formula that reads no others need only be tried on it."""
    return Box(variables, declared(variables), ())


def _row_starts(masks: Sequence[Array], size: int) -> Array:
    """Where each state's transitions start, and the last state's end, if each mask marks the states that have one."""
    row_lengths = np.zeros(size, np.int32)
    for mask in masks:
        row_lengths += mask
    return np.concatenate([[0], np.cumsum(row_lengths)])
