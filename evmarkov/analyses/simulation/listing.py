"""The closed classes of a model whose states can be listed in a moment.

This is a breadth-first search with NumPy. Unlike the compiler's search it gives up early, takes unbounded variables,
and raises at no fault.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse

from evmarkov.analyses.simulation.loop_formulas import changing_moves
from evmarkov.analyses.simulation.walker import start_distribution
from evmarkov.compiler import graphs
from evmarkov.compiler.states.layout import declared, volume
from evmarkov.compiler.states.spaces import Box
from evmarkov.compiler.table import Move, State, Table
from evmarkov.language.evaluation import Array, evaluate, evaluate_all
from evmarkov.language.expressions import Expression, variables_in, walk

# Each of these limits is reached within about a tenth of a second.
_MOST_STATES = 20_000
_MOST_ENTRIES = 2_000_000  # values of variables, in the targets of all transitions
_MOST_NUMPY_CALLS = 10_000

# About the calls of NumPy that a move takes in each layer, beside those for its formulas.
_CALLS_PER_MOVE = 10


@attrs.frozen(eq=False)
class Listing:
    """The reachable states of a model."""

    states: Array
    """A row for each."""
    labels: Array
    """The closed class of each, or -1 if it is transient."""
    distances: Array
    """The fewest steps to each from a start."""

    def labels_of(self, states: Array) -> Array:
        label_by_key = dict(zip(_keys(self.states), self.labels.tolist()))
        return np.array([label_by_key[key] for key in _keys(states)], int)


class _Transitions(NamedTuple):
    """The transitions out of one layer of the search."""

    source_rows: Array  # in the layer
    targets: Array  # a row for each


class _Graph(NamedTuple):
    """States, a row each, and a matrix with an entry for each transition between them."""

    states: Array
    adjacency: scipy.sparse.csr_array


def list_states(table: Table) -> Listing | None:
    """The reachable states and their classes, or None if they are too many, or too many steps apart."""
    from scipy.sparse.csgraph import dijkstra

    starts = start_distribution(table).states
    graph = _Search(table).run(np.vstack([starts, _small_box(table)]))
    if graph is None:
        return None
    # The starts have the first numbers. States of the box that they do not lead to are dropped.
    distances = dijkstra(graph.adjacency, indices=np.arange(len(starts)), unweighted=True, min_only=True)
    reached = np.flatnonzero(np.isfinite(distances))
    labels = graphs.class_labels(graph.adjacency[reached][:, reached])
    if labels is None:  # irreducible
        labels = np.zeros(len(reached), int)
    return Listing(graph.states[reached], labels, distances[reached])


class _Search:
    """One breadth-first search. It numbers states in the order in which it meets them."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._moves, self._flows = changing_moves(table)
        self._numbers: dict[bytes, int] = {}
        self._entries = 0

    def run(self, roots: Array) -> _Graph | None:
        """All that can be reached from these states, or None if that passes a limit."""
        calls_per_layer = self._calls_per_layer()
        layers: list[Array] = []
        sources = []
        targets = []
        _, layer = self._number(roots)
        while len(layer):
            if len(self._numbers) > _MOST_STATES or len(layers) * calls_per_layer > _MOST_NUMPY_CALLS:
                return None
            layers.append(layer)
            transitions = self._transitions(layer)
            if transitions is None:
                return None
            first_number = len(self._numbers) - len(layer)
            sources.append(first_number + transitions.source_rows)
            target_numbers, layer = self._number(transitions.targets)
            targets.append(target_numbers)

        rows = np.concatenate(sources).astype(np.int32)
        columns = np.concatenate(targets).astype(np.int32)
        size = len(self._numbers)
        adjacency = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        return _Graph(np.vstack(layers), adjacency)

    def _calls_per_layer(self) -> int:
        """About how many calls of NumPy a layer takes, however few states it has."""
        new_values = [value for move in self._moves for value in move.update.values()]
        nodes = sum(1 for _ in walk(*self._flows, *new_values))
        return 1 + nodes + _CALLS_PER_MOVE * len(self._moves)

    def _transitions(self, layer: Array) -> _Transitions | None:
        """The transitions out of these states, or None if they pass the limit on entries."""
        variables = self._table.variables
        flows = evaluate_all(self._flows, self._table.at(dict(zip(variables, layer.T))))
        # The empty first entries give the right shapes where no move is enabled.
        source_rows = [np.empty(0, int)]
        targets = [layer[:0]]
        for move, flow in zip(self._moves, flows):
            rows = np.flatnonzero(np.broadcast_to(flow > 0, len(layer)))
            self._entries += len(rows) * len(variables)
            if self._entries > _MOST_ENTRIES:
                return None
            if len(rows):
                source_rows.append(rows)
                targets.append(self._targets(move, layer[rows]))
        return _Transitions(np.concatenate(source_rows), np.vstack(targets))

    def _targets(self, move: Move, sources: Array) -> Array:
        """Where a move leads from each of these states."""
        variables = self._table.variables
        new_values = evaluate_all(move.update.values(), dict(zip(variables, sources.T)))
        targets = sources.copy()
        target_columns = dict(zip(variables, targets.T))
        for variable, values in zip(move.update, new_values):
            target_columns[variable][:] = values
        return targets

    def _number(self, states: Array) -> tuple[Array, Array]:
        """The number of each state, and the states that are new, in the order of the numbers that they get."""
        known = self._numbers
        first_new_number = len(known)
        numbers = np.array([known.setdefault(key, len(known)) for key in _keys(states)], int)
        distinct, first_rows = np.unique(numbers, return_index=True)
        new_rows = first_rows[distinct >= first_new_number]
        return numbers, states[new_rows]


