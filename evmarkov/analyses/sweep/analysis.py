"""Long-run measures over a grid of parameters and arguments of `build`.

The grid is divided into lines along one parameter (grid.py). Each line is a task for a worker (line.py), which solves
some of its points and interpolates the others (fit.py).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import model_of
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.simulation.analysis import simulate
from evmarkov.analyses.sweep.grid import Grid, Place
from evmarkov.analyses.sweep.line import FEWEST_FITTED_POINTS, Line
from evmarkov.analyses.sweep.points import PointResult, failed_point
from evmarkov.analyses.sweep.result import Sweep
from evmarkov.errors import AccuracyError, EvmarkovError
from evmarkov.language.model import Model, rebuilt
from evmarkov.output.estimates import Point, missing
from evmarkov.runtime.resources import report, resources
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.runtime.workers import spread, worker_count
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver

# Each point may have a note of its own, such as where it was truncated. Many more would bury the numbers.
_MOST_NOTES = 10

# Simulations that are drawn beside a curve: at both ends, and at every tenth of the way.
_SIMULATED_VALUES = 11


def sweep(
    model: Model | Chain,
    over: Mapping[str, Any],
    /,
    *,
    solver: str | Solver = "auto",
    rtol: float = 1e-9,
    atol: float = 1e-12,
    symmetry: bool = True,
    executor: Any = None,
) -> Sweep:
    """The long-run measures at every combination of some values of parameters and arguments of `build`.

    Where the rates are affine in a parameter, or in one formula of it, only some points are solved, and the rest are
    interpolated to the tolerance. A point that fails is NaN, and the others stand.

    Args:
        model: a `Model`, or a `Chain` that was compiled from one.
        over: the values to try, by name, such as {"mu": [0.5, 1, 2], "C": [5, 10]}. A name is a parameter, a family
            of parameters, or an argument of the `build` function of a model from `ev.load`.
        solver: the method for the points that are solved, as for `solve`.
        rtol: the relative error allowed. Each value must meet `error <= atol + rtol * abs(value)`.
        atol: the absolute error allowed.
        symmetry: whether to lump states that differ only in the order of interchangeable variables.
        executor: a `concurrent.futures` executor or a Dask client, to share the points among its workers.

    Returns:
        A `Sweep`. `result[name]` is an array with one axis for each entry of `over`, and `result.failed` says whether
        any point failed.

    Raises:
        UsageError: if `over` has an unknown name or an empty list, or another argument is invalid.
        ModelError: if the model is at fault at every point.
        LimitError: if the grid has more than a million points.
        KeyboardInterrupt: if the sweep is interrupted. Its `result` is a `Sweep` of the points that were finished.

    A machine that fails at rate 1 and is repaired at rate mu is up for a share mu / (1 + mu) of the time:

    >>> import evmarkov as ev
    >>> m = ev.Model("machine")
    >>> up = m.variable("up", 0, 1)
    >>> _ = m.event("fail", {up: 0}, up == 1, 1)
    >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 1))
    >>> _ = m.measure("availability", up)
    >>> ev.sweep(m, {"mu": [1, 3, 9]})["availability"].round(6).tolist()
    [0.5, 0.75, 0.9]
    """
    if isinstance(model, Chain):
        model.compiled.require_events()
    sweeper = Sweeper(model_of(model), over, solver, Tolerance(rtol, atol), symmetry)
    try:
        return sweeper.run(executor)
    except KeyboardInterrupt as interrupt:
        interrupt.result = sweeper.result()  # type: ignore[attr-defined]
        raise


class _Task(NamedTuple):
    """A line for one worker, and where each of its points lies in the grid."""

    line: Line
    places: list[Place]


class Sweeper:
    """A sweep under way. `result()` can be taken at any time, also from another thread."""

    def __init__(
        self, model: Model, over: Mapping[str, Any], solver: str | Solver, tolerance: Tolerance, symmetry: bool
    ) -> None:
        self.model = model
        self.solver = find_solver(solver)
        self.tolerance = tolerance
        self.symmetry = symmetry
        self.grid = Grid.checked(model, over)
        self._finished: dict[Place, PointResult] = {}
        self._stopwatch = Stopwatch()

    def model_at(self, setting: Mapping[str, Any]) -> Model:
        """The model at a point, which is given by the value of each axis."""
        model = rebuilt(self.model, self.grid.arguments(setting))
        return model.with_parameters(**self.grid.parameters(setting))

    def run(self, executor: Any = None) -> Sweep:
        """Compute all points. Raises only if the model is at fault at every one."""
        tasks = self._tasks(worker_count(executor))
        self._stopwatch.lap("compile")
        self._run_tasks(tasks, executor)
        faults = [point.fault for point in self._finished.values() if point.fault is not None]
        if len(faults) == self.grid.size:
            raise faults[0]
        return self.result()

    def result(self) -> Sweep:
        """The sweep so far. Points that are not finished count as failed."""
        finished = dict(self._finished)  # a copy, since `run` may be adding to it
        size, lumped_size = _common_sizes(finished)
        methods = [point.method for point in finished.values() if point.method]
        solver = self.solver.name
        if methods:
            solver = ", ".join(dict.fromkeys(methods))
        return Sweep(
            model=self.model.name,
            size=size,
            lumped_size=lumped_size,
            solver=solver,
            seconds=dict(self._stopwatch.lap("solve")),
            notes=_merged_notes(self.grid, finished),
            points=self._points(finished),
            axes=self.grid.axes,
            solves=len(methods),
        )

    def _tasks(self, workers: int) -> list[_Task]:
        """The lines of the grid, cut up where workers would be idle. One whose model cannot be built fails here."""
        grid = self.grid
        lines = grid.lines()
        pieces_per_line = math.ceil(workers / len(lines))
        tasks = []
        for places in lines:
            try:
                model = rebuilt(self.model, grid.arguments(grid.at(places[0])))
            except EvmarkovError as error:
                for index, place in enumerate(places):
                    self._finished[place] = failed_point(index, self.model.measures, error)
                continue
            piece_length = max(math.ceil(len(places) / pieces_per_line), FEWEST_FITTED_POINTS)
            for first in range(0, len(places), piece_length):
                piece = places[first : first + piece_length]
                settings = [grid.parameters(grid.at(place)) for place in piece]
                line = Line(model, settings, grid.line_axis, self.solver, self.tolerance, self.symmetry)
                tasks.append(_Task(line, piece))
        return tasks

    def _run_tasks(self, tasks: list[_Task], executor: Any) -> None:
        """Record each point as soon as it arrives, so that an interrupt loses none."""

        def fail_task(number: int, error: Exception) -> list[PointResult]:
            task = tasks[number]
            failure = AccuracyError(f"Its worker failed: {error!r}")
            return [task.line.failure(index, failure) for index in range(len(task.places))]

        arrivals = spread([task.line.run for task in tasks], executor, fail_task)
        total = self.grid.size
        while True:
            done = len(self._finished)
            report(f"sweeping ({done:,} of {total:,} points)", done / total)
            # Without an executor the solves run inside `next`, and their progress would replace that of the sweep.
            with resources(progress=lambda *_: None):
                arrival = next(arrivals, None)
            if arrival is None:
                return
            number, point = arrival
            place = tasks[number].places[point.position]
            self._finished[place] = point

    def _points(self, finished: Mapping[Place, PointResult]) -> tuple[Point, ...]:
        interrupted = dict.fromkeys(self.model.measures, missing("failed", "the sweep was interrupted"))
        points = []
        for place in self.grid.places():
            measures = interrupted
            if place in finished:
                measures = finished[place].measures
            points.append(Point(self.grid.at(place), measures))
        return tuple(points)


def simulated_points(sweeper: Sweeper, result: Sweep, events: int, executor: Any) -> list[Point]:
    """Simulations at about ten of the values of the longest axis, to draw beside the curves."""
    longest = max(result.axes, key=lambda name: len(result.axes[name]))
    values = result.axes[longest]
    indices = np.linspace(0, len(values) - 1, _SIMULATED_VALUES).round().astype(int)
    chosen_values = [values[index] for index in indices]
    chosen_points = [point for point in result.points if point.at[longest] in chosen_values and not _has_failed(point)]
    simulated = []
    for seed, point in enumerate(chosen_points):
        try:
            run = simulate(sweeper.model_at(point.at), events=events, seed=seed, executor=executor)
        except AccuracyError:
            continue  # a run that does not settle is left out of the picture
        simulated.append(Point(point.at, run.measures))
    return simulated


def _has_failed(point: Point) -> bool:
    return any(estimate.status == "failed" for estimate in point.measures.values())


def _common_sizes(finished: Mapping[Place, PointResult]) -> tuple[int | None, int | None]:
    """The number of states and of lumped states, if the points that have them all agree."""
    sizes = {(point.size, point.lumped_size) for point in finished.values() if point.size}
    if len(sizes) == 1:
        return sizes.pop()
    return None, None


def _merged_notes(grid: Grid, finished: Mapping[Place, PointResult]) -> tuple[str, ...]:
    """Each note once. One that does not hold at every point says where it does."""
    places_by_note: dict[str, list[Place]] = {}
    for place in sorted(finished):
        for note in dict.fromkeys(finished[place].notes):
            places_by_note.setdefault(note, []).append(place)

    notes = []
    for note, places in places_by_note.items():
        if len(places) == len(finished):
            notes.append(note)
        else:
            notes.append(f"At {_describe_places(grid, places)}: {note}")

    if len(notes) > _MOST_NOTES:
        shown = notes[: _MOST_NOTES - 1]
        left_out = len(notes) - len(shown)
        notes = [*shown, f"{left_out:,} more notes are left out. `solve` gives all those of one point."]
    return tuple(notes)


def _describe_places(grid: Grid, places: list[Place]) -> str:
    """The first of these points, and how many others there are."""
    setting = grid.at(places[0])
    text = ", ".join(f"{name}={_format_value(value)}" for name, value in setting.items())
    if len(places) > 1:
        text += f" and {len(places) - 1:,} more of the points"
    return text


def _format_value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"  # hides the rounding in values such as 0.1 * 3
    return str(value)
