"""Measures and their confidence intervals, from the independent samples of a run.

A sample is a row of sums: first its weight, and then the mean of each function times that weight. For a batch of a
stream the weight is its time, and for a group of paths their number. So samples are pooled by adding them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from evmarkov.analyses.shared.error_model import simulation as error_model
from evmarkov.analyses.shared.observables import Observables
from evmarkov.compiler.table import Table, Values
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import substitute
from evmarkov.output.estimates import Estimate, missing

_MOST_NAMES = 5  # that a note spells out


@attrs.frozen
class Round:
    """What a run has found at the end of one of its rounds."""

    measures: dict[str, Estimate]
    notes: list[str]
    events: int
    """All that the run has simulated so far."""
    correlated: bool = False
    """Whether successive batches are correlated, so that the run is too short to stop at."""
    unsettled: str | None = None
    """Why the measures are not those of the long run, if they are not."""


class Measures:
    """A table's measures as formulas in the means of some `functions`, at the parameter `values`."""

    def __init__(self, table: Table) -> None:
        self._observables = Observables(table)
        self._formulas = [substitute(measure, self._observables.statistics) for measure in table.measures.values()]
        self.names = list(table.measures)
        self.functions = self._observables.functions
        self.values = self._observables.values(next(iter(table.start)))

    def of_samples(self, samples: Array) -> Array:
        """The measures from each sample alone: a row for each measure, with a column for each sample."""
        with np.errstate(all="ignore"):
            means = samples[:, 1:].T / samples[:, 0]
        known: Values = {**self.values, **dict(zip(self._observables.leaves, means))}
        return _as_rows(evaluate_all(self._formulas, known), len(samples))

    def of_means(self, means: Array) -> Array:
        """The measures, given the mean of each function."""
        sample = np.append(1, means)
        return self.of_samples(sample[None])[:, 0]

    def function_values(self, table: Table, states: Array) -> Array:
        """A row for each function, with a column for each of these states of a table."""
        known: Values = {**self.values, **dict(zip(table.variables, states.T))}
        return _as_rows(evaluate_all(self.functions, known), len(states))

    def half_widths(self, samples: Array) -> Array:
        """The jackknife's half-widths. A measure that has no value without some sample gets its whole size."""
        pooled = samples.sum(axis=0, keepdims=True)
        with np.errstate(all="ignore"):
            widths = error_model.jackknife_half_widths(self.of_samples(pooled - samples))
        sizes = abs(self.of_samples(pooled)[:, 0])
        return np.where(np.isfinite(widths), widths, sizes)

    def greatest_changes(self, samples: Array, shares: Array | float, ranges: Array) -> Array:
        """How far each measure could move, if each function were anywhere in its range for its share of the weight.

        `ranges` has a row of lower bounds and one of upper bounds. Each mean is shifted down and up on its own, and the
        larger changes are added up over the functions.
        """
        means = _pooled_means(samples)
        shifts = shares * error_model.greatest_deviations(means, ranges)
        shifted = np.flatnonzero(shifts.any(axis=0))

        # A sample for each downward shift, one for each upward shift, and a last one without any.
        shift_count = 2 * len(shifted)
        trial_samples = np.tile(np.append(1, means), (shift_count + 1, 1))
        columns = np.tile(shifted + 1, 2)
        trial_samples[np.arange(shift_count), columns] += shifts[:, shifted].ravel()

        values = self.of_samples(trial_samples)
        with np.errstate(all="ignore"):
            changes = abs(values[:, :-1] - values[:, -1:])
        changes[np.isnan(changes)] = 0  # such as from a negative variance, which no distribution has
        by_direction = changes.reshape(len(values), 2, len(shifted))
        return by_direction.max(axis=1).sum(axis=1)

    def estimates(self, samples: Array, errors: Array, terms: int = 0) -> dict[str, Estimate]:
        """The measures with these errors, or where it is larger, with the rounding of sums of so many `terms`."""
        means = _pooled_means(samples)
        rounding = error_model.rounding_errors(means, terms)
        rounded = self._observables.estimates(means, rounding, self.values, "confidence")
        return {name: _with_error(estimate, error) for (name, estimate), error in zip(rounded.items(), errors)}


def steady_functions(samples: Array) -> Array:
    """Which functions have the same mean in every sample, as where each batch goes round one cycle."""
    means = samples[:, 1:] / samples[:, :1]
    return np.all(abs(means - means[0]) <= error_model.rounding_errors(means[0]), axis=0)


def join_names(names: Sequence[str]) -> str:
    """The first few names, for a note."""
    text = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        text += f" and {len(names) - _MOST_NAMES} more"
    return text


def _pooled_means(samples: Array) -> Array:
    return samples[:, 1:].sum(axis=0) / samples[:, 0].sum()


def _as_rows(values: Iterable[Array], length: int) -> Array:
    """The values of some formulas as a matrix. That of a constant formula is one number, and is repeated."""
    rows = [np.broadcast_to(value, length) for value in values]
    return np.array(rows, float).reshape(-1, length)


def _with_error(estimate: Estimate, error: float) -> Estimate:
    """An estimate with at least this error. One that has no value stays as it is."""
    if estimate.status is not None:
        return estimate
    if math.isinf(error):
        return missing("failed", "no bound on its error could be found")
    return attrs.evolve(estimate, error=max(estimate.error, error))
