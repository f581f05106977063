"""Measures in terms of the means of plain functions of the state, and errors carried from the one to the other."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

import numpy as np

from evmarkov.compiler.algebra import bind, separate, simplify
from evmarkov.compiler.states.spaces import Space
from evmarkov.compiler.states.symmetry import orbit, symmetrised
from evmarkov.compiler.table import State, Table
from evmarkov.language import intervals
from evmarkov.language.evaluation import Array, evaluate, evaluate_all, explain_undefined, own_fault, undefined
from evmarkov.language.expressions import (
    FALSE,
    ONE,
    STATISTICS,
    ZERO,
    Expression,
    Parameter,
    image,
    make,
    node,
    parameters_in,
    total,
    variables_in,
    walk,
)
from evmarkov.language.operations import STEPS
from evmarkov.output.estimates import Estimate, missing
from evmarkov.runtime.floats import EPSILON

Ranges = dict[Expression, intervals.Interval]


class Observables:
    """The `functions` whose means determine some measures. Parameters are taken out of them wherever possible.

    A variance is computed about a `centre`, an extra parameter that an analysis sets near the mean, so that a small
    variance is not the difference of two large numbers. A sum is split up only to take out a `varying` parameter,
    since its parts may cancel.
    """

    def __init__(
        self, table: Table, measures: Mapping[str, Expression] | None = None, *, varying: Collection[Parameter] = ()
    ) -> None:
        self.table = table
        self._varying = set(varying)
        self.measures = table.measures if measures is None else measures
        self.centres: dict[Parameter, Expression] = {}
        self._spreads: dict[Expression, tuple[Parameter, Expression, Expression]] = {}
        self._leaves: dict[Expression, Expression] = {}
        found = walk(*self.measures.values(), stop=lambda n: n.op in STATISTICS)
        self.statistics = {n: self._formula(n) for n in found if n.op in STATISTICS}
        self.functions, self.leaves = list(self._leaves), list(self._leaves.values())
        formulas = walk(*self.measures.values(), *self.statistics.values(), stop=lambda n: n.op in STATISTICS)
        # A step of the parameters alone is what Python computes, even right at its jump.
        self._steps = [n for n in formulas if n.op in STEPS and not n.uses & STATISTICS]
        self._undefined = {measure: undefined(measure) for measure in self.measures.values()}

    def _formula(self, statistic: Expression) -> Expression:
        if statistic.op == "throughput":
            return self._mean(self.table.frequency(statistic.value))
        f = statistic.args[0]
        if statistic.op == "mean":
            return self._mean(f)
        terms = _separated(f)
        factor = ONE
        if len(terms) == 1 and "var" not in next(iter(terms)).uses:
            ((factor, f),) = terms.items()
        elif self._varies(f) or not terms:
            return self._mean(f * f) - self._mean(f) ** 2
        f = orbit(f, self.table.groups)[0] if self.table.groups else f  # interchangeable variables share the work
        if f not in self._spreads:
            centre = node("param", value=f"\0centre{len(self.centres)}")  # no user can choose this name
            self.centres[centre] = f
            self._spreads[f] = centre, self._leaf(f - centre), self._leaf((f - centre) ** 2)
        spread = self._spreads[f][2] - self._spreads[f][1] ** 2
        return spread if factor is ONE else factor**2 * spread

    def _mean(self, f: Expression) -> Expression:
        terms = _separated(f)
        if len(terms) > 1 and not self._varies(f):
            return self._leaf(f)
        return total(self._leaf(a * b) if "var" in a.uses else a * self._leaf(b) for a, b in terms.items())

    def _varies(self, f: Expression) -> bool:
        return not self._varying.isdisjoint(parameters_in(f))

    def _leaf(self, f: Expression) -> Expression:
        f = symmetrised(simplify(f), self.table.groups)
        return self._leaves.setdefault(f, node("mean", (f,))) if "var" in f.uses or "param" in f.uses else f

    def values(self, near: State, table: Table | None = None) -> dict[Parameter, float]:
        """The parameters, with the centres at their functions' values in a typical state."""
        parameters = (table or self.table).values
        state = dict(zip(self.table.variables, near))
        centred = zip(self.centres, evaluate_all(self.centres.values(), {**parameters, **state}))
        return {**parameters, **{centre: float(value) for centre, value in centred}}

    def recentred(
        self, means: Array, errors: Array, old: Mapping[Parameter, float], new: Mapping[Parameter, float]
    ) -> tuple[Array, Array]:
        """The means and their errors about other centres."""
        means, errors, place = means.copy(), errors.copy(), {leaf: k for k, leaf in enumerate(self.leaves)}
        for centre, first, second in self._spreads.values():
            step, i, j = old[centre] - new[centre], place[first], place[second]
            means[j] += step * (2 * means[i] + step)
            means[i] += step
            errors[j] += 2 * abs(step) * errors[i] + EPSILON * abs(means[j])
            errors[i] += EPSILON * abs(means[i])
        return means, errors

    def with_magnitudes(self) -> tuple[list[Expression], Array]:
        """The functions and their absolute values without repeats, and where the latter are in that list."""
        absolute = [f if f.bounds[0] >= 0 else abs(f) for f in self.functions]
        places = {f: k for k, f in enumerate(dict.fromkeys(self.functions + absolute))}
        return list(places), np.array([places[f] for f in absolute], int)

    def ranges(self, values: Mapping[Parameter, float], space: Space | None = None) -> Array:
        """Bounds on each function, as two rows. Where its formula gives none, they are looked for in `space`."""
        found = np.empty((2, len(self.functions)))
        for k, f in enumerate(bind(f, values) for f in self.functions):
            found[:, k] = f.bounds
            if space is not None and not np.isfinite(found[:, k]).all():
                parts = [evaluate(f, columns) for columns in space.covering(variables_in(f))]
                found[:, k] = min(map(np.min, parts)), max(map(np.max, parts))
        return found

    def estimates(
        self, means: Array, errors: Array, values: Mapping[Parameter, float], guarantee: str = "estimated"
    ) -> dict[str, Estimate]:
        """The measures, given each function's mean and its error. Interval arithmetic carries the errors."""
        known: dict[Expression, float] = {**values, **dict(zip(self.leaves, means.tolist()))}  # type: ignore[dict-item]
        ranges: Ranges = {e: (v, v) for e, v in known.items()}
        for leaf, error in zip(self.leaves, errors.tolist()):
            low, high = leaf.bounds
            known[leaf] = min(max(known[leaf], low), high)
            ranges[leaf] = (max(known[leaf] - error, low), min(known[leaf] + error, high))
            ranges[leaf] = ranges[leaf] if math.isfinite(known[leaf] + error) else intervals.ANYTHING
        for step, value in zip(self._steps, evaluate_all(self._steps, known)):
            ranges[step] = (float(value), float(value)) if math.isfinite(value) else intervals.ANYTHING
        _enclose(list(self.statistics.values()), ranges)
        for (statistic, formula), value in zip(self.statistics.items(), evaluate_all(self.statistics.values(), known)):
            least = 0.0 if statistic.op == "variance" else -math.inf
            known[statistic] = float(np.maximum(value, least))
            ranges[statistic] = (max(ranges[formula][0], least), max(ranges[formula][1], least))
        _enclose(list(self.measures.values()), ranges)
        results = zip(self.measures.items(), evaluate_all(self.measures.values(), known))
        return {name: self._estimate(m, float(value), known, ranges, guarantee) for (name, m), value in results}

    def _estimate(
        self, measure: Expression, value: float, known: Mapping[Expression, float], ranges: Ranges, guarantee: str
    ) -> Estimate:
        error = max(ranges[measure][1] - value, value - ranges[measure][0], 0.0)
        if math.isfinite(value) and math.isfinite(error):
            if self._undefined[measure] is not FALSE and evaluate(self._undefined[measure], known):
                return missing("undefined", explain_undefined(measure, known))  # a comparison or a table hid that
            return Estimate(value, error, guarantee)
        parts = [p for n in walk(measure, stop=lambda n: n.op in STATISTICS) for p in (n, self.statistics.get(n))]
        for part in walk(*(p for p in parts if p is not None), stop=lambda n: n.op in STATISTICS):
            if part.op not in STATISTICS and _enclose([own_fault(part)], dict(ranges))[0][0]:
                cause = f"`{part.args[1]}` is 0" if part.op in ("div", "mod", "floordiv") else f"`{part}` has no value"
                if math.isinf(value) and math.isinf(evaluate(part, known)):
                    return missing("infinite", cause, value)
                return missing("undefined", cause)
        return missing("failed", "no bound on its error could be found")


def _separated(f: Expression) -> dict[Expression, Expression]:
    """As `separate`, for a function that has a value in every state that the chain reaches.

    A factor such as 1 / p may have none all the same, if it comes out of a branch that no state takes.
    """
    terms = separate(f)
    if not {"var", "where"} <= f.uses:
        return terms
    return {a if "var" in a.uses else make("where", undefined(a), ZERO, a): b for a, b in terms.items()}


def _enclose(roots: list[Expression], ranges: Ranges) -> list[intervals.Interval]:
    """Add to `ranges` an interval for each node, rounded outwards."""
    for part in walk(*roots, stop=ranges.__contains__):
        if part not in ranges:
            below = [ranges[a] for a in part.args]
            low, high = image(part, below)
            if part.op in ("add", "mul", "div", "pow", "sqrt", "exp", "log"):
                sizes = (
                    [sum(abs(b[k]) for b in below) for k in (0, 1)]
                    if len(below) > 2 and part.op == "add"
                    else (low, high)
                )
                low, high = low - len(below) * EPSILON * abs(sizes[0]), high + len(below) * EPSILON * abs(sizes[1])
            ranges[part] = (low, high) if low <= high else intervals.ANYTHING
    return [ranges[root] for root in roots]
