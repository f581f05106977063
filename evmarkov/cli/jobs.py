"""The steps around every analysis: check the outputs, load the model, run, and deliver the result."""

from __future__ import annotations

import contextlib
import functools
import shutil
import sys
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import click

from evmarkov.analyses.shared.results import Result, document_of, draw
from evmarkov.cli.loading import load_model
from evmarkov.cli.notes import note, unused_measures
from evmarkov.cli.options import model_options, run_options, stacked
from evmarkov.cli.progress import progress_bar
from evmarkov.cli.running import interruptible
from evmarkov.language.model import Model
from evmarkov.output import files, plots
from evmarkov.output.estimates import Point
from evmarkov.output.json_document import json_text
from evmarkov.output.text import as_text
from evmarkov.runtime.resources import blas_within_quota, resources

_FALLBACK_TERMINAL = (120, 24)  # columns and lines, for output that goes to a file or a pipe


@attrs.define
class Job:
    """What a command is given, and what it may leave for the steps after it."""

    model: Model
    plotting: bool
    chosen: Sequence[str]
    """The names of the measures that --measure gave."""

    orders: Sequence[int] | None = None
    """The partial sums of a series that the picture shows."""
    simulated: Sequence[Point] = ()
    """Points that the picture shows beside its curves."""
    so_far: Callable[[], Result] | None = None
    """Gives the finished part of the result, after Ctrl-C."""
    may_fail: bool = False
    """Whether a value that failed is one that was not asked for, and so leaves the exit status 0."""

    def noting_unused_measures(self, result: Result, reason: str, formula: str | None = None) -> Result:
        """For a command whose result has none of the model's measures. Those that `formula` names are in use."""
        notes = unused_measures(self.chosen, reason, formula)
        return attrs.evolve(result, notes=(*result.notes, *notes))


def analysis(function: Callable[..., Result]) -> Callable[..., Any]:
    """Make a command of a function from a job and options to a result. The command returns whether no value failed."""

    @functools.wraps(function)
    def command(
        file: str,
        settings: Sequence[str],
        measures: Sequence[str],
        as_json: bool,
        max_memory: str | None,
        threads: int | None,
        out: str | None = None,
        plot: str | None = None,
        **options: Any,
    ) -> bool:
        _require_outputs(out, plot)
        with resources(max_memory=max_memory, threads=threads), blas_within_quota():
            swept = {name: values[0] for name, values in options.get("over", {}).items() if values}
            with contextlib.redirect_stdout(sys.stderr):  # what the model file prints is no result
                model = load_model(file, settings, measures, swept)
            chosen = list(model.measures) if measures else []
            job = Job(model, plotting=plot is not None, chosen=chosen)
            try:
                with progress_bar():
                    result = interruptible(lambda: function(job, **options))
            except KeyboardInterrupt:
                if job.so_far is not None:
                    _deliver(job.so_far(), as_json, out)
                raise
            _deliver(result, as_json, out)
            if plot is not None:
                with progress_bar():
                    interruptible(lambda: draw(result, plot, orders=job.orders, simulated=job.simulated))
        return job.may_fail or not result.failed

    return stacked(model_options, run_options)(command)


def _require_outputs(out: str | None, plot: str | None) -> None:
    """Refuse before the work what could only fail after it."""
    if out is not None:
        files.writable(out, files.FORMATS)
    if plot is not None:
        files.writable(plot, plots.FORMATS)
        plots.require_matplotlib()


def _deliver(result: Result, as_json: bool, out: str | None) -> None:
    """Save it first, since a closed pipe ends the command. Print it even if saving fails, so that it is not lost."""
    try:
        if out is not None:
            result.save(out)
    finally:
        for text in result.notes:
            note(text)
        document = document_of(result)
        if as_json:
            click.echo(json_text(document))
        else:
            width = shutil.get_terminal_size(_FALLBACK_TERMINAL).columns
            click.echo(as_text(document, width, notes=False))
    if result.failed:
        click.echo("Some values could not be had, and are marked as failed.", err=True)
