"""Lower a model to a table of plain moves."""

from __future__ import annotations

import functools
from collections.abc import Mapping

from evmarkov.compiler import faults
from evmarkov.compiler.algebra import conjuncts, possibly, simplify, support
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Fault, Move, Table
from evmarkov.language.events import Event, Outcome
from evmarkov.language.expressions import FALSE, ZERO, Parameter, all_of, make, node
from evmarkov.language.model import Model


def lower(model: Model) -> Table:
    values = {node("param", value=name): value for name, value in model.parameter_values.items()}
    moves: list[Move] = []
    found: list[Fault] = []
    for event in model.events.values():
        found += faults.event_faults(event) + faults.rate_faults(event, event.rate)
        moves += [_move(event, outcome, values, found) for outcome in event.outcomes]
    for name, measure in model.measures.items():
        found += faults.measure_faults(name, measure)
    return Table(
        name=model.name,
        variables=model.state_variables,
        start={tuple(v.initial for v in model.state_variables): 1.0},
        moves=tuple(move for move in moves if move.guard is not FALSE),
        values=values,
        measures=dict(model.measures),
        faults=tuple(fault for fault in found if fault.condition is not FALSE),
        events=tuple(model.events),
    )


def _move(event: Event, outcome: Outcome, values: Mapping[Parameter, float], found: list[Fault]) -> Move:
    """The move of one outcome. It is disabled where its update is a fault, which is added to `found`."""
    condition = event.condition & outcome.case
    rate = event.rate * outcome.probability
    guard = enabled = simplify(possibly(condition) & support(rate, values))
    for variable, value in outcome.update.items():
        invalid = faults.invalid_update(variable, value)
        if not never(enabled & invalid):
            found.append(Fault(enabled & invalid, functools.partial(faults.update_words, event, variable, value)))
            guard &= ~invalid
    update = {variable: simplify(value) for variable, value in outcome.update.items() if value is not variable}
    on_parameters = all_of(part for part in conjuncts(condition) if "param" in part.uses)
    return Move(event.name, guard, update, simplify(make("where", on_parameters, rate, ZERO)))
