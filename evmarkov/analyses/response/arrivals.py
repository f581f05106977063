"""What arrivals do to a queue: the states that those who join leave behind, and the share of those who do not.

An arrival finds a state in proportion to its probability times the rate of arrivals there. Below, `x` holds those
probabilities, with 0 for the states that the user has ruled out.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.response.queues import Queue
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.table import Move, State
from evmarkov.errors import UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Variable


class TaggedStart(NamedTuple):
    """Where the time of one customer, the tagged one, starts."""

    distribution: dict[State, float]  # of the state after its arrival, with its place in the queue as a last entry
    relative_rate: float  # the mean rate at which customers join, over the greatest in any state


class _Entries(NamedTuple):
    """Some ways to join: for each, a row of the state afterwards and the customer's place, and its rate."""

    states: Array
    rates: Array


def tagged_start(queue: Queue, x: Array, given: Mapping[Variable, int]) -> TaggedStart:
    """The start of a customer who is picked at random from those who join. Each member of a batch counts as one.

    `given` is what the user said that it finds, for the message if there is no such customer.
    """
    table = queue.chain.table
    space = queue.chain.space
    empty = queue.empty_level()
    entries: list[_Entries] = []
    joining_rates = np.zeros(queue.chain.size)  # in customers, for each state
    for move in table.moves:
        if queue.arrival not in move.counted or queue.variable not in move.update:
            continue
        new_length = move.update[queue.variable]
        flows = space.evaluate(bind(move.flow, table.values))
        flows = np.where(space.evaluate(new_length > queue.variable), flows, 0)
        joining_rates += np.where(flows > 0, flows * space.evaluate(new_length - queue.variable), 0)
        entries.extend(_entries_by_member(queue, move, flows * x, empty))
    if not entries:
        raise _no_arrival(queue, given)

    total_rate = sum(float(entry.rates.sum()) for entry in entries)
    distribution: dict[State, float] = {}
    for entry in entries:
        states = map(tuple, entry.states.tolist())
        probabilities = (entry.rates / total_rate).tolist()
        for state, probability in zip(states, probabilities):
            distribution[state] = distribution.get(state, 0.0) + probability
    return TaggedStart(distribution, total_rate / float(joining_rates.max()))


def _entries_by_member(queue: Queue, move: Move, rates: Array, empty: int) -> Iterator[_Entries]:
    """The entries of the first member of each batch that a move brings, then those of the second, and so on.

    `rates` says how often the move raises the queue from each state.
    """
    space = queue.chain.space
    rows = np.flatnonzero(rates)
    rates = rates[rows]
    new_values = [move.update.get(variable, variable) for variable in queue.chain.table.variables]
    states_after = np.column_stack([space.evaluate(value, rows) for value in new_values]).astype(np.int64)
    lengths_before = space.evaluate(queue.variable, rows).astype(np.int64)
    lengths_after = space.evaluate(move.update[queue.variable], rows).astype(np.int64)
    batch_sizes = lengths_after - lengths_before
    for member in range(1, int(batch_sizes.max(initial=0)) + 1):
        present = member <= batch_sizes
        places = lengths_before + member - empty
        yield _Entries(np.column_stack([states_after, places])[present], rates[present])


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
