"""Cut one unbounded variable at a level, and raise that until the ladder above it holds no surprise."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse.csgraph

from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.unbounded.cut import Cut, Fate, Outlet, Shortfall, Transitions, transitions
from evmarkov.analyses.shared.unbounded.enclosing import Phase
from evmarkov.analyses.shared.unbounded.ladder.ladder import Ladder
from evmarkov.analyses.shared.unbounded.ladder.steps import FAR_FALL, Pair, Stepper, Steps
from evmarkov.analyses.shared.unbounded.ladder.survey import HORIZON, Surveyor
from evmarkov.analyses.shared.unbounded.levels import column_of
from evmarkov.analyses.shared.unbounded.memory import require_room
from evmarkov.compiler import variants
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.driver import build
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import FALSE, Expression, substitute, walk
from evmarkov.runtime.resources import report

# The rest are choices that steer the work. The first cut has so many levels above the start, and each next one twice.
_FIRST_HEADROOM = 16

# A cut of so many states takes a fraction of a second. Up to this size it is raised over whatever is new.
_CHEAP = 1 << 17

# Transient exits from more components than this share one ladder.
_MOST_LADDERS = 8

# A variable that jumps far can have a high cut with few states. This ends its growth well within the exact integers.
_HIGHEST_CAP = 1 << 50


class LevelCutter:
    """Its cuts hold all the states that are reached without passing a *cap*. `cut` may raise `Undecidable`."""

    has_saddle = False

    def __init__(self, inputs: Inputs, least: int) -> None:
        self._inputs = inputs
        self._table = inputs.table
        (self._level,) = self._table.unbounded
        self._column = column_of(self._table, self._level)
        self._surveyor = Surveyor(Stepper(self._table))
        self._base = max(least, 0, *(state[self._column] for state in self._table.start))
        self._cap = self._base + _FIRST_HEADROOM - 1
        self._has_doubts = False  # whether a move beyond the present cut may lead to a phase that it lacks

    def cut(self) -> tuple[Cut, list[Outlet]]:
        while True:
            cut = self._built()
            self._has_doubts = False
            outlets = [Outlet(exits, label, self._ladder(exits)) for exits, label in _by_component(cut)]
            needed = max((self._needed_level(cut, outlet) for outlet in outlets), default=0)
            if needed <= self._cap:
                return cut, outlets
            self._raise_to(needed, cut)

    def _built(self) -> Cut:
        description = f"{self._level.name} <= {self._cap:,}"
        report(f"truncating at {description}")
        table = variants.truncated(self._table, {self._level: self._cap})
        chain = build(table, self._inputs.model, "sparse")  # kernels would be compiled anew for each cap
        rows = np.flatnonzero(chain.space.evaluate(table.edge))
        leaving = transitions(self._table, np.column_stack(list(chain.space.columns(table.variables, rows).values())))
        blocked = leaving.chosen(leaving.targets[:, self._column] > self._cap)
        return Cut(chain, blocked._replace(sources=rows[blocked.sources]), description)

    def _ladder(self, exits: Transitions) -> Ladder:
        landing = int(exits.targets[:, self._column].max())
        return Ladder(self._surveyor, exits, self._cap + 1, landing, max(self._level.low, 1))

    def _needed_level(self, cut: Cut, outlet: Outlet) -> float:
        """A level that the cut must hold before it is worth solving: a landing, a fault, a trap or something new."""
        ladder = _ladder_of(outlet)
        rungs = ladder.survey.rungs
        cheap = self._cap + self._height() * _CHEAP // cut.chain.size
        landing = int(outlet.exits.targets[:, self._column].max())
        jump = int((outlet.exits.targets[:, self._column] - self._levels(cut, outlet.exits.sources)).max())
        needed: list[float] = [self._first_fault(outlet.exits, cheap)]
        if jump > self._height() // 2 and landing <= cheap:
            needed.append(landing)
        if rungs[-1].is_barrier and rungs[-1].stretch.first <= cheap:
            needed.append(rungs[-1].stretch.first)

        # A move or a phase that the cut has not seen may lead back into it, to states that it lacks.
        known_pairs, known_falls = self._pairs(cut, outlet)
        known_phases = {phase for phase, _ in known_pairs}
        for rung in rungs:
            steps = rung.steps
            if rung.stretch.last == math.inf and _is_doubtful(steps, known_phases):
                needed.append(self._first_new_phase(int(rung.stretch.first), known_phases & set(steps.phases), cheap))
                break
            has_new_phase = not {phase for phase, _ in steps.pairs(steps.sure)} <= known_phases
            has_new_fall = not steps.pairs(steps.sure & steps.falls_far) <= known_falls
            has_new_move = not steps.pairs(steps.sure) <= known_pairs and rung.stretch.first <= cheap
            first_rest = rung.rests and outlet.label >= 0
            if has_new_phase or has_new_fall or has_new_move or first_rest:
                needed.append(rung.stretch.first + 1)
                break
        if ladder.fate is not Fate.ESCAPES:
            needed.append(ladder.highest_trap)
        return max(needed)

    def _first_new_phase(self, first: int, phases: set[Phase], cheap: int) -> int:
        """A level up to which a move that is not sure to be enabled may lead out of these phases, or 0.

        Samples show that it does. Bounds may be too wide at any height, so a cut follows them only while it is cheap.
        """
        self._has_doubts = True
        highest = HORIZON if self._surveyor.stepper.is_sampled else cheap
        while 2 * first <= highest:
            rung = self._surveyor.rung(first, 2 * first - 1, phases)
            if rung is None or not set(rung.steps.phases) <= phases:
                return 2 * first - 1
            first *= 2
        return 0

    def _height(self) -> int:
        return self._cap - self._level.low + 1

    def _levels(self, cut: Cut, rows: Array) -> Array:
        return cut.chain.space.evaluate(cut.chain.table.variable(self._level), rows).astype(np.int64)

    def _pairs(self, cut: Cut, outlet: Outlet) -> tuple[set[Pair], set[Pair]]:
        """The moves that are made where a path may come back to, and those that fall far from the upper half."""
        space = cut.chain.space
        rows = np.flatnonzero(cut.reached if outlet.label < 0 else cut.labels == outlet.label)
        states = np.column_stack(list(space.columns(space.variables, rows).values())).astype(np.int64)
        stepper = self._surveyor.stepper
        made = transitions(self._table, states)
        levels = states[made.sources, self._column]
        falls_far = (2 * levels > self._cap) & (levels - made.targets[:, self._column] >= FAR_FALL * levels / 2)
        states[:, self._column] %= stepper.period
        distinct = _distinct_rows(np.column_stack([states[made.sources], made.moves, falls_far]))
        pairs = list(zip(stepper.phases_of(distinct[:, :-2]), distinct[:, -2].tolist()))
        return set(pairs), set(itertools.compress(pairs, distinct[:, -1]))

    def _first_fault(self, exits: Transitions, last: int) -> int:
        """The first level up to `last` at which the model is at fault in a phase of these exits, or 0."""
        phases = exits.targets.copy()
        phases[:, self._column] = 0
        columns = dict(zip(self._table.variables, _distinct_rows(phases).T))
        levels = np.arange(self._cap + 1, min(last, self._cap + _CHEAP) + 1)
        columns[self._level] = levels[:, None]
        for fault in self._table.faults:
            condition = _without_overflows(bind(fault.condition, self._table.values))
            if condition is not FALSE and "call" not in condition.uses:
                holds = np.atleast_2d(evaluate(condition, columns)).any(axis=1)
                if holds.any():
                    return int(levels[holds.argmax()])
        return 0

    def _raise_to(self, level: float, cut: Cut) -> None:
        """Double the headroom until the cut holds this level."""
        cap = self._cap
        while cap < min(level, _HIGHEST_CAP):
            cap = 2 * cap - self._base + 1
        what = f"A cut at {self._level.name} = {cap:,}"
        require_room(cut, (cap - self._level.low + 1) / self._height(), what)
        if cap >= _HIGHEST_CAP:
            raise AccuracyError(f"{what} would be too high to count exactly.")
        self._cap = cap

    def grow(self, cut: Cut, outlets: Sequence[Outlet], shortfall: Shortfall) -> None:
        if cut.chain.size > _CHEAP:  # then find out first whether the memory can hold the cut that it takes
            ladders = [_ladder_of(outlet) for outlet in outlets if outlet.beyond.fate is Fate.RETURNS]
            for ladder, (function, allowed) in itertools.product(ladders, shortfall.allowed):
                level = self._level_for(ladder, function, allowed, shortfall.weights)
                what = f"A cut that is deep enough, at about {self._level.name} = {level:,},"
                require_room(cut, (level - self._level.low + 1) / self._height(), what)
        self._raise_to(self._cap + 1, cut)

    def _level_for(self, ladder: Ladder, function: Expression, allowed: float, weights: Array) -> int:
        """From where on the integral is as small as this, as far as the ladder can tell."""
        level = 1 << self._cap.bit_length()
        if allowed <= 0 or not math.isfinite(ladder.log_integral(function)):
            return level
        log_allowed = math.log(allowed) - ladder.log_flow(weights)
        while level < _HIGHEST_CAP and ladder.log_integral(function, start=level) > log_allowed:
            level *= 2
        return level

    def confirm(self, cut: Cut, outlets: Sequence[Outlet], weights: Array, noise: float) -> tuple[str, ...]:
        notes = [f"Truncated at {cut.description}; the errors include the effect of that."]
        horizon = max((_ladder_of(outlet).survey.horizon or 0 for outlet in outlets), default=0)
        if horizon:
            name = self._level.name
            how = "sampled" if self._surveyor.stepper.is_sampled else "bounded"
            notes.append(f"The drift was {how} up to {name} = {horizon:,}, and is assumed to keep its sign from there.")
        if self._has_doubts:
            notes.append(
                "The formulas do not show whether far levels lead to new phases. It is assumed that none does."
            )
        return tuple(notes)


def _is_doubtful(steps: Steps, known: set[Phase]) -> bool:
    """Whether there are new phases, and no step that leads to one is sure to be enabled."""
    is_known = np.array([phase in known for phase in steps.phases])
    leaves = is_known[steps.sources] & ~is_known[steps.targets]
    return bool(leaves.any() and not steps.sure[leaves].any())


def _ladder_of(outlet: Outlet) -> Ladder:
    assert isinstance(outlet.beyond, Ladder)
    return outlet.beyond


def _by_component(cut: Cut) -> Iterator[tuple[Transitions, int]]:
    """The exits of each closed class, and of each transient component if those are few, with their label."""
    exits = cut.exits
    labels = cut.labels[exits.sources]
    for label in np.unique(labels[labels >= 0]).tolist():
        yield exits.chosen(labels == label), label
    if not (labels < 0).any():
        return
    transient = exits.chosen(labels < 0)
    _, components = scipy.sparse.csgraph.connected_components(cut.rates, connection="strong")
    components = components[transient.sources]
    if len(np.unique(components)) > _MOST_LADDERS:
        components[:] = 0
    for component in np.unique(components):
        yield transient.chosen(components == component), -1


def _distinct_rows(rows: Array) -> Array:
    in_order = rows[np.lexsort(rows.T)]
    return in_order[np.append(True, (in_order[1:] != in_order[:-1]).any(axis=1))[: len(rows)]]


def _without_overflows(condition: Expression) -> Expression:
    """A fault's condition, but for a value that is merely too large for a float. No answer needs such a state."""
    overflows = {}
    for part in walk(condition):
        is_infinite = part.op == "eq" and any(math.isinf(side.bounds[0]) for side in part.args if side.op == "const")
        if is_infinite or (part.op == "ne" and part.args[0] is part.args[1]):
            overflows[part] = FALSE
    return substitute(condition, overflows)
