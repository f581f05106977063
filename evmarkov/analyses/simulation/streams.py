"""A chain with one closed class: the method of batch means, on a few long streams.

Each stream has its own random numbers, so that no result depends on which worker runs it.
"""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from evmarkov.analyses.shared.error_model import simulation as error_model
from evmarkov.analyses.simulation.classes import Classes
from evmarkov.analyses.simulation.intervals import Measures, Round, join_names, steady_functions
from evmarkov.analyses.simulation.tasks import Workers
from evmarkov.analyses.simulation.walker import Walker
from evmarkov.language.evaluation import Array
from evmarkov.output.estimates import missing

# The batches of a stream. The first two are a warm-up, and are dropped. The other 16 are tested for correlation one by
# one, and are then joined in fours, so that what correlation the test misses is smaller still in the samples.
BATCHES = 18
_WARM_UP_BATCHES = 2
_BATCHES_PER_SAMPLE = 4

# The most lag-1 correlation that passes for none. It is over three standard errors, 1 / sqrt(120), for the pairs of
# successive batches in eight streams.
_MOST_CORRELATION = 0.3
# A measure whose variance over the batches is below this share of its mean square varies only by rounding, in its
# twelfth digit. Its correlation means nothing.
_LEAST_RELATIVE_VARIANCE = 1e-24

# A note says that a measure never varied only if its allowance for unseen behaviour is this many times its rounding
# error. The floor stands in for the rounding error of a measure that is 0.
_NOTEWORTHY_FACTOR = 10
_ROUNDING_FLOOR = 1e-15

# With fewer events in a batch, threads would mostly wait for each other in Python.
_FEWEST_THREADED_EVENTS = 1000


@attrs.define(eq=False)
class Stream:
    """One long path, as far as it has got."""

    random: np.random.Generator
    state: Array | None = None
    """None until it has started."""
    batches: list[Array] = attrs.Factory(list)
    """The sums of each batch, whose first entry is its time."""

    def halved(self) -> Stream:
        """The stream with pairs of batches joined, to make room for as many events again."""
        pairs = zip(self.batches[::2], self.batches[1::2])
        return attrs.evolve(self, batches=[first + second for first, second in pairs])


def stream_rounds(classes: Classes, measures: Measures, events: int, workers: Workers) -> Iterator[Round]:
    """A round of about so many events, then one that takes them to twice as many, and so on.

    The rounds stop if a stream shows that the chain does not have the one class that it seemed to have.
    """
    walker = Walker(classes.stream_table, measures.functions, measures.values)
    streams = [Stream(random) for random in workers.new_generators()]
    batch_count = BATCHES * len(streams)
    batch_length = math.ceil(events / batch_count)
    while True:
        tasks = [functools.partial(_filled, walker, stream, batch_length, classes.entrance) for stream in streams]
        streams = workers.run(tasks, threaded=batch_length >= _FEWEST_THREADED_EVENTS)

        states = np.array([stream.state for stream in streams])
        if not classes.confirm_single(states):
            return
        if any(len(stream.batches) < BATCHES for stream in streams):  # it has met an absorbing state
            return
        batches = np.array([stream.batches[_WARM_UP_BATCHES:] for stream in streams])
        yield _summarise(batches, states, classes, measures, batch_length * batch_count)

        streams = [stream.halved() for stream in streams]
        batch_length *= 2


def _filled(walker: Walker, stream: Stream, batch_length: int, entrance: Array | None) -> Stream:
    """A copy of the stream with all its batches, or with fewer if its path ends.

    The first batch sets out from the start, to meet any fault on the way. The second goes on from the `entrance`.
    """
    stream = copy.deepcopy(stream)  # an executor may run a task again, and must then get the same result
    if stream.state is None:
        stream.state = walker.draw_start(stream.random)
    while len(stream.batches) < BATCHES:
        steps = batch_length
        if len(stream.batches) == 1:
            if entrance is not None:
                stream.state = entrance.copy()
            # With a fixed length all streams would measure the same part of a cycle, and agree on a wrong average.
            steps = batch_length // 2 + 1 + int(stream.random.integers(batch_length))
        sums = walker.zeros()
        ended_at = walker.follow(stream.state, steps, stream.random, sums, walker.zeros())
        if ended_at is not None:
            break
        stream.batches.append(sums)
    return stream


def _summarise(batches: Array, states: Array, classes: Classes, measures: Measures, events: int) -> Round:
    """The estimates from `batches[stream, batch]`, which are rows of sums. `states` are where the streams are."""
    notes = []
    correlation_note = _correlation_note(batches, measures)
    if correlation_note is None:
        samples = batches.reshape(-1, _BATCHES_PER_SAMPLE, batches.shape[2]).sum(axis=1)
    else:
        notes.append(correlation_note)
        samples = batches.sum(axis=1)  # whole streams are independent, whatever their batches are

    # A function that never varied may still do so rarely.
    ranges = classes.function_ranges(measures, classes.stream_table, states)
    unseen_shares = np.where(steady_functions(samples), error_model.unseen_probability(events), 0.0)
    unseen = measures.greatest_changes(samples, unseen_shares, ranges)

    errors = error_model.stream_errors(measures.half_widths(samples), unseen)
    batch_length = events // (BATCHES * len(batches))
    estimates = measures.estimates(samples, errors, terms=batch_length)
    for name, allowance in zip(measures.names, unseen):
        estimate = estimates[name]
        if estimate.status in ("infinite", "undefined") and allowance > 0:
            estimates[name] = missing("failed", f"in this run {estimate.reason}, which a longer one may change")

    never_varied = _never_varied(samples, unseen, measures)
    if never_varied:
        notes.append(f"{join_names(never_varied)} never varied in this run, so rare behaviour may have been missed.")
    return Round(estimates, notes, events, correlated=correlation_note is not None)


def _never_varied(samples: Array, unseen: Array, measures: Measures) -> list[str]:
    """The measures whose allowance for `unseen` behaviour is clearly more than the least rounding."""
    rounded = measures.estimates(samples, np.zeros(len(unseen)))
    names = []
    for name, allowance in zip(measures.names, unseen):
        if allowance > _NOTEWORTHY_FACTOR * (rounded[name].error + _ROUNDING_FLOOR):
            names.append(name)
    return names


def _correlation_note(batches: Array, measures: Measures) -> str | None:
    """A note on the measures whose successive batches are correlated, if there are any."""
    streams, batches_per_stream, columns = batches.shape
    values = measures.of_samples(batches.reshape(-1, columns))
    values = values.reshape(len(measures.names), streams, batches_per_stream)
    all_batches = (1, 2)
    with np.errstate(all="ignore"):
        # About the mean of all streams, so that streams which stay apart count as correlated too.
        centred = values - values.mean(axis=all_batches, keepdims=True)
        variances = (centred**2).mean(axis=all_batches)
        covariances = (centred[:, :, 1:] * centred[:, :, :-1]).mean(axis=all_batches)
        correlations = covariances / variances
        varies = variances > _LEAST_RELATIVE_VARIANCE * (values**2).mean(axis=all_batches)
        is_correlated = varies & (correlations > _MOST_CORRELATION)
    if not is_correlated.any():
        return None
    names = list(itertools.compress(measures.names, is_correlated))
    return (
        f"The batches of {join_names(names)} are still correlated (up to {correlations[is_correlated].max():.2f}), so "
        "the warm-up may be too short and the intervals too narrow. Simulate more events."
    )
