"""What lies beyond a polytope, as its outer *shells* suggest: layers whose weights fall geometrically."""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np

from evmarkov.analyses.shared.unbounded.cut import Cut, Fate, Transitions
from evmarkov.analyses.shared.unbounded.far_field.verdicts import Escape
from evmarkov.analyses.shared.unbounded.polytope.shape import Polytope
from evmarkov.compiler.algebra import range_within
from evmarkov.compiler.growth import LEVEL, LINEAR, Growth, Stretch
from evmarkov.compiler.table import Table
from evmarkov.language import intervals
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ONE, Expression, Variable, walk
from evmarkov.output.estimates import Estimate, missing

# These are choices. A shell is at least so deep, since thinner ones show the lattice and the blocked moves.
_LEAST_THICKNESS = 2.0
_SHELLS = 3  # which give two ratios, of which the larger counts
_LARGEST_RATIO = 0.9  # beyond this the shells are not taken to decay
_FEW_VALUES = 32  # a variable with no more is a phase, which has shells of its own
_SLOWER = 2  # than that of the sum; the lattice alone makes the ratios of the phases differ by less
_PILE = 0.01  # of the greatest weight in a phase

# A function is bounded on the shells 1, 2, 4, ... beyond the cut. At this many the largest ratio leaves nothing.
_LAST_SHELL = 1 << 14

# At this level, a function that is still finite cannot outgrow a geometric decay: it grows by less than e^(n / 1e9).
_VERY_FAR = 1e12


