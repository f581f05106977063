"""Arithmetic on truncated power series.

The first axis of every array runs over the powers of t. A second axis, if there is one, runs over states, which is why
`numpy.polynomial` will not do. The recurrences are those of Knuth, The Art of Computer Programming, volume 2, section
4.7. In the formulas below, a_n is the coefficient of t^n in the series a.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.language.evaluation import Array


class NoSeries(Exception):
    """The expression has no power series at this point. The message says why."""


class Jet(NamedTuple):
    """The truncated series t**shift * (terms[0] + terms[1] t + ...), known as far as `terms` goes.

    The shift keeps leading zeros out of `terms`, so that a quotient such as t**2 / t loses no coefficients. It is
    negative at a pole. If `terms` has an axis over states, the shift is 0.
    """

    terms: Array
    shift: int = 0

    def coefficients(self) -> Array:
        """A new array of the coefficients from t**0 on. Raises `NoSeries` at a pole."""
        jet = self
        if jet.shift < 0:
            jet = stripped(jet)
        if jet.shift < 0:
            raise NoSeries("it is infinite at the centre")
        return _terms_from(jet, 0)


def constant(value: Array, length: int) -> Jet:
    """The series of a constant, with `length` coefficients."""
    terms = np.zeros((length, *np.shape(value)))
    terms[:1] = value
    return Jet(terms)


def _terms_from(jet: Jet, power: int) -> Array:
    """The coefficients from t**power on, for a power that is at most the shift."""
    zeros = np.zeros((jet.shift - power, *jet.terms.shape[1:]))
    return np.concatenate([zeros, jet.terms])


def stripped(jet: Jet) -> Jet:
    """The same series with its leading zeros moved into the shift. One that runs over states is left as it is."""
    if jet.terms.ndim > 1:
        return jet
    nonzero = np.flatnonzero(jet.terms)
    leading_zeros = int(nonzero[0]) if nonzero.size else len(jet.terms)
    return Jet(jet.terms[leading_zeros:], jet.shift + leading_zeros)


def negate(jet: Jet) -> Jet:
    return Jet(-jet.terms, jet.shift)


def add(jets: Sequence[Jet]) -> Jet:
    """The sum, as far as all of the series are known."""
    shift = min(jet.shift for jet in jets)
    end = min(jet.shift + len(jet.terms) for jet in jets)
    first, *others = [_terms_from(jet, shift)[: end - shift] for jet in jets]
    return Jet(sum(others, first), shift)


def multiply(left: Jet, right: Jet) -> Jet:
    """The Cauchy product c of a and b: c_n is the sum over k of a_k b_(n-k)."""
    length = min(len(left.terms), len(right.terms))
    a, b = np.broadcast_arrays(left.terms[:length], right.terms[:length])
    c = np.zeros(a.shape)
    for k in range(length):
        # Most factors are polynomials of a low degree, whose zeros are skipped. The first coefficient never is, so
        # that a NaN or an infinity in b shows in the product.
        if k == 0 or a[k].any():
            c[k:] += a[k] * b[: length - k]
    return Jet(c, left.shift + right.shift)


def divide(dividend: Jet, divisor: Jet) -> Jet:
    """The quotient c = a / b, where b_0 is not 0: b_0 c_n = a_n - the sum over k >= 1 of b_k c_(n-k)."""
    length = min(len(dividend.terms), len(divisor.terms))
    a, b = np.broadcast_arrays(dividend.terms[:length], divisor.terms[:length])
    c = np.empty(a.shape)
    for n in range(length):
        earlier = np.einsum("k...,k...->...", b[1 : n + 1], c[:n][::-1])
        c[n] = (a[n] - earlier) / b[0]
    return Jet(c, dividend.shift - divisor.shift)


def whole_power(base: Jet, exponent: int) -> Jet:
    """A power by repeated squaring. That divides by nothing, so the base may start with 0."""
    ones = np.ones(base.terms.shape[1:])
    power = constant(ones, len(base.terms))
    for bit in f"{exponent:b}":
        power = multiply(power, power)
        if bit == "1":
            power = multiply(power, base)
    return power


def real_power(a: Array, exponent: Array | float) -> Array:
    """The power c = a**exponent, where a_0 is not 0, by J. C. P. Miller's recurrence.

    a_0 c_n is the sum over k >= 1 of ((exponent + 1) k / n - 1) a_k c_(n-k).
    """
    c = np.empty(np.broadcast_shapes(a.shape, np.shape(exponent)))
    c[0] = a[0] ** exponent
    for n in range(1, len(a)):
        weights = np.arange(1, n + 1) / n
        products = a[1 : n + 1] * c[:n][::-1]
        weighted = (exponent + 1) * (weights @ products)
        c[n] = (weighted - products.sum(axis=0)) / a[0]
    return c


def exp(a: Array) -> Array:
    """The exponential c of a. Since c' = a' c, c_n is the sum over k >= 1 of (k / n) a_k c_(n-k)."""
    c = np.empty(a.shape)
    c[:1] = np.exp(a[:1])
    for n in range(1, len(a)):
        weights = np.arange(1, n + 1) / n
        c[n] = np.einsum("k,k...,k...->...", weights, a[1 : n + 1], c[:n][::-1])
    return c


def log(a: Array) -> Array:
    """The logarithm c of a. Since a c' = a', a_0 c_n = a_n - the sum over 0 < k < n of (k / n) c_k a_(n-k)."""
    c = np.empty(a.shape)
    c[:1] = np.log(a[:1])
    for n in range(1, len(a)):
        weights = np.arange(1, n) / n
        earlier = np.einsum("k,k...,k...->...", weights, c[1:n], a[1:n][::-1])
        c[n] = (a[n] - earlier) / a[0]
    return c
