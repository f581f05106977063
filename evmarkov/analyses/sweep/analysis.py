"""Long-run measures over a grid of parameters and arguments of `build`."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from evmarkov.analyses.shared.arguments import as_points
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import model_of
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.simulation.analysis import simulate
from evmarkov.analyses.sweep.line import SHORTEST, Line
from evmarkov.analyses.sweep.points import Finished
from evmarkov.analyses.sweep.result import Sweep
from evmarkov.errors import AccuracyError, EvmarkovError, LimitError, UnknownNameError, UsageError, unknown_name
from evmarkov.language.expressions import is_list, plain_number
from evmarkov.language.model import Model, build_arguments, can_rebuild, parameter_families, rebuilt
from evmarkov.language.parsing import MAX_POINTS
from evmarkov.output.estimates import Point, missing
from evmarkov.runtime.resources import report, resources
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.runtime.workers import spread, worker_count
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver

Place = tuple[int, ...]

_MOST_NOTES = 10  # each point may have its own, such as where it was truncated


class Sweeper:
    """A sweep under way. `result()` can be taken at any time, also from another thread."""

    def __init__(
        self, model: Model, over: Mapping[str, Any], solver: str | Solver, tolerance: Tolerance, symmetry: bool
    ) -> None:
        self.model, self.solver, self.tolerance = model, find_solver(solver), tolerance
        self.symmetry = symmetry
        self.axes = _axes(model, over)
        self.structural = [name for name in self.axes if name in build_arguments(model)]
        self._finished: dict[Place, Finished] = {}
        self._stopwatch = Stopwatch()

    def at(self, place: Place) -> dict[str, Any]:
        return {name: values[k] for (name, values), k in zip(self.axes.items(), place)}

    def model_at(self, at: Mapping[str, Any]) -> Model:
        built = rebuilt(self.model, {name: at[name] for name in self.structural})
        return built.with_parameters(**{name: value for name, value in at.items() if name not in self.structural})

    def run(self, executor: Any = None) -> Sweep:
        lines = list(self._lines(worker_count(executor)))
        self._stopwatch.lap("compile")
        total = math.prod(map(len, self.axes.values()))

        def lost(k: int, error: Exception) -> list[Finished]:
            failure = AccuracyError(f"Its worker failed: {error!r}")
            return [lines[k][0].failure(j, failure) for j in range(len(lines[k][1]))]

        stream = spread([line.run for line, _ in lines], executor, lost)
        while True:
            report(f"sweeping ({len(self._finished):,} of {total:,} points)", len(self._finished) / total)
            with resources(progress=lambda *_: None):
                k, finished = next(stream, (0, None))
            if finished is None:
                break
            self._finished[lines[k][1][finished.index_]] = finished
        faults = [finished.error for finished in self._finished.values() if finished.error]
        if len(faults) == total:
            raise faults[0]
        return self.result()

    def result(self) -> Sweep:
        finished = dict(self._finished)
        unfinished = dict.fromkeys(self.model.measures, missing("failed", "the sweep was interrupted"))
        sizes = {(found.size, found.lumped_size) for found in finished.values() if found.size}
        size, lumped_size = sizes.pop() if len(sizes) == 1 else (None, None)
        methods = [found.method for found in finished.values() if found.method]
        return Sweep(
            model=self.model.name,
            size=size,
            lumped_size=lumped_size,
            solver=", ".join(dict.fromkeys(methods)) or self.solver.name,
            seconds=dict(self._stopwatch.lap("solve")),
            notes=self._notes(finished),
            points=tuple(
                Point(self.at(place), finished[place].measures if place in finished else unfinished)
                for place in np.ndindex(*map(len, self.axes.values()))
            ),
            axes=self.axes,
            solves=len(methods),
        )

    def _notes(self, finished: Mapping[Place, Finished]) -> tuple[str, ...]:
        """Each note once. One that does not hold at every point says where it does."""
        places: dict[str, list[Place]] = {}
        for place in sorted(finished):
            for note in dict.fromkeys(finished[place].notes):
                places.setdefault(note, []).append(place)
        notes = []
        for note, (first, *others) in places.items():
            if 1 + len(others) == len(finished):
                notes.append(note)
                continue
            where = ", ".join(f"{name}={_shown(value)}" for name, value in self.at(first).items())
            if others:
                where += f" and {len(others):,} more of the points"
            notes.append(f"At {where}: {note}")
        if len(notes) > _MOST_NOTES:
            left_out = len(notes) - _MOST_NOTES + 1
            notes[-left_out:] = [f"{left_out:,} more notes are left out. `solve` gives all those of one point."]
        return tuple(notes)

    def _lines(self, workers: int) -> Iterator[tuple[Line, list[Place]]]:
        """The grid as lines along the parameter with the most values, cut up where workers would be idle."""
        names, shape = list(self.axes), [len(values) for values in self.axes.values()]
        single = [
            k
            for k, name in enumerate(names)
            if name not in self.structural and name not in parameter_families(self.model)
        ]
        along = max(single, key=shape.__getitem__, default=None)
        along = along if along is not None and shape[along] >= SHORTEST else None
        starts = list(itertools.product(*(range(1 if k == along else n) for k, n in enumerate(shape))))
        for start in starts:
            places = (
                [start] if along is None else [(*start[:along], k, *start[along + 1 :]) for k in range(shape[along])]
            )
            try:
                model = rebuilt(self.model, {name: self.at(start)[name] for name in self.structural})
            except EvmarkovError as error:
                failing = Line(self.model, [], None, self.solver, self.tolerance, self.symmetry)
                self._finished.update((place, failing.failure(0, error)) for place in places)
                continue
            length = max(math.ceil(len(places) / math.ceil(workers / len(starts))), SHORTEST)
            for piece in (places[k : k + length] for k in range(0, len(places), length)):
                settings = [{n: v for n, v in self.at(place).items() if n not in self.structural} for place in piece]
                varied = None if along is None else names[along]
                yield Line(model, settings, varied, self.solver, self.tolerance, self.symmetry), piece


def simulated_points(sweeper: Sweeper, result: Sweep, events: int, executor: Any) -> list[Point]:
    """Simulations at about ten of the values of the longest axis, to draw beside the curves."""
    longest = max(result.axes, key=lambda name: len(result.axes[name]))
    values = result.axes[longest]
    chosen = [values[k] for k in np.linspace(0, len(values) - 1, 11).round().astype(int)]
    solved = (
        p for p in result.points if p.at[longest] in chosen and all(e.status != "failed" for e in p.measures.values())
    )
    points = []
    for k, point in enumerate(solved):
        with contextlib.suppress(AccuracyError):  # one that does not settle is left out of the picture
            run = simulate(sweeper.model_at(point.at), events=events, seed=k, executor=executor)
            points.append(Point(point.at, run.measures))
    return points


def _axes(model: Model, over: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not over:
        raise UsageError(f'A sweep takes names and their values, as in {{"mu": [0.5, 1, 2]}}, but got {over!r}.')
    known = [*build_arguments(model), *model.parameter_values, *parameter_families(model)]
    axes = {}
    for name, values in over.items():
        if name not in known:
            kind = "argument of build or parameter" if build_arguments(model) else "parameter"
            hint = "" if build_arguments(model) else " To sweep an argument of build, get the model from ev.load."
            raise UnknownNameError(f"{unknown_name(kind, name, known)}{hint}")
        single = name not in build_arguments(model) and name not in parameter_families(model)
        axes[name] = as_points(values, name) if single else _plain(values if is_list(values) else [values])
        if not axes[name]:
            raise UsageError(f"{name} is empty. Give at least one value.")
        if name in build_arguments(model) and not can_rebuild(model):
            raise UsageError(
                f"{name} is an argument of build, but this model was extended after loading, and building it again "
                "would lose that. Put the extension in a model file of its own."
            )
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise LimitError(f"The grid has more than {MAX_POINTS:,} points, the limit on points. Ask for fewer.")
    return axes


def _shown(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _plain(value: Any) -> Any:
    number = plain_number(value)
    return [_plain(entry) for entry in value] if is_list(value) else value if number is None else number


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
    """The long-run measures at every combination of the values in `over`, such as {"mu": values, "C": [5, 10]}.

    Where the rates are affine in a parameter, or in one formula of it, only some points are solved, and the rest are
    interpolated to the tolerance. A point that fails is NaN, and the others stand. `executor` is a `concurrent.futures`
    executor or a Dask client. If the sweep is interrupted, the `KeyboardInterrupt` has the finished points as its
    `result`.
    """
    if isinstance(model, Chain):
        model.compiled.require_events()
    sweeper = Sweeper(model_of(model), over, solver, Tolerance(rtol, atol), symmetry)
    try:
        return sweeper.run(executor)
    except KeyboardInterrupt as interrupt:
        interrupt.result = sweeper.result()  # type: ignore[attr-defined]
        raise
