"""Times that are not exponential: distributions, arrival processes, and the two ways to run them as an event's clock.

Everything here is data: expressions for the rates between phases. The compiler adds the variable for the phase.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Mapping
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

MAX_PHASES = 10_000

Rates = Mapping[tuple[int, int], Expression]

_SLACK = 1e-9


class Rule(NamedTuple):
    """`value`, which is called `label`, must lie in low..high."""

    label: str
    value: Expression
    low: Expression
    high: Expression
    demand: str

    @property
    def broken(self) -> Expression:
        return ~((self.value >= self.low) & (self.value <= self.high))


@attrs.frozen(eq=False, repr=False)
class Process:
    """Phases 0, 1, ... with `moves` between them in which nothing happens, and `firings` in which the event occurs."""

    text: str
    start: tuple[Expression, ...]  # the probability of each phase
    moves: Rates
    firings: Rates
    rules: tuple[Rule, ...]
    renews: bool = True  # a distribution: each firing starts it afresh
    discrete: bool = False  # the entries are probabilities per slot

    def __attrs_post_init__(self) -> None:
        for rule in self.rules:  # those with parameters are checked by the compiler
            if rule.value.uses & STATISTICS:
                raise ModelError(f"{self.text}: {rule.label} is a measure. Use numbers and parameters.")
            if not rule.broken.uses & {"var", "param"} and evaluate(rule.broken, {}):
                raise ModelError(
                    f"{self.text}: {rule.label} is {float(evaluate(rule.value, {})):.12g}, but {rule.demand}."
                )
        if any("var" in share.uses for share in self.start):
            raise ModelError(f"{self.text}: the probabilities of the first phase may not depend on the state.")

    def __repr__(self) -> str:
        return self.text


@attrs.frozen(eq=False, repr=False)
class Clock:
    """What stands in place of a rate. Made by `ev.service` or `ev.arrivals`."""

    process: Process
    mode: str  # "restart" or "resume" for a service; "always" for arrivals

    def mapped(self, change: Callable[[Expression], Expression]) -> Clock:
        """With each formula passed through `change`."""
        old = self.process
        moves, firings = ({key: change(rate) for key, rate in rates.items()} for rates in (old.moves, old.firings))
        rules = tuple(Rule(r.label, change(r.value), change(r.low), change(r.high), r.demand) for r in old.rules)
        return Clock(
            attrs.evolve(old, start=tuple(map(change, old.start)), moves=moves, firings=firings, rules=rules), self.mode
        )

    def __mul__(self, other: Any) -> NoReturn:
        raise ModelError(f"{self} is one clock, and cannot be multiplied. Give each server a variable and an event.")

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"arrivals({self.process})" if self.mode == "always" else f"service({self.process}, {self.mode})"


def service(distribution: Process, /, *, interrupted: str = "restart") -> Clock:
    """A clock that runs only while the event's condition holds. When that ends, it will "restart" or "resume"."""
    if interrupted not in ("restart", "resume"):
        raise ModelError(f"interrupted is {interrupted!r}, but must be 'restart' or 'resume'.")
    if not _process(distribution, "service").renews:
        raise ModelError(f"ev.service takes a distribution, and {distribution} is an arrival process. Use ev.arrivals.")
    return Clock(distribution, interrupted)


def arrivals(process: Process, /) -> Clock:
    """A clock that always runs. An occurrence is lost if the event's condition does not hold at that moment."""
    return Clock(_process(process, "arrivals"), "always")


def _process(given: Any, function: str) -> Process:
    if not isinstance(given, Process):
        cure = " Many stages come near a fixed time, and ev.slots gives one." * (plain_number(given) is not None)
        raise ModelError(f"ev.{function} takes a distribution such as ev.erlang(2, 1.0), not {given!r}.{cure}")
    return given


def erlang(stages: int, mean: Any) -> Process:
    """The sum of `stages` equal exponential times."""
    stages, mean = _count(stages, "stages"), as_expression(mean)
    rate = stages / mean
    moves = {(k, k + 1): rate for k in range(stages - 1)}
    return _distribution(
        f"erlang({stages}, {mean})",
        [ONE] + [ZERO] * (stages - 1),
        moves,
        {stages - 1: rate},
        [_positive("the mean", mean)],
    )


