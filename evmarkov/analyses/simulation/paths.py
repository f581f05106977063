"""A chain that may have several closed classes: many independent paths, each of which counts once.

A path that ends counts with the state that it ends in, and one that lasts with its time averages over its later half.
So a class weighs as much as the chance of ending in it. The paths are made longer until they have settled.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.simulation.classes import Classes
from evmarkov.analyses.simulation.intervals import ROUNDING, RULE_OF_THREE, Findings, Measures, listed
from evmarkov.analyses.simulation.walker import CHUNK, Walker, run_all
from evmarkov.language.evaluation import Array
from evmarkov.output.estimates import missing

_FIRST_LENGTH = 1024  # steps; on shorter paths, the calls of the loop would cost more than the steps
_GROWTH = 4
_FEWEST_PATHS = 64  # with fewer, paths would pass the test for drift by its weakness
_FEWEST_ENDINGS = 16  # paths whose states show that they are on their way may be longer, down to so few
_PARTS = 16  # of a stream's paths, for the jackknife
_PILOT = 8  # this fraction of the events shows first whether a length is plainly too short
_KEPT_STATES = 1024  # of a stream's lasting paths, to be examined
_FALSE_ALARMS = 1e-3  # the chance that settled paths fail the test for drift
_MOST_UNSETTLED = 0.1  # up to this share of the paths, the intervals allow for any fate of theirs

# A path's stages, in sixteenths of its length: a warm-up, and five windows between these least and greatest lengths.
# Random lengths keep a cycle from ending each path in the same state. The windows are more warm-up, the two halves of
# the early average, and the two halves of the late one.
_UNITS = 16
_WARM_UP = 3
_WINDOWS = np.array([(0, 2), (1, 3), (1, 3), (3, 5), (3, 5)]).T


@attrs.define(eq=False)
class Tally:
    """What some paths of one length showed. The arrays have an entry for each function, after one for the count."""

    parts: list[Array]
    changes: Array  # the sums, over lasting paths, of the late average less the early one
    squares: Array  # and of the squares of that
    lowest: Array  # of the late averages
    highest: Array
    states: list[Array] = attrs.Factory(list)  # where some of the late averages began
    lasting: int = 0
    ended_late: int = 0
    events: int = 0

    @classmethod
    def empty(cls, walker: Walker) -> Tally:
        return cls([], walker.zeros(), walker.zeros(), walker.zeros() + math.inf, walker.zeros() - math.inf)

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.parts + other.parts,
            self.changes + other.changes,
            self.squares + other.squares,
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
            other.states + self.states,
            self.lasting + other.lasting,
            self.ended_late + other.ended_late,
            self.events + other.events,
        )

    @property
    def paths(self) -> int:
        return round(sum(part[0] for part in self.parts))

    def drifting(self) -> Array:
        """Which functions' late averages differ from their early ones by more than chance, by a paired t-test."""
        from scipy.special import stdtrit

        if self.lasting < 2:
            return np.zeros(len(self.changes) - 1, bool)
        mean = self.changes / self.lasting
        variance = np.maximum(self.squares / self.lasting - mean**2, 0) / (self.lasting - 1)
        critical = stdtrit(self.lasting - 1, 1 - _FALSE_ALARMS / (2 * len(mean)))
        rounding = ROUNDING * np.maximum(abs(self.lowest), abs(self.highest))
        return (abs(mean) > critical * np.sqrt(variance) + rounding)[1:]


