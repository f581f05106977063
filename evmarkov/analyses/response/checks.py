"""Refuse a queue in which the customer at place k need not leave with the k-th departure."""

from __future__ import annotations

import functools

from evmarkov.analyses.response.overtaking import find_overtaking
from evmarkov.analyses.response.queues import Queue
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Fault, Move, Table, Values
from evmarkov.errors import ModelError, UsageError


def require_roles(queue: Queue) -> None:
    """The arrival must raise the queue. The departure must lower it and never raise it, and nothing else lower it."""
    table = queue.chain.table
    find = queue.chain.space.find
    for event in (queue.arrival, queue.departure):
        table.frequency(event)  # raises for an unknown name
    if queue.arrival == queue.departure:
        raise UsageError(f"{queue.arrival!r} cannot be both the arrival and the departure. Name two events.")

    # A move may do above a truncation what it does in none of its states. There only its formula can tell.
    raising_events = set()
    lowering_events = set()
    for move in table.moves:
        if queue.variable not in move.update:
            continue
        change = simplify(move.update[queue.variable] - queue.variable)
        if find(move.guard & (change > 0)) is not None or (queue.is_cut and change.bounds[1] > 0):
            raising_events.add(move.event)
        if find(move.guard & (change < 0)) is not None or (queue.is_cut and change.bounds[0] < 0):
            lowering_events.add(move.event)
        fault = _wrong_direction(table, queue, move)
        state = find(fault.condition)
        if state is not None:
            table.fail(fault, state)

    if queue.arrival not in raising_events:
        raise ModelError(
            f"event {queue.arrival!r} never raises {queue.name}, so it is not its arrival. Check the three names."
        )
    if queue.departure not in lowering_events:
        raise ModelError(
            f"event {queue.departure!r} never lowers {queue.name}, so it is not its departure. Check the three names."
        )


def role_faults(table: Table, queue: Queue) -> list[Fault]:
    """The ways in which a move of the uncut table may change the queue wrongly, as far as its formulas can tell."""
    variable = table.variable(queue.name)
    faults = [_wrong_direction(table, queue, move) for move in table.moves if variable in move.update]
    return [fault for fault in faults if not never(fault.condition)]


def _wrong_direction(table: Table, queue: Queue, move: Move) -> Fault:
    """The fault that a move of the departure raises the queue, or that a move of any other event lowers it."""
    variable = table.variable(queue.name)
    change = simplify(move.update[variable] - variable)
    if move.event == queue.departure:
        forbidden = change > 0
        verb = "raises"
    else:
        forbidden = change < 0
        verb = "also drains"
    fires = move.guard & (bind(move.rate, table.values) > 0)
    message = functools.partial(_direction_message, f"event {move.event!r} {verb} {queue.name}", queue.departure)
    return Fault(simplify(fires & forbidden), message)


def _direction_message(finding: str, departure: str, values: Values, state: str) -> str:
    return (
        f"{finding}, in the state {state}. A response time needs a queue that only {departure!r} drains, and that it "
        "never raises. Model the customer's own path, and use passage."
    )


def require_no_refill(queue: Queue) -> None:
    """Refuse a departure that lets a held customer in at once, since the queue's length then shows neither.

    It differs from a stage of service in that it undoes what an arrival did, or never happens to a lone customer.
    """
    find = queue.chain.space.find
    empty = queue.empty_level()
    arrival_flows = queue.flows_past(queue.arrival)
    changed_by_arrivals = {other for other, flow in arrival_flows.items() if find(flow > 0) is not None}

    for other, flow in queue.flows_past(queue.departure).items():
        state = find((flow > 0) & (queue.variable > empty))
        if state is None:
            continue
        if other in changed_by_arrivals or find((flow > 0) & (queue.variable == empty + 1)) is None:
            raise ModelError(
                f"event {queue.departure!r} changes {other.name} but not {queue.name}, in the state "
                f"{queue.chain.table.describe(state)}. If a held customer takes the place of the one who leaves, "
                f"{queue.name} shows neither. Count held customers in the queue, or model the customer's own path and "
                "use passage."
            )


def require_order(queue: Queue) -> None:
    """Refuse a queue that shows signs of customers who overtake each other."""
    overtaking = find_overtaking(queue)
    if overtaking is None:
        return
    describe = queue.chain.table.describe
    alone = describe(overtaking.alone)
    if overtaking.crowded is None:
        sign = f"From the state {alone}, a newcomer can arrive and depart while the customer before it stays put."
    else:
        sign = (
            f"The rate of {queue.departure!r} depends on {queue.name}: it comes at another speed from the state "
            f"{describe(overtaking.crowded)} than from {alone}."
        )
    raise ModelError(
        f"{sign} If that stands for several servers, customers overtake each other, and the k-th departure is not the "
        f"k-th customer's; the mean is then ev.mean({queue.name}) / ev.throughput({queue.departure!r}). If they do "
        "leave in order, say so with in_order=True or --in-order."
    )
