"""Divide all the levels from some height on into rungs: some with an end, by bisection, and a last one without."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import attrs

from evmarkov.analyses.shared.unbounded.cut import Fate
from evmarkov.analyses.shared.unbounded.enclosing import FARTHEST, Phase
from evmarkov.analyses.shared.unbounded.ladder.rungs import Rung
from evmarkov.analyses.shared.unbounded.ladder.steps import Stepper, Undecidable
from evmarkov.compiler.growth import Stretch

# Where the formulas show no limit, the levels are followed up to this one, and assumed to go on as they do there. It is
# a choice: a Python function may take time in proportion to its argument.
HORIZON = 1 << 22

# The rates there are those of so many levels. A choice: enough to hold a short period, and to keep the bounds narrow.
_HORIZON_WIDTH = 64

# The most bisections within one doubling of the level. It is a choice: enough to find two thresholds at any height.
_MOST_BISECTIONS = 128


class Survey(NamedTuple):
    """Consecutive rungs. The last has no end, or is a barrier."""

    rungs: list[Rung]
    horizon: int | None = None
    """The level from which on they are assumed, if they are not proven."""

    @property
    def fate(self) -> Fate:
        last = self.rungs[-1]
        return Fate.RETURNS if last.is_barrier else last.fate or Fate.RETURNS


class Surveyor:
    """It keeps the rungs, which the surveys of successive cuts share."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self._rungs: dict[tuple[Stretch, frozenset[Phase]], Rung | None] = {}

    def rung(self, first: float, last: float, phases: Iterable[Phase]) -> Rung | None:
        key = (Stretch(first, last), frozenset(phases))
        if key not in self._rungs:
            steps = self.stepper.steps(key[0], sorted(key[1]))
            self._rungs[key] = None if steps is None else Rung(steps)
        return self._rungs[key]

    def surveys(self, first: int, phases: Iterable[Phase]) -> Iterator[Survey]:
        """Ever finer surveys from a level on, in which the last rung begins ever higher. Raises `Undecidable`."""
        rungs: list[Rung] = []
        found_any = False
        while first <= FARTHEST:
            endless = self._endless(first, phases)
            if endless is not None:
                found_any = True
                yield Survey([*rungs, endless])
            elif not found_any and first >= HORIZON and self._endless(FARTHEST, phases) is None:
                yield Survey([*rungs, self._assumed(first, phases)], first)
                return
            last = (1 << first.bit_length()) - 1
            for rung in self._bisected(first, last, phases):
                rungs.append(rung)
                phases = rung.steps.phases
                if self._stops_all(rungs):
                    yield Survey(rungs)
                    return
            first = last + 1
        if not found_any:
            raise Undecidable

    def _stops_all(self, rungs: list[Rung]) -> bool:
        """Whether the last rung is a barrier that no jump from below can clear."""
        top = rungs[-1]
        if not top.is_barrier:
            return False
        return all(rung.stretch.last + rung.steps.highest.max(initial=0) <= top.stretch.last for rung in rungs)

    def _endless(self, first: int, phases: Iterable[Phase]) -> Rung | None:
        """The rung from a level on, if its fate is clear and it hides no threshold at which a move begins or ends."""
        rung = self.rung(first, math.inf, phases)
        if rung is None:
            return None
        unsure = rung.steps.pairs(~rung.steps.sure)
        if unsure:
            farthest = self.rung(FARTHEST, math.inf, rung.steps.phases)
            if farthest is None or not unsure <= farthest.steps.pairs(~farthest.steps.sure):
                return None
        return None if rung.fate is None else rung

    def _assumed(self, first: int, phases: Iterable[Phase]) -> Rung:
        short = self.rung(first, first + _HORIZON_WIDTH, phases)
        if short is None or (short.inward is None and short.outward is None):
            raise Undecidable
        if short.inward is None and short.steps.falls_far.any():  # however rare, such a fall may come for certain
            raise Undecidable
        return Rung(attrs.evolve(short.steps, stretch=Stretch(first, math.inf)))

    def _bisected(self, first: int, last: int, phases: Iterable[Phase]) -> Iterator[Rung]:
        """Rungs that cover a stretch from the bottom up, each with a clear sign of the drift if it can be."""
        waiting = [(first, last)]
        bisections = 0
        while waiting:
            first, last = waiting.pop()
            rung = self.rung(first, last, phases)
            if first < last and bisections < _MOST_BISECTIONS and not _is_clear(rung):
                middle = (first + last) // 2
                waiting += [(middle + 1, last), (first, middle)]
                bisections += 1
                continue
            if rung is None or (not rung.steps.most.max(initial=0) < math.inf and rung.inward is None):
                raise Undecidable
            phases = rung.steps.phases
            yield rung


def _is_clear(rung: Rung | None) -> bool:
    if rung is None or not rung.steps.sure.all():
        return False
    return rung.is_tight or rung.inward is not None or rung.outward is not None
