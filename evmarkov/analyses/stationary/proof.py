"""Intervals that provably hold the stationary measures of a finite chain.

`error_model.proof` states the bound and derives it. This module computes what goes into it.
"""

from __future__ import annotations

import numpy as np

from evmarkov.analyses.shared.error_model import proof as error_model
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.shared.limiting.equilibrium import Equilibrium
from evmarkov.analyses.shared.limiting.measuring import Solved
from evmarkov.analyses.shared.limiting.restart import class_entries
from evmarkov.analyses.shared.observables import Means, Observables
from evmarkov.compiler import vectors
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.states.shifts import MAX_SHIFTS_PER_MOVE
from evmarkov.compiler.table import Values
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import Expression, variables_in, walk
from evmarkov.language.operations import OPERATIONS
from evmarkov.language.running_errors import Operand
from evmarkov.output.estimates import Estimate

# What gives a real number without computing one, and so without rounding.
_EXACT_OPERATIONS = ("const", "param", "where", "lookup", "call")


def proven_estimates(limit: LimitingDistribution, observables: Observables, solved: Solved) -> dict[str, Estimate]:
    """The measures with proven errors. Raises `AccuracyError`, with the reason as a clause, if there is no proof."""
    chain = limit.chain
    x = solved.approximation.vector
    summation = error_model.summation_error(chain.size)
    distance = _distance(limit, x, summation)
    if not distance < 1:
        raise AccuracyError("the bound on the error comes out above 1, since parts of the chain communicate too slowly")

    functions, absolute_places = observables.with_magnitudes()
    sums = chain.moments(functions, solved.values)(x) / x.sum()
    means = sums[: len(observables.functions)]
    low, high = _long_run_ranges(limit, observables, solved)
    formula_errors = [_formula_error(function, chain, solved.values) for function in observables.functions]
    # A function that is computed as 0 in every state that counts is taken to be 0 there.
    function_errors = np.where(np.maximum(-low, high) > 0, formula_errors, 0)
    errors = error_model.mean_errors(distance, low, high, sums[absolute_places], function_errors, summation)

    estimates = observables.estimates(means, errors, solved.values, "proven")
    for name, estimate in estimates.items():
        if estimate.status == "failed":
            raise AccuracyError(_why_unbounded(name, observables, Means(means, errors), solved.values))
    return estimates


def _why_unbounded(name: str, observables: Observables, means: Means, values: Values) -> str:
    """Why a measure has no finite interval, as a clause. The cause is in a function of the state, or in its means."""
    finite_errors = np.where(np.isfinite(means.errors), means.errors, 0)
    if observables.estimates(means.means, finite_errors, values)[name].status != "failed":
        return f"the rounding in {name} has no bound, since in some state a part of it cancels or overflows"
    return f"the interval for {name} is unbounded, as when that for a divisor or under a logarithm holds 0"


def _distance(limit: LimitingDistribution, x: Array, summation: float) -> float:
    """A bound on |x f - pi f| / (max f - min f), for the limit pi and any function f."""
    chain = limit.chain
    rate_error = sum(_formula_error(move.flow, chain, chain.table.values) for move in chain.table.moves)
    class_distances = []
    for rows, equilibrium in limit.parts:
        within_class = x if rows is None else x[rows]
        class_distances.append(_class_distance(equilibrium, within_class, rate_error))
    distance = max(class_distances, default=0.0)

    if limit.restart is not None:
        restart_vector = limit.restart.vector
        restart_distance = _class_distance(limit.restart, restart_vector, rate_error)
        class_shares = class_entries(restart_vector, len(limit.reached_classes))
        weights = np.array([x[rows].sum() for rows in limit.reached_classes])
        distance += error_model.weights_distance(restart_distance, class_shares, weights, summation)
    return distance


def _class_distance(equilibrium: Equilibrium, x: Array, rate_error: float) -> float:
    """As `_distance`, in an irreducible chain. `rate_error` bounds the sum of the errors of a state's rates."""
    chain = equilibrium.chain
    if chain.size == 1:
        return 0.0
    if not np.isfinite(rate_error):
        raise AccuracyError("the rounding in a rate has no bound, since in some state a part cancels or overflows")
    operator = chain.operator
    likely, times = equilibrium.hitting_times()
    exit_rates = operator.exit_rates()
    product_error = error_model.product_error(_most_terms(chain))

    drift = operator.multiply(times, "right")
    descents = error_model.descent_bounds(drift, times, exit_rates, product_error, rate_error)
    descents[likely] = np.inf  # nothing is asked of the likely state itself
    least_descent = descents.min()
    if not least_descent > 0 or times.min() < 0:
        raise AccuracyError("rounding hides whether all states reach a likely one, since some take too long to")

    residual = np.abs(operator.multiply(x))
    error_model.widen_residual(residual, x, exit_rates, product_error)
    weighted_residual = vectors.dot(residual, times) / x.sum()
    return error_model.class_distance(weighted_residual, rate_error, float(times.max()), least_descent)


def _most_terms(chain: CompiledChain) -> int:
    """How many terms a row or a column of Q has at most, before any were added up."""
    moves = len(chain.table.moves)
    if chain.storage == "box":
        return moves * MAX_SHIFTS_PER_MOVE
    edges = chain.space.edges
    longest_row = np.diff(edges.starts).max()
    longest_column = np.bincount(edges.targets).max()
    return int(max(longest_row, longest_column)) + moves


def _long_run_ranges(limit: LimitingDistribution, observables: Observables, solved: Solved) -> Array:
    """Bounds on each function in the states that the chain ends in, as two rows."""
    chain = limit.chain
    if chain.class_labels is None:
        return observables.ranges(solved.values, chain.space)
    rows = np.concatenate(limit.reached_classes)
    columns = chain.table.at(chain.space.columns(chain.table.variables, rows)) | dict(solved.values)
    bounds = np.empty((2, len(observables.functions)))
    for place, values in enumerate(evaluate_all(observables.functions, columns)):
        bounds[0, place] = values.min()
        bounds[1, place] = values.max()
    return bounds


def _formula_error(formula: Expression, chain: CompiledChain, values: Values) -> float:
    """How far the computed value of a formula can be from its exact one, in any state.

    Whole numbers, conditions and the user's own functions mean what Python computes, and so have no error.
    """
    parts = list(walk(formula, stop=lambda part: part.kind != "real" or part.op == "call"))
    if all(part.kind != "real" or part.op in _EXACT_OPERATIONS for part in parts):
        return 0.0
    worst = 0.0
    for columns in chain.space.covering(variables_in(formula)):
        errors = _running_errors(parts, {**values, **columns})[formula]
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        worst = max(worst, float(errors.max()))
    return error_model.formula_error(worst)


def _running_errors(parts: list[Expression], values: Values) -> dict[Expression, Array]:
    """The error of each part of a formula, to first order. Arguments come before the parts that use them."""
    computed = {part: np.asarray(value, float) for part, value in zip(parts, evaluate_all(parts, values))}
    errors: dict[Expression, Array] = {}
    with np.errstate(all="ignore"):
        for part in parts:
            if part.kind != "real" or part.op not in OPERATIONS:
                errors[part] = np.zeros(())
                continue
            operands = [Operand(abs(computed[argument]), errors[argument]) for argument in part.args]
            errors[part] = np.asarray(OPERATIONS[part.op].error(abs(computed[part]), operands))
    return errors
