"""Lower a model to a table of plain moves.

A move is kept in every state where it can happen for some values of the parameters, so that one set of states serves
them all. But a threshold such as N in the rate maximum(N - n, 0) may be all that keeps a model small or valid. The
moves are then those at the thresholds' present values, and the table says where others would wake up.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence

from evmarkov.compiler import faults, slots
from evmarkov.compiler.algebra import bind, conjuncts, simplify
from evmarkov.compiler.logic import never
from evmarkov.compiler.phases import Phase
from evmarkov.compiler.states.layout import volume
from evmarkov.compiler.support import possibly, support, thresholds
from evmarkov.compiler.table import Fault, Move, Table
from evmarkov.language.clocks import Clock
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
    node,
    parameters_in,
    substitute,
    walk,
)
from evmarkov.language.model import Model

_FEW_STATES = 30_000  # so many take a fraction of a second, however few of them the thresholds let the chain reach


def lower(model: Model) -> Table:
    table = _lower(model, {})
    table.require_as_declared()
    if not table.thresholds or _serves_all_thresholds(table):
        return table
    return _lower(model, {p: table.values[p] for p in table.thresholds})


def _serves_all_thresholds(table: Table) -> bool:
    if table.unbounded or volume(table.variables) > _FEW_STATES:
        return False
    return all(never(bind(fault.condition, table.values)) for fault in table.faults)


def _lower(model: Model, fixed: Mapping[Parameter, float]) -> Table:
    values = {node("param", value=name): value for name, value in model.parameter_values.items()}
    discrete, phases = model.time == "discrete", _phases(model)
    stages = [_Stage(event, phases, fixed, discrete) for event in model.events.values()]
    if discrete:
        moves, found = slots.compose([(stage.moves, stage.faults) for stage in stages])
    else:
        moves = [move for stage in stages for move in stage.moves]
        found = [fault for stage in stages for fault in stage.faults]
    for name, measure in model.measures.items():
        found += faults.measure_faults(name, measure)
    found = [fault for fault in found if fault.condition is not FALSE]
    initial = tuple(v.initial for v in model.state_variables)
    start = {
        (*initial, *(k for k, _ in firsts)): math.prod((share for _, share in firsts), start=ONE)
        for firsts in itertools.product(*(phase.starts.items() for phase in phases.values()))
    }
    return Table(
        name=model.name,
        variables=(*model.state_variables, *(phase.variable for phase in phases.values())),
        start={},
        start_formulas=start,
        moves=tuple(moves),
        values=values,
        measures=dict(model.measures),
        faults=tuple(fault for fault in found if type(fault) is Fault),
        events=tuple(model.events),
        discrete=discrete,
        hidden=len(phases),
        thresholds=frozenset().union(*(stage.thresholds for stage in stages)),
        dormant=tuple(fault for fault in found if isinstance(fault, faults.Dormant)),
        ties=tuple(fault for fault in found if isinstance(fault, faults.Tie)),
    ).with_values(values)


def _phases(model: Model) -> dict[str, Phase]:
    phases = {}
    for event in model.events.values():
        if isinstance(event.rate, Clock):
            name = f"{event.name}.phase"
            while name in model:
                name += "_"
            phases[event.name] = Phase.of(event, event.rate, name)
    return phases


class _Stage:
    """The moves of one event, and its faults. In discrete time, doing nothing is one of the moves."""

    def __init__(
        self, event: Event, phases: Mapping[str, Phase], fixed: Mapping[Parameter, float], discrete: bool
    ) -> None:
        self._event = event
        self._fixed = fixed
        self.thresholds: set[Parameter] = set()
        self.faults = faults.event_faults(event) + faults.event_ties(event)
        clock = phases.get(event.name)
        parts: Sequence[tuple[Event, bool]] = [(event, True)]
        if clock is None:
            self.faults += faults.rate_faults(event, _rate(event), discrete)
        else:
            self.faults += clock.faults()
            parts = list(clock.parts())
        moves = [self._move(part, outcome, counts) for part, counts in parts for outcome in part.outcomes]
        for phase in phases.values():
            moves = [piece for move in moves for piece in phase.interrupting(move)]
        if discrete:
            moves.append(self._idle(clock))
        self.moves = [move for move in moves if move.guard is not FALSE]

    def _move(self, event: Event, outcome: Outcome, counts: bool) -> Move:
        """The move of one outcome. It is disabled where its update is a fault."""
        condition = event.condition & outcome.case
        rate = _rate(event) * outcome.probability
        guard = enabled = self._guard(condition, rate)
        for variable, value in outcome.update.items():
            invalid = faults.invalid_update(variable, value)
            if not never(enabled & invalid):
                words = functools.partial(faults.update_words, event, variable, value)
                self.faults.append(Fault(enabled & invalid, words))
                guard &= ~invalid
        update = {variable: simplify(value) for variable, value in outcome.update.items() if value is not variable}
        on_parameters = all_of(part for part in conjuncts(condition) if "param" in part.uses)
        rate = simplify(make("where", on_parameters, rate, ZERO))
        return Move(event.name, guard, update, rate, (event.name,) * counts)

    def _idle(self, clock: Phase | None) -> Move:
        event = self._event
        if clock is None:
            chance = make("where", event.condition, 1 - _rate(event), ONE)
        else:  # a clock in slots ages in every slot in which it runs
            chance = make("where", event.condition | (clock.clock.mode == "always"), ZERO, ONE)
        chance = simplify(chance)
        return Move("", self._pinned(support(chance), TRUE, chance), {}, chance)

    def _guard(self, condition: Expression, rate: Expression) -> Expression:
        """Where a move can happen."""
        self.thresholds |= thresholds(rate)
        # A parameter in a condition is no threshold, unless a Python function hides the rest of the condition too.
        self.thresholds |= set(parameters_in(*(e for e in walk(condition) if e.op == "call")))
        return self._pinned(simplify(possibly(condition) & support(rate)), condition, rate)

    def _pinned(self, guard: Expression, condition: Expression, rate: Expression) -> Expression:
        """The part of a guard in which the move can happen at the fixed values of the thresholds."""
        if self._fixed.keys().isdisjoint(parameters_in(condition, rate)):
            return guard
        now = possibly(substitute(condition, self._fixed)) & support(substitute(rate, self._fixed))
        dropped = simplify(guard & ~now)
        if never(dropped):
            return guard
        self.faults.append(faults.dormant(self._event, dropped & condition & (rate != 0)))
        return simplify(guard & now)


def _rate(event: Event) -> Expression:
    assert isinstance(event.rate, Expression)
    return event.rate
