"""A *cut*: a finite set of states of an unbounded model, as a chain in which the moves that leave it are blocked.

A blocked move is an *exit*. An *outlet* is a set of exits, with what is known of the paths that take them.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import attrs
import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.graphs import reachable
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import Expression
from evmarkov.output.estimates import Estimate


class Transitions(NamedTuple):
    """For each transition: the number of the state that it leaves, its move, the state that it enters, and its rate."""

    sources: Array
    moves: Array
    targets: Array
    rates: Array

    def chosen(self, mask: Array) -> Transitions:
        return Transitions(*(column[mask] for column in self))


def transitions(table: Table, states: Array) -> Transitions:
    """Those out of some states, one in each row, by a table without a cut. They come move by move."""
    columns = dict(zip(table.variables, np.ascontiguousarray(states.T, np.int64)))
    pieces = [Transitions(np.empty(0, int), np.empty(0, int), states[:0].astype(np.int64), np.empty(0))]
    guards = evaluate_all([move.guard for move in table.moves], columns)
    for number, (move, guard) in enumerate(zip(table.moves, guards)):
        rows = np.flatnonzero(np.broadcast_to(guard, len(states)))
        if not move.update or not len(rows):
            continue
        enabled = table.at({variable: column[rows] for variable, column in columns.items()})
        formulas = [move.update.get(variable, variable) for variable in table.variables]
        rates, *values = np.broadcast_arrays(*evaluate_all([move.rate, *formulas], enabled), rows)[:-1]
        targets = np.column_stack(values).astype(np.int64)
        pieces.append(Transitions(rows, np.full(len(rows), number), targets, rates.astype(float)))
    return Transitions(*(np.concatenate(parts) for parts in zip(*pieces)))


@attrs.frozen(eq=False, slots=False)
class Cut:
    """The chain, whose variables are bounded namesakes of the model's, and its exits."""

    chain: CompiledChain
    blocked: Transitions
    """All blocked moves, also those whose rate is 0 at these parameter values."""
    description: str
    guess: Array | None = None
    """Roughly the weight of each state, from an earlier cut."""

    @functools.cached_property
    def rates(self) -> scipy.sparse.csr_array:
        return self.chain.operator.rates()

    @functools.cached_property
    def reached(self) -> Array:
        """For each state, whether the start leads to it."""
        if self.chain.class_labels is None:
            return np.ones(self.chain.size, bool)
        return reachable(self.rates, np.array(list(self.chain.initial_distribution())))

    @functools.cached_property
    def labels(self) -> Array:
        """The closed class of each state, or -1 for a transient one. One with exits may be closed by the cut alone."""
        labels = self.chain.class_labels
        return np.zeros(self.chain.size, np.int8) if labels is None else labels

    @functools.cached_property
    def exits(self) -> Transitions:
        """The blocked moves that can happen."""
        return self.blocked.chosen((self.blocked.rates > 0) & self.reached[self.blocked.sources])

    def exit_rates(self, outlets: Sequence[Outlet]) -> Array:
        """For each state, the rate of its exits into these outlets."""
        rates = np.zeros(self.chain.size)
        for outlet in outlets:
            np.add.at(rates, outlet.exits.sources, outlet.exits.rates)
        return rates


class Fate(enum.Enum):
    """What becomes of the paths that leave a cut."""

    RETURNS = "they come back, or to rest, after a finite mean time"
    LINGERS = "they come back for certain, but their mean time away is infinite"
    ESCAPES = "some never come back"
    LINGERS_OR_ESCAPES = "their mean time away is infinite"


class Beyond(Protocol):
    """What lies behind some exits. `weights` is a probability or a mean time for each state of the cut."""

    @property
    def fate(self) -> Fate:
        """That of the paths."""

    @property
    def reason(self) -> str:
        """Unless the fate is to return, a clause on what shows it."""

    @property
    def rests(self) -> bool:
        """Whether a path is seen to come to rest out there, in a closed class that the cut lacks."""

    @property
    def is_proven(self) -> bool:
        """Whether the fate is."""

    @property
    def is_surveyed(self) -> bool:
        """Whether all the levels beyond have been looked at, for moves and for places of rest that the cut lacks."""

    @property
    def is_open(self) -> bool:
        """Whether the paths that the fate speaks of are known to be possible."""

    @property
    def returns_surely(self) -> bool:
        """Whether it is shown that every path comes back to the cut."""

    def converges(self, function: Expression, *, resting: bool = False) -> bool:
        """False if no cut can bound the `integral` of a function, or with `resting` its mean `at_rest`."""

    def divergence(self, function: Expression) -> int:
        """The sign of an integral that is proven to be infinite, and else 0."""

    def may_rest_where(self, condition: Expression) -> bool:
        """Whether a path may come to rest beyond the cut, in a state where this holds."""

    def integral(self, function: Expression, weights: Array) -> float:
        """The sum of |function| over the states beyond, each with the weight that it would have. It may be infinite."""

    def at_rest(self, function: Expression, weights: Array) -> float:
        """The mean of |function| over the paths that come to rest beyond."""

    def squared_time(self, weights: Array) -> float:
        """The mean sum of the squared lengths of the excursions. Infinite if not known, and NaN if truly infinite."""

    def return_chances(self, states: Array) -> Array:
        """For each of these states, a bound on the chance that a path from there does not escape."""

    def limit(self, function: Expression) -> Estimate:
        """What the mean of a function tends to along the paths that escape."""


class Outlet(NamedTuple):
    """Some exits that share what lies behind them."""

    exits: Transitions
    label: int
    """The closed class of the cut that they leave, or -1 if they leave transient states."""
    beyond: Beyond

    def flow(self, weights: Array) -> float:
        return float(weights[self.exits.sources] @ self.exits.rates)


class Shortfall(NamedTuple):
    """What a solved cut says about the next."""

    weights: Array
    """How much each state matters, in any unit."""
    excess: float
    """By what factor the effect of the cut must fall. It may be infinite."""
    allowed: Sequence[tuple[Expression, float]] = ()
    """Some functions, each with about the largest integral beyond the cut that will do."""
    states: Array | None = None
    """Some that a later cut should hold."""
    noise: float = 0.0
    """Weights below this may be all error."""


class Cutter(Protocol):
    """Makes ever larger cuts of one model."""

    has_saddle: bool
    """Whether paths between two modes may leave its cuts."""

    def cut(self) -> tuple[Cut, list[Outlet]]:
        """The present cut. Raises `LimitError` if it does not fit in memory."""

    def grow(self, cut: Cut, outlets: Sequence[Outlet], shortfall: Shortfall) -> None:
        """Go on to a larger cut. Raises `AccuracyError` if none can do."""

    def confirm(self, cut: Cut, outlets: Sequence[Outlet], weights: Array, noise: float) -> tuple[str, ...] | None:
        """The notes on a cut that meets the tolerance, or None if it has gone on to another all the same.

        Weights below `noise` may be all error.
        """
