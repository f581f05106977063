"""The error of a measure that is computed on a truncation of an unbounded model.

    error = its error on this truncation + |its value on this truncation - its value on the one before|

The second term is an estimate. It covers what lies beyond the cut if the effect of the cut at least halves from one
truncation to the next. A geometric tail does far better: doubling the cut squares its effect. But if the effect of a
cut at level N falls only as N^-a, doubling leaves 1 / (2^a - 1) times the change, which is too much for a < 1. Nor
does the change show a second mode that lies beyond both cuts.

In test_truncation_errors.py the worst ratio of the true error to this one is 0.01 for geometric and Poisson tails,
and 0.78 for power laws with a >= 1.2. Outside that range it fails as predicted: with a = 0.5 the ratio is 2.4.
"""

from __future__ import annotations

import attrs

from evmarkov.output.estimates import Estimate, missing

# Two truncations can agree merely because both are far too small, so their difference counts only once the edge is all
# but never reached. The three numbers are choices. Smaller ones cost a further truncation. With larger ones, a loose
# tolerance would accept a cut before the tail has shown how it falls.
_EDGE_CEILING = 1e-10
_EDGE_SHARE_OF_RTOL = 1e-3
_EDGE_ALLOWANCE = 10


def negligible_edge(rtol: float, atol: float) -> float:
    """The largest probability of the edge at which the change between two truncations counts as an error."""
    allowed = max(_EDGE_SHARE_OF_RTOL * rtol, atol)
    return min(_EDGE_CEILING, allowed) * _EDGE_ALLOWANCE


def with_truncation_error(estimate: Estimate, previous: Estimate | None) -> Estimate:
    """The estimate, with its change since the previous truncation added to its error."""
    if previous is None or previous.status != estimate.status:
        return missing("failed", "it changes with the truncation")
    if estimate.status:
        return estimate
    change = abs(estimate.value - previous.value)
    return attrs.evolve(estimate, error=estimate.error + change)
