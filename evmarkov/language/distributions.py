"""The distributions and arrival processes that users can name: each function makes a `Process`."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs

from evmarkov.errors import ModelError
from evmarkov.language.expressions import (
    ONE,
    ZERO,
    Expression,
    as_expression,
    make,
    plain_number,
    total,
)
from evmarkov.language.processes import (
    MAX_PHASES,
    SUM_TOLERANCE,
    Process,
    Rates,
    Rule,
    as_matrix,
    as_phase_count,
    as_vector,
    is_zero,
    nonzero_entries,
    not_negative_rule,
    off_diagonal,
    off_diagonal_rules,
    positive_rule,
    probability_rules,
    rate_rules,
    row_sum_rules,
)

# An scv this near to 1/k counts as 1/k, so that rounding adds neither a stage nor a branch of negligible probability.
# Up to `MAX_PHASES`, rounding moves 1/scv by about this much at most.
_ERLANG_TOLERANCE = 1e-12


def erlang(stages: int, mean: Any) -> Process:
    """The sum of several equal exponential times. Its variance is mean**2 / stages.

    stages: how many there are, as a plain whole number. Each is a phase.
    mean: the mean of the sum, as a number or a formula.

    Returns a distribution for `ev.service` or `ev.arrivals`. Raises `ModelError` unless `stages` lies in 1..10,000 and
    the mean is positive.

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> done = m.variable("done", 0, 1)
    >>> finish = m.event("finish", {done: 1}, done == 0, ev.service(ev.erlang(4, mean=2.0)))
    >>> time = ev.passage(m, until=done == 1)
    >>> round(time.mean, 6), round(time.variance, 6)
    (2.0, 1.0)
    """
    stages = as_phase_count(stages, "stages")
    mean = as_expression(mean)
    rate = stages / mean
    return _distribution(
        f"erlang({stages}, {mean})",
        start=_start_in_first(stages),
        phase_changes={(stage, stage + 1): rate for stage in range(stages - 1)},
        exits={stages - 1: rate},
        rules=[positive_rule("the mean", mean)],
    )


def hyperexponential(probabilities: Iterable[Any], rates: Iterable[Any]) -> Process:
    """An exponential time whose rate is `rates[k]` with probability `probabilities[k]`.

    probabilities: a list of numbers or of formulas in parameters, which sum to 1.
    rates: a list of as many positive numbers or formulas.

    Returns a distribution for `ev.service` or `ev.arrivals`. Raises `ModelError` if the lists are not as described.

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> done = m.variable("done", 0, 1)
    >>> duration = ev.hyperexponential([0.5, 0.5], [1.0, 0.25])
    >>> finish = m.event("finish", {done: 1}, done == 0, ev.service(duration))
    >>> round(ev.passage(m, until=done == 1).mean, 6)  # 0.5 / 1 + 0.5 / 0.25
    2.5
    """
    start = as_vector(probabilities, "probabilities")
    exit_rates = as_vector(rates, "rates")
    if len(start) != len(exit_rates):
        raise ModelError(
            f"hyperexponential has {len(start)} probabilities and {len(exit_rates)} rates. Give one of each for each "
            "phase."
        )
    rules = probability_rules("probabilities", start)
    for phase, rate in enumerate(exit_rates):
        rules.append(positive_rule(f"rates[{phase}]", rate))
    return _distribution(
        f"hyperexponential({start}, {exit_rates})",
        start=start,
        phase_changes={},
        exits=dict(enumerate(exit_rates)),
        rules=rules,
    )


def phase_type(alpha: Iterable[Any], S: Iterable[Iterable[Any]]) -> Process:
    """The time until a Markov chain leaves a set of phases. It exceeds t with probability alpha exp(S t) 1.

    alpha: the probability of starting in each phase. They sum to 1.
    S: the generator among the phases, as a square matrix of numbers or formulas. What a row's sum falls short of 0 is
        the rate at which the time ends from that phase.

    Returns a distribution for `ev.service` or `ev.arrivals`. Raises `ModelError` if the arguments are not as described,
    or if from some phase the time never ends.

    A stage of mean 1/2, which half of the time is followed by one of mean 1:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> done = m.variable("done", 0, 1)
    >>> duration = ev.phase_type([1, 0], [[-2, 1], [0, -1]])
    >>> finish = m.event("finish", {done: 1}, done == 0, ev.service(duration))
    >>> round(ev.passage(m, until=done == 1).mean, 6)
    1.0
    """
    start = as_vector(alpha, "alpha")
    generator = as_matrix(S, "S", len(start))
    rules = probability_rules("alpha", start)
    rules += off_diagonal_rules("S", generator)
    exits = {}
    for phase, row in enumerate(generator):
        row_sum = total(row)
        diagonal = row[phase]  # negative
        rule = Rule(
            f"the sum of row {phase} of S",
            row_sum,
            low=as_expression(-math.inf),
            high=-SUM_TOLERANCE * diagonal,
            requirement="may not be above 0",
        )
        rules.append(rule)
        # Adding n terms whose magnitudes sum to twice the diagonal errs by up to n * epsilon * |diagonal|. A sum that
        # is nearer to 0 than that is no exit.
        rounding = len(row) * sys.float_info.epsilon * diagonal
        exits[phase] = make("where", row_sum < rounding, -row_sum, ZERO)

    process = _distribution(
        f"phase_type of {len(generator)} phases",
        start=start,
        phase_changes=off_diagonal(generator),
        exits=exits,
        rules=rules,
    )
    endless = _endless_phases(process)
    if endless:
        raise ModelError(
            f"phase_type: from phase {min(endless)} the time never ends. Some row of S that it reaches must sum to "
            "below 0."
        )
    return process


def _endless_phases(process: Process) -> set[int]:
    """The phases from which no firing can be reached."""
    ending = {source for source, _ in process.firings}
    while True:
        predecessors = {source for source, target in process.phase_changes if target in ending}
        if predecessors <= ending:
            return set(range(len(process.start))) - ending
        ending |= predecessors


def two_moment(mean: Any, scv: float) -> Process:
    """A distribution with this mean and squared coefficient of variation.

    Up to an scv of 1 it mixes two Erlang distributions, on about 1 / scv phases. Above 1 it mixes two exponential ones
    with balanced means (Tijms, 2003).

    mean: a number or a formula.
    scv: the variance divided by the square of the mean. It sets the number of phases, and so is a plain number.

    Returns a distribution for `ev.service` or `ev.arrivals`. Raises `ModelError` unless the mean is positive and the
    scv is finite and at least 0.0001.

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> done = m.variable("done", 0, 1)
    >>> finish = m.event("finish", {done: 1}, done == 0, ev.service(ev.two_moment(mean=2.0, scv=0.3)))
    >>> time = ev.passage(m, until=done == 1)
    >>> round(time.mean, 6), round(time.variance, 6)
    (2.0, 1.2)
    """
    mean = as_expression(mean)
    number = plain_number(scv)
    if number is None or not 1 / MAX_PHASES <= number < math.inf:
        raise ModelError(
            f"two_moment: scv is {scv!r}, but sets the number of phases, so it must be a plain number (no parameter) "
            f"of at least {1 / MAX_PHASES:g}."
        )
    text = f"two_moment({mean}, {number})"
    if number > 1:
        return _balanced_hyperexponential(text, mean, number)
    return _mixed_erlang(text, mean, number)


def _balanced_hyperexponential(text: str, mean: Expression, scv: float) -> Process:
    """Two exponential times, taken with probabilities p and 1 - p, which each contribute half of the mean."""
    p = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
    return _distribution(
        text,
        start=[as_expression(p), as_expression(1 - p)],
        phase_changes={},
        exits={0: 2 * p / mean, 1: 2 * (1 - p) / mean},
        rules=[positive_rule("the mean", mean)],
    )


def _mixed_erlang(text: str, mean: Expression, scv: float) -> Process:
    """k stages of one rate, of which the last is skipped with probability p. With 1/k <= scv < 1/(k - 1),

    p = (k scv - sqrt(k (1 + scv) - k**2 scv)) / (1 + scv),    rate = (k - p) / mean.
    """
    k = math.ceil(1 / scv - _ERLANG_TOLERANCE)
    p: float = 0
    if k * scv > 1 + _ERLANG_TOLERANCE:
        # Each `max` undoes a rounding to just below 0.
        radicand = max(k * (1 + scv) - k * k * scv, 0)
        p = max((k * scv - math.sqrt(radicand)) / (1 + scv), 0)
    rate = (k - p) / mean

    phase_changes = {(stage, stage + 1): rate for stage in range(k - 2)}
    exits = {k - 1: rate}
    if k > 1:
        phase_changes[k - 2, k - 1] = rate * (1 - p)
    if p > 0:
        exits[k - 2] = rate * p
    return _distribution(
        text,
        start=_start_in_first(k),
        phase_changes=phase_changes,
        exits=exits,
        rules=[positive_rule("the mean", mean)],
    )


def slots(probabilities: Mapping[int, Any], /) -> Process:
    """For discrete time: any distribution of a number of slots. The phase is the number of slots so far.

    probabilities: a dict that gives the probability of each length, as a number or a formula. `{3: 1.0}` is a fixed
        time of three slots.

    Returns a distribution for `ev.service` or `ev.arrivals`. Raises `ModelError` unless the lengths lie in 1..10,000
    and the probabilities sum to 1.

    >>> import evmarkov as ev
    >>> m = ev.Model(time="discrete")
    >>> done = m.variable("done", 0, 1)
    >>> finish = m.event("finish", {done: 1}, done == 0, ev.service(ev.slots({1: 0.5, 4: 0.5})))
    >>> round(ev.passage(m, until=done == 1).mean, 6)
    2.5
    """
    if not isinstance(probabilities, Mapping) or not probabilities:
        raise ModelError(
            f"ev.slots takes a dict of lengths and probabilities, as in {{3: 1.0}}, not {probabilities!r}."
        )
    by_length = {}
    for length, probability in probabilities.items():
        length = as_phase_count(length, "a length in slots")
        by_length[length] = as_expression(probability)
    longest = max(by_length)

    phase_changes = {}
    exits = {}
    for age in range(longest - 1):
        ends_now = by_length.get(age + 1, ZERO)
        if ends_now is ZERO:
            phase_changes[age, age + 1] = ONE
            continue
        # The probabilities are conditional on having got this far. If nothing ends later, that may be 0 / 0.
        ends_later = total(by_length[length] for length in by_length if length > age + 1)
        gets_here = ends_now + ends_later
        exits[age] = make("where", ends_later > 0, ends_now / gets_here, ONE)
        phase_changes[age, age + 1] = make("where", ends_later > 0, ends_later / gets_here, ZERO)
    exits[longest - 1] = ONE

    process = _distribution(
        f"slots({by_length})",
        start=_start_in_first(longest),
        phase_changes=phase_changes,
        exits=exits,
        rules=probability_rules("the probabilities", list(by_length.values())),
    )
    return attrs.evolve(process, discrete=True)


def markov_arrivals(D0: Iterable[Iterable[Any]], D1: Iterable[Iterable[Any]]) -> Process:
    """A Markovian arrival process, started in phase 0.

    D0: the rates between phases without an arrival, as a square matrix of numbers or formulas. Its diagonal makes each
        row of D0 + D1 sum to 0.
    D1: the rates between phases with an arrival, as a matrix of the same size.

    Returns a process for `ev.arrivals`. Raises `ModelError` if a rate is negative, or if D0 + D1 is no generator.

    An arrival after every second stage of rate 3:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> odd = m.variable("odd", 0, 1)
    >>> process = ev.markov_arrivals([[-3, 3], [0, -3]], [[0, 0], [3, 0]])
    >>> arrive = m.event("arrive", {odd: 1 - odd}, True, ev.arrivals(process))
    >>> rate = m.measure("rate", ev.throughput(arrive))
    >>> round(ev.solve(m)["rate"], 6)
    1.5
    """
    without_arrival = as_matrix(D0, "D0")
    size = len(without_arrival)
    with_arrival = as_matrix(D1, "D1", size)
    firings = nonzero_entries(with_arrival)

    # A row of D0 followed by that of D1 has the sum of their row of D0 + D1, and D0's diagonal in its usual place.
    side_by_side = [[*left, *right] for left, right in zip(without_arrival, with_arrival)]
    rules = off_diagonal_rules("D0", without_arrival)
    rules += row_sum_rules("D0 + D1", side_by_side)
    rules += rate_rules("D1", firings)
    return Process(
        f"markov_arrivals of {size} phases",
        start=_start_in_first(size),
        phase_changes=off_diagonal(without_arrival),
        firings=firings,
        rules=tuple(rules),
        renews=False,
    )


def mmpp(rates: Iterable[Any], Q: Iterable[Iterable[Any]]) -> Process:
    """A Markov-modulated Poisson process: arrivals whose rate depends on the phase of a chain, started in phase 0.

    rates: the rate of arrivals in each phase, as a list of numbers or formulas.
    Q: the generator of the phases, as a square matrix whose rows sum to 0.

    Returns a process for `ev.arrivals`. Raises `ModelError` if a rate is negative, or if Q is not as described.

    Bursts at rate 8, for a quarter of the time:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> odd = m.variable("odd", 0, 1)
    >>> bursts = ev.mmpp([0, 8], [[-1, 1], [3, -3]])
    >>> arrive = m.event("arrive", {odd: 1 - odd}, True, ev.arrivals(bursts))
    >>> rate = m.measure("rate", ev.throughput(arrive))
    >>> round(ev.solve(m)["rate"], 6)
    2.0
    """
    arrival_rates = as_vector(rates, "rates")
    generator = as_matrix(Q, "Q", len(arrival_rates))
    rules = []
    firings = {}
    for phase, rate in enumerate(arrival_rates):
        rules.append(not_negative_rule(f"rates[{phase}]", rate))
        if not is_zero(rate):
            firings[phase, phase] = rate
    rules += off_diagonal_rules("Q", generator)
    rules += row_sum_rules("Q", generator)
    return Process(
        f"mmpp({arrival_rates}, {generator})",
        start=_start_in_first(len(generator)),
        phase_changes=off_diagonal(generator),
        firings=firings,
        rules=tuple(rules),
        renews=False,
    )


def _distribution(
    text: str, *, start: Sequence[Expression], phase_changes: Rates, exits: Mapping[int, Expression], rules: list[Rule]
) -> Process:
    """The process of a time that ends from each phase at its rate in `exits`, and then starts afresh."""
    first_phases = [phase for phase, probability in enumerate(start) if not is_zero(probability)]
    firings = {}
    for source, rate in exits.items():
        if is_zero(rate):
            continue
        for target in first_phases:
            firings[source, target] = rate * start[target]
    return Process(text, tuple(start), phase_changes, firings, tuple(rules))


def _start_in_first(phases: int) -> tuple[Expression, ...]:
    return (ONE,) + (ZERO,) * (phases - 1)
