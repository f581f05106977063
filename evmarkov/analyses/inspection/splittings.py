"""Find whether the generator is triangular where a parameter is 0, and show the order or a cycle that forbids one."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from evmarkov.compiler import graphs
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.separation import affine_parts
from evmarkov.compiler.splitting import triangular_layout
from evmarkov.compiler.table import State, Table
from evmarkov.language.evaluation import evaluate_all
from evmarkov.language.expressions import Expression, Parameter
from evmarkov.output.records import Splitting

# Where the events do not settle the question, it is put to the matrix, up to so many states. A dozen parameters that
# nobody asked about must together take less time than one that was asked about.
_MOST_STATES_ASKED = 1_000_000
_MOST_STATES_UNASKED = 50_000

# The search from the start runs in Python, a move at a time. It visits so many states of a table with up to so many
# moves, and fewer of a larger one in proportion.
_NEAR_STATES = 1000
_USUAL_MOVES = 6


def splitting_in(chain: CompiledChain, parameter: Parameter, *, thorough: bool) -> Splitting:
    """It tries the cheapest evidence first: an order of the variables, a cycle near the start, then the matrix."""
    table = chain.table
    affine = all(affine_parts(move.rate, parameter) for move in table.moves)
    rates = chain.rates_at({parameter: 0.0})

    layout = triangular_layout(chain, rates)
    if layout is not None:
        return Splitting(affine, triangular=True, order=", ".join(map(str, layout)))

    cycle = _cycle_near_start(table, rates)
    if cycle is None:
        most_states = _MOST_STATES_ASKED if thorough else _MOST_STATES_UNASKED
        if table.groups or chain.size > most_states:  # no event need lead from one lumped state to the next
            return Splitting(affine, triangular=None)
        rows = graphs.short_cycle(chain.matrix_of(rates))
        if rows is None:
            return Splitting(affine, triangular=True, order="a topological sort of the states")
        cycle = [chain.space.state(row) for row in rows]

    steps = []
    for state, following in zip(cycle, cycle[1:] + cycle[:1]):
        event = _successors(table, rates, state)[following]
        steps.append((table.describe(state), event))
    return Splitting(affine, triangular=False, cycle=steps)


def _successors(table: Table, rates: list[Expression], state: State) -> dict[State, str]:
    """The other states to which a move with a positive rate leads, and by which event."""
    values = dict(zip(table.variables, state))
    conditions = [move.guard & (bind(rate, table.values) > 0) for move, rate in zip(table.moves, rates)]
    events = {}
    for move, enabled in zip(table.moves, evaluate_all(conditions, values)):
        if not enabled:
            continue
        updates = [move.update.get(variable, variable) for variable in table.variables]
        target = tuple(map(int, evaluate_all(updates, values)))
        if target != state:
            events[target] = move.event
    return events


def _cycle_near_start(table: Table, rates: list[Expression]) -> list[State] | None:
    """Search breadth first. That needs no matrix, so it serves a chain of any size."""
    most_visits = _NEAR_STATES // max(len(table.moves) // _USUAL_MOVES, 1)
    states = list(table.start)  # it grows as it is walked through
    numbers = {state: number for number, state in enumerate(states)}
    edges = []
    for source, state in zip(range(most_visits), states):
        for target in _successors(table, rates, state):
            if target not in numbers:
                numbers[target] = len(states)
                states.append(target)
            edges.append((source, numbers[target]))
        if edges and source.bit_count() == 1:  # look each time the visits have doubled
            cycle = graphs.short_cycle(_graph(edges, len(states)))
            if cycle:
                return [states[number] for number in cycle]
    return None


def _graph(edges: list[tuple[int, int]], size: int) -> scipy.sparse.csr_array:
    sources, targets = np.array(edges, np.int32).T
    return scipy.sparse.csr_array((np.ones(len(edges)), (sources, targets)), shape=(size, size))
