"""The options that commands share, and the steps around every analysis: load the model, run, show the result."""

from __future__ import annotations

import contextlib
import functools
import json
import re
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import click

from evmarkov.analyses.shared.results import Result, document_of, draw
from evmarkov.cli.notes import note, unused_measures
from evmarkov.cli.progress import progress_bar
from evmarkov.cli.running import interruptible
from evmarkov.errors import UsageError, unknown_name
from evmarkov.formats.model_files import load_with
from evmarkov.language.model import Model, record_step
from evmarkov.language.parsing import parse_expression, parse_value, parse_values, split_assignment
from evmarkov.output import files, json_document, plots
from evmarkov.output.estimates import Point
from evmarkov.output.text import as_text
from evmarkov.runtime.resources import blas_within_quota, resources

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_DECIMAL_COMMA = re.compile(r"-?\d+,\d+(e-?\d+)?")


class _Number(click.ParamType):
    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value):
            self.fail(_comma_advice(value), param, ctx)
        number = parse_value(value) if isinstance(value, str) else value
        if not isinstance(number, int | float):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


class _Values(click.ParamType):
    name = "values"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return parse_values(value) if isinstance(value, str) else value


NUMBER, VALUES = _Number(), _Values()


def _comma_advice(text: str) -> str:
    return f"A comma separates the values of a list. For a decimal comma write a point: {text.replace(',', '.')}"


def stacked(*decorators: Decorator) -> Decorator:
    return lambda function: functools.reduce(lambda f, decorate: decorate(f), reversed(decorators), function)


def tolerances(rtol: float | None = 1e-9) -> Decorator:
    return stacked(
        click.option("--rtol", type=NUMBER, default=rtol, show_default=True, help="Relative tolerance."),
        click.option("--atol", type=NUMBER, default=1e-12, show_default=True, help="Absolute tolerance."),
    )


solver_option = click.option(
    "--solver",
    default="auto",
    show_default=True,
    metavar="NAME",
    help="auto, gth, direct, power, jacobi, gauss-seidel, gmres, bicgstab, multilevel, qbd, or a plug-in.",
)
model_options = stacked(
    click.argument("file"),
    click.option(
        "--set", "settings", multiple=True, metavar="NAME=VALUE", help="An argument of build, or a parameter."
    ),
    click.option("--measure", "measures", multiple=True, metavar="NAME[=EXPRESSION]", help="Only these measures."),
)
_run_options = stacked(
    click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables."),
    click.option("--max-memory", metavar="AMOUNT", help="Refuse work that needs more, such as 4GB."),
    click.option(
        "--threads", type=click.IntRange(1, 1024), metavar="N", help="Use this many threads.  [default: all cores]"
    ),
)
output_options = stacked(
    click.option("--out", metavar="FILE", help="Also write the result, as .json, .csv or .npz."),
    click.option("--plot", metavar="FILE", help="Draw the result, as .png, .pdf or .svg."),
)
symmetry_option = click.option(
    "--no-symmetry",
    "symmetry",
    is_flag=True,
    # Not `flag_value=False, default=True`, which click 8.3.1 reads as False with or without the flag.
    callback=lambda _, __, given: not given,
    help="Do not lump interchangeable variables.",
)


def state_option(flag: str, name: str, text: str) -> Decorator:
    return click.option(
        flag,
        name,
        multiple=True,
        metavar="NAME=VALUE",
        help=text,
        callback=lambda _, __, texts: assignments(texts, flag) or None,
    )


start_option = state_option("--from", "initial", "Start with this value of a variable.")
distribution_options = stacked(
    click.option("--times", type=VALUES, help="Give the cdf and the pdf at a,b,c or start:stop:count."),
    click.option("--quantiles", type=VALUES, default=(), help="Give these quantiles, such as 0.5,0.95."),
)
worker_options = stacked(
    click.option("--jobs", type=click.IntRange(1, 1024), metavar="N", help="Use this many local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Use the Dask cluster at this address."),
)


def assignments(texts: Sequence[str], option: str, parse: Callable[[str], Any] = parse_value) -> dict[str, Any]:
    found = {}
    for name, text in (split_assignment(text, option) for text in texts):
        if name in found:
            raise UsageError(f"{option} names {name} twice. Give it once.")
        found[name] = parse(text)
    return found


