"""Confidence intervals from the batches of some streams."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.observables import Observables
from evmarkov.analyses.results import Estimate
from evmarkov.analyses.sampling.streams import BATCHES, WARM_UP, Stream
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import Parameter, substitute

_JOINED = 4  # batches are joined in fours for the interval, once the single ones pass for independent
_CORRELATED = 0.3
_ROUNDING = 1e-11  # of long sums: all the error there is where every batch goes round one cycle


class Intervals(NamedTuple):
    measures: dict[str, Estimate]
    notes: list[str]
    correlated: bool  # the batches are, so the run is too short to stop at


def confidence(
    streams: Sequence[Stream], observables: Observables, values: Mapping[Parameter, float], events: int
) -> Intervals:
    """95 % intervals, by the jackknife over independent parts of the run, and what a user should know about them."""
    from scipy.special import stdtrit

    def measures(sums: Array) -> Array:
        """A row for each measure, from rows of sums."""
        formulas = [substitute(m, observables.statistics) for m in observables.measures.values()]
        with np.errstate(all="ignore"):
            means = dict(zip(observables.leaves, sums[:, 1:].T / sums[:, 0]))
        return np.array([np.broadcast_to(v, len(sums)) for v in evaluate_all(formulas, {**values, **means})], float)

    ended = int(sum(stream.ended[0] for stream in streams if stream.ended is not None))
    parts, notes = _paths(streams, ended) if ended else _batches(streams, list(observables.measures), measures)
    correlated = bool(notes) and not ended
    whole, count = parts.sum(axis=0), len(parts)
    means = whole[1:] / whole[0]
    exact = observables.estimates(means, _ROUNDING * abs(means), values, "confidence")
    with np.errstate(all="ignore"):
        widths = stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * measures(whole - parts).var(axis=1))
    # A function that never varied may still do so rarely: allow for three such events.
    low, high = observables.ranges(values)
    constant = np.all(parts[:, 1:] == parts[:, :1] * np.round(means), axis=0) & (high > low)
    rare = observables.estimates(
        means, np.where(constant, 3 * np.minimum(high - low, 1) / (ended or events), 0), values
    )
    found = {}
    for (name, estimate), width in zip(exact.items(), widths):
        error = max(rare[name].error, estimate.error, width if np.isfinite(width) else abs(estimate.value))
        found[name] = (
            estimate if estimate.status else Estimate(estimate.value, np.nan_to_num(error, nan=width), "confidence")
        )
    if unmoved := [name for name in found if rare[name].error > 10 * (exact[name].error + 1e-15) and not ended]:
        notes.append(f"{_listed(unmoved)} never varied in this run, so rare behaviour may have been missed.")
    return Intervals(found, notes, correlated)


def _batches(
    streams: Sequence[Stream], names: list[str], measures: Callable[[Array], Array]
) -> tuple[Array, list[str]]:
    batches = np.array([stream.batches[WARM_UP:] for stream in streams])
    series = measures(batches.reshape(-1, batches.shape[2])).reshape(len(names), len(streams), -1)
    with np.errstate(all="ignore"):
        centred = series - series.mean(axis=(1, 2), keepdims=True)
        spread = (centred**2).mean(axis=(1, 2))
        lagged = (centred[:, :, 1:] * centred[:, :, :-1]).mean(axis=(1, 2)) / spread
        slow = (lagged > _CORRELATED) & (spread > 1e-24 * (series**2).mean(axis=(1, 2)))
    if not slow.any():
        return batches.reshape(-1, _JOINED, batches.shape[2]).sum(axis=1), []
    return batches.sum(axis=1), [
        f"The batches of {_listed([name for name, flag in zip(names, slow) if flag])} are still correlated (up to "
        f"{lagged[slow].max():.2f}), so the warm-up may be too short and the intervals too narrow. Simulate more "
        "events."
    ]


def _paths(streams: Sequence[Stream], ended: int) -> tuple[Array, list[str]]:
    """Each path counts once: with the state that it ended in, or with its averages if it has run for long."""
    parts, lasting = [], 0
    for stream in streams:
        assert stream.ended is not None
        parts.append(stream.ended.copy())
        if 2 * stream.first_whole <= BATCHES:
            sums = np.sum(stream.batches[stream.first_whole + WARM_UP :], axis=0)
            parts[-1] += sums / sums[0]
            lasting += 1
    note = f"{ended:,} paths ended in an absorbing state, and the measures are those of where a path ends."
    return np.array(parts), [note + f" {lasting} had not ended, and count with their averages." * (lasting > 0)]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
