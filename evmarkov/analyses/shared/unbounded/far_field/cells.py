"""All reachable states as a few cells, in each of which the jumps are constant and the rates are polynomials.

The drift of a polynomial is then a polynomial in a cell's coordinates, which are never negative. So the signs of its
coefficients decide its sign in infinitely many states, and a linear programme can look for a function with given signs.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.unbounded.far_field.cones import Cone, Monomial, Polynomial, constant_of, partition
from evmarkov.analyses.shared.unbounded.far_field.dynamics import Dynamics
from evmarkov.language.evaluation import Array

# These choices bound the work: the combinations of the phases' values, the cells, and the variants of one and of all.
_MOST_PHASES = 64
_MOST_CELLS = 700
_MOST_VARIANTS = 64
_MOST_VARIANTS_IN_ALL = 4000


class Cell(NamedTuple):
    """A cone, with the moves that may be enabled in it."""

    cone: Cone
    top: Array
    """By variable, the greatest value."""
    vertices: Array
    """The states in which each bounded coordinate is at an end, and the others are 0."""
    jumps: Array
    """By move and variable, the change."""
    monomials: list[Monomial]
    """Products of the endless coordinates, the constant first."""
    flows: Array
    """By variant, monomial and move, the coefficient. The rates in any state are a mixture of the variants."""

    @property
    def sure(self) -> Array:
        """By move, whether it is enabled throughout."""
        return np.all(self.flows[:, 0] > 0, axis=0) & np.all(self.flows >= 0, axis=(0, 1))

    def ray(self, k: int) -> Array:
        return np.array(self.cone.rays[k], float)


class Cells:
    """Cells that hold every reachable state. A *phase* is a combination of values of the variables with few values."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        sizes = dynamics.high - dynamics.low + 1
        by_size = np.argsort(sizes, kind="stable")
        self.phase_columns = by_size[np.cumprod(sizes[by_size]) <= _MOST_PHASES]
        self.level_columns = np.setdiff1d(by_size, self.phase_columns)
        self._phase_sizes = sizes[self.phase_columns].astype(int)
        self.phase_count = int(self._phase_sizes.prod())

        self.corners = np.empty((0, len(sizes)))
        """The corners of all cones, which is where the formulas change."""
        self.reached: list[Cell] = []
        """Empty if the moves are not of this form, or the cells are too many."""
        self.successors: list[Array] = []
        """For each cell, by move and cell, whether the move may lead there."""
        parts = self._parts()
        if parts is not None and len(parts) <= _MOST_CELLS:
            self.corners = np.array([cone.corner for cone, _ in parts], float)
            self._search(parts)

    def heights(self, rows: Array) -> Array:
        """How far the variables that are no phases are above their least values."""
        return (rows - self.dynamics.low)[..., self.level_columns]

    def phases(self, rows: Array) -> Array:
        """The number of each state's phase."""
        digits = np.clip((rows - self.dynamics.low)[..., self.phase_columns], 0, self._phase_sizes - 1)
        return (digits @ (np.cumprod(self._phase_sizes) // self._phase_sizes)).astype(int)

    def _parts(self) -> list[tuple[Cone, list[Polynomial]]] | None:
        """Cones within single phases, with the polynomials of the flows and then of the jumps that vary."""
        dynamics = self.dynamics
        if dynamics.untraced:
            return None
        choices: list[list[tuple[float, float]]] = [[variable.bounds] for variable in dynamics.variables]
        for column in self.phase_columns:
            low, high = choices[column][0]
            choices[column] = [(value, value) for value in range(int(low), int(high) + 1)]
        boxes = map(Cone.of, itertools.product(*choices))
        jumps = list(dynamics.varying_jumps.values())
        return partition([*dynamics.flows, *jumps], dynamics.variables, boxes, pinned=jumps)

    def _search(self, parts: list[tuple[Cone, list[Polynomial]]]) -> None:
        """Keep the cells to which a chain of moves may lead, going by the boxes round them."""
        columns = range(self.corners.shape[1])
        tops = np.array([[cone.range(cone.value(column))[1] for column in columns] for cone, _ in parts], float)

        def meeting(lows: Array, highs: Array) -> Array:
            return np.all((lows[:, np.newaxis] <= tops) & (highs[:, np.newaxis] >= self.corners), axis=2)

        starts = np.array(list(self.dynamics.table.start), float)
        order = np.flatnonzero(meeting(starts, starts).any(axis=0)).tolist()
        cells = []
        successors = []
        for number in order:
            cell = _cell(self.dynamics, *parts[number], tops[number])
            if cell is None:
                return
            cells.append(cell)
            successors.append(meeting(self.corners[number] + cell.jumps, cell.top + cell.jumps))
            order += sorted(set(np.flatnonzero(successors[-1].any(axis=0)).tolist()).difference(order))
        if sum(len(cell.flows) for cell in cells) <= _MOST_VARIANTS_IN_ALL:
            self.reached = cells
            self.successors = [targets[:, order] for targets in successors]


def _cell(dynamics: Dynamics, cone: Cone, polynomials: list[Polynomial], top: Array) -> Cell | None:
    """None if a jump varies within the cone, or a rate has no bound."""
    flows = polynomials[: len(dynamics.flows)]
    enabled = [move for move, flow in enumerate(flows) if constant_of(flow) != 0]
    jumps = dynamics.fixed_jumps.copy()
    for (move, column), jump in zip(dynamics.varying_jumps, polynomials[len(flows) :]):
        size = constant_of(jump)
        jumps[move, column] = math.nan if size is None else size
    enabled = [move for move in enabled if jumps[move].any()]

    bounded = [k for k, span in enumerate(cone.spans) if 0 < span < math.inf]
    if 2 ** len(bounded) > _MOST_VARIANTS or not np.isfinite(jumps[enabled]).all():
        return None
    ends = np.array(list(itertools.product(*[(0, cone.spans[k]) for k in bounded])), float)
    vertices = cone.corner + ends @ np.array(cone.rays)[bounded]

    monomials, bounds = _coefficients([flows[move] for move in enabled], cone, dict(zip(bounded, ends.T)), len(ends))
    uncertain = np.flatnonzero(np.any(bounds[0] != bounds[1], axis=(0, 1)))
    if not np.isfinite(bounds).all() or len(ends) * 2 ** len(uncertain) > _MOST_VARIANTS:
        return None
    variants = bounds[0]
    for move in uncertain.tolist():
        raised = variants.copy()
        raised[:, :, move] = np.tile(bounds[1, :, :, move], (len(variants) // len(ends), 1))
        variants = np.concatenate([variants, raised])
    return Cell(cone, top, vertices, jumps[enabled], monomials, variants)


def _coefficients(
    flows: list[Polynomial], cone: Cone, ends: dict[int, Array], count: int
) -> tuple[list[Monomial], Array]:
    """The monomials in the endless coordinates; and by low or high end, vertex, monomial and move, their coefficients.

    A product of distinct bounded coordinates is a mixture of its values at the vertices. So is a higher power, if the
    extra factors join the coefficient.
    """
    terms: dict[Monomial, Array] = {(): np.zeros((2, count, len(flows)))}
    for move, flow in enumerate(flows):
        for monomial, (low, high) in flow.items():
            factors = [k for k in monomial if k in ends]
            if len(factors) > len(set(factors)):
                extra = math.prod(cone.spans[k] ** (factors.count(k) - 1) for k in set(factors))
                low = min(low * extra, 0)
                high = max(high * extra, 0)
            at_vertices = functools.reduce(np.multiply, [ends[k] for k in set(factors)], np.ones(count))
            rest = tuple(k for k in monomial if k not in ends)
            if rest not in terms:
                terms[rest] = np.zeros_like(terms[()])
            terms[rest][:, :, move] += np.outer((low, high), at_vertices)
    return list(terms), np.stack(list(terms.values()), axis=2)
