"""The moves of a model with one unbounded variable on a whole stretch of its levels: a walk among phases.

The rates of each phase are divided by the *order* of its fastest move, such as n for n servers. That changes how long
the walk stays there, but not where it goes, and it leaves rates that have a limit.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse

from evmarkov.analyses.shared.unbounded.enclosing import Encloser, Phase
from evmarkov.compiler import graphs
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.growth import CONSTANT, Growth, Order, Stretch
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Declaration, Expression, Variable, node, substitute, variables_in, walk

# Choices that keep the work on a stretch below about a second. Each pair of a phase and a move is looked at in Python.
_MOST_PAIRS = 100_000
_LONGEST_PERIOD = 1000

FAR_FALL = 1 / 4
"""A move that lowers the level by this share falls far: it may land anywhere in a cut. A choice."""

Pair = tuple[Phase, int]
"""A phase, and the number of a move that is made from it."""


class Undecidable(Exception):
    """The formulas do not say what happens at far levels."""


class _Move(NamedTuple):
    number: int
    flow: Expression
    jump: Expression
    update: dict[int, Expression]
    """The new values of the other variables, by their place in a phase."""


class _Step(NamedTuple):
    source: int
    target: int
    move: int
    flow: Growth
    jump: tuple[float, float]


@attrs.frozen(eq=False, slots=False)
class Steps:
    """Each array has an entry for each step: a move that may be enabled in a phase, somewhere on the stretch."""

    stretch: Stretch
    phases: list[Phase]
    orders: list[Order]
    """That of each phase."""
    sources: Array
    targets: Array
    moves: Array
    flows: list[Growth]
    """The rates, over the order of the source."""
    least: Array
    most: Array
    """Bounds on those."""
    lowest: Array
    highest: Array
    """Bounds on the jump in the level."""
    sure: Array
    """Whether it is enabled at every level, and falls far either at all of them or at none."""

    @property
    def size(self) -> int:
        return len(self.phases)

    @property
    def falls_far(self) -> Array:
        return self.highest <= -FAR_FALL * self.stretch.first

    @functools.cached_property
    def labels(self) -> Array:
        """The closed class of each phase, or -1."""
        entries = np.ones(len(self.sources))
        graph = scipy.sparse.csr_array((entries, (self.sources, self.targets)), shape=(self.size, self.size))
        labels = graphs.class_labels(graph)
        return np.zeros(self.size, int) if labels is None else labels

    @functools.cached_property
    def resting(self) -> Array:
        """For each phase, whether it is in a closed class that never changes the level."""
        jumping = self.sources[(self.lowest != 0) | (self.highest != 0)]
        return (self.labels >= 0) & ~np.isin(self.labels, self.labels[jumping])

    def moving_classes(self) -> list[Steps]:
        """The other closed classes, each as a walk of its own."""
        labels = np.unique(self.labels[(self.labels >= 0) & ~self.resting])
        return [self._within(self.labels == label) for label in labels]

    def _within(self, members: Array) -> Steps:
        if members.all():
            return self
        rows = np.flatnonzero(members)
        kept = np.flatnonzero(members[self.sources])
        renumbered = members.cumsum() - 1
        return Steps(
            self.stretch,
            [self.phases[row] for row in rows],
            [self.orders[row] for row in rows],
            renumbered[self.sources[kept]],
            renumbered[self.targets[kept]],
            self.moves[kept],
            [self.flows[step] for step in kept],
            *(column[kept] for column in (self.least, self.most, self.lowest, self.highest, self.sure)),
        )

    def pairs(self, chosen: Array | slice = slice(None)) -> set[Pair]:
        """The phase and the move of some steps."""
        return {(self.phases[source], move) for source, move in zip(self.sources[chosen], self.moves[chosen].tolist())}

    def slowest(self) -> Order:
        """The least order among the phases that do not rest."""
        orders = [order for order, rests in zip(self.orders, self.resting) if not rests]
        if self.stretch.last == math.inf:
            return min(orders, default=CONSTANT)
        return min(orders, default=CONSTANT, key=lambda order: order.log_at(self.stretch.last))


class Stepper:
    """Finds the steps of a table. The last entry of a phase is the level modulo the `period` of the formulas."""

    def __init__(self, table: Table) -> None:
        (self.level,) = table.unbounded
        self._others = [variable for variable in table.variables if variable is not self.level]
        self._is_level = np.array([variable is self.level for variable in table.variables])
        places = {variable: place for place, variable in enumerate(self._others)}
        self._groups = [[places[variable] for variable in group] for group in table.groups]

        moves = []
        for number, move in enumerate(table.moves):
            jump = simplify(move.update.get(self.level, self.level) - self.level)
            update = {places[other]: value for other, value in move.update.items() if other is not self.level}
            moves.append(_Move(number, bind(move.flow, table.values), jump, update))

        formulas = [formula for move in moves for formula in (move.flow, move.jump, *move.update.values())]
        self.period, periodic = _periodic_parts(formulas, self.level)
        residue = node("var", value=Declaration(table.unused_name("residue"), 0, self.period - 1, 0))
        folded = {part: substitute(part, {self.level: residue}) for part in periodic}
        self._moves = [_folded(move, folded) for move in moves]
        self.enclose = Encloser(self.level, [*self._others, residue])
        self.is_sampled = any("call" in formula.uses for formula in formulas)

    def levels_of(self, states: Array) -> Array:
        return states[:, self._is_level.argmax()]

    def phases_of(self, states: Array) -> list[Phase]:
        """The phase of each row."""
        levels = states[:, self._is_level]
        rows = np.column_stack([states[:, ~self._is_level], levels % self.period])
        return [self._sorted(row) for row in rows.tolist()]

    def _sorted(self, values: list[int]) -> Phase:
        """The phase that stands for all rearrangements of interchangeable variables."""
        for group in self._groups:
            for place, value in zip(group, sorted(values[place] for place in group)):
                values[place] = value
        return tuple(values)

    def steps(self, stretch: Stretch, entered: Iterable[Phase]) -> Steps | None:
        """Those from these phases and from all that they lead to. None if the level has a say in where a move leads."""
        phases = list(dict.fromkeys(entered))  # it grows as it is walked through
        numbers = {phase: number for number, phase in enumerate(phases)}
        found: list[_Step] = []
        for source, phase in enumerate(phases):
            if len(phases) * len(self._moves) > _MOST_PAIRS:
                raise Undecidable
            for move in self._moves:
                flow = self.enclose(move.flow, phase, stretch)
                if not flow.terms:
                    continue
                jump = stretch.range(self.enclose(move.jump, phase, stretch))
                target = self._target(move, phase, stretch, jump)
                if target is None:
                    return None
                if target not in numbers:
                    numbers[target] = len(phases)
                    phases.append(target)
                if target != phase or jump != (0, 0):
                    found.append(_Step(source, numbers[target], move.number, flow, jump))
        return _normalised(stretch, phases, found)

    def _target(self, move: _Move, phase: Phase, stretch: Stretch, jump: tuple[float, float]) -> Phase | None:
        values = list(phase)
        for place, formula in move.update.items():
            low, high = stretch.range(self.enclose(formula, phase, stretch))
            variable = self._others[place]
            if low != high or not variable.low <= low <= variable.high:
                return None
            values[place] = int(low)
        if self.period > 1:
            lowest, highest = jump
            if lowest != highest and not highest < -self.period:  # after a fall that long the residue hardly counts
                return None
            values[-1] = (phase[-1] + int(highest)) % self.period
        return self._sorted(values)


def _normalised(stretch: Stretch, phases: list[Phase], found: list[_Step]) -> Steps:
    leading = {step.flow: stretch.leading(step.flow) for step in found}
    orders_by_phase: list[list[Order]] = [[] for _ in phases]
    for step in found:
        orders_by_phase[step.source].append(leading[step.flow][0])
    orders = [max(candidates, default=CONSTANT) for candidates in orders_by_phase]

    @functools.cache
    def over(flow: Growth, order: Order) -> tuple[Growth, tuple[float, float]]:
        return flow * Growth.of(order.raised(-1), (1, 1)), stretch.relative(flow, order)

    relative = [over(step.flow, orders[step.source]) for step in found]
    least, most = np.maximum(np.reshape([bounds for _, bounds in relative], (-1, 2)), 0).T
    lowest, highest = np.reshape([step.jump for step in found], (-1, 2)).astype(float).T
    sources, targets, moves = np.reshape([step[:3] for step in found], (-1, 3)).astype(int).T
    sure = np.array([leading[step.flow][1][0] > 0 for step in found], bool)
    sure &= (highest <= -FAR_FALL * stretch.first) | (lowest >= -2 * FAR_FALL * stretch.first)
    flows = [flow for flow, _ in relative]
    return Steps(stretch, phases, orders, sources, targets, moves, flows, least, most, lowest, highest, sure)


def _folded(move: _Move, folded: dict[Expression, Expression]) -> _Move:
    update = {place: substitute(value, folded) for place, value in move.update.items()}
    return _Move(move.number, substitute(move.flow, folded), substitute(move.jump, folded), update)


def _periodic_parts(formulas: list[Expression], level: Variable) -> tuple[int, list[Expression]]:
    """The parts such as n % 7 that repeat with the level, and their common period."""
    period = 1
    parts = []
    for part in walk(*formulas):
        if part.op != "mod" or not _is_positive_integer(part.args[1]):
            continue
        own = _period(part.args[0], part.args[1].value, level)
        if own is not None and own > 1 and math.lcm(period, own) <= _LONGEST_PERIOD:
            period = math.lcm(period, own)
            parts.append(part)
    return period, parts


def _period(formula: Expression, modulus: int, level: Variable) -> int | None:
    """After how many levels a whole number is sure to repeat, modulo another."""
    if formula.kind == "real":
        return None
    if level not in set(variables_in(formula)):
        return 1
    if formula is level:
        return modulus
    if formula.op == "floordiv" and _is_positive_integer(formula.args[1]):
        return _period(formula.args[0], modulus * formula.args[1].value, level)
    if formula.op not in ("add", "mul", "neg"):
        return None
    periods = [_period(argument, modulus, level) for argument in formula.args]
    return None if None in periods else math.lcm(*filter(None, periods))


def _is_positive_integer(formula: Expression) -> bool:
    return formula.op == "const" and formula.kind == "int" and formula.value > 0
