"""A *rung*: a stretch of levels on which one bound says how the probabilities fall or rise."""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np

from evmarkov.analyses.shared.unbounded.cut import Fate
from evmarkov.analyses.shared.unbounded.ladder.decay import STEEPEST, Decay, critical_powers, decay, log_stay, rise
from evmarkov.analyses.shared.unbounded.ladder.steps import Steps
from evmarkov.compiler.growth import Stretch

# A power within this of a borderline case is taken to be on it. It is some thousands of roundings.
POWER_ROUNDING = 1e-12

# Rates that vary by less than this share are not worth another bisection. A choice: with less, a change of the drift's
# sign is located better, by more rungs.
_TIGHT = 0.02


@attrs.frozen(eq=False, slots=False)
class Rung:
    """The steps on a stretch, and what follows from them."""

    steps: Steps

    @property
    def stretch(self) -> Stretch:
        return self.steps.stretch

    @functools.cached_property
    def inward(self) -> Decay | None:
        return decay(self.steps, 1)

    @functools.cached_property
    def outward(self) -> Decay | None:
        return decay(self.steps, -1)

    @functools.cached_property
    def slope(self) -> Decay:
        """How the weight of a level falls with its height, on a stretch with an end. The exponent may be negative."""
        return self.inward or rise(self.steps)

    @functools.cached_property
    def log_stay(self) -> float:
        return log_stay(self.steps)

    @property
    def rests(self) -> bool:
        return bool(self.steps.resting.any())

    @property
    def is_barrier(self) -> bool:
        """Whether nothing rises here."""
        return not (self.steps.highest > 0).any()

    @property
    def is_passable(self) -> bool:
        """Whether it is certain that a path can climb all the way through."""
        steps = self.steps
        if self.is_barrier or not steps.sure[steps.highest > 0].all():
            return False
        return self.inward is None or self.inward.exponent < STEEPEST / steps.highest.max()

    @property
    def is_tight(self) -> bool:
        steps = self.steps
        return bool(np.all(steps.most - steps.least <= _TIGHT * steps.most))

    @functools.cached_property
    def powers(self) -> list[tuple[Steps, float, float]] | None:
        """On a stretch without end, each closed class that does not drift inwards, with its `critical_powers`.

        They are -inf for one that drifts outwards. None if some class is not understood.
        """
        found = []
        for walk in self.steps.moving_classes():
            if walk is not self.steps and decay(walk, 1) is not None:
                continue
            escape = self.outward if walk is self.steps else decay(walk, -1)
            powers = critical_powers(walk) if escape is None else (-math.inf, -math.inf)
            if powers is None:
                return None
            found.append((walk, *powers))
        return found or None

    @functools.cached_property
    def fate(self) -> Fate | None:
        """That of a stretch without end, or None if its bounds leave it open."""
        if self.inward is not None:
            return Fate.RETURNS
        if self.powers is None:
            return None
        fates = {_fate(*class_powers) for class_powers in self.powers}
        if None in fates:
            return None
        return next(
            fate for fate in (Fate.ESCAPES, Fate.LINGERS_OR_ESCAPES, Fate.LINGERS, Fate.RETURNS) if fate in fates
        )

    @property
    def power(self) -> float:
        """An s for which the visits to level n are at most in proportion to n^-s, if the drift tends to 0.

        The terms that Lamperti's criterion leaves out change them by about exp(s^2 / n), so s is kept below sqrt(n).
        """
        assert self.powers is not None
        return min(*(least for _, least, _ in self.powers), math.sqrt(self.stretch.first))


def _fate(walk: Steps, least: float, most: float) -> Fate | None:
    """The chance of reaching level n falls as n^-(s + 1), and the time spent there as n^-s over the rates."""
    if most < -1 - POWER_ROUNDING:
        return Fate.ESCAPES
    is_recurrent = least > -1 - POWER_ROUNDING
    rate_power = walk.slowest().power
    if most + rate_power <= 1 + POWER_ROUNDING:
        return Fate.LINGERS if is_recurrent else Fate.LINGERS_OR_ESCAPES
    if is_recurrent and least + rate_power > 1 + POWER_ROUNDING:
        return Fate.RETURNS
    return None
