"""Lower one event to its moves, and write down its faults."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from evmarkov.compiler import faults
from evmarkov.compiler.algebra import conjuncts, simplify
from evmarkov.compiler.logic import never
from evmarkov.compiler.phases import ClockedEvent, PlainEvent
from evmarkov.compiler.support import possibly, support, thresholds
from evmarkov.compiler.table import Fault, Move
from evmarkov.language.events import Event, Outcome
from evmarkov.language.expressions import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Expression,
    Parameter,
    all_of,
    make,
    parameters_in,
    substitute,
    walk,
)


class LoweredEvent(NamedTuple):
    """All that one event can do. In discrete time doing nothing is one of the moves, so their rates sum to 1."""

    moves: Sequence[Move]
    faults: Sequence[Fault]
    """With the `Dormant` and `Tie` ones among them."""
    thresholds: set[Parameter]


def lower_event(
    event: Event, clocks: Mapping[str, ClockedEvent], pinned: Mapping[Parameter, float], *, discrete: bool
) -> LoweredEvent:
    """The moves of an event, for the `pinned` values of some parameters and for all values of the others.

    `clocks` has all the model's clocks, by the names of their events, since this event may interrupt any of them.
    """
    own_clock = clocks.get(event.name)
    declared_faults = faults.event_faults(event) + faults.event_ties(event)
    if own_clock is None:
        declared_faults += faults.rate_faults(event, _rate(event), discrete)
        plain_events = [PlainEvent(event, fires=True)]
    else:
        declared_faults += own_clock.faults()
        plain_events = own_clock.plain_events()

    builder = _MoveBuilder(event, pinned)
    moves = []
    for plain in plain_events:
        for outcome in plain.event.outcomes:
            moves.append(builder.outcome_move(plain, outcome))
    for clock in clocks.values():
        moves = clock.with_restarts(moves)
    if discrete:
        moves.append(builder.idle_move(own_clock))

    possible_moves = [move for move in moves if move.guard is not FALSE]
    return LoweredEvent(possible_moves, declared_faults + builder.faults, builder.thresholds)


class _MoveBuilder:
    """Makes the moves of one event, and collects the `faults` and `thresholds` that it meets on the way."""

    def __init__(self, event: Event, pinned: Mapping[Parameter, float]) -> None:
        self._event = event
        self._pinned = pinned
        self.faults: list[Fault] = []
        self.thresholds: set[Parameter] = set()

    def outcome_move(self, plain: PlainEvent, outcome: Outcome) -> Move:
        """The move of one outcome."""
        event = plain.event
        condition = event.condition & outcome.case
        rate = _rate(event) * outcome.probability
        self.thresholds |= thresholds(rate)
        # A parameter in a condition is no threshold, unless a Python function hides the rest of the condition too.
        calls = [part for part in walk(condition) if part.op == "call"]
        self.thresholds.update(parameters_in(*calls))

        guard = simplify(possibly(condition) & support(rate))
        guard = self._at_pinned_values(guard, condition, rate)
        guard = self._where_update_is_valid(guard, event, outcome)
        update = {variable: simplify(value) for variable, value in outcome.update.items() if value is not variable}

        # A guard holds no parameters, so what the condition says about them goes into the rate.
        on_parameters = all_of(part for part in conjuncts(condition) if "param" in part.uses)
        rate = simplify(make("where", on_parameters, rate, ZERO))

        counted = (event.name,) if plain.fires else ()
        return Move(event.name, guard, update, rate, counted)

    def idle_move(self, clock: ClockedEvent | None) -> Move:
        """The move in which the event does nothing in a slot."""
        event = self._event
        if clock is None:
            probability = make("where", event.condition, 1 - _rate(event), ONE)
        else:  # a clock ages in every slot in which it runs
            probability = make("where", clock.running, ZERO, ONE)
        probability = simplify(probability)
        guard = self._at_pinned_values(support(probability), TRUE, probability)
        return Move("", guard, {}, probability)

    def _at_pinned_values(self, guard: Expression, condition: Expression, rate: Expression) -> Expression:
        """The part of a guard in which the move can happen at the pinned values. The rest is recorded as dormant."""
        if self._pinned.keys().isdisjoint(parameters_in(condition, rate)):
            return guard
        pinned_condition = substitute(condition, self._pinned)
        pinned_rate = substitute(rate, self._pinned)
        can_happen = possibly(pinned_condition) & support(pinned_rate)

        dropped = simplify(guard & ~can_happen)
        if never(dropped):
            return guard
        self.faults.append(faults.dormant(self._event, dropped & condition & (rate != 0)))
        return simplify(guard & can_happen)

    def _where_update_is_valid(self, enabled: Expression, event: Event, outcome: Outcome) -> Expression:
        """The part of a guard in which the update stays in the box. The rest is recorded as a fault.

        So the search for the states never leaves the box, and a fault is reported only if it reaches that rest.
        """
        guard = enabled
        for variable, value in outcome.update.items():
            invalid = faults.invalid_update(variable, value)
            at_fault = enabled & invalid
            if not never(at_fault):
                self.faults.append(faults.update_fault(event, variable, value, at_fault))
                guard &= ~invalid
        return guard


def _rate(event: Event) -> Expression:
    """The rate of an event that has no clock."""
    assert isinstance(event.rate, Expression)
    return event.rate
