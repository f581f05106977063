"""A *polytope*: bounds on the unbounded variables, on their sums and differences, and along the slope of the weights.

It follows a level of probability. The *depth* of a state is the logarithm of the largest weight over its own. Each
bound is extrapolated from how far the states reach in its direction at two depths.
"""

from __future__ import annotations

import itertools

import attrs
import numpy as np

from evmarkov.language.evaluation import Array

# All of these are choices that steer the work. Pairs of variables get bounds of their own up to so many variables.
_MOST_PAIRED = 8
# The first polytope reaches this far from the start, by the number of variables: some hundreds of states.
_FIRST_REACH = {1: 32, 2: 16, 3: 10, 4: 8, 5: 6}
_LEAST_REACH = 4
_FIRST_DEPTH = 10  # what that is taken for, until the weights are known
# The slope of the weights is fitted to about so many states.
_FITTED_STATES = 20_000
# A bound moves by at least this for each unit of depth, so that a direction without any width can gain one.
_LEAST_SLOPE = 0.02

_CHUNK = 1 << 16  # states at a time, each with a number for each direction
_SLACK = 1e-9  # for the rounding of a height along the fitted direction


@attrs.frozen(eq=False)
class Polytope:
    """The points x with `directions @ x <= bounds`. The first directions are those of the variables themselves."""

    directions: Array
    bounds: Array
    slopes: Array
    """By how much each bound moves for one unit of depth."""

    @classmethod
    def around(cls, points: Array) -> Polytope:
        count = points.shape[1]
        directions = fixed_directions(count)
        reach = _FIRST_REACH.get(count, _LEAST_REACH)
        return cls(directions, support(directions, points) + reach, np.full(len(directions), reach / _FIRST_DEPTH))

    @property
    def tops(self) -> Array:
        """The bound on each variable."""
        return self.bounds[: self.directions.shape[1]]

    def holds(self, points: Array) -> Array:
        return self.overshoots(points, np.arange(len(self.bounds))) <= _SLACK

    def overshoots(self, points: Array, faces: Array) -> Array:
        """By how much depth each point lies outside the nearest of these faces. It is negative inside."""
        scaled = self.directions[faces] / self.slopes[faces, None]
        limits = self.bounds[faces] / self.slopes[faces]
        pieces = [(scaled @ chunk.T - limits[:, None]).max(axis=0, initial=-np.inf) for chunk in _chunks(points)]
        return np.concatenate(pieces)

    def faces_crossed(self, points: Array) -> Array:
        return np.flatnonzero(support(self.directions, points) > self.bounds + _SLACK)

    def including(self, points: Array) -> Polytope:
        return attrs.evolve(self, bounds=np.maximum(self.bounds, support(self.directions, points)))

    def reaching(self, tops: Array) -> Polytope:
        """Drawn out along each variable as far as this. It keeps its width, without which far states would be wrong."""
        lengths = np.maximum(tops - self.tops, 0)
        return attrs.evolve(self, bounds=self.bounds + np.maximum(self.directions, 0) @ lengths)

    def downward_closed(self, lows: Array) -> Polytope:
        """Without the faces that a fall of one variable can cross."""
        of_box = np.maximum(self.directions, 0) @ self.tops + np.minimum(self.directions, 0) @ lows
        is_crossed = (self.directions < 0).any(axis=1)
        return attrs.evolve(self, bounds=np.where(is_crossed, np.maximum(of_box, self.bounds), self.bounds))

    def widened(self, heavy: Array, targets: Array, growth: float) -> Polytope:
        """For weight against the faces: it leaves room for the `heavy` points and their `targets` to spread."""
        top = support(self.directions, np.vstack([heavy, targets]))
        widths = top + support(-self.directions, heavy)
        moved = np.maximum(self.bounds, top + (growth - 1) * widths)
        return Polytope(self.directions, moved, np.maximum(self.slopes, widths / _FIRST_DEPTH))

    def deepened(self, points: Array, depths: Array, known: float, wanted: float) -> Polytope:
        """That for the depth `wanted`, from points whose depths are right up to `known`."""
        outer = depths <= known
        directions = np.vstack([fixed_directions(points.shape[1]), _gradient(points[outer], depths[outer])])
        far = support(directions, points[outer])
        near = support(directions, points[depths <= known / 2])
        centre = support(directions, points[depths <= depths.min()])
        # On a coarse lattice two depths can reach equally far. Widths grow at least as the root of the depth.
        slopes = np.maximum((far - near) / (known / 2), np.maximum((far - centre) / (2 * known), _LEAST_SLOPE))
        return Polytope(directions, far + slopes * (wanted - known), slopes)


def support(directions: Array, points: Array) -> Array:
    """How far the points reach in each direction."""
    return np.asarray(
        np.max([(directions @ chunk.T).max(axis=1, initial=-np.inf) for chunk in _chunks(points)], axis=0)
    )


def _chunks(points: Array) -> list[Array]:
    return [points[first : first + _CHUNK].astype(float) for first in range(0, max(len(points), 1), _CHUNK)]


def fixed_directions(count: int) -> Array:
    axes = np.eye(count)
    directions = [*axes, axes.sum(axis=0)]
    if count <= _MOST_PAIRED:
        for a, b in itertools.combinations(axes, 2):
            directions += [a + b, a - b]
    return np.vstack([directions, np.negative(directions)])


def _gradient(points: Array, depths: Array) -> Array:
    """The direction in which the depth grows, by least squares. In a product form it gives the level sets exactly."""
    stride = len(points) // _FITTED_STATES + 1
    sample = points[::stride].astype(float)
    fitted, *_ = np.linalg.lstsq(sample - sample.mean(axis=0), depths[::stride] - depths[::stride].mean(), rcond=None)
    return np.asarray(fitted / max(abs(fitted).max(), np.finfo(float).tiny))
