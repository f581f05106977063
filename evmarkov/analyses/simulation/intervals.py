"""Confidence intervals from the independent parts of a run.

A part is a row of sums: its weight, which is a time or a number of paths, and then each function times that weight.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from evmarkov.analyses.shared.observables import Observables
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, evaluate_all
from evmarkov.language.expressions import substitute
from evmarkov.output.estimates import Estimate, missing

RULE_OF_THREE = 3  # what n trials never showed has a probability below 3 / n, with 95 % confidence
ROUNDING = 1e-11  # of long sums: all the error there is where every batch goes round one cycle


@attrs.frozen
class Findings:
    measures: dict[str, Estimate]
    notes: list[str]
    events: int
    correlated: bool = False  # the batches are, so the run is too short to stop at
    unsettled: str | None = None  # why the measures are not those of the long run


class Measures:
    """A table's measures as formulas in the means of some `functions`, at the parameter `values`."""

    def __init__(self, table: Table) -> None:
        self._observables = Observables(table)
        self._formulas = [substitute(m, self._observables.statistics) for m in table.measures.values()]
        self.names = list(table.measures)
        self.functions = self._observables.functions
        self.values = self._observables.values(next(iter(table.start)))

    def of(self, parts: Array) -> Array:
        """A row for each measure, with a column for each part."""
        with np.errstate(all="ignore"):
            means = dict(zip(self._observables.leaves, parts[:, 1:].T / parts[:, 0]))
        found = evaluate_all(self._formulas, {**self.values, **means})
        return np.array([np.broadcast_to(row, len(parts)) for row in found], float).reshape(-1, len(parts))

    def at(self, table: Table, states: Array) -> Array:
        """A row for each function, with a column for each state."""
        found = evaluate_all(self.functions, {**self.values, **dict(zip(table.variables, states.T))})
        return np.array([np.broadcast_to(row, len(states)) for row in found], float).reshape(-1, len(states))

    def steady(self, parts: Array) -> Array:
        """Which functions have the same mean in every part, as where each goes round one cycle."""
        means = parts[:, 1:] / parts[:, :1]
        return np.all(abs(means - means[0]) <= ROUNDING * abs(means[0]), axis=0)

    def half_widths(self, parts: Array) -> Array:
        """Of 95 % intervals, by the jackknife. Where leaving a part out leaves a measure no value, all of its size."""
        from scipy.special import stdtrit

        whole = parts.sum(axis=0, keepdims=True)
        freedom = len(parts) - 1
        with np.errstate(all="ignore"):
            widths = stdtrit(freedom, 0.975) * np.sqrt(freedom * self.of(whole - parts).var(axis=1))
        return np.where(np.isfinite(widths), widths, abs(self.of(whole)[:, 0]))

    def effect(self, parts: Array, shares: Array | float, ranges: Array) -> Array:
        """How far each measure could move, if each function were anywhere in its range for its share of the weight.

        A function without a bound is taken to move by its own size, or by 1.
        """
        means = parts[:, 1:].sum(axis=0) / parts[:, 0].sum()
        reach = np.where(np.isfinite(ranges), ranges - means, np.sign(ranges) * np.maximum(abs(means), 1))
        reach[abs(reach) <= ROUNDING * abs(means)] = 0
        shifts = shares * reach
        moved = np.flatnonzero(shifts.any(axis=0))
        rows = np.tile(np.append(1, means), (2 * len(moved) + 1, 1))
        rows[np.arange(2 * len(moved)), np.tile(moved + 1, 2)] += shifts[:, moved].ravel()
        found = self.of(rows)
        with np.errstate(all="ignore"):
            changes = abs(found[:, :-1] - found[:, -1:])
        changes[np.isnan(changes)] = 0  # such as a negative variance, which no distribution has
        return changes.reshape(len(found), 2, len(moved)).max(axis=1).sum(axis=1)

    def estimates(self, parts: Array, errors: Array) -> dict[str, Estimate]:
        """The measures with these errors, or with their rounding errors where those are larger."""
        means = parts[:, 1:].sum(axis=0) / parts[:, 0].sum()
        found = self._observables.estimates(means, ROUNDING * abs(means), self.values, "confidence")
        for (name, estimate), error in zip(list(found.items()), errors):
            if estimate.status is None and math.isinf(error):
                found[name] = missing("failed", "no bound on its error could be found")
            elif estimate.status is None:
                found[name] = attrs.evolve(estimate, error=max(estimate.error, error))
        return found


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
