"""The series of any chain with one closed class at the centre: a linear solve for each term.

With Q = sum of Q_k t^k, the terms obey p_n Q_0 + sum over k >= 1 of p_(n-k) Q_k = 0, and all but p_0 sum to 0.
Evdokimova, Wittevrongel and Fiems, "A Taylor Series Approach for Service-Coupled Queueing Systems with Intermediate
Load" (2017).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor import jets
from evmarkov.analyses.shared.taylor.arithmetic import NoSeries
from evmarkov.analyses.shared.taylor.perturbation import Centre, Change, changes
from evmarkov.analyses.shared.taylor.terms import Terms, propagated, require_finite, support_settled
from evmarkov.compiler import vectors
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, Parameter, parameters_in, variables_in
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import available_memory, count, report, require_memory

_KEPT_BYTES = 5e8  # vectors are kept for a later expansion to start from, if they take no more
_NEW_GROUND = 0.05


def shifted(terms: Sequence[Array], step: float, n: int) -> Array | None:
    """Term n of the same polynomial about a centre `step` away: equation (10) of the paper."""
    if n >= len(terms):
        return None
    guess = np.zeros(len(terms[0]))
    for m in range(n, len(terms)):
        vectors.update(guess, 1, math.comb(m, n) * step ** (m - n), terms[m])
    return guess


def taylor(
    centre: Centre,
    observables: Observables,
    parameter: Parameter,
    order: int,
    guess: Callable[[int], Array | None] = lambda n: None,
) -> Terms:
    chain = centre.chain
    changing = changes(chain, parameter, order)
    values = observables.values(chain.space.state(centre.likely), chain.table)
    moments = chain.moments(observables.functions, values)
    nonzero = chain.moments([f != 0 for f in observables.functions], values)
    tangled = _tangled_series(centre, observables.functions, parameter, values, order)
    keep = 8 * (order + 1) * chain.size <= min(_KEPT_BYTES, available_memory()[0] / 4)
    depth = order if keep else max([1, *(int(np.flatnonzero(c.weights).max(initial=0)) for c in changing)])
    require_memory(8 * (depth + 14) * chain.size, f"A series of order {order} over {count(chain.size)} states")
    history = [centre.limit]
    means = np.zeros((order + 1, len(observables.functions)))
    norms, local, filled = np.zeros((3, order + 1))
    surplus = np.zeros(order + 1)  # what each later term sums to, where it should sum to 0
    local[0], envelope = centre.error, np.zeros(chain.size)
    exposure = np.zeros(order + 1)  # entry k: by how much an error in a term can move the k-th term after it
    if order and not centre.substitutes and chain.size > 1:
        for change in changing:
            exposure += centre.mixing_time * abs(change.weights) * (change.magnitude.exit_rates() @ centre.limit)
    reached = np.ones(chain.size, bool) if chain.class_labels is None else chain.class_labels == 0
    unreached = np.zeros(means.shape, bool)  # where a function is 0 in all states that the terms have reached
    for n in range(order + 1):
        if n:
            term, local[n] = centre.solve(load(changing, history), guess(n))
            # The load may cancel to noise, or to exactly 0.
            local[n] += EPSILON * exposure[n:0:-1] @ norms[:n] + exposure[n] * local[0]
            history = [term, *history[:depth]]
            surplus[n] = abs(term.sum())
        term = history[0]
        norms[n], filled[n] = vectors.absolute_sum(term), np.count_nonzero(term)
        require_finite(norms[n], n)
        means[n, [k for k in range(means.shape[1]) if k not in tangled]] = np.delete(moments(term), list(tangled))
        for k, series in tangled.items():
            means[n:, k] += series[: order + 1 - n] @ term
        if n == 0 or centre.substitutes:
            reached |= term != 0
            if not means[n].all():
                unreached[n] = (means[n] == 0) & (nonzero(reached.astype(float)) == 0)
        if 2 * n <= order and norms[n]:
            np.maximum(envelope, abs(term) / norms[n], out=envelope)
        report("expanding the series", n / max(order, 1))
    low, high = observables.ranges(values, chain.space)
    drift = np.maximum(propagated(local, norms), _shadow(centre, changing, history[::-1], local) if keep else 0)
    errors = drift[:, None] * (high - low) + (EPSILON * norms + surplus)[:, None] * np.maximum(-low, high)
    for k, series in tangled.items():
        errors[:, k] = np.convolve(drift + EPSILON * norms + surplus, abs(series).max(axis=1))[: order + 1]
        unreached[:, k] &= ~np.logical_or.accumulate(series[:, reached].any(axis=1))
    errors[unreached] = 0
    errors[0] *= centre.problem.absorbing is None or bool(tangled)
    new_ground = np.maximum(abs(history[0]) - 4 * norms[-1] * envelope, 0).sum()
    return Terms(
        means=means,
        errors=errors,
        norms=norms,
        spreads=[(math.inf, high - low)],
        explored=support_settled(filled) and bool(new_ground <= _NEW_GROUND * norms[-1]),
        growth=_steepest(centre, changing, history[0]),
        values=values,
        triangular=centre.order is not None,
        solver=centre.method,
        vectors=history[::-1] if keep else None,
        notes=tuple(centre.problem.state.notes),
    )


def load(changing: Sequence[Change], history: Sequence[Array]) -> Array:
    """The sum over k of p_(n-k) Q_k, given the earlier terms, latest first."""
    rhs = np.zeros(len(history[0]))
    for change in changing:
        mixed = np.zeros(len(rhs))
        for weight, term in zip(change.weights[1:], history):
            if weight:
                vectors.update(mixed, 1, weight, term)
        vectors.update(rhs, 1, 1, change.operator.multiply(mixed))
    return rhs


def _shadow(centre: Centre, changing: Sequence[Change], terms: Sequence[Array], local: Array) -> Array:
    """The size of random errors carried through the recursion, where solves are cheap.

    They excite modes that the terms themselves leave alone, and those may grow faster.
    """
    sizes, random = np.zeros(len(terms)), np.random.default_rng(0)
    if centre.chain.size <= SMALL and centre.method in ("gth", "direct", "substitution"):
        history: list[Array] = []
        for n, term in enumerate(terms):
            noise = term * random.standard_normal(len(term))
            noise -= noise.sum() * centre.limit
            noise *= local[n] / (vectors.absolute_sum(noise) or 1)
            history.insert(0, noise + (centre.solve(load(changing, history))[0] if n else 0))
            sizes[n] = 2 * vectors.absolute_sum(history[0])
    return sizes


def _tangled_series(
    centre: Centre, functions: Sequence[Expression], parameter: Parameter, values: dict[Parameter, float], order: int
) -> dict[int, Array]:
    """For each function from which the parameter cannot be taken out, its series in every state, or NaN."""
    found, size = {}, centre.chain.size
    for k, f in enumerate(functions):
        if parameter in set(parameters_in(f)):
            require_memory(40 * (order + 1) * size, f"The series of `{f}` in {count(size)} states")
            known: dict[Expression, Any] = dict(values.items())
            known.update(centre.chain.space.columns(variables_in(f)).items())
            found[k] = np.full((order + 1, size), np.nan)
            own = {parameter: jets.variable_jet(values[parameter], order)}
            try:
                series = jets.expand(f, own, known, order).coefficients()[: order + 1]
            except NoSeries:
                continue
            found[k][: len(series)] = series if series.ndim > 1 else series[:, None]
    return found


def _steepest(centre: Centre, changing: Sequence[Change], last: Array) -> float:
    """The greatest ratio of Q1's exit rate to Q0's among the states that the terms have not reached."""
    exits = centre.chain.operator.exit_rates()
    unreached = (last == 0) & (exits > 0)
    if not unreached.any() or not changing or len(changing[0].weights) < 2:
        return 0.0
    slopes = sum(abs(change.weights[1]) * change.magnitude.exit_rates() for change in changing)
    return float(np.max(slopes, where=unreached, initial=0) / exits[unreached].min())