def _small_box(table: Table) -> Array:
    """Every combination of values if they are few, and else none. As roots they take one layer, however far apart.

    A model with a Python function gets none, since that would be called in states that may never be reached.
    """
    no_states = np.empty((0, len(table.variables)), np.int64)
    if table.unbounded:
        return no_states
    size = math.prod(variable.high - variable.low + 1 for variable in table.variables)
    if size > _MOST_STATES or table.untraced():
        return no_states
    # `np.indices` takes at most 64 variables, and any number may have a single value.
    numbers = np.arange(size)
    stride = size
    columns = []
    for variable in table.variables:
        length = variable.high - variable.low + 1
        stride //= length
        columns.append(variable.low + numbers // stride % length)
    return np.column_stack(columns).astype(np.int64)


def _keys(states: Array) -> list[bytes]:
    """The bytes of each row, by which it can be looked up."""
    rows = np.ascontiguousarray(states, np.int64)
    row_bytes = rows.itemsize * rows.shape[1]
    return rows.view(f"V{row_bytes}").ravel().tolist()


def state_finder(table: Table) -> Callable[[Expression], State | None]:
    """A function that looks for a state that meets a condition. The states are listed when it is first called."""

    @functools.cache
    def cached_listing() -> Listing | None:
        return list_states(table)

    def find(condition: Expression) -> State | None:
        listing = cached_listing()
        if listing is None:
            return _find_in_ranges(table, condition)
        return _find_in_listing(table, listing, condition)

    return find


def _find_in_listing(table: Table, listing: Listing, condition: Expression) -> State | None:
    is_met = evaluate(condition, dict(zip(table.variables, listing.states.T)))
    matches = listing.states[np.broadcast_to(is_met, len(listing.states))]
    if len(matches) == 0:
        return None
    return tuple(matches[0].tolist())


def _find_in_ranges(table: Table, condition: Expression) -> State | None:
    """Try all values of the condition's variables, if they are few. The state may be one that is never reached."""
    used = variables_in(condition)
    if any(variable.high == math.inf for variable in used) or volume(used) > _MOST_ENTRIES:
        return None
    values = Box(used, declared(used), ()).find(condition)
    if values is None:
        return None
    value_of = dict(zip(used, values))
    return tuple(value_of.get(variable, variable.low) for variable in table.variables)
