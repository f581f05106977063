"""Split a generator into Q0 + p Q1 for a parameter p, and find an order of the states that makes Q0 triangular."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from evmarkov.compiler import graphs
from evmarkov.compiler.algebra import affine_parts
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.states.layout import Layout, along_the_flow, drift
from evmarkov.errors import ModelError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression
from evmarkov.runtime.resources import count, require_memory


def affine_rates(chain: CompiledChain, name: str) -> tuple[list[Expression], list[Expression]]:
    """The rate of each move in Q0, and in Q1."""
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
        constant, slope = parts
        constants.append(constant)
        slopes.append(slope)
    return constants, slopes


def triangular_layout(chain: CompiledChain, rates: Sequence[Expression]) -> Layout | None:
    """An order of the variables in which every move that has one of these rates goes forward."""
    drifts = [drift(move) for move, rate in zip(chain.table.moves, rates) if rate.bounds != (0, 0)]
    layout, backwards = along_the_flow(chain.table.variables, drifts)
    return None if backwards else layout


def triangular_order(chain: CompiledChain, name: str) -> Array | None:
    """A permutation of the states that makes Q0 upper triangular, or None if there is none."""
    chain.require_events()
    rates = chain.rates_at({chain.table.parameter(name): 0.0})
    layout = triangular_layout(chain, rates)
    if layout is None:
        return graphs.topological_order(chain.matrix_of(rates))
    require_memory(chain.size * (16 + 9 * len(layout)), f"An order of {count(chain.size)} states")
    columns = chain.space.columns([axis.variable for axis in layout])
    keys = [axis.sign * columns[axis.variable].astype(int) for axis in reversed(layout)]
    # `lexsort` needs at least one key, and a model may have no variables.
    return np.lexsort([np.zeros(chain.size), *keys])
