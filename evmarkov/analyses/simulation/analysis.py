"""Long-run measures by simulation, which needs no list of the states.

First the closed classes are looked for (classification.py). A chain with one is followed by a few long streams
(streams.py), and any other by many paths (paths.py). Both work in rounds that double the events, until the stopping
rule here is met.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.shared.arguments import whole_number
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.levels import require_stable
from evmarkov.analyses.simulation.checking import checked, solved_values
from evmarkov.analyses.simulation.classes import Classes
from evmarkov.analyses.simulation.classification import closed_classes
from evmarkov.analyses.simulation.intervals import Measures, Round
from evmarkov.analyses.simulation.listing import state_finder
from evmarkov.analyses.simulation.paths import path_rounds
from evmarkov.analyses.simulation.result import Simulation
from evmarkov.analyses.simulation.streams import BATCHES, stream_rounds
from evmarkov.analyses.simulation.tasks import Workers
from evmarkov.compiler.ties import rounding_notes
from evmarkov.errors import AccuracyError, UsageError
from evmarkov.language.model import Model
from evmarkov.runtime.stopwatch import Stopwatch

# The limits on events where the user gives none: with a tolerance, and without one.
_MOST_EVENTS = 10**10
_DEFAULT_EVENTS = 10**7
# The first round in pursuit of a tolerance. It is short, since a loose tolerance may need no more.
_FIRST_ROUND_EVENTS = 10**6
# Paths that have not settled after so many events get more only on request.
_SETTLING_EVENTS = 10**8
# A run gives up early once its tolerance is expected to take this many times the limit on events. The margin is wide,
# since the half-widths from which that is predicted are noisy themselves.
_HOPELESS_FACTOR = 100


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
    """Estimate the long-run measures from sample paths, with 95 % confidence intervals.

    Choose this where the states are too many to solve for. Halving an error takes four times the events.

    Where there may be several closed classes, many paths are followed and each counts once. Those that prove too short
    are run again at greater length, so such a run can take more events than were asked for.

    Args:
        model: a `Model`, or a `Chain` that was compiled from one.
        events: about how many events to simulate, by default 10**7. With a tolerance it is the most to spend, by
            default 10**10.
        rtol: if given, simulate until every half-width is at most `atol + rtol * abs(value)`.
        atol: the absolute part of that tolerance. If only one of the two is given, the other is 0.
        seed: a whole number that makes the run repeatable. By default one is drawn, and the result records it.
        initial: the start, in place of the model's: a state such as {"n": 3}, a list of (probability, state), or a
            vector over the chain's states.
        streams: the number of independent random streams that share the events, at least 2.
        executor: a `concurrent.futures` executor or a Dask client on which to run the streams. The result depends on
            the seed, and not on where they run.

    Returns:
        A `Simulation`. `result[name]` is the estimate of a measure, and `result.error(name)` the half-width of its
        interval.

    Raises:
        UsageError: if an argument is invalid, or the events are too few for the streams.
        ModelError: if a path reaches a state in which the model is at fault.
        AccuracyError: if an unbounded model is seen to be unstable, the paths do not settle, or the tolerance is not
            met within the events allowed. In the last two cases its `result` is the run so far.

    A queue with room for two and a load of 1 spends a third of the time at each length, so its mean length is 1:

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 1)
    >>> _ = m.measure("length", n)
    >>> result = ev.simulate(m, events=100_000, seed=1)
    >>> round(result["length"], 1), result.error("length") < 0.02
    (1.0, True)
    """
    stopwatch = Stopwatch()
    inputs = Inputs(model, initial)
    table = inputs.table_with_events()
    streams = whole_number(streams, "streams", 2)
    rule = _stopping_rule(events, rtol, atol, streams)
    seed = _chosen_seed(seed)
    require_stable(inputs)

    measures = Measures(table)
    classes = closed_classes(table, measures.functions, rule.first_events)
    solved = solved_values(classes, measures, inputs.model, rule.first_events)
    tie_notes = rounding_notes(table, state_finder(table))
    stopwatch.lap("compile")

    workers = Workers(streams, np.random.SeedSequence(seed), executor)
    rounds = _rounds(classes, measures, rule.first_events, workers)
    while True:
        latest = checked(next(rounds), solved)
        result = Simulation(
            model=table.name,
            size=None,
            solver="simulation",
            seconds=stopwatch.lap("solve"),
            notes=(*latest.notes, *tie_notes),
            measures=latest.measures,
            events=latest.events,
            seed=seed,
        )
        if rule.is_met(latest):
            return result
        refusal = rule.refusal(latest)
        if refusal is not None:
            raise AccuracyError(refusal, result)


@attrs.frozen
class _StoppingRule:
    """Decides after each round whether the run is done, must give up, or goes on."""

    tolerance: Tolerance | None
    most_events: int
    limit_is_default: bool

    @property
    def first_events(self) -> int:
        """The events of the first round, which is the only one if there is no tolerance."""
        if self.tolerance is None:
            return self.most_events
        return min(self.most_events, _FIRST_ROUND_EVENTS)

    def is_met(self, latest: Round) -> bool:
        if latest.unsettled:
            return False
        if self.tolerance is None:
            return True
        excess = self.tolerance.largest_excess(latest.measures)
        return excess <= 1 and not latest.correlated

    def refusal(self, latest: Round) -> str | None:
        """Why to give up after a round that has not met the rule, or None to go on."""
        spent = latest.events
        is_last = self.tolerance is None or 2 * spent > self.most_events

        if latest.unsettled:
            if is_last or (self.limit_is_default and spent >= _SETTLING_EVENTS):
                return (
                    f"The simulation has not settled in {spent:,} events: {latest.unsettled}. Allow more events, or "
                    "use `solve`. For the measures at a given time, use `transient`."
                )
            return None

        assert self.tolerance is not None
        excess = self.tolerance.largest_excess(latest.measures)
        if is_last and excess <= 1:
            return (
                f"After {spent:,} events the batches are still correlated, so the intervals may be too narrow to meet "
                "a tolerance. Allow more events."
            )
        if is_last or self._is_hopeless(spent, excess):
            return (
                f"After {spent:,} events {self.tolerance.shortfall(latest.measures)}, and the limit of "
                f"{self.most_events:,} events would not mend that. Loosen rtol or atol, or allow more events."
            )
        return None

    def _is_hopeless(self, spent: int, excess: float) -> bool:
        """Whether the tolerance is far out of reach. A run is not judged before it has the default length."""
        if spent < _DEFAULT_EVENTS:
            return False
        needed = spent * excess**2  # half-widths fall with the square root of the events
        return needed > _HOPELESS_FACTOR * self.most_events


def _stopping_rule(events: int | None, rtol: float | None, atol: float | None, streams: int) -> _StoppingRule:
    """The rule for these arguments of `simulate`. Raises if they are invalid."""
    tolerance = None
    if rtol is not None or atol is not None:
        tolerance = Tolerance(rtol or 0, atol or 0)

    if events is not None:
        most_events = whole_number(events, "events", 1)
    elif tolerance is not None:
        most_events = _MOST_EVENTS
    else:
        most_events = _DEFAULT_EVENTS

    fewest_events = BATCHES * streams
    if most_events < fewest_events:
        raise UsageError(
            f"events is {most_events}, but {streams} streams of {BATCHES} batches need {fewest_events}. Ask for more."
        )
    return _StoppingRule(tolerance, most_events, limit_is_default=events is None)


def _chosen_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that is short enough to type in again."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return whole_number(seed, "seed", 0)


def _rounds(classes: Classes, measures: Measures, events: int, workers: Workers) -> Iterator[Round]:
    """Rounds without end: of long streams while there seems to be one class, and else of many paths."""
    if classes.single:
        yield from stream_rounds(classes, measures, events, workers)
    yield from path_rounds(classes, measures, events, workers)
