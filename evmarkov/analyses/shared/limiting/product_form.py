"""A first guess for an iteration: the variables as independent chains, each facing the averages of the others.

This is the starting point (11), (12) of Evdokimova, Wittevrongel and Fiems (2017), taken from the event table instead
of from their model's formulas.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.states.layout import Axis
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import Variable
from evmarkov.solvers.elimination.dense_gth import DenseFactors

# All of these are choices. A better guess takes longer to make, and a worse one costs iterations, but never accuracy.
_ROUNDS = 3  # in each, every variable is fitted to the others once
_SAMPLES = 256  # states over which the rates are averaged
_MOST_VALUES = 200  # a variable with more stays uniform, since its chain is solved as a dense matrix
_NEW_WEIGHT = 3  # of a new marginal against the old one; keeping some of the old damps oscillation between rounds
_BACKGROUND_RATE = 1e-9  # between any two values, as a share of the largest rate


def product_form(chain: CompiledChain) -> Array | None:
    """A product of one marginal for each variable, not normalised. None if the rates are not known as formulas."""
    table = chain.table
    if not table.moves or table.untraced():
        return None

    random = np.random.default_rng(0)
    marginals = {}
    sample = {}
    for variable in table.variables:
        sample[variable] = random.integers(variable.low, variable.high + 1, _SAMPLES)
        length = Axis(variable).length
        if length <= _MOST_VALUES:
            marginals[variable] = np.full(length, 1 / length)

    for _ in range(_ROUNDS):
        for variable, old in marginals.items():
            new = _marginal(table, variable, sample)
            blend = (old + _NEW_WEIGHT * new) / (1 + _NEW_WEIGHT)
            marginals[variable] = blend
            sample[variable] = variable.low + random.choice(len(blend), _SAMPLES, p=blend)
    return chain.space.product(marginals)


def _marginal(table: Table, variable: Variable, sample: dict[Variable, Array]) -> Array:
    """The equilibrium of one variable, with its rates averaged over a sample of the others."""
    rates = _averaged_rates(table, variable, sample)
    # The sample may miss every state in which some value is left, and the chain must be irreducible all the same.
    largest_rate = rates.max()
    if largest_rate == 0:
        largest_rate = 1
    rates += _BACKGROUND_RATE * largest_rate
    weights = DenseFactors(scipy.sparse.csr_array(rates), 0).stationary()
    return weights / weights.sum()


def _averaged_rates(table: Table, variable: Variable, sample: dict[Variable, Array]) -> Array:
    """The dense matrix of the rates between the values of one variable."""
    length = Axis(variable).length
    # A row for each value of this variable, and a column for each sampled state of the others.
    every_value = variable.low + np.arange(length)[:, None]
    grid = table.at(sample | {variable: every_value})

    rates = np.zeros((length, length))
    for move in table.moves:
        if variable not in move.update:
            continue
        evaluated = evaluate_all([move.flow, move.update[variable], variable], grid)
        flows, targets, sources = np.broadcast_arrays(*evaluated)
        # The grid may hold states that the chain never reaches, in which a formula can give anything.
        has_rate = (flows > 0) & (flows < np.inf)
        in_range = (targets >= variable.low) & (targets <= variable.high)
        usable = has_rate & in_range
        rows = sources[usable] - variable.low
        columns = targets[usable].astype(int) - variable.low
        np.add.at(rates, (rows, columns), flows[usable] / flows.shape[1])
    return rates
