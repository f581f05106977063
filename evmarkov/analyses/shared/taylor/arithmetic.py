"""Arithmetic on truncated power series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evmarkov.language.evaluation import Array


class NoSeries(Exception):
    """The expression has no power series at this point. The message says why."""


class Jet(NamedTuple):
    """t**shift * (terms[0] + terms[1] t + ...), known as far as `terms` goes.

    A further axis may run over states, and then the shift is 0.
    """

    terms: Array
    shift: int = 0

    def coefficients(self) -> Array:
        """From t**0 on."""
        jet = stripped(self) if self.shift < 0 else self
        if jet.shift < 0:
            raise NoSeries("it is infinite at the centre")
        return _padded(jet, 0)


def constant(value: Array, length: int) -> Jet:
    terms = np.zeros((length, *np.shape(value)))
    terms[:1] = value
    return Jet(terms)


def _padded(jet: Jet, shift: int) -> Array:
    return np.concatenate([np.zeros((jet.shift - shift, *jet.terms.shape[1:])), jet.terms])


def stripped(jet: Jet) -> Jet:
    """With its leading zeros moved into the shift, unless it runs over states."""
    if jet.terms.ndim > 1:
        return jet
    nonzero = np.flatnonzero(jet.terms)
    zeros = int(nonzero[0]) if nonzero.size else len(jet.terms)
    return Jet(jet.terms[zeros:], jet.shift + zeros)


def add(jets: Sequence[Jet]) -> Jet:
    shift = min(jet.shift for jet in jets)
    end = min(jet.shift + len(jet.terms) for jet in jets)
    parts = [_padded(jet, shift)[: end - shift] for jet in jets]
    return Jet(sum(parts[1:], parts[0]), shift)


def multiply(a: Jet, b: Jet) -> Jet:
    length = min(len(a.terms), len(b.terms))
    x, y = np.broadcast_arrays(a.terms[:length], b.terms[:length])
    product = np.zeros(x.shape)
    for k in range(length):
        if k == 0 or x[k].any():
            product[k:] += x[k] * y[: length - k]
    return Jet(product, a.shift + b.shift)


def divide(a: Jet, b: Jet) -> Jet:
    """The first term of b is not 0."""
    length = min(len(a.terms), len(b.terms))
    x, y = np.broadcast_arrays(a.terms[:length], b.terms[:length])
    quotient = np.empty(x.shape)
    for n in range(length):
        quotient[n] = (x[n] - np.einsum("k...,k...->...", y[1 : n + 1], quotient[:n][::-1])) / y[0]
    return Jet(quotient, a.shift - b.shift)


def whole_power(base: Jet, exponent: int) -> Jet:
    """By repeated squaring, which divides by nothing, so that the base may start with 0."""
    power = constant(np.ones(base.terms.shape[1:]), len(base.terms))
    for bit in f"{exponent:b}":
        power = multiply(power, power)
        if bit == "1":
            power = multiply(power, base)
    return power


def real_power(a: Array, exponent: Array | float) -> Array:
    """By J. C. P. Miller's recurrence. The first term of the base is not 0."""
    power = np.empty(np.broadcast_shapes(a.shape, np.shape(exponent)))
    power[0] = a[0] ** exponent
    for n in range(1, len(a)):
        products = a[1 : n + 1] * power[:n][::-1]
        power[n] = ((exponent + 1) * (np.arange(1, n + 1) / n @ products) - products.sum(axis=0)) / a[0]
    return power


def exp(a: Array) -> Array:
    result = np.empty(a.shape)
    result[:1] = np.exp(a[:1])
    for n in range(1, len(a)):
        result[n] = np.einsum("k,k...,k...->...", np.arange(1, n + 1) / n, a[1 : n + 1], result[:n][::-1])
    return result


def log(a: Array) -> Array:
    result = np.empty(a.shape)
    result[:1] = np.log(a[:1])
    for n in range(1, len(a)):
        result[n] = (a[n] - np.einsum("k,k...,k...->...", np.arange(1, n) / n, result[1:n], a[1:n][::-1])) / a[0]
    return result
