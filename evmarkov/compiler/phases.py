"""Give each clock a variable for its phase, and turn its event into plain events on that variable.

A clock is a phase-type distribution or a Markovian arrival process (Neuts, 1981). In the usual notation, the
`moves` of its process are the entries of D0, in which only the phase changes, and its `firings` are those of D1.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs

from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.faults import event_label, no_value, ties
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Fault, Move, Values
from evmarkov.language.clocks import Clock
from evmarkov.language.evaluation import evaluate
from evmarkov.language.events import Event, Outcome
from evmarkov.language.expressions import (
    TRUE,
    ZERO,
    Declaration,
    Expression,
    Variable,
    any_of,
    as_expression,
    make,
    node,
    substitute,
    total,
)
from evmarkov.language.functions import select
from evmarkov.language.model import Model
from evmarkov.language.processes import Rates, Rule

# With more distinct constant rates than this, a rate is looked up by phase. A choice: a sum of cases grows with their
# number, but the compiler can read its comparisons as ranges of the phase, and a lookup hides those.
_MOST_CASES = 3


class PlainEvent(NamedTuple):
    """An event whose rate is a formula, and not a clock."""

    event: Event
    fires: bool
    """Whether the declared event occurs in it. If not, only a phase changes."""


class _PhaseChange(NamedTuple):
    """Several entries of a matrix of rates between phases, as two functions of the present phase."""

    target: Expression
    rate: Expression


@attrs.frozen(eq=False)
class ClockedEvent:
    """An event that a clock drives, and the variable for that clock's phase.

    The next first phase is drawn as soon as a time ends, so an idle clock already has one.
    """

    event: Event
    clock: Clock
    phase: Variable

    @property
    def first_phases(self) -> dict[int, Expression]:
        """The probability of each phase that the clock may start in."""
        return _first_phases(self.clock)

    @property
    def running(self) -> Expression:
        """Where the phase advances: everywhere for arrivals, and for a service while the event's condition holds."""
        if self.clock.mode == "always":
            return TRUE
        return self.event.condition

    def faults(self) -> list[Fault]:
        """The faults and ties of the numbers that the clock's process was given."""
        process = self.clock.process
        faults = []
        for rule in process.rules:
            # A rule on parameters alone must hold even if the clock never runs.
            where = self.running if "var" in rule.broken.uses else TRUE
            label = f"{event_label(self.event)}: in {process}, {rule.label}"
            message = functools.partial(_broken_rule_message, label, rule)
            faults.append(no_value(label, rule.value, where))
            faults.append(Fault(rule.broken & where, message))
            faults += ties(label, rule.value, where)
        return faults

    def plain_events(self) -> list[PlainEvent]:
        """Plain events that together do what the clock does."""
        process = self.clock.process
        plain_events = []
        for change in self._phase_changes(process.phase_changes):
            plain_events.append(self._silent(change, self.running))
        for change in self._phase_changes(process.firings):
            plain_events.append(self._firing(change))
            if self.clock.mode == "always":  # an arrival that finds the condition false is lost, but the phase moves on
                plain_events.append(self._silent(change, ~self.event.condition))
        return plain_events

    def _silent(self, change: _PhaseChange, condition: Expression) -> PlainEvent:
        """The event that changes the phase and nothing else."""
        outcome = Outcome({self.phase: change.target})
        event = attrs.evolve(self.event, outcomes=(outcome,), condition=condition, rate=change.rate)
        return PlainEvent(event, fires=False)

    def _firing(self, change: _PhaseChange) -> PlainEvent:
        """The declared event, with a change of phase added to each of its outcomes."""
        outcomes = []
        for outcome in self.event.outcomes:
            update = {**outcome.update, self.phase: change.target}
            outcomes.append(attrs.evolve(outcome, update=update))
        event = attrs.evolve(self.event, outcomes=tuple(outcomes), rate=change.rate)
        return PlainEvent(event, fires=True)

    def _phase_changes(self, rates: Rates) -> list[_PhaseChange]:
        """Group the entries of a matrix by diagonal or by column, whichever makes fewer groups.

        So the k - 1 steps of an Erlang distribution, which lie on one diagonal, are a single event.
        """
        by_step: dict[int, dict[int, Expression]] = {}
        by_target: dict[int, dict[int, Expression]] = {}
        for (source, target), rate in rates.items():
            by_step.setdefault(target - source, {})[source] = rate
            by_target.setdefault(target, {})[source] = rate

        changes = []
        if len(by_step) <= len(by_target):
            for step, diagonal in by_step.items():
                shifted = self.phase if step == 0 else simplify(self.phase + step)
                changes.append(_PhaseChange(shifted, self._rate_by_phase(diagonal)))
        else:
            for target, column in by_target.items():
                changes.append(_PhaseChange(as_expression(target), self._rate_by_phase(column)))
        return changes

    def _rate_by_phase(self, rates: Mapping[int, Expression]) -> Expression:
        """The formula that is `rates[phase]`, and 0 in the phases that have no entry."""
        phases_by_rate: dict[Expression, list[int]] = {}
        for phase in sorted(rates):
            phases_by_rate.setdefault(rates[phase], []).append(phase)

        all_constant = all(rate.op == "const" for rate in phases_by_rate)
        if all_constant and len(phases_by_rate) > _MOST_CASES:
            entries = [rates.get(phase, ZERO) for phase in range(self.phase.high + 1)]
            return select(self.phase, *entries)
        return total(make("where", self._is_among(phases), rate, ZERO) for rate, phases in phases_by_rate.items())

    def _is_among(self, phases: Sequence[int]) -> Expression:
        """The condition that the phase is one of these, which are in ascending order."""
        first = phases[0]
        last = phases[-1]
        consecutive = len(phases) == last - first + 1
        if consecutive and first < last:
            return (self.phase >= first) & (self.phase <= last)
        return any_of(self.phase == phase for phase in phases)

    def with_restarts(self, moves: Sequence[Move]) -> list[Move]:
        """The moves of any event, changed to draw a new first phase where they interrupt a clock that restarts."""
        if self.clock.mode != "restart":
            return list(moves)
        pieces = []
        for move in moves:
            pieces += self._split_at_interruption(move)
        return pieces

    def _split_at_interruption(self, move: Move) -> list[Move]:
        """The move where it leaves the clock alone, and where it ends its condition, one for each first phase."""
        if move.event == self.event.name:  # its own firing has drawn the next phase
            return [move]
        condition = self.event.condition
        interrupts = simplify(condition & ~substitute(condition, move.update))
        interrupting_guard = move.guard & interrupts
        if never(interrupting_guard):
            return [move]

        pieces = [attrs.evolve(move, guard=simplify(move.guard & ~interrupts))]
        first_phases = self.first_phases
        for phase, probability in first_phases.items():
            update = {**move.update, self.phase: as_expression(phase)}
            rate = move.rate
            if len(first_phases) > 1:
                rate *= probability
            pieces.append(attrs.evolve(move, guard=interrupting_guard, update=update, rate=rate))
        return pieces


def clocked_events(model: Model) -> dict[str, ClockedEvent]:
    """The events that have a clock, by name, each with a new variable for its phase."""
    clocked = {}
    for event in model.events.values():
        clock = event.rate
        if not isinstance(clock, Clock):
            continue
        name = f"{event.name}.phase"
        while name in model:
            name += "_"
        last_phase = len(clock.process.start) - 1
        declaration = Declaration(name, 0, last_phase, min(_first_phases(clock)))
        clocked[event.name] = ClockedEvent(event, clock, node("var", value=declaration))
    return clocked


def _first_phases(clock: Clock) -> dict[int, Expression]:
    start = clock.process.start
    return {phase: probability for phase, probability in enumerate(start) if probability.bounds != (0, 0)}


def _broken_rule_message(label: str, rule: Rule, values: Values, state: str) -> str:
    value = float(evaluate(rule.value, values))
    if "var" in rule.value.uses:
        return f"{label} is {value:.12g} in the state {state}, but {rule.requirement}."
    return f"{label} is {value:.12g}, but {rule.requirement}."
