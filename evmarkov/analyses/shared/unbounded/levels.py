"""Find a quasi-birth-death structure: one unbounded variable that, above some level, no event looks at."""

from __future__ import annotations

import math
from collections.abc import Callable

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
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Variable, variables_in
from evmarkov.solvers.auto import Auto

MAX_BLOCK = 5000  # states in one repeating block

_HIGHEST = 1 << 20


def first_level(holds: Callable[[int], bool], least: int, highest: int = _HIGHEST) -> int | None:
    """The least level from which something holds that then holds for all higher ones, if it is not too high."""
    if not holds(least + highest):
        return None
    low, high = least - 1, least
    while not holds(high):
        low, high = high, high + 2 * (high - low)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


@attrs.frozen(eq=False)
class Levels:
    """From the level `first` on, the states fall into like blocks of `height` levels, with moves between neighbours.

    `chain` is a truncation that holds the levels below (`boundary`) and three blocks, whose states `blocks` lists in
    matching order. `up`, `local` and `down` are the rates out of a block, without a diagonal.
    """

    variable: Variable
    first: int
    height: int
    chain: CompiledChain
    boundary: Array
    blocks: list[Array]
    up: scipy.sparse.csr_array
    local: scipy.sparse.csr_array
    down: scipy.sparse.csr_array

    @classmethod
    def find(cls, inputs: Inputs) -> Levels | None:
        """None if there is no such structure, or if high levels are never reached."""
        table = inputs.table
        if len(table.unbounded) != 1 or table.untraced():
            return None
        (level,) = table.unbounded
        place = [v is level for v in table.variables].index(True)
        steps = [simplify(move.update.get(level, level) - level) for move in table.moves]
        formulas = [
            e for m in table.moves for e in (m.guard, m.rate, *(e for v, e in m.update.items() if v is not level))
        ]
        formulas += steps + [bind(fault.condition, table.values) for fault in table.faults]

        def repeats(start: int) -> bool:
            return level not in set(variables_in(*(simplify(e, {level: (start, math.inf)}) for e in formulas)))

        first = first_level(repeats, level.low)
        if first is None:
            return None
        jump = max([1, *(abs(end) for step in steps for end in simplify(step, {level: (first, math.inf)}).bounds)])
        reach = [
            range_within(m.update[level], {level: (level.low, first)})[1] for m in table.moves if level in m.update
        ]
        if max([jump, *reach]) > _HIGHEST:
            return None
        # Nothing may enter the blocks but through the first.
        first = int(max(first, max(reach, default=first) - jump, *(state[place] - jump + 1 for state in table.start)))
        return cls._with_all_phases(inputs, level, place, first, int(jump))

    @classmethod
    def _with_all_phases(cls, inputs: Inputs, level: Variable, place: int, first: int, height: int) -> Levels | None:
        """Search a truncation from every phase seen so far in each block, until no more phases turn up."""
        table = variants.truncated(inputs.table, {level: first + 3 * height - 1})
        start, known = dict(table.start), 0
        while True:
            chain = inputs.changed(attrs.evolve(table, start=start, start_formulas={})).compile()
            states = chain.states
            upper = states[states[:, place] >= first]
            upper[:, place] = first + (upper[:, place] - first) % height
            phases = np.unique(upper, axis=0)
            if not 0 < len(phases) <= MAX_BLOCK:
                return None
            blocks = [phases + k * height * np.eye(1, len(table.variables), place, dtype=np.int64) for k in range(3)]
            if len(phases) == known or len(upper) == 3 * len(phases):
                break
            known, start = len(phases), dict.fromkeys(map(tuple, np.vstack(blocks).tolist()), 0.0) | dict(table.start)
        rows, rates = [chain.space.locate(block) for block in blocks], chain.operator.rates()
        if not (
            reachable(rates, np.array(list(chain.initial_distribution()))) & chain.space.evaluate(table.edge)
        ).any():
            return None
        down, local, up = (rates[rows[1]][:, columns] for columns in rows)
        return cls(level, first, height, chain, np.flatnonzero(states[:, place] < first), rows, up, local, down)

    def drifts(self) -> tuple[float, float]:
        """The mean rates at which the variable rises and falls at high levels, in the worst closed class of phases."""
        phases = self.chain.derived(without_loops(self.up + self.local + self.down), self.blocks[1])
        levels = self.chain.space.evaluate(self.chain.table.variable(self.variable)).astype(np.int64)
        moves = self.chain.operator.rates()[self.blocks[1]].tocoo()
        change = moves.data * (levels[moves.col] - levels[self.blocks[1]][moves.row])
        rising, falling = (np.bincount(moves.row, np.maximum(sign * change, 0), phases.size) for sign in (1, -1))
        found = []
        for members in phases.closed_classes():
            x = LimitingDistribution(phases, {int(members[0]): 1.0}, Auto(), 1e-12).improve().vector
            found.append((float(x @ rising), float(x @ falling)))
        return max(found, key=lambda pair: pair[0] / pair[1] if pair[1] else math.inf)

    def require_stable(self) -> tuple[float, float]:
        rising, falling = self.drifts()
        if rising and rising >= falling * (1 - 1e-13):
            name = self.variable.name
            cure = "Lower the load" if falling else "If it only counts events, use ev.throughput instead"
            raise AccuracyError(
                f"The model is unstable, so there is no stationary distribution: at high levels {name} drifts up at "
                f"the rate {rising:.10g} and down at {falling:.10g}. {cure}, or give {name} an upper bound."
            )
        return rising, falling
