"""The likely states of a large window, in a form that makes their steps several times as fast.

In sorted states, one move mostly takes neighbours to neighbours. Such a *run* of transitions is one vector operation.
Nothing is dropped in the core, which only keeps more than the threshold asks for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evmarkov.analyses.transient.projection.region import Region
from evmarkov.language.evaluation import Array

# A rough model of the costs for one state, in units of a step outside the core. It only decides when to sort again.
_COST_IN_CORE = 0.2
_COST_OF_SORTING = 60
_OVERHEAD_OF_SORTING = 200_000  # for all states together: a millisecond


class Core(NamedTuple):
    """The states 1..size of a region, and the transitions out of them."""

    size: int
    runs: Array
    """For each run its first source, its first target, the place of its first rate, and its length."""
    rates: Array


def no_core() -> Core:
    return Core(0, np.zeros((0, 4), np.int32), np.zeros(0))


def core_of(region: Region, size: int) -> Core:
    """That of the first states of a region, which are expanded."""
    rows = np.arange(1, size + 1, dtype=np.int32)
    starts, ends = region.spans[rows].T
    lengths = ends - starts
    if not lengths.any():
        return no_core()._replace(size=size)

    # The first transition of every state, then the second of each that has two, and so on.
    masks = [lengths > place for place in range(lengths.max())]
    sources = np.concatenate([rows[mask] for mask in masks])
    entries = np.concatenate([starts[mask] + place for place, mask in enumerate(masks)])
    targets = region.targets[entries]

    goes_on = (np.diff(sources) == 1) & (np.diff(targets) == 1)
    firsts = np.flatnonzero(np.append(True, ~goes_on))
    runs = np.column_stack([sources[firsts], targets[firsts], firsts, np.diff(firsts, append=len(entries))])
    by_source = np.argsort(runs[:, 0], kind="stable")  # so that the vectors pass through the cache once
    return Core(size, runs[by_source].astype(np.int32), region.rates[entries])


def waste(is_likely: Array, core: Core) -> float:
    """What a step costs more than it would with a core of just the likely states, given a mask of those."""
    within = np.count_nonzero(is_likely[1 : core.size + 1])
    outside = np.count_nonzero(is_likely[core.size + 1 :])
    return (1 - _COST_IN_CORE) * outside + _COST_IN_CORE * (core.size - within)


def is_worth_sorting(region: Region, wasted: float) -> bool:
    """Once as much is wasted as a new core costs. Whatever comes next, that is at most twice as slow as the best."""
    return wasted > _OVERHEAD_OF_SORTING + _COST_OF_SORTING * region.size
