"""The stationary vector between the points at which it was solved, which are called the support points.

Let Q(g) = Q0 + g Q1, and let x_j Q(g_j) = 0 at the support points g_j. A combination x = sum of y_j x_j then has the
residual

    x Q(g) = (sum of y_j (g - g_j) x_j) Q1.

The weights y_j are chosen to sum to 1 and to make the vector in brackets as short as possible. They are rational in g,
so they can follow the poles of the true solution, and they need only the inner products of the x_j.

The length that remains is the misfit. It shows where the fit is poor, also at a feature that no solve has touched.
Leaving out each support point in turn shows how large an error a misfit means. That is an estimate from other points,
which says where to solve next. residuals.py has the check at the point itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model import sweep as error_model
from evmarkov.analyses.sweep.blas import one_thread
from evmarkov.language.evaluation import Array

# Inner products are taken from sketches: each vector gets random signs, and is summed into this many buckets. That
# keeps a length to about 1 / sqrt(buckets), or 4 %. It must be well above the number of support points, or the sketches
# would be dependent where the vectors are not. A poor sketch costs solves, but the check does not rest on it.
_BUCKETS = 512

# The relative rounding in a solved vector, which damps the directions that hold nothing else. Ten times more keeps the
# residuals of the fit above 1e-13.
_NOISE = 1e-15


class Prediction(NamedTuple):
    """The fit at some points, with a row for each point."""

    weights: Array  # a column for each support point
    means: Array  # a column for each function
    errors: Array  # of the means
    misfits: Array  # to which the residuals are about proportional


class _LeastSquares(NamedTuple):
    """The best weights at some points, with a row for each point, and the misfits that they leave."""

    weights: Array
    misfits: Array


class Interpolant:
    """Interpolates vectors of `size` entries, and the means of some functions under them. It keeps only sketches."""

    def __init__(self, size: int) -> None:
        random = np.random.default_rng(0)  # so that a sweep can be repeated
        self._signs = random.choice(np.array([-1, 1], np.int8), size)
        self._support = np.empty(0)
        self._sketches: list[Array] = []
        self._means: list[Array] = []
        self._errors: list[Array] = []

    def add(self, factor: float, vector: Array, means: Array, errors: Array) -> None:
        """Take in a support point: its stationary vector, and the functions' means with their errors."""
        padding = np.zeros(-len(vector) % _BUCKETS)
        signed = np.append(vector * self._signs, padding)
        self._sketches.append(signed.reshape(-1, _BUCKETS).sum(axis=0))
        self._support = np.append(self._support, factor)
        self._means.append(means)
        self._errors.append(errors)

    @one_thread()
    @np.errstate(all="ignore")  # a fit that breaks down gives inf or NaN, which fails its check
    def predict(self, factors: Array) -> Prediction:
        """The fit at these values of the factor, none of which may be a support point."""
        support = self._support
        support_means = np.array(self._means)
        # The columns of R, in the QR factorisation of the sketches, have the same inner products as the sketches.
        coordinates = np.asarray(np.linalg.qr(np.array(self._sketches).T, mode="r"))
        weights, misfits = _least_squares(coordinates, support, factors)
        means = weights @ support_means
        if len(support) <= error_model.NEIGHBOURS:
            errors = error_model.uncalibrated_errors(misfits, functions=support_means.shape[1])
            return Prediction(weights, means, errors, misfits)

        amplifications = _amplifications(coordinates, support, support_means)
        without_latest = _least_squares(coordinates[:, :-1], support[:-1], factors)
        gaps = abs(factors[:, None] - support)
        interpolation = error_model.interpolation_errors(misfits, without_latest.misfits, amplifications, gaps)
        inherited = error_model.inherited_errors(weights, support_means, np.array(self._errors))
        return Prediction(weights, means, interpolation + inherited, misfits)


def _amplifications(coordinates: Array, support: Array, means: Array) -> Array:
    """The error of each mean per unit of misfit, at each support point when the fit is made without it."""
    from_first = np.linalg.norm(coordinates - coordinates[:, :1], axis=0)
    vector_spread = from_first.max()
    mean_spreads = np.ptp(means, axis=0)

    amplifications = np.empty(means.shape)
    for left_out in range(len(support)):
        others = np.arange(len(support)) != left_out
        fit = _least_squares(coordinates[:, others], support[others], support[[left_out]])
        weights = fit.weights[0]
        vector_miss = float(np.linalg.norm(coordinates[:, others] @ weights - coordinates[:, left_out]))
        mean_misses = abs(weights @ means[others] - means[left_out])
        misses = error_model.leave_one_out_errors(mean_misses, mean_spreads, vector_miss, vector_spread)
        amplifications[left_out] = misses / fit.misfits
    return amplifications


def _least_squares(coordinates: Array, support: Array, factors: Array) -> _LeastSquares:
    """At each factor g, the weights y that sum to 1 and minimise |R z|, where z_j = y_j (g - g_j).

    R is `coordinates`. With c_j = 1 / (g - g_j) the constraint is c . z = 1. If S S' is the inverse of R' R, the best z
    is proportional to S S' c, and it leaves |R z| = 1 / |S' c|. S comes from the singular values of R, with Tikhonov
    regularisation, since a good fit is one whose vectors are nearly dependent.
    """
    _, singular_values, right_vectors = np.linalg.svd(coordinates, full_matrices=False)
    regularised = np.hypot(singular_values, _NOISE * singular_values[0])
    inverse_root = right_vectors.T / regularised

    gaps = factors[:, None] - support
    least_gaps = abs(gaps).min(axis=1)
    cauchy = least_gaps[:, None] / gaps  # c, scaled to at most 1, since factors can lie as little as 1e-300 apart
    projected = cauchy @ inverse_root
    weights = cauchy * (projected @ inverse_root.T)
    return _LeastSquares(
        weights=weights / weights.sum(axis=1, keepdims=True),
        misfits=least_gaps / np.linalg.norm(projected, axis=1),
    )