def hyperexponential(probabilities: Iterable[Any], rates: Iterable[Any]) -> Process:
    """An exponential time whose rate is `rates[k]` with probability `probabilities[k]`."""
    shares, speeds = _vector(probabilities, "probabilities"), _vector(rates, "rates")
    if len(shares) != len(speeds):
        raise ModelError(
            f"hyperexponential has {len(shares)} probabilities and {len(speeds)} rates. Give one of each for each "
            "phase."
        )
    rules = _probability_rules("probabilities", shares) + [_positive(f"rates[{k}]", r) for k, r in enumerate(speeds)]
    return _distribution(f"hyperexponential({shares}, {speeds})", shares, {}, dict(enumerate(speeds)), rules)


def phase_type(alpha: Iterable[Any], S: Iterable[Iterable[Any]]) -> Process:
    """The time to leave a set of phases, entered with probabilities `alpha`, among which the generator is `S`."""
    shares = _vector(alpha, "alpha")
    rows = _matrix(S, "S", len(shares))
    rules = _probability_rules("alpha", shares) + _off_diagonal_rules("S", rows)
    exits = {}
    for i, row in enumerate(rows):
        rules.append(Rule(f"the sum of row {i} of S", total(row), -_INFINITY, -_SLACK * row[i], "may not be above 0"))
        rounding = len(row) * sys.float_info.epsilon  # of the diagonal: how far a sum of 0 may be off
        exits[i] = make("where", total(row) < rounding * row[i], -total(row), ZERO)
    moves = _entries(rows, diagonal=False)
    process = _distribution(f"phase_type of {len(rows)} phases", shares, moves, exits, rules)
    ending = {i for i, _ in process.firings}
    while grown := {i for i, j in moves if j in ending} - ending:
        ending |= grown
    for i in sorted(set(range(len(rows))) - ending):
        raise ModelError(
            f"phase_type: from phase {i} the time never ends. Some row of S that it reaches must sum to below 0."
        )
    return process


def two_moment(mean: Any, scv: float) -> Process:
    """A distribution with this mean and squared coefficient of variation, which must be a plain number.

    Below 1 it mixes two Erlang distributions; above 1, two exponential ones with balanced means (Tijms, 2003).
    """
    mean, spread = as_expression(mean), plain_number(scv)
    if spread is None or not 1 / MAX_PHASES <= spread < math.inf:
        raise ModelError(
            f"two_moment: scv is {scv!r}, but sets the number of phases, so it must be a plain number (no parameter) "
            f"of at least {1 / MAX_PHASES:g}."
        )
    if spread > 1:
        share = (1 + math.sqrt((spread - 1) / (spread + 1))) / 2
        start, moves, exits = (
            [as_expression(share), as_expression(1 - share)],
            {},
            {0: 2 * share / mean, 1: 2 * (1 - share) / mean},
        )
    else:
        k = math.ceil(1 / spread - 1e-12)
        short = (
            max((k * spread - math.sqrt(max(k * (1 + spread) - k * k * spread, 0))) / (1 + spread), 0)
            if k * spread > 1 + 1e-12
            else 0
        )
        rate = (k - short) / mean
        start, moves = (
            [ONE] + [ZERO] * (k - 1),
            {(i, i + 1): rate * (1 - short if i == k - 2 else 1) for i in range(k - 1)},
        )
        exits = {k - 1: rate} | ({k - 2: rate * short} if short else {})
    return _distribution(f"two_moment({mean}, {spread})", start, moves, exits, [_positive("the mean", mean)])


def slots(probabilities: Mapping[int, Any], /) -> Process:
    """For discrete time: a number of slots, given as {slots: probability}. The phase is the age so far."""
    if not isinstance(probabilities, Mapping) or not probabilities:
        raise ModelError(
            f"ev.slots takes a dict of lengths and probabilities, as in {{3: 1.0}}, not {probabilities!r}."
        )
    chances = {_count(length, "a length in slots"): as_expression(p) for length, p in probabilities.items()}
    moves, exits, longest = {}, {}, max(chances)
    for age in range(longest):
        now, later = chances.get(age + 1, ZERO), total(p for length, p in chances.items() if length > age + 1)
        exits[age] = now if now is ZERO else make("where", later > 0, now / (now + later), ONE)
        moves[age, age + 1] = make(
            "where", later > 0, later / (now + later) if now is not ZERO else ONE, ZERO if now is not ZERO else ONE
        )
    exits[longest - 1] = ONE
    del moves[longest - 1, longest]
    rules = _probability_rules("the probabilities", list(chances.values()))
    process = _distribution(f"slots({chances})", [ONE] + [ZERO] * (longest - 1), moves, exits, rules)
    return attrs.evolve(process, discrete=True)


