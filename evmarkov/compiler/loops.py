"""The loop nest over a box, which all generated box kernels share.

The innermost loop runs along a row of the last variable. It is cut wherever a shift starts or stops applying, so that
it holds no test of a range; all else that a row needs is computed in the loops around it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.emitter import Emitter, indented
from evmarkov.compiler.layout import Layout
from evmarkov.compiler.shifts import Shift, within
from evmarkov.language.expressions import TRUE, ZERO, Expression, Variable, all_of, make, total

Run = tuple[int, int]  # counters first..last of the last axis


class Term(NamedTuple):
    """A neighbour of a state: `offset` away on each axis, and counting with `weight` within `run` of the row."""

    offset: tuple[int, ...]
    weight: Expression
    exists: Expression  # that the neighbour's row is in the box
    run: Run

    def covers(self, run: Run) -> bool:
        return self.run[0] <= run[0] and run[1] <= self.run[1]


class Nest:
    """Loops c0, c1, ... over the axes of a layout. The state's place in a vector is `row + c` for the last counter c.

    The first loop covers `first..last - 1`. In a `windowed` nest each other loop starts at `start[k]`, and the vector
    holds only a corner of the box, addressed by `base` and `strides`.
    """

    def __init__(self, layout: Layout, parameters: Sequence[Expression], *, windowed: bool = False) -> None:
        self.layout, self.depth, self.windowed = layout, len(layout), windowed
        self.emit = Emitter(parameters, self.depth)
        self.emit.define({axis.variable: (f"x{k}", k + 1) for k, axis in enumerate(layout)})
        self.counter = f"c{self.depth - 1}"
        lengths = [axis.length for axis in layout]
        self.strides = [
            self.emit.assign(f"strides[{k}]", 0) if windowed else str(math.prod(lengths[k + 1 :]))
            for k in range(self.depth - 1)
        ]
        self.row = "base" if windowed else "0"
        for k, stride in enumerate(self.strides):
            self.row = self.emit.assign(f"{self.row} + c{k} * {stride}", k + 1)
        self._rows: dict[tuple[tuple[int, ...], Expression], str] = {}

    def term(self, shift: Shift, rate: Expression, *, arriving: bool) -> Term:
        """The state that the shift comes from, or the one that it leads to."""
        region = shift.arrival_region() if arriving else dict(shift.region)
        weight = make("where", shift.rest, simplify(rate, shift.region), ZERO)
        inner = self.layout[-1]
        ends = sorted(
            inner.sign * (int(end) - inner.first) for end in region.pop(inner.variable, inner.variable.bounds)
        )
        exists = all_of(within(v, *bounds) for v, bounds in region.items())
        offset = tuple(axis.sign * shift.delta.get(axis.variable, 0) * (-1 if arriving else 1) for axis in self.layout)
        weight = make("where", exists, shift.at_source(weight) if arriving else weight, ZERO)
        return Term(offset, weight, exists, (ends[0], ends[1]))

    def runs(self, terms: Iterable[Term]) -> list[Run]:
        cuts = {0, self.layout[-1].length}.union(*((term.run[0], term.run[1] + 1) for term in terms))
        return [(a, b - 1) for a, b in itertools.pairwise(sorted(cuts))]

    def sum_of_weights(self, terms: Iterable[Term], run: Run) -> Expression:
        return total(term.weight for term in terms if term.covers(run))

    def entry(self, vector: str, term: Term | None = None) -> str:
        """A vector's entry for the state, or for a neighbour. A missing row, whose weight is 0, reads as this one."""
        if term is None:
            return f"{vector}[u({self.row} + {self.counter})]"
        key = (term.offset[:-1], term.exists)
        if key not in self._rows and any(term.offset[:-1]):
            jump = " + ".join(f"{d} * {stride}" for d, stride in zip(term.offset, self.strides) if d)
            jump = jump if term.exists is TRUE else f"pick({self.emit(term.exists)}, {jump}, 0)"
            self._rows[key] = self.emit.assign(f"{self.row} + {jump}", self.depth - 1)
        step = f" + {term.offset[-1]}" if term.offset[-1] else ""
        return f"{vector}[u({self._rows.get(key, self.row)} + {self.counter}{step})]"

    def products(self, vector: str, terms: Iterable[Term], run: Run) -> list[str]:
        return [f"{self.emit(t.weight, 'real')} * {self.entry(vector, t)}" for t in terms if t.covers(run)]

    def along(self, runs: Sequence[Run], body: Callable[[Run], list[str]], *, backwards: bool = False) -> list[str]:
        """The innermost loops, one for each run."""
        lines = []
        for run in reversed(runs) if backwards else runs:
            statements = body(run)
            lines += self._loop(self.depth - 1, run, self.emit.take(self.depth) + statements, backwards)
        return lines

    def function(self, header: str, row: list[str], *, backwards: bool = False) -> list[str]:
        """A whole function, given the statements for one row."""
        lines = row
        for k in reversed(range(self.depth - 1)):
            lines = self._loop(k, (0, self.layout[k].length - 1), self.emit.take(k + 1) + lines, backwards)
        return [f"def {header}:", *indented(self.emit.take(0) + lines)]

    def _loop(self, k: int, run: Run, body: list[str], backwards: bool) -> list[str]:
        axis, low, high = self.layout[k], str(run[0]), str(run[1] + 1)
        body = [f"x{k} = {axis.first} {'-' if axis.descending else '+'} c{k}", *body]
        if k == 0:
            low, high = f"max({low}, first)", f"min({high}, last)"
        elif self.windowed:
            low = f"max({low}, start[{k}])"
        elif run[0] == run[1]:
            return [f"c{k} = {low}", *body]
        span = f"{high} - 1, {low} - 1, -1" if backwards else f"{low}, {high}"
        return [f"for c{k} in range({span}):", *indented(body)]

    @property
    def inner(self) -> Variable:
        return self.layout[-1].variable
