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

_ROUNDS = 3
_SAMPLES = 256
_LONGEST = 200  # a variable with more values stays uniform


def product_form(chain: CompiledChain) -> Array | None:
    table, space = chain.table, chain.space
    if not table.moves or table.untraced():
        return None
    random = np.random.default_rng(0)
    short = [v for v in table.variables if Axis(v).length <= _LONGEST]
    marginals = {v: np.full(Axis(v).length, 1 / Axis(v).length) for v in short}
    sample = {v: random.integers(v.low, v.high + 1, _SAMPLES) for v in table.variables}
    for _ in range(_ROUNDS):
        for v in short:
            marginals[v] = (marginals[v] + 3 * _marginal(table, v, sample)) / 4
            sample[v] = v.low + random.choice(len(marginals[v]), _SAMPLES, p=marginals[v])
    return space.product(marginals)


def _marginal(table: Table, variable: Variable, sample: dict[Variable, Array]) -> Array:
    """The equilibrium of one variable, with its rates averaged over a sample of the others."""
    length = Axis(variable).length
    values = table.at(sample | {variable: variable.low + np.arange(length)[:, None]})
    rates = np.zeros((length, length))
    for move in table.moves:
        if variable in move.update:
            flows, targets, sources = np.broadcast_arrays(
                *evaluate_all([move.flow, move.update[variable], variable], values)
            )
            usable = (flows > 0) & (flows < np.inf) & (targets >= variable.low) & (targets <= variable.high)
            cells = (sources[usable] - variable.low, targets[usable].astype(int) - variable.low)
            np.add.at(rates, cells, flows[usable] / flows.shape[1])
    rates += 1e-9 * (rates.max() or 1)  # joins the values, whatever the sample
    x = DenseFactors(scipy.sparse.csr_array(rates), 0).stationary()
    return x / x.sum()
