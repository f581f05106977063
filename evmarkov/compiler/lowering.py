"""Lower a model to a table of plain moves."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence

from evmarkov.compiler import faults, slots
from evmarkov.compiler.algebra import conjuncts, possibly, simplify, support
from evmarkov.compiler.logic import never
from evmarkov.compiler.phases import Phase
from evmarkov.compiler.table import Fault, Move, Table
from evmarkov.language.clocks import Clock
from evmarkov.language.events import Event, Outcome
from evmarkov.language.expressions import FALSE, ONE, ZERO, Expression, Parameter, all_of, make, node
from evmarkov.language.model import Model


def lower(model: Model) -> Table:
    values = {node("param", value=name): value for name, value in model.parameter_values.items()}
    discrete, phases = model.time == "discrete", _phases(model)
    stages = [_stage(event, phases, values, discrete) for event in model.events.values()]
    if discrete:
        moves, found = slots.compose(stages)
    else:
        moves, found = [m for own, _ in stages for m in own], [f for _, own in stages for f in own]
    for name, measure in model.measures.items():
        found += faults.measure_faults(name, measure)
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
        faults=tuple(fault for fault in found if fault.condition is not FALSE),
        events=tuple(model.events),
        discrete=discrete,
        hidden=len(phases),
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


def _stage(event: Event, phases: Mapping[str, Phase], values: Mapping[Parameter, float], discrete: bool) -> slots.Stage:
    """The moves of one event and its faults. In discrete time, doing nothing is one of the moves."""
    found = faults.event_faults(event)
    parts: Sequence[tuple[Event, bool]] = [(event, True)]
    if event.name in phases:
        found += phases[event.name].faults()
        parts = list(phases[event.name].parts())
    else:
        found += faults.rate_faults(event, _rate(event), discrete)
    moves = [_move(part, outcome, counts, values, found) for part, counts in parts for outcome in part.outcomes]
    for phase in phases.values():
        moves = [piece for move in moves for piece in phase.interrupting(move)]
    if discrete:
        certain = event.name in phases  # a clock in slots ages in every slot in which it runs
        running = event.condition | (certain and phases[event.name].clock.mode == "always")
        idle = simplify(make("where", running, ZERO if certain else 1 - _rate(event), ONE))
        moves.append(Move("", support(idle, values), {}, idle))
    return [move for move in moves if move.guard is not FALSE], found


def _rate(event: Event) -> Expression:
    assert isinstance(event.rate, Expression)
    return event.rate


def _move(event: Event, outcome: Outcome, counts: bool, values: Mapping[Parameter, float], found: list[Fault]) -> Move:
    """The move of one outcome. It is disabled where its update is a fault, which is added to `found`."""
    condition = event.condition & outcome.case
    rate = _rate(event) * outcome.probability
    guard = enabled = simplify(possibly(condition) & support(rate, values))
    for variable, value in outcome.update.items():
        invalid = faults.invalid_update(variable, value)
        if not never(enabled & invalid):
            found.append(Fault(enabled & invalid, functools.partial(faults.update_words, event, variable, value)))
            guard &= ~invalid
    update = {variable: simplify(value) for variable, value in outcome.update.items() if value is not variable}
    on_parameters = all_of(part for part in conjuncts(condition) if "param" in part.uses)
    return Move(event.name, guard, update, simplify(make("where", on_parameters, rate, ZERO)), (event.name,) * counts)