@attrs.frozen(eq=False, slots=False)
class Shells:
    """What lies behind the exits of some `rows` of a cut. `table` is the model's own."""

    table: Table
    cut: Cut
    polytope: Polytope
    rows: Array
    exits: Transitions
    fate: Fate = Fate.RETURNS
    reason: str = ""
    escape: Escape | None = None

    rests = False
    is_open = True
    is_surveyed = False
    returns_surely = False

    @property
    def is_proven(self) -> bool:
        return self.fate is not Fate.RETURNS

    def _points(self, rows: Array) -> Array:
        variables = [self.cut.chain.table.variable(variable) for variable in self.table.unbounded]
        return np.column_stack(list(self.cut.chain.space.columns(variables, rows).values()))

    @functools.cached_property
    def _layers(self) -> tuple[Array, Array, float]:
        """The rows in the outer shells, the shell of each from the outside in, and their thickness."""
        targets = self.exits.targets[:, [variable.high == math.inf for variable in self.table.variables]]
        faces = self.polytope.faces_crossed(targets)
        sources = self.polytope.overshoots(self._points(self.exits.sources), faces)
        depths = -self.polytope.overshoots(self._points(self.rows), faces)
        if not len(faces):
            return self.rows[:0], self.rows[:0], _LEAST_THICKNESS
        thickness = max(_LEAST_THICKNESS, float(np.median(self.polytope.overshoots(targets, faces) - sources)))
        shells = np.maximum(depths, 0) // thickness
        return self.rows[shells < _SHELLS], shells[shells < _SHELLS].astype(int), thickness

    @np.errstate(all="ignore")
    def _extrapolated(self, weights: Array, sizes: Array | float = 1.0) -> tuple[float, float]:
        """The weight of the first shell beyond the cut, and the ratio of each next one to that before."""
        rows, shells, _ = self._layers
        masses = np.bincount(shells, weights[rows] * sizes, _SHELLS)
        masses = masses[masses.argmax() if not masses[0] else 0 :] if masses.any() else masses[:1]
        ratio = float(np.max(masses[:-1] / masses[1:], initial=0))
        if len(masses) == 1 and masses[0]:
            ratio = 1.0
        return float(masses[0]) * ratio, ratio

    @functools.cached_property
    def _phases(self) -> Array:
        """For each row in the outer shells, a number for its values of the variables that have few."""
        rows, _, _ = self._layers
        states = self.cut.chain.states[rows]
        phases = np.zeros(len(rows), np.int64)
        for column, variable in enumerate(self.table.variables):
            if variable.high - variable.low < _FEW_VALUES:
                digits = states[:, column].astype(np.int64) - variable.low
                phases = np.unique(phases * _FEW_VALUES + digits, return_inverse=True)[1]
        return phases

    def _by_phase(self, weights: Array) -> tuple[Array, Array]:
        """The weight of each phase in the outermost shell, and its ratio to the greatest further in, or else 0."""
        rows, shells, _ = self._layers
        count = int(self._phases.max(initial=0)) + 1
        masses = np.bincount(shells * count + self._phases, weights[rows], _SHELLS * count).reshape(_SHELLS, count)
        inner = masses[1:].max(axis=0)
        return masses[0], np.divide(masses[0], inner, out=np.zeros(count), where=inner > 0)

    def piled_up(self, weights: Array, noise: float) -> Array:
        """The rows of the outermost shell in each phase that does not decay there. No weight below `noise` counts."""
        rows, shells, _ = self._layers
        weights = np.where(weights > noise, weights, 0)
        _, ratios = self._by_phase(weights)
        piled = (shells == 0) & (ratios[self._phases] > _LARGEST_RATIO) & (weights[rows] > 0)
        heaviest = np.zeros(len(ratios))
        np.maximum.at(heaviest, self._phases[piled], weights[rows[piled]])
        return rows[piled & (weights[rows] >= _PILE * heaviest[self._phases])]

    def _next_to_exits(self, weights: Array) -> float:
        """The weight of the states to which the exits lead, if they are left as fast as those that the exits leave."""
        sources = self.exits.sources
        all_rates = self.cut.chain.operator.exit_rates()[sources] + np.bincount(sources, self.exits.rates)[sources]
        return float(weights[sources] @ (self.exits.rates / all_rates))

    def integral(self, function: Expression, weights: Array) -> float:
        first, ratio = self._extrapolated(weights)
        if not ratio <= _LARGEST_RATIO:
            return math.inf
        first = max(first, self._next_to_exits(weights), np.finfo(float).smallest_subnormal)
        if not self._size_within(function, 0) < math.inf:
            return self._observed(function, weights, first / (1 - ratio))

        # A rare phase may decay more slowly than the sum, and then takes over further out.
        masses, ratios = self._by_phase(weights)
        is_slow = (ratios > _SLOWER * ratio) & (ratios <= _LARGEST_RATIO)
        slow = self._summed(function, float(masses[is_slow] @ ratios[is_slow]), ratios[is_slow].max(initial=0))
        return self._summed(function, first, ratio) + slow

    def _summed(self, function: Expression, first: float, ratio: float) -> float:
        """The integral over shells whose weights fall by this ratio from that of the first."""
        total = 0.0
        shell = 1
        while shell < _LAST_SHELL and (mass := first * ratio ** (shell // 2) / (1 - ratio)) > 0:
            term = mass * (1 - ratio ** (shell - shell // 2)) * self._size_within(function, shell)
            total += term
            shell *= 2
            if term < total * np.finfo(float).eps:
                break
        return total

    def _observed(self, function: Expression, weights: Array, mass: float) -> float:
        """For a function whose formula gives no bound, from its own shells."""
        rows, _, _ = self._layers
        sizes = abs(self.cut.chain.space.evaluate(self.cut.chain.table.adopt(function), rows).astype(float))
        first, ratio = self._extrapolated(weights, sizes)
        if not ratio <= _LARGEST_RATIO:
            return math.inf
        return max(first / (1 - ratio), mass * sizes.max(initial=0))

    def _size_within(self, function: Expression, shell: float) -> float:
        """A bound on |function| in the box that holds so many shells beyond the cut."""
        _, _, thickness = self._layers
        count = len(self.table.unbounded)
        landings = self.exits.targets[:, [variable.high == math.inf for variable in self.table.variables]].max(axis=0)
        tops = np.maximum(self.polytope.tops, landings) + shell * thickness * self.polytope.slopes[:count]
        return intervals.magnitude(range_within(function, self._box(tops)))

    def _box(self, tops: Array) -> dict[Variable, tuple[float, float]]:
        """Interchangeable variables share their largest top."""
        top_of = dict(zip(self.table.unbounded, np.ceil(np.minimum(tops, _VERY_FAR)).astype(np.int64).tolist()))
        for group in self.table.groups:
            if group[0] in top_of:
                top_of |= dict.fromkeys(group, max(top_of[variable] for variable in group))
        return {variable: (variable.low, top) for variable, top in top_of.items()}

    def converges(self, function: Expression, *, resting: bool = False) -> bool:
        """False for one that grows faster than any exponential, which geometric shells cannot hold."""
        if "call" in function.uses or not self._size_within(function, 0) < math.inf:
            return True
        if self._size_within(function, _VERY_FAR) < math.inf:
            return True
        stretch = Stretch(_VERY_FAR, math.inf)
        up_to_level = LEVEL * Growth.between(0, 1)
        given: dict[Expression, Growth] = {
            part: up_to_level + Growth.between(min(part.low, 0), 0) for part in self.table.unbounded
        }
        (growth,) = stretch.enclose([function], given)
        if intervals.magnitude(stretch.leading(growth)[1]) < math.inf:
            return True
        exponents = [part.args[-1] for part in walk(function) if part.op in ("exp", "pow")]
        if any(stretch.relative(growth, LINEAR)[1] == math.inf for growth in stretch.enclose(exponents, given)):
            return False
        return self._has_finite_base(function)

    def _has_finite_base(self, function: Expression) -> bool:
        """Whether the logarithm of its bound no more than doubles with the box, while floats can hold it."""
        sizes = [self._size_within(function, shell) for shell in (0, 1, 2, 3)]
        logs = np.log(np.maximum(sizes, np.finfo(float).tiny))
        return bool(np.isfinite(logs).all() and logs[3] - logs[2] <= 2 * (logs[1] - logs[0]))

    def divergence(self, function: Expression) -> int:
        return 0

    def at_rest(self, function: Expression, weights: Array) -> float:
        """Paths may rest beyond the cut only if some rest on it in a shell, and then as the exits suggest."""
        rows = np.flatnonzero(self.cut.labels >= 0)
        faces = np.arange(len(self.table.unbounded))
        _, _, thickness = self._layers
        if not (self.polytope.overshoots(self._points(rows), faces) > -_SHELLS * thickness).any():
            return 0.0
        chances = 1.0 if self.escape is None else self.return_chances(self.exits.targets)
        flow = float(weights[self.exits.sources] @ (self.exits.rates * chances))
        return flow * self._size_within(function, _SHELLS) if flow else 0.0

    def may_rest_where(self, condition: Expression) -> bool:
        return False

    def squared_time(self, weights: Array) -> float:
        """As if the length of an excursion were exponential."""
        time = self.integral(ONE, weights)
        flow = float(weights[self.exits.sources] @ self.exits.rates)
        return 2 * time * (time / flow) if flow else 0.0

    def return_chances(self, states: Array) -> Array:
        assert self.escape is not None
        return np.minimum(self.escape.return_chance(states), 1)

    def limit(self, function: Expression) -> Estimate:
        value = None if self.escape is None else self.escape.limit(function)
        if value is None:
            return missing("failed", "its limit along the paths that escape is not known")
        if math.isinf(value):
            return missing("infinite", "it grows without bound on the paths that escape", value)
        return Estimate(value, 0)
