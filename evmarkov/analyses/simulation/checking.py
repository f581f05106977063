"""Check a run against a solve, where the chain is small.

No run can tell from its own paths that it has missed a slow mode or a rare move. A solve can.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.simulation.classes import Classes
from evmarkov.analyses.simulation.intervals import Findings, Measures, listed
from evmarkov.compiler.driver import build
from evmarkov.errors import EvmarkovError
from evmarkov.language.evaluation import Array
from evmarkov.language.model import Model
from evmarkov.output.estimates import missing
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.gth import DENSE

_MOST_STATES = 20_000  # solved in about the time that a run of `_LONG_RUN` events takes to start
_LONG_RUN = 10**6  # a shorter one is checked only where the solve needs no compiler
_PLAINLY_OFF = 2.5  # half-widths; an honest interval misses by so much about once in 50,000 runs
_RTOL = 1e-9


def solved_values(classes: Classes, measures: Measures, model: Model, events: int) -> Array | None:
    """The value of each measure, if the part of the chain that they depend on is small enough to solve."""
    if classes.part.unbounded or classes.size > (_MOST_STATES if events >= _LONG_RUN else DENSE):
        return None
    try:
        chain = build(attrs.evolve(classes.part, faults=()), model)
        vector = LimitingDistribution(chain, chain.initial_distribution(), Auto(), _RTOL).closest().vector
    except EvmarkovError:
        return None
    means = chain.moments(measures.functions, measures.values)(vector)
    return measures.of(np.append(1, means)[None])[:, 0]


def checked(found: Findings, solved: Array | None) -> Findings:
    """With each interval that is plainly off widened, so that it holds the solved value."""
    if solved is None or found.unsettled:
        return found
    estimates, missed = dict(found.measures), []
    for (name, estimate), value in zip(found.measures.items(), solved.tolist()):
        miss = abs(estimate.value - value)
        slack = _RTOL * abs(value)
        if not math.isfinite(value) or estimate.status == "failed" or miss <= _PLAINLY_OFF * estimate.error + slack:
            continue
        missed.append(name)
        if estimate.status:
            estimates[name] = missing("failed", f"in this run {estimate.reason}, but not in the long run")
        else:
            estimates[name] = attrs.evolve(estimate, error=miss + estimate.error + slack)
    if not missed:
        return found
    note = (
        f"This run has not shown the long run of {listed(missed)}: a solve of the chain gives something else, and the "
        "interval was widened to reach that. Use `solve`, or simulate more events."
    )
    return attrs.evolve(found, measures=estimates, notes=[*found.notes, note])
