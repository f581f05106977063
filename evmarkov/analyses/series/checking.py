"""Check the values of a series against solves of the chain.

No number of coefficients shows what sets in far from the centre, such as a peak in a rate or a slow mode. So each value
is checked, unless the chain is large and its formulas rule such things out.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs

from evmarkov.analyses.series.expansion import Expansion
from evmarkov.analyses.series.stability import drifts_to_corner
from evmarkov.analyses.shared.error_model.series_sums import checked_error
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.sweep.line import Line
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.output.estimates import Estimate, Point, missing
from evmarkov.solvers.auto import Auto

# In a chain of up to this many states, a solve costs too little not to check each value by one.
_ALWAYS_CHECKED_STATES = SMALL

# The solve's error is added to the value's, so the solve must be this many times more accurate than the tolerance.
# That leaves nine tenths of the tolerance to the series, for one more digit in the solve.
_CHECK_MARGIN = 10


def checked_by_solves(expansion: Expansion, points: Sequence[Point], tolerance: Tolerance) -> list[Point]:
    """The points, with errors that cover their distance from a solve wherever one is needed."""
    name = expansion.parameter.name
    to_check = []
    for index, point in enumerate(points):
        all_failed = all(estimate.status == "failed" for estimate in point.measures.values())
        if not all_failed and _needs_solve(expansion, point.at[name]):
            to_check.append(index)

    settings = [dict(points[index].at) for index in to_check]
    solve_tolerance = Tolerance(tolerance.rtol / _CHECK_MARGIN, tolerance.atol / _CHECK_MARGIN)
    solves = Line(expansion.chain.model, settings, name, Auto(), solve_tolerance, expansion.symmetry)

    checked = list(points)
    for solved in solves.run():
        index = to_check[solved.position]
        measures = _checked_measures(points[index].measures, solved.measures, tolerance)
        checked[index] = Point(points[index].at, measures)
    return checked


def _needs_solve(expansion: Expansion, value: float) -> bool:
    """Whether the sum at this value of the parameter must be checked."""
    if value == expansion.center:
        return False
    chain = expansion.chain
    if chain.size <= _ALWAYS_CHECKED_STATES or not expansion.terms.windowed:
        return True
    return not drifts_to_corner(chain, {**chain.table.values, expansion.parameter: value})


def _checked_measures(
    summed: Mapping[str, Estimate], solved: Mapping[str, Estimate], tolerance: Tolerance
) -> dict[str, Estimate]:
    """The measures at one point, judged again after their comparison with the solve."""
    compared = {name: _compared(summed[name], solved[name]) for name in summed}
    checked = tolerance.judged(compared, ". Use `sweep`, or `partial_sum` for the unchecked polynomial")
    for name, estimate in summed.items():
        if estimate.status == "failed":  # it had failed before, and keeps that reason
            checked[name] = estimate
    return checked


def _compared(summed: Estimate, solved: Estimate) -> Estimate:
    """The sum of the series, with an error that reaches to the far end of the solve's."""
    if solved.status == "failed":
        reason = str(solved.reason).rstrip(".")
        return missing("failed", f"it could not be checked by a solve: {reason}")
    if summed.status != solved.status:
        return missing("failed", f"the series gives {summed.value:g} here, but a solve {solved.value:g}")
    if summed.status is not None:  # both find it infinite, or both undefined
        return solved
    return attrs.evolve(summed, error=checked_error(summed, solved))
