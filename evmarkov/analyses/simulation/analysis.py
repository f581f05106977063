"""Long-run measures by simulation, which lists no states."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from evmarkov.analyses.shared.arguments import whole_number
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.truncation import require_stable
from evmarkov.analyses.simulation.checking import checked, solved_values
from evmarkov.analyses.simulation.classes import Classes, closed_classes
from evmarkov.analyses.simulation.intervals import Findings, Measures
from evmarkov.analyses.simulation.listing import state_finder
from evmarkov.analyses.simulation.paths import path_findings
from evmarkov.analyses.simulation.result import Simulation
from evmarkov.analyses.simulation.streams import BATCHES, stream_findings
from evmarkov.compiler.ties import rounding_notes
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.model import Model
from evmarkov.runtime.stopwatch import Stopwatch

MAX_EVENTS = 10**10  # in pursuit of a tolerance

_DEFAULT_EVENTS = 10**7
_FIRST_EVENTS = 10**6
_SETTLING_EVENTS = 10**8  # paths that have not settled by then get more only on request


def simulate(
    model: Model | Chain,
    /,
    *,
    events: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: int | None = None,
    initial: Any = None,
    streams: int = 8,
    executor: Any = None,
) -> Simulation:
    """Simulate about so many `events` (by default 10**7), or until each half-width is within `rtol` and `atol`.

    With a tolerance, `events` is the most to spend. The events are shared among independent `streams`, which may run on
    a `concurrent.futures` executor or a Dask client; the result depends on the seed and not on where they run.

    Where there may be several closed classes, many paths are followed and each counts once. If they do not settle, this
    refuses. Those that prove too short are run again at greater length, so such a run can take more events.
    """
    stopwatch, inputs = Stopwatch(), Inputs(model, initial)
    table, count = inputs.table_with_events(), whole_number(streams, "streams", 2)
    tolerance = None if rtol is None and atol is None else Tolerance(rtol or 0, atol or 0)
    most = whole_number(events if events is not None else MAX_EVENTS if tolerance else _DEFAULT_EVENTS, "events", 1)
    if most < BATCHES * count:
        raise UsageError(
            f"events is {most}, but {count} streams of {BATCHES} batches need {BATCHES * count}. Ask for more."
        )
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else whole_number(seed, "seed", 0)
    require_stable(inputs)
    measures = Measures(table)
    first = min(most, _FIRST_EVENTS) if tolerance else most
    classes = closed_classes(table, measures.functions, first)
    solved = solved_values(classes, measures, inputs.model, first)
    ties = rounding_notes(table, state_finder(table))
    stopwatch.lap("compile")
    rounds = _rounds(classes, measures, first, np.random.SeedSequence(seed), count, executor)
    while True:
        found = checked(next(rounds), solved)
        spent = found.events
        result = Simulation(
            model=table.name,
            size=None,
            solver="simulation",
            seconds=stopwatch.lap("solve"),
            notes=(*found.notes, *ties),
            measures=found.measures,
            events=spent,
            seed=seed,
        )
        last = tolerance is None or 2 * spent > most
        if found.unsettled:
            if last or (events is None and spent >= _SETTLING_EVENTS):
                raise AccuracyError(
                    f"The simulation has not settled in {spent:,} events: {found.unsettled}. Allow more events, or use "
                    "`solve`. For the measures at a given time, use `transient`.",
                    result,
                )
            continue
        excess = tolerance.worst(found.measures)[0] if tolerance else 0
        if tolerance is None or (excess <= 1 and not found.correlated):
            return result
        if last and excess <= 1:
            raise AccuracyError(
                f"After {spent:,} events the batches are still correlated, so the intervals may be too narrow to meet "
                "a tolerance. Allow more events.",
                result,
            )
        if last or (spent >= _DEFAULT_EVENTS and spent * excess**2 > 100 * most):
            raise AccuracyError(
                f"After {spent:,} events {tolerance.shortfall(found.measures)}, and the limit of {most:,} events would "
                "not mend that. Loosen rtol or atol, or allow more events.",
                result,
            )


def _rounds(
    classes: Classes, measures: Measures, events: int, seeds: np.random.SeedSequence, count: int, executor: Any
) -> Iterator[Findings]:
    """Findings from ever more events: of long streams while there seems to be one class, and else of many paths."""
    if classes.single:
        yield from stream_findings(classes, measures, events, seeds, count, executor)
    yield from path_findings(classes, measures, events, seeds, count, executor)
