"""A set of states, by their keys, that takes them an array at a time."""

from __future__ import annotations

import numpy as np

from evmarkov.language.evaluation import Array


class KeySet:
    """It keeps sorted runs, each less than half as long as the one before. So there are few, and merges are rare."""

    def __init__(self) -> None:
        self._runs: list[Array] = []

    def __len__(self) -> int:
        return sum(map(len, self._runs))

    def add(self, keys: Array) -> Array:
        """Returns the place in `keys` of each that was not in the set, in the order of the keys."""
        keys, places = np.unique(keys, return_index=True)
        for run in reversed(self._runs):
            is_new = ~locate(run, keys)[1]
            keys, places = keys[is_new], places[is_new]
        if len(keys):
            while self._runs and len(self._runs[-1]) <= 2 * len(keys):
                keys = np.sort(np.concatenate([self._runs.pop(), keys]), kind="stable")  # which merges sorted runs
            self._runs.append(keys)
        return np.asarray(places)


def locate(run: Array, keys: Array) -> tuple[Array, Array]:
    """For each key, its place in a sorted run that is not empty, and whether it is there at all."""
    places = np.minimum(np.searchsorted(run, keys), len(run) - 1)
    return places, run[places] == keys
