"""What arrivals do to a queue: the states that those who join leave behind, and the share of those who do not.

An arrival finds a state in proportion to its probability times the rate of arrivals there. Below, `x` holds those
probabilities, with 0 for the states that the user has ruled out.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.response.queues import Queue
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.table import Move, Table
from evmarkov.errors import UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ZERO, Expression, Variable, make, total
from evmarkov.runtime.resources import count, require_memory

# A value of the start is 8 bytes, and is held up to four times while equal states are merged.
_BYTES_PER_VALUE = 4 * 8


class TaggedStart(NamedTuple):
    """Where the time of one customer, the tagged one, starts."""

    states: Array  # in each row a state after its arrival, with its place in the queue as a last entry; rows may repeat
    probabilities: Array
    relative_rate: float  # the mean rate at which customers join, over the greatest in any state


class _Entries(NamedTuple):
    """Some ways to join: for each, a row of the state afterwards and the customer's place, and its rate."""

    states: Array
    rates: Array


def joining_rate(table: Table, queue: Variable, arrival: str) -> Expression:
    """The rate at which customers join the queue, as a function of the state."""
    terms = []
    for move in _arrivals(table, queue, arrival):
        batch_size = simplify(move.update[queue] - queue)
        terms.append(make("where", move.guard & (batch_size > 0), move.rate * batch_size, ZERO))
    return bind(total(terms), table.values)


def _arrivals(table: Table, queue: Variable, arrival: str) -> list[Move]:
    return [move for move in table.moves if arrival in move.counted and queue in move.update]


def tagged_start(table: Table, queue: Queue, x: Array, given: Mapping[Variable, int]) -> TaggedStart:
    """The start of a customer who is picked at random from those who join. Each member of a batch counts as one.

    `table` is the model's own, so an arrival at the edge of a cut joins too. `given` is what the user said that it
    finds, for the message if there is no such customer.
    """
    variable = table.variable(queue.name)
    entries: list[_Entries] = []
    for move in _arrivals(table, variable, queue.arrival):
        flows = queue.evaluate(make("where", move.update[variable] > variable, move.flow, ZERO))
        entries.extend(_entries_by_member(table, queue, move, flows * x))
    if not entries:
        raise _no_arrival(queue, given)

    rates = np.concatenate([entry.rates for entry in entries])
    total_rate = float(rates.sum())
    greatest_rate = float(queue.evaluate(joining_rate(table, variable, queue.arrival)).max())
    states = np.concatenate([entry.states for entry in entries])
    return TaggedStart(states, rates / total_rate, total_rate / greatest_rate)


def _entries_by_member(table: Table, queue: Queue, move: Move, rates: Array) -> Iterator[_Entries]:
    """The entries of the first member of each batch that a move brings, then those of the second, and so on.

    `rates` says how often the move raises the queue from each state.
    """
    rows = np.flatnonzero(rates)
    rates = rates[rows]

    def in_rows(formula: Expression) -> Array:
        return queue.chain.space.evaluate(queue.chain.table.adopt(formula), rows).astype(np.int64)

    variable = table.variable(queue.name)
    batch_sizes = in_rows(move.update[variable] - variable)
    members = int(batch_sizes.sum())
    require_memory(_BYTES_PER_VALUE * members * (len(table.variables) + 2), f"A start of {count(members)} states")

    states_after = np.column_stack([in_rows(move.update.get(other, other)) for other in table.variables])
    ahead = in_rows(variable) - queue.empty_level()
    for member in range(1, int(batch_sizes.max(initial=0)) + 1):
        present = member <= batch_sizes
        yield _Entries(np.column_stack([states_after, ahead + member])[present], rates[present])


def _no_arrival(queue: Queue, given: Mapping[Variable, int]) -> UsageError:
    arrival = repr(queue.arrival)
    if given:
        values = ", ".join(f"{variable.name}={value}" for variable, value in given.items())
        arrival += f" that finds {values}"
    return UsageError(f"In the long run there is no accepted {arrival}. Choose a state in which it can fire.")


def bypass_notes(queue: Queue, x: Array) -> tuple[str, ...]:
    """A note on arrivals that go elsewhere, such as straight to a server. They are easily taken to be in the answer."""
    table = queue.chain.table
    space = queue.chain.space
    flows = [space.evaluate(flow) for flow in queue.flows_past(queue.arrival).values()]
    if not flows:
        return ()
    # One firing may change several variables, so their flows are not added.
    bypass_rate = float(x @ np.max(flows, axis=0))
    if bypass_rate == 0:
        return ()
    firing_rates = space.evaluate(bind(table.frequency(queue.arrival), table.values))
    share = bypass_rate / float(x @ firing_rates)
    return (
        f"{100 * share:.3g} % of the firings of {queue.arrival!r} change the state but do not join {queue.name}. "
        "They are left out: these are the times of those who join.",
    )
