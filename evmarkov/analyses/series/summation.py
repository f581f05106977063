"""Sum the series of the means at a point, with an error: as polynomials, or by Padé approximants."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from evmarkov.analyses.shared.error_model import series_sums as error_model
from evmarkov.analyses.shared.taylor.terms import Terms, estimated_radius
from evmarkov.language.evaluation import Array

# The orders between which Padé approximants are used. Both are choices. Below the first, the lowest of the approximants
# that are compared would have a denominator of degree 1 or less. The second limits the work, which grows with the cube
# of the order.
_LOWEST_PADE_ORDER = 8
_HIGHEST_PADE_ORDER = 200


class Sums(NamedTuple):
    """Both arrays have a row for each distance from the centre, and a column for each mean."""

    values: Array
    errors: Array


class _Rational(NamedTuple):
    """A rational function, by coefficients from the constant one up. A second axis may run over the means."""

    numerator: Array
    denominator: Array

    def at(self, z: Array) -> Array:
        """Its values, with a row for each z."""
        return (polyval(z, self.numerator) / polyval(z, self.denominator)).T


class Summation:
    """Sums the series at distances from the centre.

    It works in z = distance / unit, with the estimated radius as the unit. Then the coefficients are all of about one
    size, so that powers do not overflow within the radius, and the equations for the approximants are well scaled.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        radius = estimated_radius(terms.norms)  # NaN at order 0
        self.unit = radius if 0 < radius < math.inf else 1.0

        # The factor by which the terms that were left out are taken to grow from one to the next.
        self.growth = 1 / radius if radius > 0 else math.inf
        if not terms.explored:
            self.growth = max(self.growth, terms.unexplored_growth)

        with np.errstate(all="ignore"):
            powers_of_unit = np.exp(np.arange(terms.order + 1) * math.log(self.unit))
            self.means = terms.means * powers_of_unit[:, None]
            self.errors = terms.errors * powers_of_unit[:, None]
            self.norms = terms.norms * powers_of_unit

    def best(self, distances: Array) -> Sums:
        """For each mean at each distance, the polynomial or the Padé approximants, whichever has the smaller error."""
        polynomial = self.polynomial(distances)
        pade = self.pade(distances)
        pade_is_better = pade.errors < np.nan_to_num(polynomial.errors, nan=math.inf, posinf=math.inf)
        values = np.where(pade_is_better, pade.values, polynomial.values)
        errors = np.where(pade_is_better, pade.errors, polynomial.errors)
        return Sums(values, errors)

    def polynomial(self, distances: Array) -> Sums:
        """The sum of all terms. Its error is infinite from a little within the radius on."""
        z = distances / self.unit
        with np.errstate(all="ignore"):
            values = polyval(z, self.means).T
            inherited = polyval(abs(z), self.errors).T
            ratio = error_model.tail_ratio(self.growth, distances)
            truncation = error_model.truncation_errors(z, self.terms.order, ratio, self._tail_sizes(ratio))
            return Sums(values, error_model.polynomial_errors(values, z, inherited, truncation))

    def _tail_sizes(self, ratio: Array) -> Array:
        """How large the coefficients of each mean are taken to be, where the series was cut off."""
        if self.terms.explored:
            return error_model.explored_size(self.means, self.errors)
        spreads = self.terms.spreads
        orders = [spread.order for spread in spreads]
        widths = [spread.widths for spread in spreads]
        return error_model.unexplored_size(self.norms, ratio, orders, widths)

    def pade(self, distances: Array) -> Sums:
        """The median of approximants of several orders, each from coefficients disturbed by their errors."""
        if self.means.size == 0 or not self._agreement_is_evidence():
            shape = (len(distances), self.means.shape[1])
            return Sums(np.full(shape, math.nan), np.full(shape, math.inf))

        z = distances / self.unit
        with np.errstate(all="ignore"):
            candidates = np.array([approximant.at(z) for approximant in self._approximants])
            # The higher orders are the more accurate. The lower ones serve only to show the error.
            higher_orders = candidates[: len(candidates) // 2]
            values = np.median(higher_orders, axis=0)
            return Sums(values, error_model.pade_errors(values, candidates, self.errors[0]))

    @property
    def _pade_orders(self) -> Array:
        """The orders of the approximants, from the highest down."""
        return error_model.pade_orders(min(self.terms.order, _HIGHEST_PADE_ORDER))

    def _agreement_is_evidence(self) -> bool:
        """Whether the scatter of the approximants shows their error.

        It does not until the terms have explored the chain. Before that they are the terms of another chain, without
        the far boundary, and all approximants agree on that chain's answer.
        """
        if not self.terms.explored or self.terms.order < _LOWEST_PADE_ORDER:
            return False
        # Approximants use fewer terms than there are, and those must have explored the chain too. That has to hold for
        # two of them, since one that stands alone is taken to have a spurious pole.
        second_highest = int(self._pade_orders[1])
        return 2 * self.terms.order_when_full <= second_highest

    @functools.cached_property
    def _approximants(self) -> list[_Rational]:
        """Approximants to all means, from the highest order down."""
        random = np.random.default_rng(0)  # a fixed seed, so that a series always gives the same values
        approximants = []
        for order in self._pade_orders:
            disturbance = error_model.pade_disturbance(self.errors[: order + 1], random)
            disturbed = self.means[: order + 1] + disturbance
            by_mean = [_pade_approximant(coefficients) for coefficients in disturbed.T]
            numerators = np.array([rational.numerator for rational in by_mean])
            denominators = np.array([rational.denominator for rational in by_mean])
            approximants.append(_Rational(numerators.T, denominators.T))
        return approximants


def _pade_approximant(c: Array) -> _Rational:
    """The approximant p / q to the series with coefficients c, with degrees L for p and M = L or L - 1 for q.

    With q_0 = 1, the coefficients L + 1 to L + M of the product c q must be 0. That is a Toeplitz system for the rest
    of q, and p is the start of the product (Baker and Graves-Morris, 1996). `scipy.interpolate.pade` solves for p and q
    together, in a system of twice the size, and fails where that is singular.
    """
    order = len(c) - 1
    denominator_degree = order // 2
    numerator_degree = order - denominator_degree

    q = np.zeros(denominator_degree + 1)
    q[0] = 1
    if np.isfinite(c).all():
        indices = np.arange(denominator_degree)
        toeplitz = c[numerator_degree + indices[:, None] - indices]
        rhs = -c[numerator_degree + 1 :]
        try:
            q[1:] = np.linalg.solve(toeplitz, rhs)
        except np.linalg.LinAlgError:  # the series is exactly a rational function of lower degree
            q[1:] = np.linalg.lstsq(toeplitz, rhs)[0]

    p = np.convolve(c, q)[: numerator_degree + 1]
    return _Rational(p, q)
