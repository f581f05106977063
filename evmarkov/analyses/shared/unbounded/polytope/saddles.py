"""Find the *saddle* between two modes.

Their weights follow from the paths that cross it, which may curve far from the straight way. But no likely path is
anywhere less likely than the saddle itself. So a cut must hold every state that is as likely as that.
"""

from __future__ import annotations

import numpy as np

from evmarkov.language.evaluation import Array

# A dip of the weights counts as a saddle from this depth on. A choice: blocked moves alone make shallower ones.
_LEAST_BARRIER = 4.0


def saddle_depth(directions: Array, points: Array, depths: Array, steps: Array) -> float:
    """The depth of the deepest saddle that shows along some direction, or 0. `steps` holds some jumps, one in a row."""
    deepest = 0.0
    for direction in directions:
        heights = points @ direction
        # Slices as thick as a jump hide the ripples that batches make.
        thickness = max(abs(steps @ direction).max(initial=0), 1)
        slices = ((heights - heights.min()) // thickness).astype(np.int64)
        if slices.max() > len(points):
            _, slices = np.unique(slices, return_inverse=True)
        profile = np.full(slices.max() + 1, np.inf)
        np.minimum.at(profile, slices, depths)
        profile = profile[np.bincount(slices) > 0]

        from_below = np.minimum.accumulate(profile)
        from_above = np.minimum.accumulate(profile[::-1])[::-1]
        is_dip = profile > np.maximum(from_below, from_above) + _LEAST_BARRIER
        deepest = max(deepest, profile[is_dip].max(initial=0))
    return float(deepest)
