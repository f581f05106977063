"""The matrix-geometric stationary distribution of a quasi-birth-death model, and exact means under it.

Block k has the probabilities x_k = x_0 R^k (Neuts, 1981). The first block and the levels below it are solved as a
finite chain, in which every excursion to higher blocks is replaced by a jump to the phase in which it returns.
`error_model.geometric` says what the error is made of.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from evmarkov.analyses.shared.error_model import geometric as error_model
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.unbounded.levels import Drifts, Levels
from evmarkov.analyses.stationary.polynomials import PolynomialTail, polynomial_tail
from evmarkov.analyses.stationary.remainder import Remainder
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.matrices import without_loops
from evmarkov.compiler.table import State, Table
from evmarkov.compiler.ties import rounding_notes
from evmarkov.errors import LimitError
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Variable
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.resources import count, require_memory
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.qbd import first_passages

_BOUNDARY_RTOL = 1e-12
_LEAST_DIVISOR = 1e-300  # in place of the probability of the repeating levels, where that has underflowed

_MOST_TERMS = 2e8  # states that are summed one by one, before the sum is refused as too long
_SHORT_TAIL = 1e6  # states in its mean length: some tens of those end a sum, well within that limit
_LONGEST_RUN = 1 << 20  # states; a run of blocks stops doubling here, at 8 MB an array

# Doubling a run takes a squaring of R, which has the operations of one block for each phase. It waits until this many
# times that work has been done, so that short sums never pay for it.
_BLOCKS_PER_SQUARING = 8

_NOTED_STATES = 100_000  # that are searched for comparisons which rounding decides; a choice, to keep that cheap

_MARGINAL_TAIL = 1e-17  # a marginal ends where the rest is too little to change a sum of 1
_MARGINAL_BYTES_PER_STATE = 32  # its level and its probability, in the pieces and again once those are joined

Columns = dict[Variable, Array]


class _Run(NamedTuple):
    """Consecutive blocks: their numbers, and a row of probabilities for each."""

    blocks: Array
    probabilities: Array


class _Sum(NamedTuple):
    """A sum, and the total size of its terms, from which its error follows."""

    value: float
    size: float
    cancelled: float = 0.0
    """The error that comes from taking differences of rounded values."""


class GeometricLaw:
    """Block k has the probabilities `first_block` R^k, and the levels below the blocks have `boundary`."""

    def __init__(self, table: Table, levels: Levels, drifts: Drifts) -> None:
        self.table = table
        self.levels = levels
        return_phases, self.R = first_passages(levels.up.toarray(), levels.local.toarray(), levels.down.toarray())
        self._phases = len(self.R)
        self._factors = scipy.linalg.lu_factor((np.eye(self._phases) - self.R).T)

        lowest_rows = np.concatenate([levels.boundary, levels.blocks[0]])
        limit = _censored_limit(levels, lowest_rows, return_phases)
        lowest = limit.closest()
        self.has_several_classes = len(limit.reached_classes) > 1
        self._typical_state = levels.chain.space.state(int(lowest_rows[lowest.vector.argmax()]))

        boundary, first_block = np.split(lowest.vector, [len(levels.boundary)])
        total = boundary.sum() + self._from_here_on(first_block).sum()
        self.boundary = boundary / total
        self.first_block = first_block / total
        self.relative_error = error_model.relative_error(
            lowest.distance(), self._mean_block(), drifts.up, drifts.down, self._phases
        )

    def estimates(self, measures: Mapping[str, Expression]) -> dict[str, Estimate]:
        """The value of each measure, with its error."""
        observables = Observables(self.table, measures)
        values = observables.values(self._typical_state)
        means = np.empty(len(observables.functions))
        errors = np.empty(len(observables.functions))
        # A function that outgrows the probabilities overflows, and its measure is then reported as failed.
        with np.errstate(all="ignore"):
            for place, function in enumerate(observables.functions):
                mean = self._mean(bind(function, values))
                means[place] = mean.value
                errors[place] = error_model.mean_error(self.relative_error, mean.size) + mean.cancelled
        return observables.estimates(means, errors, values)

    def marginal(self, variable: Variable, weight: Expression) -> Array:
        """For each value of the variable, the sum of the weight times the probability."""
        weight = bind(weight, self.table.values)
        if variable is self.levels.variable:
            return self._level_marginal(weight)
        values = range(variable.low, variable.high + 1)
        return np.array([self._mean(weight * (variable == value)).value for value in values])

    def rounding_notes(self) -> tuple[str, ...]:
        """The notes on comparisons that rounding decides, in the levels below the blocks and in the first blocks."""
        block_count = max(_NOTED_STATES // self._phases, 1)
        block_columns = self._block_columns(np.arange(block_count))

        def find(condition: Expression) -> State | None:
            for columns in (self._boundary_columns, block_columns):
                holds, *variables = np.broadcast_arrays(evaluate(condition, columns), *columns.values())
                if holds.any():
                    return tuple(int(values[holds][0]) for values in variables)
            return None

        return rounding_notes(self.table, find)

    def _from_here_on(self, x: Array) -> Array:
        """x (I + R + R^2 + ...): the sum of a block and all the blocks above it."""
        return np.maximum(scipy.linalg.lu_solve(self._factors, x), 0)

    def _mean_block(self) -> float:
        """The mean number of the block, counted from 1, while the chain is in one. (I - R)^-2 sums (k + 1) R^k."""
        all_blocks = self._from_here_on(self.first_block)
        return self._from_here_on(all_blocks).sum() / max(all_blocks.sum(), _LEAST_DIVISOR)

    def _columns(self, rows: Array) -> Columns:
        """Some states of the truncation in `levels`, under the model's own variables."""
        chain = self.levels.chain
        columns = chain.space.columns(chain.table.variables, rows).values()
        return {variable: column.astype(np.int64) for variable, column in zip(self.table.variables, columns)}

    @functools.cached_property
    def _boundary_columns(self) -> Columns:
        return self._columns(self.levels.boundary)

    @functools.cached_property
    def _first_block_columns(self) -> Columns:
        return self._columns(self.levels.blocks[0])

    def _block_columns(self, blocks: Array) -> Columns:
        """The states of these blocks, shaped to broadcast to a row for each block and a column for each phase."""
        variable = self.levels.variable
        levels = self._first_block_columns[variable] + self.levels.height * blocks[:, None]
        return self._first_block_columns | {variable: levels}

    def _block_values(self, function: Expression, blocks: Array) -> Array:
        """A function in these blocks, with a row for each."""
        values = evaluate(function, self._block_columns(blocks))
        return np.broadcast_to(values, (len(blocks), self._phases)).astype(float)

    def _runs(self) -> Iterator[_Run]:
        """All the blocks, in ever longer runs. Raises once they are too many to sum."""
        done = 0
        probabilities = self.first_block[None, :]
        power = self.R  # R to the length of the run, which carries one run to the next
        while done * self._phases < _MOST_TERMS:
            yield _Run(done + np.arange(len(probabilities)), probabilities)
            done += len(probabilities)
            probabilities = probabilities @ power
            if done >= _BLOCKS_PER_SQUARING * self._phases and probabilities.size < _LONGEST_RUN:
                probabilities = np.vstack([probabilities, probabilities @ power])
                power = power @ power
        raise LimitError(
            f"The distribution of {self.levels.variable.name} spreads over more than {count(done)} blocks."
        )

    def _mean(self, function: Expression) -> _Sum:
        """The mean of a function. A polynomial whose differences lose too many digits is summed like any other."""
        mean = self._summed(function, polynomial_tail(function, self.levels.variable, self.levels.first))
        if mean.cancelled > self.relative_error * mean.size and self._mean_block() * self._phases < _SHORT_TAIL:
            return self._summed(function, None)
        return mean

    def _summed(self, function: Expression, tail: PolynomialTail | None) -> _Sum:
        """The mean, block by block until the function is the polynomial `tail` or the rest is negligible."""
        levels = self.levels
        tail_block = math.inf
        if tail is not None:
            tail_block = math.ceil((tail.start - levels.first) / levels.height)

        terms = self.boundary * evaluate(function, self._boundary_columns)
        mean = terms.sum()
        size = abs(terms).sum()
        cancelled = 0.0
        for blocks, probabilities in self._runs():
            before_tail = int(min(tail_block - blocks[0], len(blocks)))
            values = self._block_values(function, blocks[:before_tail])
            terms = np.where(probabilities[:before_tail] > 0, probabilities[:before_tail] * values, 0)
            absolute_sum = abs(terms).sum()
            mean += terms.sum()
            size += error_model.size_of_blocks(absolute_sum, blocks[0], self.relative_error)

            if tail is not None and before_tail < len(blocks):
                for term in self._tail_terms(function, tail.degree, blocks[before_tail], probabilities[before_tail]):
                    mean += term.value
                    size += term.size
                    cancelled += term.cancelled
                break
            probability_left = self._from_here_on(probabilities[-1]).sum()
            if not error_model.may_end(absolute_sum, size, probability_left):
                continue
            remainder = self._remainder.bound(function, int(blocks[-1]), probabilities[-1])
            if error_model.sum_has_ended(remainder, size, probability_left):
                size += remainder / self.relative_error
                break
        return _Sum(float(mean), size, cancelled)

    @functools.cached_property
    def _remainder(self) -> Remainder:
        others = dict(self._first_block_columns)
        del others[self.levels.variable]
        return Remainder(self.levels, others, self._from_here_on)

    def _tail_terms(self, function: Expression, degree: int, block: int, probabilities: Array) -> Iterator[_Sum]:
        """The exact sum of a polynomial f over the blocks from k on, in one term for each order j up to its degree.

        By Newton's formula, f in block k + n is the sum over j of C(n, j) D^j f, where D^j f are its forward
        differences at block k. The sum over n of C(n, j) R^n is R^j (I - R)^-(j + 1), so the term of order j is

            x_k R^j (I - R)^-(j + 1) D^j f.
        """
        differences = self._block_values(function, block + np.arange(degree + 1))
        roundings = error_model.roundings_of(differences)
        weights = self._from_here_on(probabilities)
        for order in range(degree + 1):
            if order > 0:
                weights = self._from_here_on(weights @ self.R)
                differences = np.diff(differences, axis=0)
            size = error_model.size_of_difference(order, weights, differences[0])
            size = error_model.size_of_blocks(size, block, self.relative_error)
            yield _Sum(weights @ differences[0], size, error_model.cancelled(order, weights, roundings))

    def _level_marginal(self, weight: Expression) -> Array:
        """The marginal of the unbounded variable, up to where the rest is negligible."""
        variable = self.levels.variable
        first_places = self._first_block_columns[variable] - variable.low
        places = [self._boundary_columns[variable] - variable.low]
        shares = [self.boundary * evaluate(weight, self._boundary_columns)]
        for blocks, probabilities in self._runs():
            needed = _MARGINAL_BYTES_PER_STATE * (blocks[-1] + 1) * self._phases
            require_memory(needed, f"The distribution of {variable.name}")
            places.append((first_places + self.levels.height * blocks[:, None]).ravel())
            shares.append((probabilities * self._block_values(weight, blocks)).ravel())
            if self._from_here_on(probabilities[-1]).sum() < _MARGINAL_TAIL:
                break
        return np.bincount(np.concatenate(places), np.concatenate(shares))


def _censored_limit(levels: Levels, rows: Array, return_phases: Array) -> LimitingDistribution:
    """The limit of the chain that is watched only in `rows`: the levels below the blocks, and then the first block.

    `return_phases` is the matrix G. From each phase, it gives the chance to enter the block below in each phase.
    """
    chain = levels.chain
    boundary_size = len(levels.boundary)
    no_excursions = scipy.sparse.csr_array((boundary_size, boundary_size))
    excursions = scipy.sparse.block_diag([no_excursions, levels.up @ return_phases])
    rates = without_loops(chain.operator.rates()[rows][:, rows] + excursions)
    censored = chain.with_matrix(rates, rows)

    renumbered = {row: place for place, row in enumerate(rows.tolist())}
    start = {renumbered[row]: probability for row, probability in chain.initial_distribution().items()}
    return LimitingDistribution(censored, start, Auto(), _BOUNDARY_RTOL)
