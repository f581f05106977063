"""A chain that may have several closed classes: many independent paths, each of which counts once.

So a class weighs as much as the chance of ending in it, however fast its events are. The paths are made longer until
they have settled. tally.py follows them.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from evmarkov.analyses.shared.error_model import simulation as error_model
from evmarkov.analyses.simulation.classes import Classes
from evmarkov.analyses.simulation.intervals import Measures, Round, join_names
from evmarkov.analyses.simulation.tally import UNITS_PER_PATH, Tally, tally_paths
from evmarkov.analyses.simulation.tasks import Workers
from evmarkov.analyses.simulation.walker import Walker
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.output.estimates import missing

# The steps of a path at first. On shorter paths, the calls of the loop would cost more than the steps.
_FIRST_LENGTH = 1024
# Paths that prove too short are discarded, and run again this many times longer.
_GROWTH = 4
# Up to this length most of the time is spent in Python, where threads only wait for each other.
_LONGEST_UNTHREADED = 4096
# The events must pay for so many paths. With fewer, they would pass the test for drift by its weakness.
_FEWEST_PATHS = 64
# Paths whose states show that they are still on their way need no such test, and may be longer and fewer.
_FEWEST_UNSETTLED_PATHS = 16
# A pilot, with one in so many of the events, shows first whether a length is plainly too short.
_PILOT_DIVISOR = 8
# Up to this share of the paths may be unsettled, and the intervals allow for any fate of theirs. With more, the
# intervals would say little, and the run is refused.
_MOST_UNSETTLED = 0.1


def path_rounds(classes: Classes, measures: Measures, events: int, workers: Workers) -> Iterator[Round]:
    """A round of about so many events, then one that takes them to twice as many, and so on.

    The events of paths that were too short are extra.
    """
    walker = _path_walker(classes.submodel, measures)
    tally = Tally.empty(walker)
    length = min(_FIRST_LENGTH, _longest_path(events))
    discarded_events = 0
    while True:
        longest = _longest_path(events)
        is_pilot = tally.events == 0 and length < longest
        if is_pilot:
            tally += _simulate(walker, length, events // _PILOT_DIVISOR, workers)
        else:
            tally += _simulate(walker, length, events - tally.events, workers)

        seem_recurrent = tally.lasting == 0 or classes.seem_recurrent(np.array(tally.states))
        unsettled = _unsettled_share(tally, classes)
        if unsettled > _MOST_UNSETTLED:
            longest = max(events // _FEWEST_UNSETTLED_PATHS, longest)
        too_short = unsettled > 0 or not seem_recurrent or tally.drifting().any()

        if too_short and length < longest:
            discarded_events += tally.events
            tally = Tally.empty(walker)
            length = min(length * _GROWTH, longest)
        elif not is_pilot:
            yield _summarise(tally, unsettled, classes, measures, length, tally.events + discarded_events)
            events *= 2


def _path_walker(table: Table, measures: Measures) -> Walker:
    """A walker for the measures' functions, then each variable's offset from a start, and then the offsets' squares.

    A measure can stand still while the state is on its way, so the variables' means and spreads are tested too.
    """
    start = next(iter(table.start))
    offsets = [1.0 * (variable - value) for variable, value in zip(table.variables, start)]
    squares = [offset**2 for offset in offsets]
    return Walker(table, [*measures.functions, *offsets, *squares], measures.values)


def _longest_path(events: int) -> int:
    return max(events // _FEWEST_PATHS, UNITS_PER_PATH)


def _simulate(walker: Walker, length: int, events: int, workers: Workers) -> Tally:
    """The tally of new paths of one length, with about so many events in all."""
    events_per_stream = math.ceil(events / workers.streams)
    generators = workers.new_generators()
    tasks = [functools.partial(tally_paths, walker, random, length, events_per_stream) for random in generators]
    tallies = workers.run(tasks, threaded=length > _LONGEST_UNTHREADED)
    return sum(tallies, Tally.empty(walker))


def _unsettled_share(tally: Tally, classes: Classes) -> float:
    """The share of all paths that count with their averages, though their fate is evidently still open."""
    if tally.lasting == 0:
        return 0.0
    if tally.ended_late and not classes.proven:
        # Paths are still ending, and nothing shows that any of those that last would not.
        return tally.lasting / tally.paths
    return classes.transient_share(np.array(tally.states)) * tally.lasting / tally.paths


def _summarise(tally: Tally, unsettled: float, classes: Classes, measures: Measures, length: int, events: int) -> Round:
    """The estimates from paths of about `length` steps, of which the share `unsettled` is in no closed class."""
    function_count = len(measures.functions)
    drifting_functions, drifting_offsets = np.split(tally.drifting(), [function_count])
    if unsettled > _MOST_UNSETTLED:
        symptom = f"up to {unsettled:.0%} of the paths had not reached a closed class"
        return _unsettled_round(measures, symptom, length, events)
    if drifting_functions.any():
        return _unsettled_round(measures, "the paths' averages were still drifting", length, events)

    submodel = classes.submodel
    samples = np.array(tally.samples)[:, : function_count + 1]
    states = np.array(tally.states, np.int64).reshape(len(tally.states), len(submodel.variables))
    seen_ranges = np.array([tally.lowest, tally.highest])[:, 1 : function_count + 1]

    # There may be a class that no path found.
    class_ranges = classes.class_mean_ranges(measures, states, seen_ranges)
    unseen = measures.greatest_changes(samples, error_model.unseen_probability(tally.paths), class_ranges)
    errors = error_model.path_errors(measures.half_widths(samples), unseen)
    if unsettled > 0:
        errors += measures.greatest_changes(samples, unsettled, classes.function_ranges(measures, submodel, states))

    notes = [_count_note(tally, length), *_caveats(tally, unsettled, classes, drifting_offsets)]
    # Sums run over the paths of a sample, and over the steps of a window. A window has under a third of a path's steps,
    # but the correction for bias can triple its rounding.
    terms = int(samples[:, 0].max()) + length
    return Round(measures.estimates(samples, errors, terms), notes, events)


def _unsettled_round(measures: Measures, symptom: str, length: int, events: int) -> Round:
    reason = f"after {length:,} events each, {symptom}"
    estimates = dict.fromkeys(measures.names, missing("failed", reason))
    return Round(estimates, [], events, unsettled=reason)


def _count_note(tally: Tally, length: int) -> str:
    """How many paths ended and how many lasted."""
    ended = tally.paths - tally.lasting
    on_ended = f"{ended:,} paths ended in an absorbing state, and count with that state."
    on_lasting = (
        f"{tally.lasting:,} paths of about {length:,} events count once each, with their later halves' averages."
    )
    if ended == 0:
        return on_lasting
    if tally.lasting == 0:
        return on_ended
    return f"{on_ended} Another {on_lasting}"


def _caveats(tally: Tally, unsettled: float, classes: Classes, drifting_offsets: Array) -> list[str]:
    """Notes on what may keep the estimates from being those of the long run."""
    notes = []
    if unsettled > 0:
        notes.append(
            f"Up to {unsettled:.2%} of the paths had not reached a closed class. The intervals allow for that."
        )
    if tally.lasting and not classes.proven:
        notes.append(
            "The states are too many to list, and there may be several closed classes. It is assumed that each path "
            "had reached one, and settled in it, by its later half."
        )
    drifting_means, drifting_spreads = np.split(drifting_offsets, 2)
    drifting_variables = itertools.compress(classes.submodel.variables, drifting_means | drifting_spreads)
    names = [variable.name for variable in drifting_variables]
    if names:
        notes.append(f"{join_names(names)} still drifted, so the measures may yet change too. Simulate more events.")
    return notes
