"""Distributions and arrival processes as data, and the rules that their arguments must obey.

Each is a small Markov chain on *phases* (Neuts, 1981), some of whose transitions fire the event. It holds formulas for
the rates between phases. The compiler adds the variable for the phase.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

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
    plain_number,
    total,
)

# A clock multiplies the states by its phases. The limit is a choice: it stops a mistake such as `two_moment(1, 1e-9)`
# before it fills the memory, and still allows a time whose standard deviation is 1% of its mean.
MAX_PHASES = 10_000


# How far a sum of probabilities may be from 1, and a row sum of a generator from 0, relative to the diagonal. A choice:
# it lets rounding pass, and thirds written to ten digits, but not a mistyped entry.
SUM_TOLERANCE = 1e-9


# A `Rule` has closed bounds, so these stand for "above 0" and "finite". The reciprocal of each is finite too.
_SMALLEST_POSITIVE = 1e-300
_LARGEST_FINITE = 1e300


# The rate from each phase to each other. Entries that are always 0 may be left out.
Rates = Mapping[tuple[int, int], Expression]


Matrix = list[list[Expression]]


class Rule(NamedTuple):
    """`value` must lie in low..high. If not, the error reads "<label> is <value>, but <requirement>"."""

    label: str
    value: Expression
    low: Expression
    high: Expression
    requirement: str

    @property
    def broken(self) -> Expression:
        """The condition that the value is outside its bounds."""
        return ~((self.value >= self.low) & (self.value <= self.high))


@attrs.frozen(eq=False, repr=False)
class Process:
    """A distribution or an arrival process, on the phases 0, 1, ...

    text: how it is shown.
    start: the probability of starting in each phase.
    phase_changes: the rates of the transitions in which only the phase changes.
    firings: the rates of the transitions in which the event occurs.
    rules: what its arguments must satisfy. The compiler checks those that hold a parameter or a variable.
    renews: whether it is a distribution, which each firing starts afresh.
    discrete: whether the rates are probabilities per slot.
    """

    text: str
    start: tuple[Expression, ...]
    phase_changes: Rates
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
            raise ModelError(f"{self.text}: {rule.label} is {value:.12g}, but {rule.requirement}.")

    def __repr__(self) -> str:
        return self.text


def is_zero(formula: Expression) -> bool:
    """Whether it is 0 in every state and for all values of the parameters."""
    return formula.bounds == (0, 0)


def nonzero_entries(matrix: Matrix) -> Rates:
    """Those that are not always 0, by row and column."""
    entries = {}
    for i, row in enumerate(matrix):
        for j, entry in enumerate(row):
            if not is_zero(entry):
                entries[i, j] = entry
    return entries


def off_diagonal(matrix: Matrix) -> Rates:
    entries = nonzero_entries(matrix)
    return {(i, j): entries[i, j] for i, j in entries if i != j}


def as_phase_count(value: object, what: str) -> int:
    number = plain_number(value)
    if number is None or not 1 <= number <= MAX_PHASES or number % 1 != 0:
        raise ModelError(
            f"{what} is {value!r}, but sets the number of phases: give a whole number in 1..{MAX_PHASES:,}."
        )
    return int(number)


def as_vector(values: Any, what: str) -> list[Expression]:
    entries = []
    if is_list(values):
        entries = [as_expression(value) for value in values]
    if not entries:
        raise ModelError(f"{what} is {values!r}, but must be a list with an entry for each phase.")
    return entries


def as_matrix(values: Any, what: str, size: int | None = None) -> Matrix:
    """A square matrix, with `size` rows if that is given."""
    rows = []
    if is_list(values):
        rows = [as_vector(row, f"row {i} of {what}") for i, row in enumerate(values)]
    if size is None:
        size = len(rows)
    if size == 0:
        raise ModelError(f"{what} must be a square matrix with some rows, one for each phase.")
    if len(rows) != size or any(len(row) != size for row in rows):
        raise ModelError(f"{what} must be a square matrix with {size} rows, one for each phase.")
    return rows


def positive_rule(label: str, value: Expression) -> Rule:
    low = as_expression(_SMALLEST_POSITIVE)
    high = as_expression(_LARGEST_FINITE)
    return Rule(label, value, low, high, "must be positive and finite")


def not_negative_rule(label: str, value: Expression) -> Rule:
    high = as_expression(_LARGEST_FINITE)
    return Rule(label, value, ZERO, high, "a rate is finite and not negative")


def probability_rules(name: str, probabilities: list[Expression]) -> list[Rule]:
    rules = []
    for index, probability in enumerate(probabilities):
        rules.append(Rule(f"entry {index} of {name}", probability, ZERO, ONE, "a probability lies in 0..1"))
    low = ONE - SUM_TOLERANCE
    high = ONE + SUM_TOLERANCE
    rules.append(Rule(f"the sum of {name}", total(probabilities), low, high, "must be 1"))
    return rules


def rate_rules(name: str, rates: Rates) -> list[Rule]:
    return [not_negative_rule(f"{name}[{i}][{j}]", rate) for (i, j), rate in rates.items()]


def off_diagonal_rules(name: str, matrix: Matrix) -> list[Rule]:
    return rate_rules(name, off_diagonal(matrix))


def row_sum_rules(name: str, matrix: Matrix) -> list[Rule]:
    rules = []
    for i, row in enumerate(matrix):
        tolerance = SUM_TOLERANCE * abs(row[i])
        rules.append(Rule(f"the sum of row {i} of {name}", total(row), -tolerance, tolerance, "must be 0"))
    return rules
