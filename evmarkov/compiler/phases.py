"""Give each clock a variable for its phase, and turn its event into plain events on that variable."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping

import attrs

from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.faults import no_value, ties
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Fault, Move, Values
from evmarkov.language.clocks import Clock, Rates, Rule
from evmarkov.language.evaluation import evaluate
from evmarkov.language.events import Event, Outcome
from evmarkov.language.expressions import (
    ONE,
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


@attrs.frozen(eq=False)
class Phase:
    """A clock at work. The next first phase is drawn as soon as a time ends, so an idle clock already has one."""

    event: Event
    clock: Clock
    variable: Variable

    @classmethod
    def of(cls, event: Event, clock: Clock, name: str) -> Phase:
        first = next(k for k, share in enumerate(clock.process.start) if share.bounds != (0, 0))
        return cls(event, clock, node("var", value=Declaration(name, 0, len(clock.process.start) - 1, first)))

    @property
    def starts(self) -> dict[int, Expression]:
        return {k: share for k, share in enumerate(self.clock.process.start) if share.bounds != (0, 0)}

    def faults(self) -> list[Fault]:
        running = TRUE if self.clock.mode == "always" else self.event.condition
        found = []
        for rule in self.clock.process.rules:
            where = running if "var" in rule.broken.uses else TRUE
            subject = f"{self.event.place}event {self.event.name!r}: in {self.clock.process}, {rule.label}"
            found.append(no_value(subject, rule.value, where))
            found.append(Fault(rule.broken & where, functools.partial(_broken, subject, rule)))
            found += ties(subject, rule.value, where)
        return found

    def parts(self) -> Iterator[tuple[Event, bool]]:
        """Plain events that together do what the clock does, each with whether the event itself occurs in it."""
        event, process, always = self.event, self.clock.process, self.clock.mode == "always"
        for target, rate in self._grouped(process.moves):
            quiet = (Outcome({self.variable: target}),)
            yield attrs.evolve(event, outcomes=quiet, condition=TRUE if always else event.condition, rate=rate), False
        for target, rate in self._grouped(process.firings):
            outcomes = tuple(attrs.evolve(o, update={**o.update, self.variable: target}) for o in event.outcomes)
            yield attrs.evolve(event, outcomes=outcomes, rate=rate), True
            if always:
                lost = (Outcome({self.variable: target}),)
                yield attrs.evolve(event, outcomes=lost, condition=~event.condition, rate=rate), False

    def _grouped(self, rates: Rates) -> list[tuple[Expression, Expression]]:
        """The new phase and the rate of as few events as cover these entries: one for each step, or for each target."""
        phase = self.variable
        by_step: dict[int, dict[int, Expression]] = {}
        by_target: dict[int, dict[int, Expression]] = {}
        for (i, j), rate in rates.items():
            by_step.setdefault(j - i, {})[i] = by_target.setdefault(j, {})[i] = rate
        if len(by_step) <= len(by_target):
            return [(simplify(phase + step) if step else phase, self._by_phase(own)) for step, own in by_step.items()]
        return [(as_expression(target), self._by_phase(own)) for target, own in by_target.items()]

    def _by_phase(self, rates: Mapping[int, Expression]) -> Expression:
        phase = self.variable
        sharing: dict[Expression, list[int]] = {}
        for i, rate in sorted(rates.items(), key=lambda entry: entry[0]):
            sharing.setdefault(rate, []).append(i)
        if len(sharing) > 3 and all(rate.op == "const" for rate in sharing):
            return select(phase, *(rates.get(i, ZERO) for i in range(phase.high + 1)))

        def among(phases: list[int]) -> Expression:
            if 1 < len(phases) > phases[-1] - phases[0]:
                return (phase >= phases[0]) & (phase <= phases[-1])
            return any_of(phase == i for i in phases)

        return total(make("where", among(phases), rate, ZERO) for rate, phases in sharing.items())

    def interrupting(self, move: Move) -> list[Move]:
        """The move, and where it ends the condition of this clock, a fresh first phase with it."""
        condition = self.event.condition
        ends = simplify(condition & ~substitute(condition, move.update))
        if self.clock.mode != "restart" or move.event == self.event.name or never(move.guard & ends):
            return [move]
        starts = self.starts
        return [attrs.evolve(move, guard=simplify(move.guard & ~ends))] + [
            attrs.evolve(
                move,
                guard=move.guard & ends,
                update={**move.update, self.variable: as_expression(first)},
                rate=move.rate * (share if len(starts) > 1 else ONE),
            )
            for first, share in starts.items()
        ]


def _broken(subject: str, rule: Rule, values: Values, state: str) -> str:
    where = f" in the state {state}" * ("var" in rule.value.uses)
    value = float(evaluate(rule.value, values))
    return f"{subject} is {value:.12g}{where}, but {rule.demand}."