def markov_arrivals(D0: Iterable[Iterable[Any]], D1: Iterable[Iterable[Any]]) -> Process:
    """A Markovian arrival process, started in phase 0. D1 has the rates with an arrival; D0 + D1 is a generator."""
    quiet = _matrix(D0, "D0")
    firing = _matrix(D1, "D1", len(quiet))
    rules = _off_diagonal_rules("D0", quiet) + _row_rules("D0 + D1", [a + b for a, b in zip(quiet, firing)])
    rules += [_not_negative(f"D1[{i}][{j}]", rate) for (i, j), rate in _entries(firing, diagonal=True).items()]
    start = (ONE, *[ZERO] * (len(quiet) - 1))
    moves, firings = _entries(quiet, diagonal=False), _entries(firing, diagonal=True)
    return Process(f"markov_arrivals of {len(quiet)} phases", start, moves, firings, tuple(rules), renews=False)


def mmpp(rates: Iterable[Any], Q: Iterable[Iterable[Any]]) -> Process:
    """Poisson arrivals at `rates[k]` while a chain with generator `Q`, started in phase 0, is in phase k."""
    speeds = _vector(rates, "rates")
    rows = _matrix(Q, "Q", len(speeds))
    rules = [_not_negative(f"rates[{k}]", rate) for k, rate in enumerate(speeds)]
    rules += _off_diagonal_rules("Q", rows) + _row_rules("Q", rows)
    firings = {(k, k): rate for k, rate in enumerate(speeds) if rate.bounds != (0, 0)}
    start = (ONE, *[ZERO] * (len(rows) - 1))
    return Process(
        f"mmpp({speeds}, {rows})", start, _entries(rows, diagonal=False), firings, tuple(rules), renews=False
    )


_INFINITY, _LARGEST = as_expression(math.inf), as_expression(1e300)


def _distribution(
    text: str, start: list[Expression], moves: Rates, exits: Mapping[int, Expression], rules: list[Rule]
) -> Process:
    possible = [(j, share) for j, share in enumerate(start) if share.bounds != (0, 0)]
    firings = {(i, j): rate * share for i, rate in exits.items() if rate.bounds != (0, 0) for j, share in possible}
    return Process(text, tuple(start), moves, firings, tuple(rules))


def _count(value: Any, what: str) -> int:
    number = plain_number(value)
    if number is None or not 1 <= number <= MAX_PHASES or number % 1:
        raise ModelError(
            f"{what} is {value!r}, but sets the number of phases: give a whole number in 1..{MAX_PHASES:,}."
        )
    return int(number)


def _vector(values: Any, what: str) -> list[Expression]:
    listed = [as_expression(value) for value in values] if is_list(values) else []
    if not listed:
        raise ModelError(f"{what} is {values!r}, but must be a list with an entry for each phase.")
    return listed


def _matrix(values: Any, what: str, size: int | None = None) -> list[list[Expression]]:
    rows = [_vector(row, f"row {i} of {what}") for i, row in enumerate(values)] if is_list(values) else []
    size = size or len(rows)
    if not rows or len(rows) != size or any(len(row) != size for row in rows):
        raise ModelError(f"{what} must be a square matrix with {size or 'some'} rows, one for each phase.")
    return rows


def _entries(rows: list[list[Expression]], *, diagonal: bool) -> Rates:
    return {
        (i, j): e
        for i, row in enumerate(rows)
        for j, e in enumerate(row)
        if (diagonal or i != j) and e.bounds != (0, 0)
    }


def _positive(label: str, value: Expression) -> Rule:
    return Rule(label, value, as_expression(1e-300), _LARGEST, "must be positive and finite")


def _not_negative(label: str, value: Expression) -> Rule:
    return Rule(label, value, ZERO, _LARGEST, "a rate is finite and not negative")


def _probability_rules(name: str, shares: list[Expression]) -> list[Rule]:
    rules = [Rule(f"entry {k} of {name}", p, ZERO, ONE, "a probability lies in 0..1") for k, p in enumerate(shares)]
    return [*rules, Rule(f"the sum of {name}", total(shares), ONE - _SLACK, ONE + _SLACK, "must be 1")]


def _off_diagonal_rules(name: str, rows: list[list[Expression]]) -> list[Rule]:
    return [_not_negative(f"{name}[{i}][{j}]", rate) for (i, j), rate in _entries(rows, diagonal=False).items()]


def _row_rules(name: str, rows: list[list[Expression]]) -> list[Rule]:
    slack = [_SLACK * abs(row[i]) for i, row in enumerate(rows)]
    return [
        Rule(f"the sum of row {i} of {name}", total(row), -slack[i], slack[i], "must be 0")
        for i, row in enumerate(rows)
    ]
