"""The loop nest over a box, which all generated box kernels share.

The innermost loop runs along a row of the last variable. It is cut wherever a shift starts or stops applying, so that
it holds no test of a range; all else that a row needs is computed in the loops around it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.kernels.emitter import Emitter, indented
from evmarkov.compiler.states.layout import Axis, Layout
from evmarkov.compiler.states.shifts import Shift, within
from evmarkov.language.expressions import TRUE, ZERO, Expression, Variable, all_of, make, total

_LANES = 4
_SHORT_ROW = 50
_LARGE = 500_000  # states, from which a faster kernel is worth a longer wait for the compiler

Run = tuple[int, int]  # counters first..last of an axis


class Term(NamedTuple):
    """A neighbour of a state: `offset` away on each axis, and counting with `weight` within `runs` of the counters."""

    offset: tuple[int, ...]
    weight: Expression
    exists: Expression  # that the neighbour's row is in the box
    runs: tuple[Run, ...]

    def covers(self, run: Run) -> bool:
        return self.runs[-1][0] <= run[0] and run[1] <= self.runs[-1][1]


class Read(NamedTuple):
    """`weight` times the entry of `vector` at `place` plus the last counter, all as text."""

    weight: str
    vector: str
    place: str


class Linear(NamedTuple):
    """A new entry: `scale` times the sum of the `reads`, plus `own`, plus `chain` times the entry written last."""

    reads: list[Read]
    scale: str
    own: Sequence[Read] = ()
    chain: str | None = None
    serial: bool = False  # some read is of an entry that was written a few states before


class Nest:
    """Loops c0, c1, ... over the axes of a layout. The state's place in a vector is `row + c` for the last counter c.

    The first loop covers `first..last - 1`. In a `windowed` nest each other loop starts at `start[k]`, and the vector
    holds only a corner of the box, addressed by `base` and `strides`.
    """

    def __init__(
        self, layout: Layout, parameters: Sequence[Expression], *, exact: bool, windowed: bool = False
    ) -> None:
        self.layout, self.depth, self.windowed = layout, len(layout), windowed
        self.emit = Emitter(parameters, self.depth, exact=exact)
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
        runs = tuple(_counters(axis, region.get(axis.variable, axis.variable.bounds)) for axis in self.layout)
        region.pop(self.inner, None)
        exists = all_of(within(v, *bounds) for v, bounds in region.items())
        offset = tuple(axis.sign * shift.delta.get(axis.variable, 0) * (-1 if arriving else 1) for axis in self.layout)
        weight = make("where", exists, shift.at_source(weight) if arriving else weight, ZERO)
        return Term(offset, weight, exists, runs)

    def runs(self, terms: Iterable[Term], k: int = -1) -> list[Run]:
        """Axis k, cut wherever a term starts or stops counting."""
        cuts = {0, self.layout[k].length}.union(*((term.runs[k][0], term.runs[k][1] + 1) for term in terms))
        return [(a, b - 1) for a, b in itertools.pairwise(sorted(cuts))]

    def sum_of_weights(self, terms: Iterable[Term], run: Run) -> Expression:
        """With the weights of the outer loops first, so that those loops can add them up."""
        return total(sorted((term.weight for term in terms if term.covers(run)), key=self.emit.level))

    def place(self, term: Term) -> str:
        """Where a neighbour's row is, as seen along this one. A missing row, whose weight is 0, reads as this one."""
        key = (term.offset[:-1], term.exists)
        if key not in self._rows and any(term.offset[:-1]):
            jump = " + ".join(f"{d} * {stride}" for d, stride in zip(term.offset, self.strides) if d)
            jump = jump if term.exists is TRUE else f"pick({self.emit(term.exists)}, {jump}, 0)"
            self._rows[key] = self.emit.assign(f"{self.row} + {jump}", self.depth - 1)
        return self._rows.get(key, self.row) + (f" + {term.offset[-1]}" if term.offset[-1] else "")

    def entry(self, vector: str, place: str | None = None) -> str:
        return f"{vector}[u({place or self.row} + {self.counter})]"

    def reads(self, vector: str, terms: Iterable[Term], run: Run) -> list[Read]:
        return [Read(self.emit(t.weight, "real"), vector, self.place(t)) for t in terms if t.covers(run)]

    def substitution(self, vector: str, terms: Sequence[Term], run: Run, known: Linear, step: int) -> Linear:
        """`known`, with terms that read the vector while it is being written in the direction of `step`."""
        behind = [(t, 0 if any(t.offset[:-1]) else -step * t.offset[-1]) for t in terms if t.covers(run)]
        waiting = [t for t, distance in behind if distance == 1]
        return known._replace(
            reads=known.reads + self.reads(vector, (t for t, distance in behind if distance != 1), run),
            chain=f"{self.emit(self.sum_of_weights(waiting, run), 'real')} * {known.scale}" if waiting else None,
            serial=any(1 < distance < _LANES for _, distance in behind),
        )

    def along(self, runs: Sequence[Run], body: Callable[[Run], list[str]]) -> list[str]:
        """The innermost loops, one for each run."""
        lines = []
        for run in runs:
            statements = body(run)
            lines += self._loop(self.depth - 1, run, self.emit.take(self.depth) + statements, backwards=False)
        return lines

    def fill(self, vector: str, terms: Sequence[Term], formula: Callable[[Run], Linear], step: int = 1) -> list[str]:
        """Write a row of a vector. A run along which no term's weight varies is done several states at a time."""
        lines = []
        for run in self.runs(terms)[::step]:
            linear, varying = formula(run), any(self.emit.level(t.weight) == self.depth for t in terms if t.covers(run))
            if varying or linear.serial or run[0] == run[1]:
                statement = f"{self.entry(vector)} = {self._text(vector, linear, step)}"
                lines += self._loop(self.depth - 1, run, [*self.emit.take(self.depth), statement], step < 0)
            else:
                reads = [r._replace(weight=f"{r.weight} * {linear.scale}") for r in linear.reads] + list(linear.own)
                listed = "".join(f"({r.weight}, {r.vector}, np.int64({r.place})), " for r in reads)
                low, high = self._ends(self.depth - 1, run)
                lines.append(f"recur({vector}, {self.row}, {low}, {high}, {step}, {linear.chain}, ({listed}))")
        return lines

    def _text(self, vector: str, linear: Linear, step: int) -> str:
        """Written so that only one multiply-add waits for the previous state of the row."""
        last = [Read(f"({linear.chain})", vector, f"{self.row} + {-step}")] * (linear.chain is not None)
        scaled, rest = (
            [f"{r.weight} * {self.entry(r.vector, r.place)}" for r in reads]
            for reads in (linear.reads, [*linear.own, *last])
        )
        return " + ".join([f"({' + '.join(scaled) or '0.0'}) * {linear.scale}", *rest])

    def module(self, header: str, row: list[str], terms: Sequence[Term] = (), *, backwards: bool = False) -> str:
        """The text of a whole kernel, given the statements for one row, and the terms that they were cut by."""
        lines = row
        for k in reversed(range(self.depth - 1)):
            body, runs = self.emit.take(k + 1) + lines, self._copies(k, terms)[:: -1 if backwards else 1]
            lines = [line for run in runs for line in self._loop(k, run, body, backwards)]
        text = self.emit.module([f"def {header}:", *indented(self.emit.take(0) + lines)])
        # Read, not imported, since importing it would load the compiler.
        return (
            Path(__file__).with_name("lanes.py").read_text(encoding="utf-8") + "\n\n" + text
            if "recur(" in text
            else text
        )

    def _copies(self, k: int, terms: Sequence[Term]) -> list[Run]:
        """Short rows get a loop of their own where they all have the same weights, so those are computed once."""
        lengths = [axis.length for axis in self.layout]
        low, high = max(self.runs(terms, k), key=lambda run: run[1] - run[0])
        if k != self.depth - 2 or lengths[-1] > _SHORT_ROW or high - low < 3 or math.prod(lengths) < _LARGE:
            return [(0, lengths[k] - 1)]
        return [(a, b) for a, b in ((0, low - 1), (low, high), (high + 1, lengths[k] - 1)) if a <= b]

    def _ends(self, k: int, run: Run) -> tuple[str, str]:
        low, high = str(run[0]), str(run[1] + 1)
        if k == 0:
            return f"max({low}, first)", f"min({high}, last)"
        return f"max({low}, start[{k}])" if self.windowed else low, high

    def _loop(self, k: int, run: Run, body: list[str], backwards: bool) -> list[str]:
        axis, (low, high) = self.layout[k], self._ends(k, run)
        body = [f"x{k} = {axis.first} {'-' if axis.descending else '+'} c{k}", *body]
        if run[0] == run[1] and low.isdigit():
            return [f"c{k} = {low}", *body]
        span = f"{high} - 1, {low} - 1, -1" if backwards else f"{low}, {high}"
        return [f"for c{k} in range({span}):", *indented(body)]

    @property
    def inner(self) -> Variable:
        return self.layout[-1].variable


def _counters(axis: Axis, values: tuple[float, float]) -> Run:
    first, last = sorted(axis.sign * (int(end) - axis.first) for end in values)
    return first, last
