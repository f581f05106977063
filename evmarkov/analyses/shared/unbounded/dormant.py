"""Where the *dormant* moves lead: those whose rate is 0 at the parameters' values, and not beside them.

They leave no trace in the long run, but a derivative needs a cut that holds the paths that they start.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.shared.unbounded.cut import Cut, transitions
from evmarkov.analyses.shared.unbounded.visits import visits
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.runtime.floats import EPSILON

# The relative change of a parameter, or the absolute one of a 0, that wakes the moves. Any small number will do.
_NUDGE = 1e-6


class DormantPaths(NamedTuple):
    """Roughly the first-order change in the long run, if a parameter wakes them."""

    weights: Array
    """For each state of the cut. They are on the scale of probabilities."""
    outside: Array
    """The states outside the cut to which such paths go too often."""


def dormant_paths(table: Table, cut: Cut, probabilities: Array, rtol: float) -> DormantPaths:
    """Those from the long run on a cut. A share `rtol` of them may leave it."""
    states = cut.chain.states
    rows = np.flatnonzero(probabilities)
    nudged = {parameter: value * (1 - _NUDGE) or _NUDGE for parameter, value in table.values.items()}
    now = transitions(table, states[rows])
    woken = transitions(attrs.evolve(table, values=nudged), states[rows])
    codes = [found.moves * len(rows) + found.sources for found in (woken, now.chosen(now.rates > 0))]
    woken = woken.chosen(~np.isin(*codes) & (abs(woken.rates) > 0))
    if not len(woken.sources):
        return DormantPaths(np.zeros(len(states)), woken.targets)

    # Each move counts alike, since each may have a parameter of its own.
    flows = probabilities[rows[woken.sources]] * abs(woken.rates)
    flows /= np.maximum(np.bincount(woken.moves, flows), np.finfo(float).tiny)[woken.moves]
    places = _places(states, woken.targets)
    entries = np.bincount(places[places >= 0], flows[places >= 0], len(states)) / len(np.unique(woken.moves))

    unreached = np.flatnonzero((entries > 0) & (cut.labels < 0))
    share = entries[unreached].sum()
    times = np.zeros(len(states))
    if share > 0:
        times = share * visits(cut.chain, dict(zip(unreached.tolist(), entries[unreached] / share))).times

    leaving = np.append(flows[places < 0], times[cut.blocked.sources] * cut.blocked.rates)
    targets = np.vstack([woken.targets[places < 0], cut.blocked.targets])
    weights = np.maximum(entries, times / max(times.sum(), np.finfo(float).tiny))
    return DormantPaths(weights, targets[leaving > max(rtol, EPSILON)])


def _places(states: Array, wanted: Array) -> Array:
    """The row of each wanted state, or -1."""
    _, firsts, numbers = np.unique(np.vstack([states, wanted]), axis=0, return_index=True, return_inverse=True)
    places = firsts[numbers.ravel()[len(states) :]]
    return np.where(places < len(states), places, -1)
