"""Guesses for the terms of a series, from an earlier series about another centre."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from evmarkov.analyses.series.result import Series, expansion_of
from evmarkov.analyses.shared.taylor.centre import Centre
from evmarkov.analyses.shared.taylor.recursion import taylor
from evmarkov.compiler import vectors
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter
from evmarkov.solvers.auto import Auto


@attrs.frozen(eq=False)
class Guesses:
    """The terms of an earlier series, if there is one, and the distance from its centre to the new one."""

    earlier_terms: Sequence[Array] = ()
    distance: float = 0.0

    def term(self, n: int) -> Array | None:
        """Term n of the earlier polynomial about the new centre, or None beyond its order.

        With earlier terms p_m, that is the sum over m >= n of (m choose n) distance^(m-n) p_m: equation (10) of
        Evdokimova, Wittevrongel and Fiems (2017).
        """
        if n >= len(self.earlier_terms):
            return None
        guess = np.zeros(len(self.earlier_terms[0]))
        for m in range(n, len(self.earlier_terms)):
            weight = math.comb(m, n) * self.distance ** (m - n)
            vectors.update(guess, 1, weight, self.earlier_terms[m])
        return guess


def guesses_from(start: Series | None, chain: CompiledChain, parameter: Parameter, center: float) -> Guesses:
    """The guesses that `start` gives. There are none unless its terms can be had and converge at `center`."""
    if start is None:
        return Guesses()
    if not isinstance(start, Series) or start.parameter != parameter.name or start.size != chain.full_size:
        raise UsageError("start must be a series of the same model in the same parameter.")

    earlier = expansion_of(start)
    distance = center - start.center
    converges = abs(distance) < start.radius
    same_states = earlier.chain.size == chain.size  # only one of the two may be lumped
    if not converges or not same_states:
        return Guesses()

    terms = earlier.terms
    if terms.vectors is None and terms.triangular:
        # The terms were not kept, but each costs only one substitution.
        terms = taylor(Centre(earlier.chain, Auto()), earlier.observables, parameter, terms.order)
    if terms.vectors is None:
        return Guesses()
    return Guesses(terms.vectors, distance)