def load_model(file: str, settings: Sequence[str], measures: Sequence[str], swept: Mapping[str, Any]) -> Model:
    """`swept` has a value for each name that the command varies, in case `build` needs it."""
    values = assignments(settings, "--set")
    for name in values.keys() & swept.keys():
        raise UsageError(f"{name} is in both --set and --over. Give it once.")
    try:
        model = load_with(file, values, swept)
    except UsageError as error:
        for name, text in (split_assignment(setting, "--set") for setting in settings):
            if _DECIMAL_COMMA.fullmatch(text) and str(error).startswith(f"{name} "):
                raise UsageError(f"{error} {_comma_advice(f'{name}={text}')}") from None
        raise
    return with_chosen_measures(model, measures)


def with_chosen_measures(model: Model, texts: Sequence[str]) -> Model:
    chosen, known = {}, model.measures
    for text in texts:
        if text in known:
            chosen[text] = known[text]
        elif re.search(r"[=<>()+*/]", text):
            if not re.search(r"[^=<>!]=(?!=)", text):
                raise UsageError(f'A new measure needs a name, as in --measure "p={text}".')
            name, formula = split_assignment(text, "--measure")
            chosen[name] = parse_expression(formula, model)
        else:
            raise unknown_name("measure", text, known)
    return record_step(model.with_measures(chosen), model, lambda m: with_chosen_measures(m, texts)) if texts else model


@attrs.define
class Job:
    """What a command is given, and what it may leave for the steps after it."""

    model: Model
    plotting: bool
    chosen: Sequence[str] = ()  # the names of the measures that --measure gave
    orders: Sequence[int] | None = None  # the partial sums of a series that the picture shows
    simulated: Sequence[Point] = ()  # points that the picture shows beside its curves
    so_far: Callable[[], Result] | None = None  # the finished part of the result, for Ctrl-C

    def noting_unused_measures(self, result: Result, reason: str, formula: str | None = None) -> Result:
        """For a command whose result has none of the model's measures. Those that `formula` names are in use."""
        return attrs.evolve(result, notes=(*result.notes, *unused_measures(self.chosen, reason, formula)))


def analysis(function: Callable[..., Result]) -> Callable[..., Any]:
    """Make a command of a function from a job and options to a result. It returns whether all of that stands."""

    @functools.wraps(function)
    def command(
        file: str, settings: Sequence[str], measures: Sequence[str], as_json: bool, max_memory: str | None,
        threads: int | None, out: str | None = None, plot: str | None = None, **options: Any,
    ) -> bool:  # fmt: skip
        if out is not None:
            files.writable(out, files.FORMATS)
        if plot is not None:
            files.writable(plot, plots.FORMATS)
            plots.require_matplotlib()
        with resources(max_memory=max_memory, threads=threads), blas_within_quota():
            swept = {name: values[0] for name, values in options.get("over", {}).items() if values}
            with contextlib.redirect_stdout(sys.stderr):  # what the model file prints is no result
                model = load_model(file, settings, measures, swept)
            job = Job(model, plot is not None, chosen=list(model.measures) if measures else [])
            try:
                with progress_bar():
                    result = interruptible(lambda: function(job, **options))
            except KeyboardInterrupt:
                if job.so_far is not None:
                    deliver(job.so_far(), as_json, out)
                raise
            deliver(result, as_json, out)
            if plot is not None:
                with progress_bar():
                    interruptible(lambda: draw(result, plot, orders=job.orders, simulated=job.simulated))
        return not result.failed

    return stacked(model_options, _run_options)(command)


def deliver(result: Result, as_json: bool, out: str | None) -> None:
    try:
        if out is not None:  # first, since a closed pipe ends the command
            result.save(out)
    finally:
        for text in result.notes:
            note(text)
        if as_json:
            click.echo(json.dumps(json_document.as_json(document_of(result)), indent=2, allow_nan=False))
        else:
            click.echo(as_text(document_of(result), shutil.get_terminal_size((120, 24)).columns, notes=False))
    if result.failed:
        click.echo("Some values could not be had, and are marked as failed.", err=True)
