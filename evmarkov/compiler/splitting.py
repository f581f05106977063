"""Split a generator into Q0 + p Q1 for a parameter p, and find an order of the states that makes Q0 triangular."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from evmarkov.compiler import graphs
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.separation import affine_parts
from evmarkov.compiler.states.layout import Layout, along_the_flow, drift
from evmarkov.errors import ModelError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression
from evmarkov.runtime.resources import count, require_memory

# What sorting the states takes. Each variable has a key of 8 bytes, made from a column of as a rule 1 byte. The order
# itself and one constant key take 8 bytes each.
_BYTES_PER_VALUE = 8 + 1
_BYTES_PER_STATE = 2 * 8


def affine_rates(chain: CompiledChain, name: str) -> tuple[list[Expression], list[Expression]]:
    """The rate of each move in Q0, and in Q1, for the parameter of this name. Raises ModelError if Q is not affine."""
    chain.require_events()
    parameter = chain.table.parameter(name)
    constants = []
    slopes = []
    for move in chain.table.moves:
        parts = affine_parts(move.rate, parameter)
        if parts is None:
            raise ModelError(
                f"event {move.event!r}: its rate `{move.rate}` is not of the form a + b * {name}, so Q does "
                f"not split into Q0 + {name} * Q1. Make the rate itself the parameter."
            )
        constants.append(parts.constant)
        slopes.append(parts.slope)
    return constants, slopes


def triangular_layout(chain: CompiledChain, rates: Sequence[Expression]) -> Layout | None:
    """An order of the variables in which every move whose entry in `rates` is not 0 goes forward, or None."""
    drifts = []
    for move, rate in zip(chain.table.moves, rates):
        if rate.bounds != (0, 0):
            drifts.append(drift(move))
    layout, backward_moves = along_the_flow(chain.table.variables, drifts)
    if backward_moves > 0:
        return None
    return layout


def triangular_order(chain: CompiledChain, name: str) -> Array | None:
    """A permutation of the states that makes Q0 upper triangular, or None if there is none."""
    chain.require_events()
    parameter = chain.table.parameter(name)
    rates = chain.rates_at({parameter: 0.0})
    layout = triangular_layout(chain, rates)
    if layout is None:  # Q0 may still be free of cycles, in an order that no order of the variables gives
        return graphs.topological_order(chain.matrix_of(rates))
    return _sorted_states(chain, layout)


def _sorted_states(chain: CompiledChain, layout: Layout) -> Array:
    """The numbers of the chain's states, in the order of a layout."""
    bytes_per_state = _BYTES_PER_STATE + _BYTES_PER_VALUE * len(layout)
    require_memory(chain.size * bytes_per_state, f"An order of {count(chain.size)} states")
    columns = chain.space.columns([axis.variable for axis in layout])

    # For `lexsort` the last key counts most. It needs at least one, and a model may have no variables.
    keys = [np.zeros(chain.size)]
    for axis in reversed(layout):
        keys.append(axis.sign * columns[axis.variable].astype(int))
    return np.lexsort(keys)
