"""Sum a series at a point, with an error: as a polynomial within its radius, or by Pade approximants."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial.polynomial import polyval

from evmarkov.analyses.shared.taylor.terms import Terms, estimated_radius
from evmarkov.language.evaluation import Array

_LEAST_PADE_ORDER = 8
_HIGHEST_PADE_ORDER = 200
_MEMBERS = 12


class Summation:
    """Each method takes distances from the centre, and gives values and errors: a row a distance, a column a mean."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        radius = estimated_radius(terms.norms)
        self.radius = radius if radius > 0 else 0.0
        self.unit = radius if 0 < radius < math.inf else 1.0  # in this unit the terms are all of one size
        with np.errstate(all="ignore"):
            scale = np.exp(np.arange(terms.order + 1) * math.log(self.unit))
            self.means, self.errors, self.norms = ((a.T * scale).T for a in (terms.means, terms.errors, terms.norms))

    def polynomial(self, steps: Array) -> tuple[Array, Array]:
        """The terms that are left out are taken to grow as the later half did, since coefficients come in waves.

        Until the terms have explored the chain, a mean's own coefficients say nothing of its next ones: those of a
        probability of a far state are all 0. The size of the whole vector is used then.
        """
        terms, order, z = self.terms, self.terms.order, steps / self.unit
        last = slice(max(order + 1 - max(4, order // 2 + 2), min(order, 1)), None)
        with np.errstate(all="ignore"):
            values, errors = polyval(z, self.means).T, polyval(abs(z), self.errors).T
            growth = max(1 / self.radius if self.radius else math.inf, 0 if terms.explored else terms.growth)
            ratio = np.where(steps == 0, 0, 1.03 * growth * abs(steps))
            first = np.where(ratio < 1, 20 * abs(z) ** order * ratio / (1 - ratio), math.inf)[:, None]
            if terms.explored:
                sizes = (abs(self.means[last]) + self.errors[last]).max(axis=0)
            else:
                starts = [order] + [n for n, _ in terms.spreads[:-1]]
                sizes = self.norms[last].max() * sum(
                    ratio[:, None] ** (start - order) * spread for start, (_, spread) in zip(starts, terms.spreads)
                )
            return values, errors + np.where(np.isinf(first), math.inf, first * sizes)

    def pade(self, steps: Array) -> tuple[Array, Array]:
        """The median of approximants of several orders, each from coefficients disturbed by their errors.

        A spurious pole belongs to one member, so the median and the second largest deviation ignore it. Agreement is no
        evidence until the terms have explored the chain: before that they are the terms of another chain, without the
        far boundary, and all approximants agree on that chain's answer.
        """
        shape = (len(steps), self.means.shape[1])
        if not self.terms.explored or self.terms.order < _LEAST_PADE_ORDER or not self.means.size:
            return np.full(shape, math.nan), np.full(shape, math.inf)
        z = steps / self.unit
        with np.errstate(all="ignore"):
            members = np.array([(polyval(z, above) / polyval(z, below)).T for above, below in self._approximants])
            values = np.median(members[: _MEMBERS // 2], axis=0)
            deviations = np.sort(np.nan_to_num(abs(members - values), nan=math.inf, posinf=math.inf), axis=0)
            return values, 8 * deviations[-2] + self.errors[0] + 4e-16 * abs(values)

    @functools.cached_property
    def _approximants(self) -> list[tuple[Array, Array]]:
        random, top = np.random.default_rng(0), min(self.terms.order, _HIGHEST_PADE_ORDER)
        found = []
        for order in np.linspace(top, top - max(3, top // 8), _MEMBERS).round().astype(int):
            noise = 0.03 * self.errors[: order + 1] * random.standard_normal(self.errors[: order + 1].shape)
            pairs = [_pade(column) for column in (self.means[: order + 1] + noise).T]
            found.append((np.array([p for p, _ in pairs]).T, np.array([q for _, q in pairs]).T))
        return found


def _pade(c: Array) -> tuple[Array, Array]:
    """The numerator and the denominator of the approximant on or next to the diagonal."""
    below = (len(c) - 1) // 2
    above = len(c) - 1 - below
    hankel = c[above + np.arange(below)[:, None] - np.arange(below)]
    q = np.append(1, np.zeros(below))
    if np.isfinite(c).all():
        try:
            q[1:] = np.linalg.solve(hankel, -c[above + 1 :])
        except np.linalg.LinAlgError:  # exactly a rational function of lower degree
            q[1:] = np.linalg.lstsq(hankel, -c[above + 1 :])[0]
    return np.convolve(c, q)[: above + 1], q
