"""The radius of convergence for Q = Q0 + t Q1, and a lower bound on it.

Each term is the one before times Q1 D0, where the deviation matrix D0 stands for the solve with Q0. So the series is
geometric in that matrix. See Theorem 1 of De Cuypere, De Turck and Fiems, "A Maclaurin-series expansion approach to
multiple paired queues".
"""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np

from evmarkov.analyses.shared.taylor.centre import Centre
from evmarkov.compiler.splitting import affine_rates
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.registry import run_solver

# Two computations of the radius must agree to this, since it is printed with seven digits.
_AGREEMENT = 1e-7

# The settings of ARPACK, which are choices. The largest eigenvalues are often complex pairs of nearly one size, so
# several are asked for. More Arnoldi vectors take fewer restarts but more memory. The tolerance lies well below
# `_AGREEMENT`, since Q1 D0 is far from normal, so that an eigenvalue is less accurate than its residual.
_EIGENVALUES = 4
_ARNOLDI_VECTORS = 40
_ARNOLDI_TOLERANCE = 1e-11
_MOST_RESTARTS = 200

# Up to this many states the whole matrix is formed. That takes a solve for each state, which is little more than
# ARPACK takes to fill its vectors once, and ARPACK needs more states than it has vectors.
_DENSE_STATES = 60


def radius_from_spectrum(centre: Centre, parameter: Parameter) -> float:
    """1 / the spectral radius of Q1 D0. Raises `AccuracyError` if rounding makes that unreliable."""
    from scipy.sparse.linalg import ArpackError

    chain = centre.chain
    _, slopes = affine_rates(chain, parameter.name)
    q1 = chain.operator_of(slopes)

    def next_term(term: Array) -> Array:
        rhs = q1.multiply(np.ascontiguousarray(term.ravel()))
        return centre.solve(rhs).vector

    # An eigenvalue that rounding moves comes out differently from each random start.
    try:
        first = _spectral_radius(next_term, chain.size, seed=1)
        second = _spectral_radius(next_term, chain.size, seed=2)
    except ArpackError:
        raise _too_sensitive() from None
    if abs(first - second) > _AGREEMENT * first:
        raise _too_sensitive()

    if first == 0:
        return math.inf
    return 1 / first


def _spectral_radius(linear_map: Callable[[Array], Array], size: int, *, seed: int) -> float:
    """The largest absolute eigenvalue of a map on vectors of this size. The seed changes only the rounding."""
    from scipy.sparse.linalg import LinearOperator, eigs

    random = np.random.default_rng(seed)
    if size <= _DENSE_STATES:
        basis, _ = np.linalg.qr(random.standard_normal((size, size)))
        images = np.array([linear_map(row) for row in basis])
        eigenvalues = np.linalg.eigvals(images @ basis.T)
    else:
        start = linear_map(random.standard_normal(size))
        if not start.any():  # the map is 0, and ARPACK cannot start from a vector of zeros
            return 0.0
        eigenvalues = eigs(
            LinearOperator((size, size), linear_map, dtype=float),
            _EIGENVALUES,
            v0=start,
            ncv=_ARNOLDI_VECTORS,
            tol=_ARNOLDI_TOLERANCE,
            maxiter=_MOST_RESTARTS,
            return_eigenvectors=False,
        )
    return float(abs(eigenvalues).max())


def _too_sensitive() -> AccuracyError:
    return AccuracyError(
        "The radius cannot be computed, since the eigenvalues of Q1 D0 are too sensitive to rounding. "
        "Leave it out to get the estimate from the coefficients."
    )


def radius_lower_bound(centre: Centre, parameter: Parameter) -> float:
    """1 / (the largest absolute row sum of Q1 * the longest mean time to the absorbing state, or to a likely one)."""
    chain = centre.chain
    _, slopes = affine_rates(chain, parameter.name)
    # A row holds its rates once beside the diagonal, and once more in their sum on it.
    q1_norm = 2 * chain.operator_of([abs(slope) for slope in slopes]).exit_rates().max()
    if q1_norm == 0:
        return math.inf

    # The times obey Q0 times = -1 in all states but the likely one, whose entry makes the equations consistent.
    rhs = np.ones(chain.size)
    rhs[centre.likely] -= 1 / centre.stationary[centre.likely]
    problem = attrs.evolve(centre.problem, rhs=rhs, side="right")
    times, _ = run_solver(Auto(), problem)
    longest_time = times.max() - times[centre.likely]

    # With residuals of at most r, the true times are at most the computed ones over 1 - r.
    largest_residual = abs(np.delete(problem.residual(times), centre.likely)).max()
    return float(max(1 - largest_residual, 0) / (q1_norm * longest_time))
