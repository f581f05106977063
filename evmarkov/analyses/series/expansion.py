"""What is kept of an expansion, so that it can be evaluated at other values of the parameter."""

from __future__ import annotations

import functools

import attrs

from evmarkov.analyses.series.summation import Summation
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor.terms import Terms
from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.expressions import Parameter


@attrs.frozen(eq=False, kw_only=True)
class Expansion:
    """The series of the means beneath the measures, and the chain that they belong to.

    Values are found from the means and not from the measures' own coefficients. So a measure that has no series, such
    as a standard deviation that is 0 at the centre, still has values elsewhere.
    """

    chain: CompiledChain
    """The chain at the centre."""
    observables: Observables
    terms: Terms
    parameter: Parameter
    center: float
    radius: float
    """The radius of convergence that the user is told."""
    symmetry: bool
    """Whether a solve that checks a value may lump the chain."""

    @functools.cached_property
    def summation(self) -> Summation:
        """It is kept from call to call, since it holds the Padé approximants."""
        return Summation(self.terms)
