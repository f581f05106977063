"""What is known of a formula near the centre, in each state: its series, or why it has none."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.taylor import arithmetic
from evmarkov.analyses.shared.taylor.arithmetic import Jet
from evmarkov.language.evaluation import Array

# No fault in any state. It is told by identity, which spares the usual case any work on arrays of objects.
NO_FAULT = np.array(None, object)


class Germ(NamedTuple):
    """A formula in a neighbourhood of the centre. Each field holds for all states, or has an entry for each.

    A fault is a reason why there is no series. It counts only in the states in which the formula is used, such as
    those that take its branch of a `where`, so it is carried along and not raised.
    """

    jet: Jet
    degree: Array
    """Near the centre the formula is a polynomial of at most this degree: 0 for a constant, inf if none is known."""
    fault: Array = NO_FAULT
    """None, or why there is no series."""

    @property
    def faulty(self) -> Array:
        """Where it has no series."""
        return self.fault.astype(bool)

    @property
    def is_constant(self) -> Array:
        """Where it is proven constant near the centre.

        Coefficients that are 0 as far as they were computed prove nothing, unless the degree shows that none follow.
        """
        terms, shift = self.jet
        complete = self.degree < shift + len(terms)
        from_first_power = terms[max(1 - shift, 0) :]
        return ~self.faulty & complete & ~from_first_power.any(axis=0)

    @property
    def is_zero(self) -> Array:
        """Where it is proven 0 near the centre."""
        return self.is_constant & ~self.jet.terms[:1].any(axis=0)

    def negated(self) -> Germ:
        return self._replace(jet=arithmetic.negate(self.jet))

    def with_fault(self, where: Array, reason: str) -> Germ:
        """The same, with a fault in these states. A state that has a fault already keeps that one."""
        if not np.any(where):
            return self
        newly_faulty = where & ~self.faulty
        fault = np.where(newly_faulty, np.array(reason, object), self.fault)
        return self._replace(fault=fault)

    def with_zero(self, where: Array) -> Germ:
        """The same, but the constant 0 in these states, whatever faults they had."""
        if not np.any(where):
            return self
        terms = np.where(where, 0.0, self.jet.terms)
        return Germ(
            jet=Jet(terms, self.jet.shift),
            degree=np.where(where, 0, self.degree),
            fault=np.where(where, NO_FAULT, self.fault),
        )


def constant_germ(value: Array, length: int) -> Germ:
    """The germ of a constant, with `length` coefficients."""
    return Germ(arithmetic.constant(value, length), degree=np.zeros(()))


def all_constant(germs: Iterable[Germ]) -> Array:
    """Where all the germs are proven constant."""
    return functools.reduce(np.logical_and, (germ.is_constant for germ in germs))


def first_fault(germs: Sequence[Germ]) -> Array:
    """In each state, the fault of the first germ that has one."""
    fault = NO_FAULT
    for germ in germs:
        if fault is NO_FAULT:
            fault = germ.fault
        elif germ.fault is not NO_FAULT:
            fault = np.where(fault.astype(bool), fault, germ.fault)
    return fault


def non_polynomial(jet: Jet, arguments: Sequence[Germ]) -> Germ:
    """The germ of an operation such as exp, whose degree is known only where all its arguments are constant."""
    degree = np.where(all_constant(arguments), 0, math.inf)
    return Germ(jet, degree, first_fault(arguments))


def choose(condition: Array, if_true: Germ, if_false: Germ) -> Germ:
    """One germ or the other in each state, as `numpy.where` chooses."""
    if condition.ndim == 0:
        return if_true if condition else if_false

    terms = np.where(condition, if_true.jet.terms, if_false.jet.terms)
    degree = np.where(condition, if_true.degree, if_false.degree)
    if if_true.fault is NO_FAULT and if_false.fault is NO_FAULT:
        return Germ(Jet(terms), degree)
    fault = np.where(condition, if_true.fault, if_false.fault)
    return Germ(Jet(terms), degree, fault)
