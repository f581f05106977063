"""Lower a model to a table of plain moves.

A move is kept in every state where it can happen for some values of the parameters, so that one set of states serves
them all. But a threshold such as N in the rate maximum(N - n, 0) may be all that keeps a model small or valid. The
moves are then those at the thresholds' present values, and the table's `dormant` says where others would appear.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

from evmarkov.compiler import slots
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.event_lowering import LoweredEvent, lower_event
from evmarkov.compiler.faults import Dormant, Tie, measure_faults
from evmarkov.compiler.logic import never
from evmarkov.compiler.phases import ClockedEvent, clocked_events
from evmarkov.compiler.states.layout import volume
from evmarkov.compiler.table import Fault, Move, State, Table
from evmarkov.language.expressions import FALSE, ONE, Expression, Parameter, node
from evmarkov.language.model import Model

_FEW_STATES = 30_000  # so many take a fraction of a second, however few of them the thresholds let the chain reach


def lower(model: Model) -> Table:
    """The table of a model. Its faults are written down, and not yet looked for."""
    table = _lower(model, {})
    table.require_as_declared()
    if not table.thresholds or _serves_all_thresholds(table):
        return table
    pinned = {parameter: table.values[parameter] for parameter in table.thresholds}
    return _lower(model, pinned)


def _serves_all_thresholds(table: Table) -> bool:
    """Whether the states for all values of the thresholds are few, and proven free of faults."""
    if table.unbounded or volume(table.variables) > _FEW_STATES:
        return False
    return all(never(bind(fault.condition, table.values)) for fault in table.faults)


def _lower(model: Model, pinned: Mapping[Parameter, float]) -> Table:
    """The table whose moves serve these values of some parameters, and all values of the others."""
    discrete = model.time == "discrete"
    clocks = clocked_events(model)
    events = [lower_event(event, clocks, pinned, discrete=discrete) for event in model.events.values()]

    if discrete:
        moves, faults = slots.compose(events)
    else:
        moves, faults = _side_by_side(events)
    for name, measure in model.measures.items():
        faults += measure_faults(name, measure)
    faults = [fault for fault in faults if fault.condition is not FALSE]

    thresholds: set[Parameter] = set()
    for event in events:
        thresholds |= event.thresholds

    values = {node("param", value=name): value for name, value in model.parameter_values.items()}
    phases = [clock.phase for clock in clocks.values()]
    table = Table(
        name=model.name,
        variables=(*model.state_variables, *phases),
        start={},  # `with_values` computes it from the formulas
        start_formulas=_start_formulas(model, list(clocks.values())),
        moves=tuple(moves),
        values=values,
        measures=dict(model.measures),
        faults=tuple(fault for fault in faults if not isinstance(fault, Dormant | Tie)),
        events=tuple(model.events),
        discrete=discrete,
        clock_count=len(phases),
        thresholds=frozenset(thresholds),
        dormant=tuple(fault for fault in faults if isinstance(fault, Dormant)),
        ties=tuple(fault for fault in faults if isinstance(fault, Tie)),
    )
    return table.with_values(values)


def _side_by_side(events: Sequence[LoweredEvent]) -> tuple[list[Move], list[Fault]]:
    """The moves and the faults in continuous time, where no two events happen at once."""
    moves: list[Move] = []
    faults: list[Fault] = []
    for event in events:
        moves += event.moves
        faults += event.faults
    return moves, faults


def _start_formulas(model: Model, clocks: Sequence[ClockedEvent]) -> dict[State, Expression]:
    """The probability of each first state: the variables' initial values, and an independent phase for each clock."""
    initial = tuple(variable.initial for variable in model.state_variables)
    distributions = [clock.first_phases for clock in clocks]
    formulas = {}
    for phases in itertools.product(*distributions):
        probability = ONE
        for distribution, phase in zip(distributions, phases):
            probability *= distribution[phase]
        formulas[initial + phases] = probability
    return formulas
