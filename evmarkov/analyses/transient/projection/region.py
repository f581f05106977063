"""A part of a chain that grows on demand: some states, and the transitions out of those that have been expanded."""

from __future__ import annotations

import collections
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from evmarkov.analyses.transient.projection.numbering import Numbering, with_room
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.graphs import reachable
from evmarkov.compiler.states.spaces import Edges, Listed, require_transitions
from evmarkov.compiler.states.symmetry import sort_groups
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate, evaluate_all, undefined
from evmarkov.language.expressions import FALSE, Expression, Variable
from evmarkov.runtime.resources import count, require_memory

TARGET = 0
"""The number that stands for all states of the target. It has no transitions."""

LARGEST_VALUE = 2**53
"""Beyond this, formulas are no longer exact. It stands for all greater values, and `Visits` refuses it."""

# What a state takes beside its values: its row here, its slots in the hash table, and the vectors of a window.
_BYTES_PER_STATE = 80
_BYTES_PER_TRANSITION = 12
_CURE = "Ask for an earlier time, loosen rtol and atol, or use `simulate`."

_BATCH = 1 << 18  # transitions at a time, which keeps the temporaries small

# These choices steer the work alone. A call of NumPy costs as much as some hundred states do, so where the frontier
# is a small part of the region, an expansion guesses that the chain goes on in the same direction.
_GUESSED_SHARE = 0.5  # of the region, if all of the frontier were to move
_LEAST_GUESSES = 256
_LEAST_DEPTH = 4
_SAMPLED_ROWS = 32
_MOST_GUESSED_JUMPS = 6
_LONGEST_GUESSED_JUMP = 1000
_LEAST_EXTENT = 64  # a variable with fewer values is a phase, which does not go on in one direction


class _Transitions(NamedTuple):
    """Transitions in the order of their sources, which are places in a batch."""

    sources: Array
    states: Array
    rates: Array


