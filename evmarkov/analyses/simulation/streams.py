"""A chain with one closed class: a few long streams, in batches.

Each stream has its own random numbers, so that no result depends on who runs which.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.simulation.classes import Classes
from evmarkov.analyses.simulation.intervals import RULE_OF_THREE, Findings, Measures, listed
from evmarkov.analyses.simulation.walker import Walker, run_all
from evmarkov.language.evaluation import Array
from evmarkov.output.estimates import missing

BATCHES = 18

_WARM_UP = 2  # the first batches, which are dropped
_JOINED = 4  # batches are joined in fours for the interval, once the single ones pass for independent
_CORRELATED = 0.3  # over three standard errors of the correlation of 128 independent batches
_WORTH_THREADS = 1000  # events in a batch


@attrs.define(eq=False)
class Stream:
    """`batches` has a row of sums for each batch, whose first entry is its time."""

    random: np.random.Generator
    state: Array | None = None
    batches: list[Array] = attrs.Factory(list)

    def halved(self) -> Stream:
        """With pairs of batches joined, to make room for as many events again."""
        return attrs.evolve(self, batches=[a + b for a, b in zip(self.batches[::2], self.batches[1::2])])


def stream_findings(
    classes: Classes, measures: Measures, events: int, seeds: np.random.SeedSequence, count: int, executor: Any
) -> Iterator[Findings]:
    """The findings from about so many events, then from twice as many, and so on.

    They stop if a stream shows that the chain has not the one class that it seemed to have.
    """
    walker = Walker(classes.simulated, measures.functions, measures.values)
    streams = [Stream(np.random.default_rng(child)) for child in seeds.spawn(count)]
    length = math.ceil(events / (BATCHES * count))
    while True:
        tasks = [functools.partial(_filled, walker, stream, length, classes.entrance) for stream in streams]
        streams = run_all(tasks, executor, threaded=length >= _WORTH_THREADS)
        states = np.array([stream.state for stream in streams])
        if not classes.holds(states) or any(len(stream.batches) < BATCHES for stream in streams):
            return
        batches = np.array([stream.batches[_WARM_UP:] for stream in streams])
        yield _findings(batches, states, classes, measures, length * BATCHES * count)
        streams = [stream.halved() for stream in streams]
        length *= 2


def _filled(walker: Walker, given: Stream, length: int, entrance: Array | None) -> Stream:
    """The stream with all its batches of `length` events, or with fewer if its path ends.

    The first batch sets out from the start, to meet any fault on the way. The second goes on from the `entrance`.
    Its length is random, or all streams would measure the same part of a cycle, and agree on a wrong average.
    """
    stream = copy.deepcopy(given)
    if stream.state is None:
        stream.state = walker.start(stream.random)
    while len(stream.batches) < BATCHES:
        if len(stream.batches) == 1 and entrance is not None:
            stream.state = entrance.copy()
        sums = walker.zeros()
        steps = length // 2 + 1 + int(stream.random.integers(length)) if len(stream.batches) == 1 else length
        if walker.follow(stream.state, steps, stream.random, sums, walker.zeros()):
            break
        stream.batches.append(sums)
    return stream


def _findings(batches: Array, states: Array, classes: Classes, measures: Measures, events: int) -> Findings:
    notes = _correlations(batches, measures)
    correlated = bool(notes)
    parts = batches.sum(axis=1) if correlated else batches.reshape(-1, _JOINED, batches.shape[2]).sum(axis=1)
    # A function that never varied may still do so rarely.
    ranges = classes.ranges(measures, classes.simulated, states)
    unseen = measures.effect(parts, measures.steady(parts) * (RULE_OF_THREE / events), ranges)
    found = measures.estimates(parts, np.maximum(measures.half_widths(parts), unseen))
    for name, error in zip(measures.names, unseen):
        if found[name].status in ("infinite", "undefined") and error > 0:
            found[name] = missing("failed", f"in this run {found[name].reason}, which a longer one may change")
    rounding = measures.estimates(parts, np.zeros(len(unseen)))
    unmoved = [name for name, error in zip(found, unseen) if error > 10 * (rounding[name].error + 1e-15)]
    if unmoved:
        notes.append(f"{listed(unmoved)} never varied in this run, so rare behaviour may have been missed.")
    return Findings(found, notes, events, correlated=correlated)


def _correlations(batches: Array, measures: Measures) -> list[str]:
    """A note on the measures whose successive batches are correlated, if there are any."""
    series = measures.of(batches.reshape(-1, batches.shape[2])).reshape(len(measures.names), *batches.shape[:2])
    with np.errstate(all="ignore"):
        centred = series - series.mean(axis=(1, 2), keepdims=True)
        spread = (centred**2).mean(axis=(1, 2))
        lagged = (centred[:, :, 1:] * centred[:, :, :-1]).mean(axis=(1, 2)) / spread
        slow = (lagged > _CORRELATED) & (spread > 1e-24 * (series**2).mean(axis=(1, 2)))
    if not slow.any():
        return []
    return [
        f"The batches of {listed([name for name, flag in zip(measures.names, slow) if flag])} are still correlated (up "
        f"to {lagged[slow].max():.2f}), so the warm-up may be too short and the intervals too narrow. Simulate more "
        "events."
    ]
