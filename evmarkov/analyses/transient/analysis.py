"""Measures over time."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.arguments import as_points
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.results import Curve
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.truncation import until_settled
from evmarkov.analyses.transient.planning import Evolution, checked_times
from evmarkov.analyses.transient.problem import Gauge, InitialValueProblem, Reading
from evmarkov.compiler.chain import CompiledChain
from evmarkov.errors import AccuracyError
from evmarkov.language.expressions import STATISTICS, Expression, Parameter, is_list, walk
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate, Point, missing
from evmarkov.runtime.resources import count, require_memory
from evmarkov.runtime.stopwatch import Stopwatch

_CENTRINGS = 4


def transient(
    model: Model | Chain,
    times: Any,
    /,
    *,
    initial: Any = None,
    cumulative: bool = False,
    rtol: float = 1e-9,
    atol: float = 1e-12,
    symmetry: bool = True,
) -> Curve:
    """Each measure at each of `times`, with `error <= atol + rtol * abs(value)`, or `AccuracyError`.

    `initial` is a state such as {"x1": 3}, a list of (probability, state), or a vector over the chain's states. With
    `cumulative`, a measure is integrated from time 0; that is defined for sums of means and throughputs.
    """
    tolerance, stopwatch = Tolerance(rtol, atol), Stopwatch()
    inputs = Inputs(model, initial)
    at = checked_times(as_points(times, "times"), discrete=inputs.table.discrete)

    def run(chain: CompiledChain) -> Answer[None]:
        stopwatch.lap("compile")
        require_memory(8 * 6 * chain.size, f"Following {count(chain.size)} states through time")
        course = InitialValueProblem(chain, inputs.start(chain), averaged=cumulative)
        groups, method = _measures_over_time(course, at, tolerance)
        stopwatch.lap("solve")
        return Answer(chain, groups, method, None)

    found = until_settled(inputs, run, tolerance, symmetry=symmetry, absorbing=True)
    result = Curve(
        **found.heading(),
        seconds=stopwatch.seconds,
        points=tuple(Point({"time": time}, group) for time, group in zip(at, found.groups)),
        axes={"time": at} if is_list(times) else {},
    )
    for time, group in zip(at, found.groups):
        if tolerance.worst(group)[0] > 1:
            raise AccuracyError(f"At the time {time:g}, {tolerance.shortfall(group)}. Loosen rtol and atol.", result)
    return result


def _measures_over_time(
    course: InitialValueProblem, times: list[float], tolerance: Tolerance
) -> tuple[list[dict[str, Estimate]], str]:
    chain = course.chain
    linear = {name: m for name, m in chain.table.measures.items() if not course.averaged or _is_linear(m)}
    observables = Observables(chain.table, linear)
    functions, absolute = observables.with_magnitudes()
    found: dict[float, dict[str, Estimate]] = {}
    used: dict[str, None] = {}
    pending, likely = list(dict.fromkeys(times)), max(course.start, key=course.start.__getitem__)
    for _ in range(_CENTRINGS):  # a variance that has become tiny must be computed about a nearer centre
        values = observables.values(chain.space.state(likely), chain.table)
        low, high = observables.ranges(values, chain.space)
        evolution = Evolution(course, Gauge(chain.moments(functions, values), absolute, high - low))
        estimates = functools.partial(_estimates, observables, values, course.averaged)
        readings = evolution(pending, lambda time, reading, of=estimates: tolerance.worst(of(time, reading))[0])  # type: ignore[misc]
        used |= evolution.used
        found |= {time: estimates(time, reading) for time, reading in zip(pending, readings)}
        missed = {time: r.likely for time, r in zip(pending, readings) if tolerance.worst(found[time])[0] > 1}
        if not observables.centres or not missed or missed[max(missed)] == likely:
            break
        pending, likely = list(missed), missed[max(missed)]
    nonlinear = missing("undefined", "only sums of means and throughputs have a cumulative value")
    groups = [{name: found[time].get(name, nonlinear) for name in chain.table.measures} for time in times]
    return groups, ", ".join(used)


def _estimates(
    observables: Observables, values: Mapping[Parameter, float], integrated: bool, time: float, reading: Reading
) -> dict[str, Estimate]:
    found = observables.estimates(np.asarray(reading.means), reading.errors, values)
    scale = time if integrated else 1.0
    return {name: attrs.evolve(e, value=scale * e.value, error=scale * e.error) for name, e in found.items()}


def _is_linear(measure: Expression) -> bool:
    for node in walk(measure, stop=lambda n: n.op in STATISTICS):
        random = [k for k, a in enumerate(node.args) if a.uses & STATISTICS]
        scaled = (node.op == "mul" and len(random) == 1) or (node.op == "div" and random == [0])
        if node.op == "variance" or (random and not scaled and node.op not in ("add", "neg")):
            return False
    return True
