"""Times that are not exponential: distributions, arrival processes, and the two ways to run them as an event's clock.

Each is a small Markov chain on *phases* (Neuts, 1981), some of whose transitions fire the event. Everything here is
data: formulas for the rates between phases. The compiler adds the variable for the phase.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import attrs

from evmarkov.errors import ModelError
from evmarkov.language.evaluation import evaluate
from evmarkov.language.expressions import (
    ONE,
    STATISTICS,
    ZERO,
    Expression,
    as_expression,
    is_list,
    make,
    plain_number,
    total,
)

# A clock multiplies the states by its phases. The limit is a choice: it stops a mistake such as `two_moment(1, 1e-9)`
# before it fills the memory, and still allows a time whose standard deviation is 1% of its mean.
MAX_PHASES = 10_000

# How far a sum of probabilities may be from 1, and a row sum of a generator from 0, relative to the diagonal. A choice:
# it lets rounding pass, and thirds written to ten digits, but not a mistyped entry.
_SUM_TOLERANCE = 1e-9

# A `Rule` has closed bounds, so these stand for "above 0" and "finite". The reciprocal of each is finite too.
_SMALLEST_POSITIVE = 1e-300
_LARGEST_FINITE = 1e300

# An scv this near to 1/k counts as 1/k, so that rounding adds neither a stage nor a branch of negligible probability.
# Up to `MAX_PHASES`, rounding moves 1/scv by about this much at most.
_ERLANG_TOLERANCE = 1e-12

# The rate from each phase to each other. Entries that are always 0 may be left out.
Rates = Mapping[tuple[int, int], Expression]

_Matrix = list[list[Expression]]


class Rule(NamedTuple):
    """`value` must lie in low..high. If not, the error reads "<label> is <value>, but <demand>"."""

    label: str
    value: Expression
    low: Expression
    high: Expression
    demand: str

    @property
    def broken(self) -> Expression:
        """The condition that the value is outside its bounds."""
        return ~((self.value >= self.low) & (self.value <= self.high))


@attrs.frozen(eq=False, repr=False)
class Process:
    """A distribution or an arrival process, on the phases 0, 1, ...

    text: how it is shown.
    start: the probability of starting in each phase.
    moves: the rates of the transitions in which only the phase changes.
    firings: the rates of the transitions in which the event occurs.
    rules: what its arguments must satisfy. The compiler checks those that hold a parameter or a variable.
    renews: whether it is a distribution, which each firing starts afresh.
    discrete: whether the rates are probabilities per slot.
    """

    text: str
    start: tuple[Expression, ...]
    moves: Rates
    firings: Rates
    rules: tuple[Rule, ...]
    renews: bool = True
    discrete: bool = False

    def __attrs_post_init__(self) -> None:
        for rule in self.rules:
            self._check(rule)
        if any("var" in probability.uses for probability in self.start):
            raise ModelError(f"{self.text}: the probabilities of the first phase may not depend on the state.")

    def _check(self, rule: Rule) -> None:
        if rule.value.uses & STATISTICS:
            raise ModelError(f"{self.text}: {rule.label} is a measure. Use numbers and parameters.")
        broken = rule.broken
        is_constant = broken.uses.isdisjoint({"var", "param"})
        if is_constant and evaluate(broken, {}):
            value = float(evaluate(rule.value, {}))
            raise ModelError(f"{self.text}: {rule.label} is {value:.12g}, but {rule.demand}.")

    def __repr__(self) -> str:
        return self.text


@attrs.frozen(eq=False, repr=False)
class Clock:
    """What stands in place of a rate. Made by `ev.service` or `ev.arrivals`."""

    process: Process
    mode: str  # "restart" or "resume" for a service; "always" for arrivals

    def mapped(self, change: Callable[[Expression], Expression]) -> Clock:
        """The clock with each of its formulas passed through `change`."""
        process = self.process
        moves = {phases: change(rate) for phases, rate in process.moves.items()}
        firings = {phases: change(rate) for phases, rate in process.firings.items()}
        rules = []
        for rule in process.rules:
            value, low, high = map(change, (rule.value, rule.low, rule.high))
            rules.append(rule._replace(value=value, low=low, high=high))
        start = tuple(map(change, process.start))
        changed = attrs.evolve(process, start=start, moves=moves, firings=firings, rules=tuple(rules))
        return Clock(changed, self.mode)

    def __mul__(self, other: object) -> NoReturn:
        raise ModelError(f"{self} is one clock, and cannot be multiplied. Give each server a variable and an event.")

    __rmul__ = __mul__

    def __repr__(self) -> str:
        if self.mode == "always":
            return f"arrivals({self.process})"
        return f"service({self.process}, {self.mode})"


def service(distribution: Process, /, *, interrupted: str = "restart") -> Clock:
    """A clock that runs only while the event's condition holds.

    distribution: the time until the event fires, such as `ev.erlang(2, 1.0)`.
    interrupted: what happens if the condition ends before that. With "restart" the time is drawn anew, and with
        "resume" it goes on from where it stopped.

    Returns what to give to `Model.event` as its rate. Raises `ModelError` if it gets anything but a distribution.

    A single server with no room to wait is busy for 3 out of every 1 + 3 units of time, whatever the distribution:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> busy = m.variable("busy", 0, 1)
    >>> arrive = m.event("arrive", {busy: 1}, busy == 0, 1.0)
    >>> serve = m.event("serve", {busy: 0}, busy == 1, ev.service(ev.erlang(2, mean=3.0)))
    >>> round(ev.solve(m)["mean_busy"], 6)
    0.75
    """
    if interrupted not in ("restart", "resume"):
        raise ModelError(f"interrupted is {interrupted!r}, but must be 'restart' or 'resume'.")
    _require_process(distribution, "service")
    if not distribution.renews:
        raise ModelError(f"ev.service takes a distribution, and {distribution} is an arrival process. Use ev.arrivals.")
    return Clock(distribution, interrupted)


def arrivals(process: Process, /) -> Clock:
    """A clock that always runs. An occurrence is lost if the event's condition does not hold at that moment.

    process: the distribution of the time between occurrences, or an arrival process such as `ev.mmpp(...)`.

    Returns what to give to `Model.event` as its rate. Raises `ModelError` if it gets neither.

    An arrival is lost if the last service outlasts both stages of the time between arrivals, with probability 1/4:

    >>> import evmarkov as ev
    >>> m = ev.Model()
    >>> busy = m.variable("busy", 0, 1)
    >>> arrive = m.event("arrive", {busy: 1}, busy == 0, ev.arrivals(ev.erlang(2, mean=1.0)))
    >>> serve = m.event("serve", {busy: 0}, busy == 1, 2.0)
    >>> admitted = m.measure("admitted", ev.throughput(arrive))
    >>> round(ev.solve(m)["admitted"], 6)
    0.75
    """
    _require_process(process, "arrivals")
    return Clock(process, "always")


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
    stages = _phase_count(stages, "stages")
    mean = as_expression(mean)
    rate = stages / mean
    return _distribution(
        f"erlang({stages}, {mean})",
        start=_start_in_first(stages),
        moves={(stage, stage + 1): rate for stage in range(stages - 1)},
        exits={stages - 1: rate},
        rules=[_positive("the mean", mean)],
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
    start = _vector(probabilities, "probabilities")
    exit_rates = _vector(rates, "rates")
    if len(start) != len(exit_rates):
        raise ModelError(
            f"hyperexponential has {len(start)} probabilities and {len(exit_rates)} rates. Give one of each for each "
            "phase."
        )
    rules = _probability_rules("probabilities", start)
    for phase, rate in enumerate(exit_rates):
        rules.append(_positive(f"rates[{phase}]", rate))
    return _distribution(
        f"hyperexponential({start}, {exit_rates})",
        start=start,
        moves={},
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
    start = _vector(alpha, "alpha")
    generator = _matrix(S, "S", len(start))
    rules = _probability_rules("alpha", start)
    rules += _off_diagonal_rules("S", generator)
    exits = {}
    for phase, row in enumerate(generator):
        row_sum = total(row)
        diagonal = row[phase]  # negative
        rule = Rule(
            f"the sum of row {phase} of S",
            row_sum,
            low=as_expression(-math.inf),
            high=-_SUM_TOLERANCE * diagonal,
            demand="may not be above 0",
        )
        rules.append(rule)
        # Adding n terms whose magnitudes sum to twice the diagonal errs by up to n * epsilon * |diagonal|. A sum that
        # is nearer to 0 than that is no exit.
        rounding = len(row) * sys.float_info.epsilon * diagonal
        exits[phase] = make("where", row_sum < rounding, -row_sum, ZERO)

    process = _distribution(
        f"phase_type of {len(generator)} phases",
        start=start,
        moves=_off_diagonal(generator),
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
        predecessors = {source for source, target in process.moves if target in ending}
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
        moves={},
        exits={0: 2 * p / mean, 1: 2 * (1 - p) / mean},
        rules=[_positive("the mean", mean)],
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

    moves = {(stage, stage + 1): rate for stage in range(k - 2)}
    exits = {k - 1: rate}
    if k > 1:
        moves[k - 2, k - 1] = rate * (1 - p)
    if p > 0:
        exits[k - 2] = rate * p
    return _distribution(
        text,
        start=_start_in_first(k),
        moves=moves,
        exits=exits,
        rules=[_positive("the mean", mean)],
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
        length = _phase_count(length, "a length in slots")
        by_length[length] = as_expression(probability)
    longest = max(by_length)

    moves = {}
    exits = {}
    for age in range(longest - 1):
        ends_now = by_length.get(age + 1, ZERO)
        if ends_now is ZERO:
            moves[age, age + 1] = ONE
            continue
        # The probabilities are conditional on having got this far. If nothing ends later, that may be 0 / 0.
        ends_later = total(by_length[length] for length in by_length if length > age + 1)
        gets_here = ends_now + ends_later
        exits[age] = make("where", ends_later > 0, ends_now / gets_here, ONE)
        moves[age, age + 1] = make("where", ends_later > 0, ends_later / gets_here, ZERO)
    exits[longest - 1] = ONE

    process = _distribution(
        f"slots({by_length})",
        start=_start_in_first(longest),
        moves=moves,
        exits=exits,
        rules=_probability_rules("the probabilities", list(by_length.values())),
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
    without_arrival = _matrix(D0, "D0")
    size = len(without_arrival)
    with_arrival = _matrix(D1, "D1", size)
    firings = _entries(with_arrival)

    # A row of D0 followed by that of D1 has the sum of their row of D0 + D1, and D0's diagonal in its usual place.
    side_by_side = [[*left, *right] for left, right in zip(without_arrival, with_arrival)]
    rules = _off_diagonal_rules("D0", without_arrival)
    rules += _row_sum_rules("D0 + D1", side_by_side)
    rules += _rate_rules("D1", firings)
    return Process(
        f"markov_arrivals of {size} phases",
        start=_start_in_first(size),
        moves=_off_diagonal(without_arrival),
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
    arrival_rates = _vector(rates, "rates")
    generator = _matrix(Q, "Q", len(arrival_rates))
    rules = []
    firings = {}
    for phase, rate in enumerate(arrival_rates):
        rules.append(_not_negative(f"rates[{phase}]", rate))
        if not _is_zero(rate):
            firings[phase, phase] = rate
    rules += _off_diagonal_rules("Q", generator)
    rules += _row_sum_rules("Q", generator)
    return Process(
        f"mmpp({arrival_rates}, {generator})",
        start=_start_in_first(len(generator)),
        moves=_off_diagonal(generator),
        firings=firings,
        rules=tuple(rules),
        renews=False,
    )


# The parts of a process.


def _distribution(
    text: str, *, start: Sequence[Expression], moves: Rates, exits: Mapping[int, Expression], rules: list[Rule]
) -> Process:
    """The process of a time that ends from each phase at its rate in `exits`, and then starts afresh."""
    first_phases = [phase for phase, probability in enumerate(start) if not _is_zero(probability)]
    firings = {}
    for source, rate in exits.items():
        if _is_zero(rate):
            continue
        for target in first_phases:
            firings[source, target] = rate * start[target]
    return Process(text, tuple(start), moves, firings, tuple(rules))


def _start_in_first(phases: int) -> tuple[Expression, ...]:
    return (ONE,) + (ZERO,) * (phases - 1)


def _is_zero(formula: Expression) -> bool:
    """Whether it is 0 in every state and for all values of the parameters."""
    return formula.bounds == (0, 0)


def _entries(matrix: _Matrix) -> Rates:
    """Those that are not always 0, by row and column."""
    entries = {}
    for i, row in enumerate(matrix):
        for j, entry in enumerate(row):
            if not _is_zero(entry):
                entries[i, j] = entry
    return entries


def _off_diagonal(matrix: _Matrix) -> Rates:
    entries = _entries(matrix)
    return {(i, j): entries[i, j] for i, j in entries if i != j}


# The shapes of the arguments.


def _require_process(value: object, function_name: str) -> None:
    if isinstance(value, Process):
        return
    message = f"ev.{function_name} takes a distribution such as ev.erlang(2, 1.0), not {value!r}."
    if plain_number(value) is not None:
        message += " Many stages come near a fixed time, and ev.slots gives one."
    raise ModelError(message)


def _phase_count(value: object, what: str) -> int:
    number = plain_number(value)
    if number is None or not 1 <= number <= MAX_PHASES or number % 1 != 0:
        raise ModelError(
            f"{what} is {value!r}, but sets the number of phases: give a whole number in 1..{MAX_PHASES:,}."
        )
    return int(number)


def _vector(values: Any, what: str) -> list[Expression]:
    entries = []
    if is_list(values):
        entries = [as_expression(value) for value in values]
    if not entries:
        raise ModelError(f"{what} is {values!r}, but must be a list with an entry for each phase.")
    return entries


def _matrix(values: Any, what: str, size: int | None = None) -> _Matrix:
    """A square matrix, with `size` rows if that is given."""
    rows = []
    if is_list(values):
        rows = [_vector(row, f"row {i} of {what}") for i, row in enumerate(values)]
    if size is None:
        size = len(rows)
    if size == 0:
        raise ModelError(f"{what} must be a square matrix with some rows, one for each phase.")
    if len(rows) != size or any(len(row) != size for row in rows):
        raise ModelError(f"{what} must be a square matrix with {size} rows, one for each phase.")
    return rows


# The rules on their values.


def _positive(label: str, value: Expression) -> Rule:
    low = as_expression(_SMALLEST_POSITIVE)
    high = as_expression(_LARGEST_FINITE)
    return Rule(label, value, low, high, "must be positive and finite")


def _not_negative(label: str, value: Expression) -> Rule:
    high = as_expression(_LARGEST_FINITE)
    return Rule(label, value, ZERO, high, "a rate is finite and not negative")


def _probability_rules(name: str, probabilities: list[Expression]) -> list[Rule]:
    rules = []
    for index, probability in enumerate(probabilities):
        rules.append(Rule(f"entry {index} of {name}", probability, ZERO, ONE, "a probability lies in 0..1"))
    low = ONE - _SUM_TOLERANCE
    high = ONE + _SUM_TOLERANCE
    rules.append(Rule(f"the sum of {name}", total(probabilities), low, high, "must be 1"))
    return rules


def _rate_rules(name: str, rates: Rates) -> list[Rule]:
    return [_not_negative(f"{name}[{i}][{j}]", rate) for (i, j), rate in rates.items()]


def _off_diagonal_rules(name: str, matrix: _Matrix) -> list[Rule]:
    return _rate_rules(name, _off_diagonal(matrix))


def _row_sum_rules(name: str, matrix: _Matrix) -> list[Rule]:
    rules = []
    for i, row in enumerate(matrix):
        tolerance = _SUM_TOLERANCE * abs(row[i])
        rules.append(Rule(f"the sum of row {i} of {name}", total(row), -tolerance, tolerance, "must be 0"))
    return rules
