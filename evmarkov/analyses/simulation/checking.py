"""Check a run against a solve, where the chain is small.

No run can tell from its own paths that it has missed a slow mode or a rare move. A solve can.
"""

from __future__ import annotations

import math

import attrs

from evmarkov.analyses.shared.error_model import simulation as error_model
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.simulation.classes import Classes
from evmarkov.analyses.simulation.intervals import Measures, Round, join_names
from evmarkov.compiler.driver import build
from evmarkov.errors import EvmarkovError
from evmarkov.language.evaluation import Array
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate, missing
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.gth import MAX_DENSE_STATES

# The check must cost little beside the run. So many states are solved in about the time that a long run takes to start.
_MOST_STATES = 20_000
# A run of fewer events is checked only by dense elimination, which needs no compiled kernel.
_LONG_RUN = 10**6


def solved_values(classes: Classes, measures: Measures, model: Model, events: int) -> Array | None:
    """The value of each measure, if the submodel that they depend on is small enough to solve."""
    most_states = _MOST_STATES if events >= _LONG_RUN else MAX_DENSE_STATES
    if classes.submodel.unbounded or classes.size > most_states:
        return None
    # A fault counts only if a path meets it, so the solve must not raise for one.
    table = attrs.evolve(classes.submodel, faults=())
    try:
        chain = build(table, model)
        limit = LimitingDistribution(chain, chain.initial_distribution(), Auto(), error_model.SOLVE_RTOL)
        vector = limit.closest().vector
    except EvmarkovError:
        return None
    means = chain.moments(measures.functions, measures.values)(vector)
    return measures.of_means(means)


def checked(latest: Round, solved: Array | None) -> Round:
    """The round with each interval that is plainly off widened, so that it holds the solved value."""
    if solved is None or latest.unsettled:
        return latest
    corrected = {}
    for (name, estimate), solved_value in zip(latest.measures.items(), solved.tolist()):
        if _is_refuted(estimate, solved_value):
            corrected[name] = _corrected(estimate, solved_value)
    if not corrected:
        return latest
    note = (
        f"This run has not shown the long run of {join_names(list(corrected))}: a solve of the chain gives something "
        "else, and the interval was widened to reach that. Use `solve`, or simulate more events."
    )
    return attrs.evolve(latest, measures=latest.measures | corrected, notes=[*latest.notes, note])


def _is_refuted(estimate: Estimate, solved_value: float) -> bool:
    if not math.isfinite(solved_value) or estimate.status == "failed":
        return False
    return not error_model.is_consistent(estimate.value, estimate.error, solved_value)


def _corrected(estimate: Estimate, solved_value: float) -> Estimate:
    if estimate.status:  # infinite or undefined, so there is no interval to widen
        return missing("failed", f"in this run {estimate.reason}, but not in the long run")
    return attrs.evolve(estimate, error=error_model.widened_error(estimate.value, estimate.error, solved_value))
