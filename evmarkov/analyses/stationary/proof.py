"""Intervals that provably hold the stationary measures of a finite chain.

Let v be 0 in a state s and have Q v <= -1 elsewhere, so that it bounds the mean time to reach s. The solution h of
Q h = pi f - f with h(s) = 0 then has |h| <= v (max f - min f), and x f - pi f = -(x Q) h for any distribution x. So

    |x f - pi f| <= (max f - min f) * sum(|x Q| v).

Nothing is assumed about where x and v came from. Each product is bounded with its rounding, by the standard model of
floating point arithmetic (Higham, 2002, chapter 3), and so is each rate against its formula.
"""

from __future__ import annotations

import numpy as np

from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution, Solved
from evmarkov.analyses.shared.limiting.equilibrium import Equilibrium
from evmarkov.analyses.shared.observables import Observables
from evmarkov.compiler import vectors
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.table import Values
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import Expression, variables_in, walk
from evmarkov.language.operations import OPERATIONS
from evmarkov.language.running_errors import Operand
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.floats import EPSILON

_UNDERFLOW = 1e-290
_SLACK = 1 + 1e-6  # covers the rounding of the bounds themselves, for up to 2**32 states


def prove(limit: LimitingDistribution, observables: Observables, solved: Solved) -> dict[str, Estimate]:
    chain, x = limit.chain, solved.found.vector
    slip = sum(_rounding(move.flow, chain, chain.table.values) for move in chain.table.moves)
    summing = EPSILON * (chain.size + 32)
    distance = max((_distance(part, x if rows is None else x[rows], slip) for rows, part in limit.parts), default=0.0)
    if limit.entry is not None:
        y, ends = limit.entry.vector, slice(-len(limit.members) - 1, -1)
        off, whole = _distance(limit.entry, y, slip) + summing, y[ends].sum()
        used = np.array([x[rows].sum() for rows in limit.members])
        distance += 2 * off / max(whole - off, 1e-300) + abs(used - y[ends] / whole).sum() + summing
    if not distance < 1:
        raise AccuracyError("the bound on the error comes out above 1, since parts of the chain communicate too slowly")
    functions, absolute = observables.with_magnitudes()
    sums = chain.moments(functions, solved.values)(x) / x.sum()
    low, high = observables.ranges(solved.values, chain.space)
    if chain.class_labels is not None:  # only the states that the chain ends in count
        rows = np.concatenate(limit.members)
        columns = chain.table.at(chain.space.columns(chain.table.variables, rows)) | dict(solved.values)
        low, high = (
            np.array([(f.min(), f.max()) for f in evaluate_all(observables.functions, columns)], float).reshape(-1, 2).T
        )
    own = np.where(np.maximum(-low, high) > 0, [_rounding(f, chain, solved.values) for f in observables.functions], 0)
    errors = _SLACK * (
        distance * (high - low + 2 * own) + 2 * summing * sums[absolute] + own + _UNDERFLOW * (high > low)
    )
    return observables.estimates(sums[: len(errors)], errors, solved.values, "proven")


def _distance(part: Equilibrium, x: Array, slip: float) -> float:
    """A bound on |x f - pi f| / (max f - min f) in an irreducible chain. `slip` bounds a row's errors."""
    chain = part.chain
    if chain.size == 1:
        return 0.0
    operator, (likely, v) = chain.operator, part.hitting_times()
    exits, gamma = operator.exit_rates(), EPSILON * (2 * _most_terms(chain) + 8)
    # The sum of the absolute terms of a product is the product itself, plus twice its diagonal term.
    drift, top = operator.multiply(v, "right"), float(np.max(abs(v)))
    margin = -drift - gamma * (abs(drift) + 2 * exits * abs(v)) - 2 * slip * top
    margin[likely] = np.inf
    if not (least := margin.min()) > 0 or v.min() < 0:
        raise AccuracyError("rounding hides whether all states reach a likely one, since some take too long to")
    residual = np.abs(operator.multiply(x))
    residual += gamma * (residual + 2 * exits * x) + _UNDERFLOW * (1 + exits)
    return _SLACK * (vectors.dot(residual, v) / x.sum() + slip * top) / least


def _most_terms(chain: CompiledChain) -> int:
    """How many terms a row or a column of Q has at most, before any were added up."""
    if chain.storage == "box":
        return len(chain.table.moves) * 16
    edges = chain.space.edges
    return int(max(np.diff(edges.starts).max(), np.bincount(edges.targets).max())) + len(chain.table.moves)


def _rounding(root: Expression, chain: CompiledChain, values: Values) -> float:
    """How far the computed value of a formula can be from its exact one, in any state. Steps count as computed."""
    nodes = list(walk(root, stop=lambda n: n.kind != "real" or n.op == "call"))
    if not any(n.kind == "real" and n.op not in ("const", "param", "where", "lookup", "call") for n in nodes):
        return 0.0
    worst = 0.0
    for columns in chain.space.covering(variables_in(root)):
        found = dict(zip(nodes, (np.asarray(v, float) for v in evaluate_all(nodes, {**values, **columns}))))
        errors: dict[Expression, Array] = {}
        with np.errstate(all="ignore"):
            for node in nodes:
                errors[node] = np.zeros(()) if node.kind != "real" else _running_error(node, found, errors)
        worst = max(worst, float(np.nan_to_num(errors[root], nan=np.inf, posinf=np.inf).max()))
    return 2 * worst  # the terms of second order are smaller than those of the first


def _running_error(node: Expression, values: dict[Expression, Array], errors: dict[Expression, Array]) -> Array:
    if node.op not in OPERATIONS:
        return np.zeros(())
    args = [Operand(abs(values[a]), errors[a]) for a in node.args]
    return np.asarray(OPERATIONS[node.op].error(abs(values[node]), args))