def path_findings(
    classes: Classes, measures: Measures, events: int, seeds: np.random.SeedSequence, count: int, executor: Any
) -> Iterator[Findings]:
    """The findings from about so many events, then twice as many, and so on. Paths that were too short are extra."""
    table = classes.part
    # A measure can stand still while the state is on its way, so each variable's mean and spread are watched too.
    offsets = [1.0 * (v - first) for v, first in zip(table.variables, next(iter(table.start)))]
    walker = Walker(table, [*measures.functions, *offsets, *(offset**2 for offset in offsets)], measures.values)

    def simulated(length: int, more: int) -> Tally:
        randoms = map(np.random.default_rng, seeds.spawn(count))
        tasks = [functools.partial(_tally, walker, random, length, math.ceil(more / count)) for random in randoms]
        # On short paths most of the time is spent in Python, where threads only wait for each other.
        return sum(run_all(tasks, executor, threaded=length > _FIRST_LENGTH * _GROWTH), Tally.empty(walker))

    tally = Tally.empty(walker)
    length = discarded = 0
    while True:
        longest = max(events // _FEWEST_PATHS, _UNITS)
        length = length or min(_FIRST_LENGTH, longest)
        piloting = not tally.events and length < longest
        tally += simulated(length, events // _PILOT if piloting else events - tally.events)
        doubtful = bool(tally.lasting) and not classes.seem_recurrent(np.array(tally.states))
        unsettled = _unsettled_share(tally, classes)
        if unsettled > _MOST_UNSETTLED:
            longest = max(events // _FEWEST_ENDINGS, longest)
        if length < longest and (unsettled or doubtful or tally.drifting().any()):
            discarded += tally.events
            tally = Tally.empty(walker)
            length = min(length * _GROWTH, longest)
        elif not piloting:
            yield _findings(tally, unsettled, classes, measures, length, tally.events + discarded)
            events *= 2


def _tally(walker: Walker, random: np.random.Generator, length: int, events: int) -> Tally:
    """Whole paths, until so many events are spent. The last is finished too: to drop it would favour short paths."""
    tally = Tally.empty(walker)
    unit = length // _UNITS
    for k in range(1, _PARTS + 1):
        part = walker.zeros()
        while tally.events < k * events / _PARTS:
            state = _survivor(walker, random, _WARM_UP * unit, k * events / _PARTS, tally, part)
            if state is not None:
                _measure(walker, random, state, unit, tally, part)
        if part[0]:
            tally.parts.append(part)
    return tally


def _survivor(
    walker: Walker, random: np.random.Generator, warm_up: int, until: float, tally: Tally, part: Array
) -> Array | None:
    """Run paths until one outlasts the warm-up, and return its state; or until one ends once the events are spent."""
    state, sums = walker.start(random), walker.zeros()
    age = 0
    while age < warm_up:
        restart = tally.events < until
        uniforms = random.random(min(warm_up - age, CHUNK, math.ceil(until - tally.events) if restart else CHUNK))
        steps, past = walker.advance(state, uniforms, sums, part, restart=restart)
        tally.events += steps
        if past and not restart:
            return None
        age = steps - past if past else age + steps
    return state


def _measure(walker: Walker, random: np.random.Generator, state: Array, unit: int, tally: Tally, part: Array) -> None:
    """Follow a path through its windows, and count it."""
    shortest, longest = _WINDOWS * unit
    lengths = (shortest + random.random(len(shortest)) * (longest - shortest + 1)).astype(int)
    sums = np.zeros((len(lengths), len(part)))
    first_late = len(lengths) - 2
    for k, steps in enumerate(lengths.tolist()):
        if k == first_late:
            midway = state.copy()
        taken = walker.follow(state, steps, random, sums[k], part)
        tally.events += taken or steps
        if taken:
            tally.ended_late += k >= first_late
            return
    early, late = _average(sums[1:3], lengths[1:3]), _average(sums[3:], lengths[3:])
    part += late
    tally.lasting += 1
    tally.changes += late - early
    tally.squares += (late - early) ** 2
    np.minimum(tally.lowest, late, out=tally.lowest)
    np.maximum(tally.highest, late, out=tally.highest)
    if len(tally.states) < _KEPT_STATES:
        tally.states.append(midway)


def _average(sums: Array, steps: Array) -> Array:
    """The time averages over two windows, without the bias of a ratio, of order 1 / steps.

    Each window alone has twice the bias of both together, so it cancels (Quenouille's correction).
    """
    whole = sums[0] + sums[1]
    return 2 * whole / whole[0] - (steps / sums[:, 0]) @ sums / (steps[0] + steps[1])


def _unsettled_share(tally: Tally, classes: Classes) -> float:
    """The share of all paths that count with their averages, though their fate is evidently still open."""
    if not tally.lasting:
        return 0.0
    if tally.ended_late and not classes.proven:
        return tally.lasting / tally.paths
    return classes.transient_share(np.array(tally.states)) * tally.lasting / tally.paths


def _findings(
    tally: Tally, unsettled: float, classes: Classes, measures: Measures, length: int, events: int
) -> Findings:
    size = len(measures.functions)
    variables = classes.part.variables
    drifting = tally.drifting()
    if unsettled > _MOST_UNSETTLED or drifting[:size].any():
        reason = f"after {length:,} events each, " + (
            f"up to {unsettled:.0%} of the paths had not reached a closed class"
            if unsettled > _MOST_UNSETTLED
            else "the paths' averages were still drifting"
        )
        return Findings(dict.fromkeys(measures.names, missing("failed", reason)), [], events, unsettled=reason)
    parts = np.array(tally.parts)[:, : size + 1]
    states = np.array(tally.states, np.int64).reshape(tally.lasting and -1, len(variables))
    outcomes = classes.outcomes(measures, states, np.array([tally.lowest, tally.highest])[:, 1 : size + 1])
    # This has the form of Wilson's interval: it is the rule of three for a class that no path found, it covers for one
    # that few found, and it is the jackknife's where many did.
    rare = measures.effect(parts, RULE_OF_THREE / tally.paths, outcomes) / 2
    errors = rare + np.hypot(measures.half_widths(parts), rare)
    notes = [_counts(tally, length)]
    if unsettled:
        errors += measures.effect(parts, unsettled, classes.ranges(measures, classes.part, states))
        notes.append(
            f"Up to {unsettled:.2%} of the paths had not reached a closed class. The intervals allow for that."
        )
    if tally.lasting and not classes.proven:
        notes.append(
            "The states are too many to list, and there may be several closed classes. It is assumed that each path "
            "had reached one, and settled in it, by its later half."
        )
    means, spreads = np.split(drifting[size:], 2)
    if moving := [v.name for v, flag in zip(variables, means | spreads) if flag]:
        notes.append(f"{listed(moving)} still drifted, so the measures may yet change too. Simulate more events.")
    return Findings(measures.estimates(parts, errors), notes, events)


def _counts(tally: Tally, length: int) -> str:
    ended = tally.paths - tally.lasting
    lasting = f"{tally.lasting:,} paths of about {length:,} events count once each, with their later halves' averages."
    if not ended:
        return lasting
    note = f"{ended:,} paths ended in an absorbing state, and count with that state."
    return f"{note} Another {lasting}" if tally.lasting else note
