"""Find a quasi-birth-death structure: one unbounded variable that, above some level, no event looks at.

A *level* is a value of that variable. A *block* is a run of as many levels as the longest jump spans, so that moves
lead only to the neighbouring blocks. A *phase* is a state's place within its block.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse

from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.compiler import variants
from evmarkov.compiler.algebra import bind, range_within, simplify
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.graphs import reachable
from evmarkov.compiler.matrices import without_loops
from evmarkov.compiler.table import Table
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, Variable, variables_in
from evmarkov.solvers.auto import Auto

MAX_BLOCK = 5000
"""The most phases in a block. Its matrices are dense, so the work grows with the cube of this."""

# The levels below the first block are solved as a finite chain, which must stay affordable.
_HIGHEST_LEVEL = 1 << 20

# The middle one of three blocks has both its neighbours, and so shows all the rates out of a block.
_BLOCKS_COMPILED = 3

_DRIFT_RTOL = 1e-12

# Drifts that agree to this share, some hundreds of roundings, count as equal. Equal drifts are unstable.
_EQUAL_DRIFTS = 1e-13


class Drifts(NamedTuple):
    """The mean rates at which the unbounded variable rises and falls at high levels."""

    up: float
    down: float

    @property
    def load(self) -> float:
        return self.up / self.down if self.down else math.inf

    @property
    def is_unstable(self) -> bool:
        """True unless the variable falls faster than it rises (Neuts, 1981), or never rises."""
        return bool(self.up and self.up >= self.down * (1 - _EQUAL_DRIFTS))


class _Blocks(NamedTuple):
    """Where the blocks begin, and how many levels each has."""

    first: int
    height: int


@attrs.frozen(eq=False)
class Levels:
    """From the level `first` on, the states fall into like blocks of `height` levels, with moves between neighbours."""

    variable: Variable
    first: int
    height: int
    chain: CompiledChain
    """A truncation that holds the levels below `first`, and three blocks."""
    boundary: Array
    """The numbers in `chain` of the states below `first`."""
    blocks: list[Array]
    """The numbers in `chain` of the states of each block, with the phases in the same order."""
    up: scipy.sparse.csr_array
    """The rates from the phases of a block to those of the next."""
    local: scipy.sparse.csr_array
    """The rates within a block, without a diagonal."""
    down: scipy.sparse.csr_array
    """The rates from the phases of a block to those of the one before."""

    @classmethod
    def find(cls, inputs: Inputs) -> Levels | None:
        """The structure of a model. None if it has none, or if high levels are never reached."""
        table = inputs.table
        if len(table.unbounded) != 1 or table.untraced():
            return None
        (variable,) = table.unbounded
        blocks = _repeating_blocks(table, variable)
        if blocks is None:
            return None
        return cls._with_all_phases(inputs, variable, blocks)

    @classmethod
    def _with_all_phases(cls, inputs: Inputs, variable: Variable, blocks: _Blocks) -> Levels | None:
        """Compile a truncation whose blocks all hold the same phases.

        A phase that is reached in one block is also reached in higher ones, but perhaps not within the truncation. So
        the search starts again from every phase seen so far, in each block, until no more turn up.
        """
        top = blocks.first + _BLOCKS_COMPILED * blocks.height - 1
        table = variants.truncated(inputs.table, {variable: top})
        column = column_of(inputs.table, variable)
        start = dict(table.start)
        known_phases = 0
        while True:
            chain = inputs.changed(attrs.evolve(table, start=start, start_formulas={})).compile()
            states = chain.states
            in_blocks = _moved_to_first_block(states, column, blocks)
            phases = np.unique(in_blocks, axis=0)
            if not 0 < len(phases) <= MAX_BLOCK:
                return None
            block_states = _in_each_block(phases, column, blocks)
            blocks_are_full = len(in_blocks) == _BLOCKS_COMPILED * len(phases)
            if blocks_are_full or len(phases) == known_phases:
                break
            known_phases = len(phases)
            # With probability 0 they are searched from, and the initial distribution stays as it is.
            start = {tuple(state): 0.0 for state in np.vstack(block_states).tolist()}
            start.update(table.start)

        block_rows = [chain.space.locate(block) for block in block_states]
        rates = chain.operator.rates()
        reached = reachable(rates, np.array(list(chain.initial_distribution())))
        if not np.any(reached & chain.space.evaluate(table.edge)):
            return None
        lower, middle, upper = block_rows
        from_middle = rates[middle]
        return cls(
            variable=variable,
            first=blocks.first,
            height=blocks.height,
            chain=chain,
            boundary=np.flatnonzero(states[:, column] < blocks.first),
            blocks=block_rows,
            up=from_middle[:, upper],
            local=from_middle[:, middle],
            down=from_middle[:, lower],
        )

    def drifts(self) -> Drifts:
        """The drifts, averaged over the equilibrium of the phases, in the closed class of phases with the most load."""
        middle = self.blocks[1]
        phase_chain = self.chain.with_matrix(without_loops(self.up + self.local + self.down), middle)
        levels = levels_of(self.chain, self.variable)
        transitions = self.chain.operator.rates()[middle].tocoo()
        jumps = levels[transitions.col] - levels[middle][transitions.row]
        velocities = transitions.data * jumps
        up_by_phase = np.bincount(transitions.row, np.maximum(velocities, 0), phase_chain.size)
        down_by_phase = np.bincount(transitions.row, np.maximum(-velocities, 0), phase_chain.size)

        by_class = []
        for members in phase_chain.closed_classes():
            start = {int(members[0]): 1.0}
            equilibrium = LimitingDistribution(phase_chain, start, Auto(), _DRIFT_RTOL).improve().vector
            up = float(equilibrium @ up_by_phase)
            down = float(equilibrium @ down_by_phase)
            by_class.append(Drifts(up, down))
        return max(by_class, key=lambda drifts: drifts.load)

    def may_end_low(self) -> bool:
        """Whether the start leads to a closed class that stays below the top of the truncation, or to several."""
        labels = self.chain.class_labels
        if labels is None:
            return False
        reached = reachable(self.chain.operator.rates(), np.array(list(self.chain.initial_distribution())))
        closed = reached & (labels >= 0)
        at_top = closed & self.chain.space.evaluate(self.chain.table.edge)
        return not at_top.any() or len(np.unique(labels[closed])) > 1

    def require_stable(self, drifts: Drifts) -> None:
        """Raise if these, its drifts, leave it without a stationary distribution."""
        if drifts.is_unstable:
            name = self.variable.name
            cure = "Lower the load" if drifts.down else "If it only counts events, use ev.throughput instead"
            raise AccuracyError(
                f"The model is unstable, so there is no stationary distribution: at high levels {name} drifts up at "
                f"the rate {drifts.up:.10g} and down at {drifts.down:.10g}. {cure}, or give {name} an upper bound."
            )


def require_stable(inputs: Inputs) -> None:
    """Raise if the drift of a model with a repeating structure shows that some of its paths find no equilibrium."""
    levels = Levels.find(inputs)
    if levels is None:
        return
    drifts = levels.drifts()
    if drifts.is_unstable and levels.may_end_low():
        name = levels.variable.name
        raise AccuracyError(
            f"At high levels {name} drifts up at the rate {drifts.up:.10g} and down at {drifts.down:.10g}, so the mean "
            f"time until a path settles is infinite. Use `solve` or `passage`, or give {name} an upper bound."
        )
    levels.require_stable(drifts)


def first_level(holds: Callable[[int], bool], least: int, span: int = _HIGHEST_LEVEL) -> int | None:
    """The first level from `least` on at which something holds, that then holds at all higher levels too.

    None if that is more than `span` levels up. The answer is mostly low and each test is dear, so the steps grow from
    `least` until they pass it, and only that last step is bisected.
    """
    if not holds(least + span):
        return None
    low = least - 1
    high = least
    while not holds(high):
        step = 2 * (high - low)
        low = high
        high += step
    while high - low > 1:
        middle = (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle
    return high


def column_of(table: Table, variable: Variable) -> int:
    """The place of a variable in a state. `index` would not do, since `==` on variables builds a formula."""
    return [other is variable for other in table.variables].index(True)


def levels_of(truncation: CompiledChain, variable: Variable) -> Array:
    """The value of an unbounded variable in each state of a truncation."""
    bounded = truncation.table.variable(variable)
    return truncation.space.evaluate(bounded).astype(np.int64)


def _repeating_blocks(table: Table, variable: Variable) -> _Blocks | None:
    """The blocks that the formulas show, if no event looks at the variable above some level and its jumps are short."""
    jumps = [simplify(move.update.get(variable, variable) - variable) for move in table.moves]
    formulas = _other_formulas(table, variable)
    formulas += jumps
    formulas += [bind(fault.condition, table.values) for fault in table.faults]

    def repeats_from(level: int) -> bool:
        simplified = [simplify(formula, {variable: (level, math.inf)}) for formula in formulas]
        return variable not in set(variables_in(*simplified))

    threshold = first_level(repeats_from, variable.low)
    if threshold is None:
        return None

    height: float = 1
    for jump in jumps:
        low, high = simplify(jump, {variable: (threshold, math.inf)}).bounds
        height = max(height, abs(low), abs(high))
    landings = []  # the highest level to which each move leads from the threshold or below
    for move in table.moves:
        if variable in move.update:
            _, highest = range_within(move.update[variable], {variable: (variable.low, threshold)})
            landings.append(highest)
    if max([height, *landings]) > _HIGHEST_LEVEL:
        return None

    # Nothing may enter the blocks but through the first: neither a move from below, nor the start.
    column = column_of(table, variable)
    highest_landing = max(landings, default=threshold)
    highest_start = max(state[column] for state in table.start)
    first = max(threshold, highest_landing - height, highest_start - height + 1)
    return _Blocks(int(first), int(height))


def _other_formulas(table: Table, variable: Variable) -> list[Expression]:
    """All the formulas of the moves, but for the updates of this variable."""
    formulas = []
    for move in table.moves:
        formulas += [move.guard, move.rate]
        formulas += [update for updated, update in move.update.items() if updated is not variable]
    return formulas


def _moved_to_first_block(states: Array, column: int, blocks: _Blocks) -> Array:
    """The states that lie in any block, each moved to the same phase of the first."""
    moved = states[states[:, column] >= blocks.first]
    moved[:, column] = blocks.first + (moved[:, column] - blocks.first) % blocks.height
    return moved


def _in_each_block(phases: Array, column: int, blocks: _Blocks) -> list[Array]:
    """The states of each compiled block, given those of the first."""
    copies = []
    for number in range(_BLOCKS_COMPILED):
        states = phases.copy()
        states[:, column] += number * blocks.height
        copies.append(states)
    return copies
