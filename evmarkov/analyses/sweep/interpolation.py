"""The stationary vector between the parameter values at which it was solved.

If x_j Q(p_j) = 0 and Q is affine in p, the combination of the x_j with weights y_j has the residual
sum of y_j (p - p_j) x_j Q1. The weights that sum to 1 and make sum of y_j (p - p_j) x_j least are rational in p, need
only the angles between the x_j, and find the poles of the true solution. What is left of that sum shows where the fit
is poor, also at a feature that no solve has touched. Leaving out each solve in turn shows how large an error it means.
That is an estimate from other points, which says where to solve next. residuals.py has the check at the point itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evmarkov.analyses.sweep.blas import one_thread
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON

_BUCKETS = 512
_NOISE = 1e-15  # relative, in a solve's vector; ten times more keeps the residuals of the fit above 1e-13
_NEIGHBOURS = 4
_SAFETY = 10
_MOST_GAIN = 10  # the latest solve is not yet checked, so a greater improvement by it is not believed


class Prediction(NamedTuple):
    """Each has a row for each point."""

    weights: Array  # of the solves
    means: Array
    errors: Array
    misfits: Array  # what is left of the sum that the weights make least, to which the residual is about proportional


class Interpolant:
    def __init__(self, size: int) -> None:
        self.nodes = np.empty(0)
        self._signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), size)
        self._sketches: list[Array] = []
        self._means: list[Array] = []
        self._errors: list[Array] = []

    def add(self, node: float, vector: Array, means: Array, errors: Array) -> None:
        """Take in a solve. A few hundred random sums of its vector keep the angles well enough."""
        signed = np.append(vector * self._signs, np.zeros(-len(vector) % _BUCKETS))
        self._sketches.append(signed.reshape(-1, _BUCKETS).sum(axis=0))
        self.nodes = np.append(self.nodes, node)
        self._means.append(means)
        self._errors.append(errors)

    @one_thread()
    @np.errstate(all="ignore")
    def predict(self, points: Array) -> Prediction:
        nodes, means = self.nodes, np.array(self._means)
        angles = np.asarray(np.linalg.qr(np.array(self._sketches).T, mode="r"))
        weights, left = _fit(angles, nodes, points)
        if len(nodes) <= _NEIGHBOURS:
            return Prediction(weights, weights @ means, np.outer(left, np.full(means.shape[1], 1e100)), left)
        gains, extent = np.empty(means.shape), np.linalg.norm(angles - angles[:, :1], axis=0).max() + 1e-300
        for j, others in enumerate(~np.eye(len(nodes), dtype=bool)):
            without, missed = _fit(angles[:, others], nodes[others], nodes[[j]])
            # A mean may happen to fit at this node, so the miss of the whole vector sets a floor.
            astray = np.linalg.norm(angles[:, others] @ without[0] - angles[:, j]) / extent
            gains[j] = np.maximum(abs(without[0] @ means[others] - means[j]), astray * np.ptp(means, axis=0)) / missed
        believed = np.maximum(left, _fit(angles[:, :-1], nodes[:-1], points)[1] / _MOST_GAIN)
        nearest = np.argsort(abs(points[:, None] - nodes), axis=1)[:, :_NEIGHBOURS]
        inherited = np.sqrt(weights**2 @ np.array(self._errors) ** 2) + 4 * EPSILON * abs(weights) @ abs(means)
        errors = _SAFETY * believed[:, None] * gains[nearest].max(axis=1) + inherited
        return Prediction(weights, weights @ means, errors, left)


def _fit(angles: Array, nodes: Array, points: Array) -> tuple[Array, Array]:
    _, sizes, directions = np.linalg.svd(angles, full_matrices=False)
    scaled = directions.T / np.hypot(sizes, _NOISE * sizes[0])
    gaps = points[:, None] - nodes
    nearest = abs(gaps).min(axis=1)
    cauchy = nearest[:, None] / gaps  # scaled, since the values of a factor can lie 1e-300 apart
    along = cauchy @ scaled
    weights = cauchy * (along @ scaled.T)
    return weights / weights.sum(axis=1, keepdims=True), nearest / np.linalg.norm(along, axis=1)