class Region:
    """The states are numbered from 1. Some may be guesses that the chain never reaches, and so may be at fault."""

    def __init__(self, table: Table, target: Expression = FALSE) -> None:
        self.table = table
        self.target = target
        self.spans = np.zeros((0, 2), np.int32)  # where the transitions of each state start and end
        self.targets = np.zeros(0, np.int32)
        self.rates = np.zeros(0)
        self.exits = np.zeros(0)  # the exit rates, and infinity for a state that is not expanded
        self.transition_count = 0
        self.evaluations = 0  # of one move in one state, as a measure of the work so far

        self._in_target = target & ~undefined(target)  # a state where it has no value is kept, and found at fault
        self._moves = [(move, bind(move.rate, table.values)) for move in table.moves if move.update]
        self._may_guess = not table.untraced() and "call" not in target.uses  # a user's function sees no other states
        self._forget()

    @property
    def size(self) -> int:
        return self._numbering.size

    def _forget(self) -> None:
        self._numbering = Numbering(len(self.table.variables))
        self._numbering.number(np.full((1, len(self.table.variables)), np.iinfo(np.int64).min))  # that of TARGET
        self.spans = np.zeros((len(self._numbering.states), 2), np.int32)
        self.exits = np.full(len(self._numbering.states), math.inf)
        self.exits[TARGET] = 0

    def columns(self, rows: Array) -> dict[Variable, Array]:
        """The values of the variables in the states with these numbers."""
        return self._as_columns(self._numbering.states[rows])

    def space(self, rows: Array) -> Listed:
        """These states, without their transitions."""
        nothing = np.zeros(0, np.int32)
        return Listed(self.columns(rows), len(rows), Edges(np.zeros(len(rows) + 1, np.int32), nothing, nothing))

    def start(self) -> tuple[Array, Array]:
        """The numbers of the states of the start, and their probabilities. A number may come more than once."""
        start = {state: probability for state, probability in self.table.start.items() if probability > 0}
        states = np.array(list(start), np.int64).reshape(len(start), -1)
        return self._number(self._lumped(states)), np.array(list(start.values()))

    def unexpanded(self) -> Array:
        """A mask over the states."""
        return self.exits[: self.size] == math.inf

    def matrix(self) -> scipy.sparse.csr_array:
        """The rates among all the states."""
        entries, lengths = self.entries(np.arange(self.size))
        starts = np.append(0, lengths.cumsum())
        return scipy.sparse.csr_array((self.rates[entries], self.targets[entries], starts), shape=(self.size,) * 2)

    def reached(self) -> Array:
        """The numbers of the states to which the transitions that are known lead from the start."""
        roots, _ = self.start()
        mask = reachable(self.matrix(), roots)
        mask[TARGET] = False
        return np.flatnonzero(mask)

    def entries(self, rows: Array) -> tuple[Array, Array]:
        """The places of the transitions out of these states, and how many each state has."""
        starts, ends = self.spans[rows].T.astype(np.int64)
        lengths = ends - starts
        offsets = np.repeat(ends - lengths.cumsum(), lengths)
        return offsets + np.arange(len(offsets)), lengths

    def expand(self, rows: Array) -> None:
        """Find the transitions out of these states, which have none yet, and maybe out of some beyond."""
        known = self.size
        batch = max(_BATCH // max(len(self._moves), 1), 1)
        for first in range(0, len(rows), batch):
            self._expand(rows[first : first + batch])
        if not self._may_guess or self.size == known:
            return
        guess_count = min(max(_GUESSED_SHARE * self.size, _LEAST_GUESSES), batch)
        depth = int(guess_count / np.count_nonzero(self.unexpanded()))
        if depth >= _LEAST_DEPTH:
            self._expand(self._guesses(rows, known, depth))

    def keep(self, rows: Array, leading: Array | None = None) -> Array:
        """Forget all transitions but those out of these states, and the states that none of them leads to.

        Returns the old number of each state that is left. They are sorted, so that neighbours are near in memory.
        Those in the mask `leading` come first.
        """
        entries, _ = self.entries(rows)
        is_left = np.zeros(self.size, bool)
        is_left[rows] = True
        is_left[self.targets[entries]] = True
        is_left[TARGET] = False
        left = np.flatnonzero(is_left)
        states = self._numbering.states[left]
        widths = np.ptp(states, axis=0) if len(states) else np.zeros(states.shape[1])
        keys = list(states.T[np.argsort(-widths)])  # the widest variable runs fastest
        if leading is not None:
            keys.append(~leading[left])
        order = np.lexsort(keys)
        old_numbers = np.append(TARGET, left[order])
        new_numbers = np.zeros(self.size, np.int32)
        new_numbers[old_numbers] = np.arange(len(old_numbers))

        rows = rows[np.argsort(new_numbers[rows])]
        entries, lengths = self.entries(rows)
        exits = self.exits[rows]
        self._forget()
        self._register(states[order])
        self.transition_count = 0
        self._store(new_numbers[rows], lengths, new_numbers[self.targets[entries]], self.rates[entries], exits)
        return old_numbers

    def _expand(self, rows: Array) -> None:
        self.evaluations += len(rows) * len(self._moves)
        sources, states, rates = self._transitions(self._numbering.states[rows])
        targets = self._number(states)
        leaves = targets != rows[sources]
        sources = sources[leaves]
        rates = rates[leaves]
        lengths = np.bincount(sources, minlength=len(rows))
        exits = np.minimum(np.bincount(sources, rates, minlength=len(rows)), np.finfo(float).max)
        self._store(rows, lengths, targets[leaves], rates, exits)

    def _transitions(self, states: Array) -> _Transitions:
        """Those with a rate above 0. One whose rate is not valid is left out, since its state is found at fault."""
        columns = self._as_columns(states)
        places = {variable: place for place, variable in enumerate(self.table.variables)}
        guards = evaluate_all((move.guard for move, _ in self._moves), columns)
        parts = [_Transitions(np.zeros(0, int), states[:0], np.zeros(0))]
        for (move, rate), guard in zip(self._moves, guards):
            sources = np.flatnonzero(np.broadcast_to(guard, len(states)))
            if not sources.size:
                continue
            successors = states[sources]
            rates, *values = evaluate_all([rate, *move.update.values()], self._as_columns(states[sources]))
            for variable, value in zip(move.update, values):
                successors[:, places[variable]] = np.fmin(value.astype(float), LARGEST_VALUE)
            parts.append(_Transitions(sources, successors, np.full(len(sources), rates, float)))
        sources, successors, rates = (np.concatenate(part) for part in zip(*parts))
        order = np.argsort(sources, kind="stable")
        order = order[(rates[order] > 0) & (rates[order] < math.inf)]
        return _Transitions(sources[order], self._lumped(successors[order]), rates[order])

    def _guesses(self, rows: Array, known: int, depth: int) -> Array:
        """The new states, and those that follow from each if one of the commonest jumps out of `rows` is repeated."""
        states = self._numbering.states
        entries, lengths = self.entries(rows[:_SAMPLED_ROWS])
        targets = self.targets[entries]
        jumps = (states[targets] - states[np.repeat(rows[:_SAMPLED_ROWS], lengths)])[targets != TARGET]
        lows, highs = np.array([variable.bounds for variable in self.table.variables], float).T
        jumps *= highs - lows >= _LEAST_EXTENT
        reaches = abs(jumps).max(axis=1)
        counts = collections.Counter(map(tuple, jumps[(reaches > 0) & (reaches <= _LONGEST_GUESSED_JUMP)].tolist()))
        if not counts:
            return np.arange(known, self.size)
        jumps = np.array([jump for jump, _ in counts.most_common(_MOST_GUESSED_JUMPS)])

        offsets = np.arange(max(depth // len(jumps), _LEAST_DEPTH))[:, None, None] * jumps
        guesses = (states[known : self.size] + offsets.reshape(-1, 1, len(lows))).reshape(-1, len(lows))
        in_range = ((guesses >= lows) & (guesses <= np.minimum(highs, LARGEST_VALUE))).all(axis=1)
        numbers = self._number(self._lumped(guesses[in_range]))
        return np.unique(numbers[self.exits[numbers] == math.inf])

    def _number(self, states: Array) -> Array:
        """The number of each state, which is `TARGET` for one in the target."""
        if self._in_target is FALSE:
            return self._register(states)
        outside = ~np.broadcast_to(evaluate(self._in_target, self._as_columns(states)), len(states))
        numbers = np.full(len(states), TARGET, np.int32)
        numbers[outside] = self._register(states[outside])
        return numbers

    def _register(self, states: Array) -> Array:
        room = self._numbering.room_for(len(states))
        if room > len(self.exits):
            self._require_memory(room * (8 * len(self.table.variables) + _BYTES_PER_STATE))
            self.spans = with_room(self.spans, room)
            self.exits = with_room(self.exits, room, math.inf)
        return self._numbering.number(states)

    def _store(self, rows: Array, lengths: Array, targets: Array, rates: Array, exits: Array) -> None:
        first = self.transition_count
        last = first + len(targets)
        if last > len(self.targets):
            require_transitions(2 * last, self.size)
            self._require_memory(2 * last * _BYTES_PER_TRANSITION)
            self.targets = with_room(self.targets, 2 * last)
            self.rates = with_room(self.rates, 2 * last)
        self.targets[first:last] = targets
        self.rates[first:last] = rates
        self.spans[rows, 1] = first + lengths.cumsum()
        self.spans[rows, 0] = self.spans[rows, 1] - lengths
        self.exits[rows] = exits
        self.transition_count = last

    def _require_memory(self, needed: float) -> None:
        require_memory(needed, f"Following the probability over more than {count(self.size)} states", _CURE)

    def _lumped(self, states: Array) -> Array:
        if not self.table.groups:
            return states
        return np.column_stack(list(sort_groups(self._as_columns(states), self.table.groups).values()))

    def _as_columns(self, states: Array) -> dict[Variable, Array]:
        return dict(zip(self.table.variables, states.T))
