"""What the weights on a solved cut say about its shape."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from evmarkov.analyses.shared.unbounded.cut import Cut, Fate, Outlet
from evmarkov.analyses.shared.unbounded.polytope.saddles import saddle_depth
from evmarkov.analyses.shared.unbounded.polytope.shape import fixed_directions
from evmarkov.analyses.shared.unbounded.polytope.shells import Shells
from evmarkov.language.evaluation import Array

_LIGHTEST_PILE = 1e-25  # of the greatest weight: spread over 1e6 levels, it adds 1e-13 to a second moment


class Sounding:
    """A *point* is the unbounded variables of a state. Weights below `noise` may be all error."""

    def __init__(self, cut: Cut, is_unbounded: Array, weights: Array, noise: float) -> None:
        self._cut = cut
        self._is_unbounded = is_unbounded
        self._noise = noise
        tiny = np.finfo(float).tiny
        self.weights = weights
        self.points = cut.chain.states[:, is_unbounded]
        self.depths = np.log(max(weights.max(), tiny)) - np.log(np.maximum(weights, tiny))
        self.known = float(self.depths[cut.exits.sources].min(initial=self.depths.max()))
        """The least depth of an exit."""

    def targets(self, depth: float) -> Array:
        """Where the exits lead that lie no deeper than this."""
        exits = self._cut.exits
        return exits.targets[self.depths[exits.sources] <= depth][:, self._is_unbounded]

    def ends(self) -> Array:
        """Where the likely paths enter a closed class. Those states may have no weight, but a cut needs them."""
        cut = self._cut
        if cut.chain.class_labels is None:
            return self.points[:0]
        is_likely = (cut.labels < 0) & (self.depths <= self.known)
        is_entered = cut.rates.T @ is_likely.astype(float) > 0
        return self.points[is_entered & (cut.labels >= 0)]

    def first_rises(self, outlets: Sequence[Outlet]) -> Array:
        """Where the likeliest exit leads that raises a variable with but one value in its class. It may never fall."""
        found = [self.points[:0]]
        for outlet in outlets:
            if outlet.label < 0:
                continue
            points = self.points[self._cut.labels == outlet.label]
            targets = outlet.exits.targets[:, self._is_unbounded]
            rising = np.flatnonzero(((targets > points[0]) & (np.ptp(points, axis=0) == 0)).any(axis=1))
            if len(rising):
                found.append(targets[[rising[self.depths[outlet.exits.sources[rising]].argmin()]]])
        return np.vstack(found)

    def piles(self, outlets: Sequence[Outlet]) -> Array:
        """The points at which a rare phase has its weight against the exits, as a long breakdown has."""
        floor = max(self._noise, _LIGHTEST_PILE * self.weights.max())
        shells = [outlet.beyond for outlet in outlets if isinstance(outlet.beyond, Shells)]
        rows = [one.piled_up(self.weights, floor) for one in shells if one.fate is Fate.RETURNS]
        return np.vstack([self.points[:0], *(self.points[some] for some in rows)])

    def saddle(self) -> float:
        """The depth of the deepest one, or 0."""
        # A state that is left mostly by blocked moves holds far more than it would, and is no mode for that.
        exits = self._cut.exits
        kept_rates = self._cut.chain.operator.exit_rates()
        blocked_rates = np.bincount(exits.sources, exits.rates, len(kept_rates))
        excess = np.divide(blocked_rates, kept_rates, out=np.zeros(len(kept_rates)), where=kept_rates > 0)
        depths = self.depths + np.log1p(excess)
        if self._noise:
            depths = np.minimum(depths, math.log(self.weights.max() / self._noise))

        steps = exits.targets[:, self._is_unbounded] - self.points[exits.sources]
        directions = fixed_directions(self.points.shape[1])
        return saddle_depth(directions[: len(directions) // 2], self.points, depths, steps)
