"""The radius of convergence, after Theorem 1 of De Cuypere, De Turck and Fiems."""

from __future__ import annotations

import math

import attrs
import numpy as np

from evmarkov.analyses.shared.taylor.perturbation import Centre
from evmarkov.compiler.splitting import affine_rates
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.registry import run_solver

_DENSE = 60
_AGREEMENT = 1e-7


def spectral_radius(centre: Centre, parameter: Parameter) -> float:
    """1 / the spectral radius of Q1 D0, the map from one term to the next. No matrix of it is formed."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = centre.chain.size
    q1 = centre.chain.operator_of(affine_rates(centre.chain, parameter.name)[1])

    def step(x: Array) -> Array:
        return centre.solve(q1.multiply(np.ascontiguousarray(x.ravel())))[0]

    def largest(seed: int) -> float:
        random = np.random.default_rng(seed)
        if size <= _DENSE:
            basis = np.linalg.qr(random.standard_normal((size, size)))[0]
            return float(abs(np.linalg.eigvals(np.array([step(row) for row in basis]) @ basis.T)).max())
        start = step(random.standard_normal(size))
        if not start.any():
            return 0.0
        operator = LinearOperator((size, size), step, dtype=float)
        return float(abs(eigs(operator, 4, v0=start, ncv=40, tol=1e-11, maxiter=200, return_eigenvectors=False)).max())

    try:
        first, second = largest(1), largest(2)  # an eigenvalue that rounding moves comes out differently each time
    except ArpackError:
        first, second = 0.0, 1.0
    if abs(first - second) > _AGREEMENT * first:
        raise AccuracyError(
            "The radius cannot be computed, since the eigenvalues of Q1 D0 are too sensitive to rounding. "
            "Leave it out to get the estimate from the coefficients."
        )
    return 1 / first if first else math.inf


def lower_bound(centre: Centre, parameter: Parameter) -> float:
    """1 / (the largest absolute row sum of Q1 * the longest mean time to the absorbing state, or to a likely one)."""
    chain = centre.chain
    slopes = affine_rates(chain, parameter.name)[1]
    norm = 2 * chain.operator_of([abs(slope) for slope in slopes]).exit_rates().max()
    if not norm:
        return math.inf
    rhs = np.ones(chain.size)
    rhs[centre.likely] -= 1 / centre.limit[centre.likely]
    problem = attrs.evolve(centre.problem, rhs=rhs, side="right")
    times, _ = run_solver(Auto(), problem)
    slack = abs(np.delete(problem.residual(times), centre.likely)).max()
    return float(max(1 - slack, 0) / (norm * (times.max() - times[centre.likely])))
