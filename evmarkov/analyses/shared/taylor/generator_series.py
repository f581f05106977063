"""The Taylor series of a chain's generator, Q(t) = Q_0 + Q_1 t + Q_2 t^2 + ..., with as few operators as possible.

Most rates are sums of products g(parameter) * h(state). All moves with the same factor g share one operator, whose
rates are the h, and Q_k holds that operator times coefficient k of g. A rate such as mu**x is *inseparable*: it has a
series of its own in each state, and such rates take one stored operator for each power of t.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from evmarkov.analyses.shared.taylor import jets
from evmarkov.analyses.shared.taylor.arithmetic import NoSeries
from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.operators import Operator
from evmarkov.compiler.separation import affine_parts, separate
from evmarkov.compiler.sparse_operator import SparseOperator, entries_by_move
from evmarkov.compiler.table import Values
from evmarkov.errors import ModelError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ZERO, Expression, Parameter, parameters_in, variables_in
from evmarkov.runtime.resources import count, require_memory


@attrs.frozen(eq=False)
class Perturbation:
    """One part of Q(t) - Q_0: for each k from 1, Q_k holds `weights[k]` times the operator."""

    weights: Array
    operator: Operator
    magnitude: Operator
    """The operator with absolute rates, which do not cancel where a choice moves from one option to another."""


def generator_series(chain: CompiledChain, parameter: Parameter, order: int) -> list[Perturbation]:
    """The parts of Q(t) - Q_0, up to `order`. Raises `ModelError` if a rate has no series."""
    moves = chain.table.moves
    rates_by_factor: dict[Expression, list[Expression]] = {}  # for each g, the h of every move
    inseparable: dict[int, Expression] = {}  # the whole rates, by the number of the move
    for number, move in enumerate(moves):
        products = _varying_products(move.rate, parameter)
        if any("var" in factor.uses for factor in products):
            inseparable[number] = move.rate
            continue
        for factor, rate in products.items():
            rates = rates_by_factor.setdefault(factor, [ZERO] * len(moves))
            rates[number] = rate

    weights_by_factor: dict[Expression, Array] = {}
    for factor, rates in rates_by_factor.items():
        try:
            weights_by_factor[factor] = _rate_series(factor, parameter, chain.table.values, order)
        except ModelError:
            # The states in which these moves are enabled may not use that part of their rates, so look at each state.
            for number, rate in enumerate(rates):
                if rate is not ZERO:
                    inseparable[number] = moves[number].rate

    perturbations = []
    for factor, weights in weights_by_factor.items():
        rates = list(rates_by_factor[factor])
        for number in inseparable:
            rates[number] = ZERO
        perturbations.append(_separable_part(chain, weights, rates))
    if inseparable:
        perturbations += _inseparable_parts(chain, inseparable, parameter, order)
    return perturbations


def _varying_products(rate: Expression, parameter: Parameter) -> dict[Expression, Expression]:
    """The products g * h in a rate that depend on the parameter, as h by g."""
    affine = affine_parts(rate, parameter)
    products: Mapping[Expression, Expression]
    if affine is None:
        products = separate(rate)
    else:
        _, slope = affine
        products = {parameter: slope}

    varying = {}
    for factor, rest in products.items():
        if rest is not ZERO and parameter in set(parameters_in(factor)):
            varying[factor] = rest
    return varying


def _separable_part(chain: CompiledChain, weights: Array, rates: Sequence[Expression]) -> Perturbation:
    """The part of the moves that share one factor, whose series is `weights`."""
    operator = chain.operator_of(rates)
    magnitude = operator
    if any(rate.bounds[0] < 0 for rate in rates):
        magnitude = chain.operator_of([simplify(abs(rate)) for rate in rates])
    return Perturbation(weights, operator, magnitude)


def _inseparable_parts(
    chain: CompiledChain, rates: Mapping[int, Expression], parameter: Parameter, order: int
) -> list[Perturbation]:
    """One part for each power of t, from the series of these moves' rates on each of their transitions."""
    edges = chain.space.edges
    transitions = len(edges.targets)
    # Each power has a row of rates and a row of their absolute values. One more row is for the codes and the like.
    rows = 2 * (order + 1) + 1
    require_memory(8 * rows * transitions, f"The series of {count(transitions)} rates")

    coefficients = np.zeros((order + 1, transitions))
    for number, (entries, sources) in entries_by_move(edges, list(rates)).items():
        if len(entries) == 0:
            continue
        columns = chain.space.columns(variables_in(rates[number]), sources)
        coefficients[:, entries] = _rate_series(rates[number], parameter, chain.table.at(columns), order)

    codes = np.arange(transitions, dtype=np.int32)  # each transition has a rate of its own
    operator_with = functools.partial(SparseOperator, edges.starts, edges.targets, codes)
    unit_weights = np.eye(order + 1)
    parts = []
    for power in range(1, order + 1):
        operator = operator_with(coefficients[power])
        magnitude = operator_with(abs(coefficients[power]))
        parts.append(Perturbation(unit_weights[power], operator, magnitude))
    return parts


def _rate_series(rate: Expression, parameter: Parameter, values: Values, order: int) -> Array:
    """All coefficients of a rate up to `order`, about the parameter's entry in `values`."""
    parameter_jet = jets.parameter_jet(values[parameter], order)
    try:
        jet = jets.expand(rate, {parameter: parameter_jet}, values, order)
        coefficients = jet.coefficients()[: order + 1]
        if len(coefficients) <= order or not np.isfinite(coefficients).all():
            raise NoSeries("it is not analytic there")
    except NoSeries as reason:
        raise ModelError(f"The rate `{rate}` has no power series at this centre: {reason}. Choose another.") from None
    return coefficients
