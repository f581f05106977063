"""What is known of a formula near the centre, in each state: its series, or why it has none."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.taylor.arithmetic import Jet
from evmarkov.language.evaluation import Array

SOUND = np.array(None, object)  # no fault in any state


class Germ(NamedTuple):
    """A fault counts only in the states in which the formula is used, so it is carried along and not raised."""

    jet: Jet
    degree: Array  # near the centre it is a polynomial of at most this degree: 0 for a constant, inf if not known
    fault: Array = SOUND  # None, or why there is no series

    @property
    def faulty(self) -> Array:
        return self.fault.astype(bool)

    @property
    def fixed(self) -> Array:
        """Where it is proven constant near the centre. Terms that are 0 as far as they were computed prove nothing."""
        known = self.jet.shift + len(self.jet.terms)
        later = self.jet.terms[max(1 - self.jet.shift, 0) :]
        return ~self.faulty & (self.degree < known) & ~later.any(axis=0)

    @property
    def vanishes(self) -> Array:
        """Where it is proven 0 near the centre."""
        return self.fixed & ~self.jet.terms[:1].any(axis=0)

    def failing(self, where: Array, reason: str) -> Germ:
        """With a fault in these states, unless they have one."""
        if not np.any(where):
            return self
        return self._replace(fault=np.where(where & ~self.faulty, np.array(reason, object), self.fault))

    def zero(self, where: Array) -> Germ:
        """The constant 0 in these states, whatever faults they had."""
        if not np.any(where):
            return self
        terms = np.where(where, 0.0, self.jet.terms)
        return Germ(Jet(terms, self.jet.shift), np.where(where, 0, self.degree), np.where(where, SOUND, self.fault))


def first_fault(germs: Sequence[Germ]) -> Array:
    faults = [germ.fault for germ in germs if germ.fault is not SOUND]
    return functools.reduce(lambda a, b: np.where(a.astype(bool), a, b), faults) if faults else SOUND


def derived(jet: Jet, arguments: Sequence[Germ]) -> Germ:
    """The result of an operation that is no polynomial: constant only where all its arguments are."""
    fixed = functools.reduce(np.logical_and, (argument.fixed for argument in arguments))
    return Germ(jet, np.where(fixed, 0, math.inf), first_fault(arguments))


def choose(condition: Array, a: Germ, b: Germ) -> Germ:
    if condition.ndim == 0:
        return a if condition else b
    terms = np.where(condition, a.jet.terms, b.jet.terms)
    fault = SOUND if a.fault is b.fault is SOUND else np.where(condition, a.fault, b.fault)
    return Germ(Jet(terms), np.where(condition, a.degree, b.degree), fault)
