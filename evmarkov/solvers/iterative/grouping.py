"""Join neighbouring states into groups, which are the states of the next coarser chain of `multilevel`.

States are joined by halving some of their coordinates. Gauss-Seidel makes an error smooth only along the axes on which
the chain moves often, so only those are halved, and a slow variable waits for a coarser chain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from evmarkov.language.evaluation import Array

COARSEST = 1500  # a chain of up to this many states is solved by dense elimination, and not coarsened

# A W-cycle visits each chain twice as often as the one before. Its work is a convergent series only if each has under
# half the states, and with this factor it is at most five times the work on the finest.
_LEAST_SHRINKAGE = 2.5

# These two are choices. Halving more axes at once makes cycles cheaper, but their corrections poorer.
_MOST_AXES = 3  # so one round joins up to eight states
_LEAST_SHARE = 0.1  # an axis is halved only if its activity is at least this share of the highest

_SAMPLE_STATES = 20_000  # on which the activity is judged, so that its cost does not grow with the chain
_LEAST_ACTIVITY = 1e-300  # an axis on which the sample shows no jump still gets its turn after all others
_LARGEST_KEY = 1 << 30  # times the extent of one more axis, up to 2**32, this still fits 64 bits


class Grouping(NamedTuple):
    """A partition of the states of a chain."""

    groups: Array
    """The number of each state's group."""
    coordinates: Array
    """Where each group lies, with a row for each axis."""


def group_states(rates: scipy.sparse.csr_array, coordinates: Array, x: Array, absorbing: int | None) -> Grouping:
    """Halve the most active axes until the groups are large enough. An absorbing state stays on its own.

    `coordinates` has a row for each axis and a column for each state, and x is an approximate distribution.
    """
    activity = _activity(rates, coordinates, x)
    while True:
        can_be_halved = coordinates.max(axis=1) > 0
        activity = np.where(can_be_halved, np.maximum(activity, _LEAST_ACTIVITY), 0)
        axes = _most_active_axes(activity)
        shifts = np.zeros((len(coordinates), 1), np.int64)
        shifts[axes] = 1
        coordinates = coordinates >> shifts

        keys = _keys(coordinates)
        if absorbing is not None:
            keys[absorbing] = keys.max() + 1
        _, first_members, groups = np.unique(keys, return_index=True, return_inverse=True)

        group_count = len(first_members)
        small_enough = _LEAST_SHRINKAGE * group_count <= len(x) or group_count <= COARSEST
        if small_enough or not axes:
            return Grouping(groups, coordinates[:, first_members])


def _activity(rates: scipy.sparse.csr_array, coordinates: Array, x: Array) -> Array:
    """For each axis, the total rate of the jumps that change it, over a sample of the states.

    A state is weighted by the square root of its probability, which is between counting all alike and counting only
    the likely ones.
    """
    stride = len(x) // _SAMPLE_STATES + 1
    sampled_states = np.arange(0, len(x), stride)
    jumps = rates[sampled_states].tocoo()
    sources = sampled_states[jumps.row]
    changes_axis = coordinates[:, sources] != coordinates[:, jumps.col]
    weighted_rates = jumps.data * np.sqrt(x[sources])
    return changes_axis @ weighted_rates


def _most_active_axes(activity: Array) -> list[int]:
    """The axes to halve next. There are none once all activity is 0."""
    axes = []
    for axis in np.argsort(-activity)[:_MOST_AXES]:
        if activity[axis] != 0 and activity[axis] >= _LEAST_SHARE * activity.max():
            axes.append(axis)
    return axes


def _keys(coordinates: Array) -> Array:
    """A number for each state, by mixed radix. Two states have the same one if all their coordinates agree."""
    keys = np.zeros(coordinates.shape[1], np.int64)
    for row in coordinates:
        if keys.max() > _LARGEST_KEY:
            _, keys = np.unique(keys, return_inverse=True)  # their ranks, which are smaller and in the same order
        keys = keys * (row.max() + 1) + row
    return keys
