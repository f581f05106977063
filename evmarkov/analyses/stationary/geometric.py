"""The matrix-geometric stationary distribution of a quasi-birth-death model, and exact means under it."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping

import numpy as np
import scipy.linalg
import scipy.sparse

from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.unbounded.levels import Levels, first_level
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.matrices import without_loops
from evmarkov.compiler.table import State, Table
from evmarkov.compiler.ties import rounding_notes
from evmarkov.errors import LimitError
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Variable, walk
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import count, require_memory
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.qbd import first_passages

_MOST_TERMS = 2e8  # entries of blocks that are summed one by one
_HIGHEST_DEGREE = 12
_NOTED_STATES = 100_000  # a few milliseconds' worth


class Geometric:
    """Block k has the probabilities `head` R^k, and the levels below have `boundary`."""

    def __init__(self, table: Table, levels: Levels, drifts: tuple[float, float]) -> None:
        self.table, self.levels = table, levels
        passages, self.R = first_passages(*(block.toarray() for block in (levels.up, levels.local, levels.down)))
        self._rest = scipy.linalg.lu_factor((np.eye(len(self.R)) - self.R).T)
        chain, kept = levels.chain, np.concatenate([levels.boundary, levels.blocks[0]])
        returning = scipy.sparse.block_diag([scipy.sparse.csr_array((len(levels.boundary),) * 2), levels.up @ passages])
        rates = without_loops(chain.operator.rates()[kept][:, kept] + returning)
        place = dict(zip(kept.tolist(), range(len(kept))))
        limit = LimitingDistribution(
            chain.derived(rates, kept), {place[k]: p for k, p in chain.initial_distribution().items()}, Auto(), 1e-12
        )
        found = limit.closest()
        self.boundary, self.head = np.split(found.vector, [len(levels.boundary)])
        whole = self.boundary.sum() + self._summed(self.head).sum()
        self.boundary, self.head = self.boundary / whole, self.head / whole
        self.classes = 1 if limit.entry is None else len(limit.members)
        self._typical = chain.space.state(int(kept[found.vector.argmax()]))
        # Rounding in the rates is amplified by the nearness of instability, and by the length of the queue.
        depth = self._summed(self._summed(self.head)).sum() / max(self._summed(self.head).sum(), 1e-300)
        amplified = depth + (drifts[1] + drifts[0]) / (drifts[1] - drifts[0])
        self.relative = found.distance() + EPSILON * amplified * (2 + math.sqrt(len(self.R)))

    def _summed(self, x: Array) -> Array:
        """x (I + R + R^2 + ...)."""
        return np.maximum(scipy.linalg.lu_solve(self._rest, x), 0)

    def _columns(self, rows: Array) -> dict[Variable, Array]:
        columns = self.levels.chain.space.columns(self.levels.chain.table.variables, rows)
        return {v: column.astype(np.int64) for v, column in zip(self.table.variables, columns.values())}

    @functools.cached_property
    def _lowest(self) -> tuple[dict[Variable, Array], dict[Variable, Array]]:
        return self._columns(self.levels.boundary), self._columns(self.levels.blocks[0])

    def _values(self, f: Expression, blocks: Array) -> Array:
        """f in these blocks, a row for each."""
        level, columns = self.levels.variable, self._lowest[1]
        at = columns | {level: columns[level] + self.levels.height * blocks[:, None]}
        return np.broadcast_to(evaluate(f, at), (len(blocks), len(self.R))).astype(float)

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        """The numbers of the blocks and their probabilities, in ever longer runs."""
        done, rows, power = 0, self.head[None, :], self.R
        while done * len(self.R) < _MOST_TERMS:
            yield done + np.arange(len(rows)), rows
            done, rows = done + len(rows), rows @ power
            if 8 * len(self.R) <= done and rows.size < 1 << 20:  # a squaring costs as much as that many blocks
                rows, power = np.vstack([rows, rows @ power]), power @ power
        raise LimitError(
            f"The distribution of {self.levels.variable.name} spreads over more than {count(done)} blocks."
        )

    def _mean(self, f: Expression) -> tuple[float, float]:
        """The mean of f, and its error. Where f is a polynomial in the level from some block on, the tail is exact.

        With the differences D^j f of block k, the blocks from k on add up to the sum of x_k R^j (I - R)^-(j + 1) D^j f.
        """
        levels, level = self.levels, self.levels.variable
        settled = first_level(lambda start: _degree(f, level, start) is not None, levels.first, 1 << 40)
        end = math.inf if settled is None else math.ceil((settled - levels.first) / levels.height)
        below = self.boundary * evaluate(f, self._lowest[0])
        mean, size, last = below.sum(), abs(below).sum(), math.inf
        for blocks, rows in self._chunks():
            explicit = int(min(end - blocks[0], len(blocks)))
            terms = rows[:explicit] * self._values(f, blocks[:explicit])
            added = abs(terms).sum()
            mean, size = mean + terms.sum(), size + added * (1 + blocks[0] * EPSILON / self.relative)
            if explicit < len(blocks):
                degree = _degree(f, level, settled or 0) or 0
                differences, x = self._values(f, blocks[explicit] + np.arange(degree + 1)), rows[explicit]
                for j in range(degree + 1):
                    x = self._summed(x @ self.R if j else x)
                    mean, size = mean + x @ differences[0], size + (j + 1) * x @ abs(differences[0])
                    differences = np.diff(differences, axis=0)
                break
            left = self._summed(rows[-1]).sum()
            if not math.isfinite(added) or left < 1e-290 or (left < 1e-25 and added < last and added <= 1e-18 * size):
                size += 0 if left > 1e-290 or added <= 1e-18 * size else math.inf  # the terms had not died away
                break
            last = added
        return float(mean), float(self.relative * size)

    def estimates(self, measures: Mapping[str, Expression]) -> dict[str, Estimate]:
        observables = Observables(self.table, measures)
        values = observables.values(self._typical)
        with np.errstate(all="ignore"):
            means, errors = np.array([self._mean(bind(f, values)) for f in observables.functions]).reshape(-1, 2).T
        return observables.estimates(means, errors, values)

    def rounding_notes(self) -> tuple[str, ...]:
        """For the levels below the blocks and for so many blocks that a measure's thresholds lie among them."""
        blocks = np.arange(max(_NOTED_STATES // len(self.R), 1))
        level, (below, block) = self.levels.variable, self._lowest
        above = block | {level: block[level] + self.levels.height * blocks[:, None]}

        def find(condition: Expression) -> State | None:
            for columns in (below, above):
                hits, *states = np.broadcast_arrays(evaluate(condition, columns), *columns.values())
                if hits.any():
                    return tuple(int(column[hits][0]) for column in states)
            return None

        return rounding_notes(self.table, find)

    def marginal(self, variable: Variable, weight: Expression) -> Array:
        """Sums of the weight times the probability. For the level they end where the rest is negligible."""
        weight = bind(weight, self.table.values)
        if variable is not self.levels.variable:
            return np.array([self._mean(weight * (variable == v))[0] for v in range(variable.low, variable.high + 1)])
        below, block = (columns[variable] - variable.low for columns in self._lowest)
        places, shares = [below], [self.boundary * evaluate(weight, self._lowest[0])]
        for blocks, rows in self._chunks():
            require_memory(32 * (blocks[-1] + 1) * len(self.R), f"The distribution of {variable.name}")
            places.append((block + self.levels.height * blocks[:, None]).ravel())
            shares.append((rows * self._values(weight, blocks)).ravel())
            if self._summed(rows[-1]).sum() < 1e-17:
                break
        return np.bincount(np.concatenate(places), np.concatenate(shares))


def _degree(f: Expression, level: Variable, start: int) -> int | None:
    """The degree of f as a polynomial in the level from `start` on, or None if it is not one."""
    f = simplify(f, {level: (start, math.inf)})
    degrees: dict[Expression, float] = {}
    for node in walk(f):
        below = [degrees[a] for a in node.args]
        if not any(below):
            degrees[node] = int(node is level)
        elif node.op in ("add", "neg") or (node.op == "where" and not below[0]) or (node.op == "div" and not below[1]):
            degrees[node] = max(below)
        elif node.op == "pow" and node.args[1].op == "const" and node.args[1].value in range(_HIGHEST_DEGREE):
            degrees[node] = below[0] * node.args[1].value
        else:
            degrees[node] = sum(below) if node.op == "mul" else math.inf
    return int(degrees[f]) if degrees[f] <= _HIGHEST_DEGREE else None
