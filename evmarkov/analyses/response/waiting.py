"""The moves of a model as they are while one customer, the tagged one, is in the queue.

Its place falls by as much as a departure lowers the queue, and no other event lowers that. So the number behind it
never falls, and the queue holds at least the place plus those who are known to be behind. Formulas are simplified by
that, and by ranges that the other variables are proven to keep. Nothing here looks at states but those of the start.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs

from evmarkov.compiler.algebra import bind, range_within, simplify, tighten
from evmarkov.compiler.table import Move, Table
from evmarkov.language.expressions import FALSE, ZERO, Expression, Variable, variables_in
from evmarkov.language.intervals import Interval

Ranges = dict[Variable, Interval]

# A range that still grows after so many rounds is given up for the declared one. It is a choice: the states of a server
# are reached in a few steps, and a counter would take a round for each of its values.
_PATIENT_ROUNDS = 4


@attrs.frozen(eq=False)
class Waiting:
    """A model's table and a tagged customer in its `queue`, which has the value `empty` when nobody is there."""

    table: Table
    queue: Variable
    departure: str
    empty: int
    place: Variable
    """A new variable: 1 at the head of the queue, and 0 once the customer has left."""

    def lasting_ranges(self, at_start: Mapping[Variable, Interval]) -> Ranges:
        """Ranges that hold those of the start, and that no move leaves while the customer stays."""
        ranges = dict(at_start)
        ranges[self.queue] = (self.empty + 1, self.queue.high)
        ranges[self.place] = (1, self.place.high)
        for round_number in itertools.count():
            before = dict(ranges)
            for move in self.moves(before):
                self._include_targets(move, ranges, at_once=round_number >= _PATIENT_ROUNDS)
            if ranges == before:
                break
        return ranges

    def _include_targets(self, move: Move, ranges: Ranges, *, at_once: bool) -> None:
        """Widen the ranges, in place, to where a move leads. With `at_once`, an end that moves goes all the way."""
        enabled = tighten(move.guard, ranges).bounds
        for variable, value in move.update.items():
            if variable is self.queue or variable is self.place:
                continue
            low, high = ranges[variable]
            least, most = range_within(value, enabled)
            if least < low:
                low = int(least) if least > variable.low and not at_once else variable.low
            if most > high:
                high = int(most) if most < variable.high and not at_once else variable.high
            ranges[variable] = (low, high)

    def with_behind(self, ranges: Ranges, behind: int) -> Ranges:
        """The ranges where at least so many customers are behind the tagged one."""
        return ranges | {self.queue: (self.empty + 1 + behind, self.queue.high)}

    def moves(self, ranges: Ranges) -> list[Move]:
        """The moves within these ranges, without parameters, and with the changes of the place."""
        moves: list[Move] = []
        for move in self.table.moves:
            move = attrs.evolve(move, rate=bind(move.rate, self.table.values))
            if self.departure in move.counted and self.queue in move.update:
                moves += self._departures(move, ranges)
            else:
                moves += _within(move, ranges)
        return moves

    def _departures(self, move: Move, ranges: Ranges) -> Iterator[Move]:
        """A departure that takes the customer, after which nothing matters, and one that leaves it in the queue."""
        enabled, rest = tighten(move.guard, ranges)
        if rest is FALSE:
            return
        leaving = attrs.evolve(move, update={self.place: ZERO})
        _, most_left = range_within(move.update[self.queue], enabled)
        if most_left <= self.empty:  # it takes everybody, however many they are
            yield from _within(leaving, ranges)
            return

        taken = simplify(self.queue - move.update[self.queue], enabled)
        yield from _within(attrs.evolve(leaving, guard=move.guard & (self.place <= taken)), ranges)

        # Those who are taken stood before the customer, so the queue was longer by them.
        shortest, longest = ranges[self.queue]
        fewest_taken, _ = range_within(taken, enabled)
        shortest += int(max(fewest_taken, 0))
        if shortest <= longest:
            guard = move.guard & (taken >= 0) & (self.place > taken)
            staying = attrs.evolve(move, guard=guard, update={**move.update, self.place: self.place - taken})
            yield from _within(staying, ranges | {self.queue: (shortest, longest)})


def _within(move: Move, ranges: Ranges) -> Iterator[Move]:
    """The move as it is within these ranges, unless it changes nothing there."""
    enabled, rest = tighten(move.guard, ranges)
    if rest is FALSE:
        return
    rate = simplify(move.rate, enabled)
    update = {}
    for variable, value in move.update.items():
        value = simplify(value, enabled)
        if value is not simplify(variable, enabled):
            update[variable] = value
    if update and rate.bounds != (0, 0):
        yield attrs.evolve(move, guard=simplify(move.guard, ranges), update=update, rate=rate)


def cone_of_influence(moves: Sequence[Move], variables: Iterable[Variable]) -> set[Variable]:
    """These variables, and all that have a say in when or how one of the set changes. They form a Markov chain."""
    cone = set(variables)
    known = 0
    while len(cone) > known:
        known = len(cone)
        formulas: list[Expression] = []
        for move in projected(moves, cone):
            formulas += [move.guard, move.rate, *move.update.values()]
        cone.update(variables_in(*formulas))
    return cone


def projected(moves: Sequence[Move], variables: set[Variable]) -> list[Move]:
    """The moves that change some of these variables, with the updates of those alone."""
    kept = []
    for move in moves:
        update = {variable: value for variable, value in move.update.items() if variable in variables}
        if update:
            kept.append(attrs.evolve(move, update=update))
    return kept
