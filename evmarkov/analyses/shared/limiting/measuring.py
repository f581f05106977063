"""The measures under a limiting distribution, and improving it until they meet a tolerance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.error_model import stationary as error_model
from evmarkov.analyses.shared.limiting.distribution import (
    LimitingDistribution,
)
from evmarkov.analyses.shared.limiting.equilibrium import Approximation
from evmarkov.analyses.shared.observables import Means, Observables
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.expressions import Parameter
from evmarkov.output.estimates import Estimate


class Solved(NamedTuple):
    """An approximation of the limit, with the measures under it."""

    approximation: Approximation
    values: Mapping[Parameter, float]
    """The parameters, and the centres of the variances."""
    means: Means
    """The means of the observables' functions, and their errors."""
    estimates: dict[str, Estimate]
    trouble: str | None = None
    """As in `Settlement`."""


def measures_under(chain: CompiledChain, observables: Observables, approximation: Approximation) -> Solved:
    """The measures under an approximation, with their errors."""
    likeliest_state = chain.space.state(int(approximation.vector.argmax()))
    values = observables.values(likeliest_state, chain.table)
    means = _means_and_errors(chain, observables, approximation, values)
    estimates = observables.estimates(means.means, means.errors, values)
    return Solved(approximation, values, means, estimates)


def _means_and_errors(
    chain: CompiledChain, observables: Observables, approximation: Approximation, values: Mapping[Parameter, float]
) -> Means:
    functions, absolute_places = observables.with_magnitudes()
    function_count = len(observables.functions)
    moments = chain.moments(functions, values)
    sums = moments(approximation.vector)
    magnitudes = sums[absolute_places]
    errors = error_model.rounding_term(approximation.rounding, magnitudes)

    if approximation.correction is not None:
        spreads = moments(np.abs(approximation.correction))[absolute_places]
        shifts = moments(approximation.correction)[:function_count]
        errors += error_model.correction_term(shifts, spreads, iterated=approximation.misplaced != 0)
        low, high = observables.ranges(values, chain.space)
        errors += error_model.misplaced_term(approximation.misplaced, high - low, magnitudes, spreads)
    return Means(sums[:function_count], errors)


def solve_to_tolerance(
    limit: LimitingDistribution, observables: Observables, aim: Tolerance, required: Tolerance | None = None
) -> Solved:
    """The limit, improved until its measures meet `aim`.

    `required` is a looser tolerance. It will do from the second round on, and at once where only rounding is left.
    """
    rounds: dict[Approximation, Solved] = {}

    def excess(approximation: Approximation) -> float:
        solved = measures_under(limit.chain, observables, approximation)
        rounds[approximation] = solved
        has_tried_enough = len(rounds) > 1 or approximation.correction is None
        if required is not None and has_tried_enough and required.largest_excess(solved.estimates) <= 1:
            return 0.0
        return aim.largest_excess(solved.estimates)

    best, trouble = limit.settle(excess)
    return rounds[best]._replace(trouble=trouble)
