"""Find a function f = w x + c[phase] whose drift is not negative wherever f is large."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from evmarkov.analyses.shared.unbounded.far_field.cells import Cell, Cells
from evmarkov.analyses.shared.unbounded.far_field.programmes import distinct_rows, minimise
from evmarkov.language.evaluation import Array
from evmarkov.language.intervals import Interval

# The weights of the unbounded variables are about 1, and no offset of a phase exceeds this. A choice.
_LARGEST_OFFSET = 1e4

# What an offset costs against the drift, so that none is larger than it need be. It is just above HiGHS's tolerance.
_OFFSET_COST = 1e-6


class Linear(NamedTuple):
    """A weighted sum of the variables that are no phases, plus an offset for each phase."""

    cells: Cells
    weights: Array
    """By variable."""
    offsets: Array

    def at(self, rows: Array) -> Array:
        return rows @ self.weights + self.offsets[self.cells.phases(rows)]

    def changes(self, cell: Cell) -> Array:
        """By move, its jump."""
        corner = cell.vertices[0]
        offsets = self.offsets[self.cells.phases(corner + cell.jumps)] - self.offsets[self.cells.phases(corner)]
        return cell.jumps @ self.weights + offsets

    def is_capped(self, cell: Cell) -> bool:
        """Whether it has an upper bound in the cell."""
        return bool(np.all(cell.top[self.weights > 0] < math.inf))

    def __str__(self) -> str:
        terms = []
        for variable, weight in zip(self.cells.dynamics.variables, self.weights):
            if weight != 0:
                factor = f"{abs(weight):.3g} "
                terms.append(("- " if weight < 0 else "+ ") + ("" if factor == "1 " else factor) + variable.name)
        terms.sort(key=lambda term: term.startswith("-"))
        text = " ".join(terms).removeprefix("+ ")
        if np.ptp(self.offsets[[self.cells.phases(cell.vertices[0]) for cell in self.cells.reached]]) > 0:
            text += " (plus a bounded term)"
        return text


class Programme:
    """The coefficients of the drift of f in all cells, as linear functions of w and c."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        in_phase = np.eye(cells.phase_count)
        self._changes = []
        for cell in cells.reached:
            corner = cell.vertices[0]
            of_phase = in_phase[cells.phases(corner + cell.jumps)] - in_phase[cells.phases(corner)]
            self._changes.append(np.hstack([cell.jumps, of_phase]))

    def steepest(self, ranges: Mapping[int, Interval], among: Sequence[bool], per_move: bool) -> Linear | None:
        """The f with the greatest least drift in the cells marked in `among`. It is for the caller to check.

        `ranges` bounds the weights of some columns, and the others are 0. With `per_move`, the drift is measured
        against the rate of the moves that may change f, and else against time.
        """
        size = len(self.cells.dynamics.variables)
        bounds: list[Any] = [ranges.get(column, (0, 0)) for column in range(size)]
        bounds += [(0, _LARGEST_OFFSET)] * self.cells.phase_count
        used = [bound != (0, 0) for bound in bounds]

        blocks = []
        for cell, changes, counts in zip(self.cells.reached, self._changes, among):
            if not counts:
                continue
            units = np.zeros(cell.flows.shape[:2])
            if per_move:
                units = np.abs(cell.flows) @ changes[:, used].any(axis=1)
            else:
                units[:, 0] = 1
            blocks.append(np.dstack([-cell.flows @ changes * used, units]).reshape(-1, len(bounds) + 1))
        if not blocks:
            return None
        rows = np.vstack(blocks)
        rows = rows[distinct_rows(rows)]

        # The programme's tolerances are absolute, so no row may be small for its unit of time.
        sizes = np.abs(rows[:, :-1]).max(axis=1)
        if not sizes.any():
            return None
        if not per_move:
            rows[:, -1] *= sizes[sizes > 0].min()
        rows /= np.where(sizes > 0, sizes, sizes.max())[:, np.newaxis]
        costs = np.concatenate([np.zeros(size), np.full(self.cells.phase_count, _OFFSET_COST), [-1]])
        solution = minimise(costs, rows, np.zeros(len(rows)), [*bounds, (0, _LARGEST_OFFSET)])
        if solution is None:
            return None
        return Linear(self.cells, solution[:size], solution[size:-1])
