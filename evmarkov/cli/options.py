"""The options that commands share, and the steps around every analysis: load the model, run, show the result."""

from __future__ import annotations

import functools
import json
import re
import shutil
from collections.abc import Callable, Sequence
from typing import Any

import click

from evmarkov.analyses.results import Result
from evmarkov.cli.progress import progress_bar
from evmarkov.compiler.resources import resources
from evmarkov.errors import UsageError, unknown_name
from evmarkov.language.loading import load
from evmarkov.language.model import Model
from evmarkov.language.parsing import parse_expression, parse_value, parse_values, split_assignment
from evmarkov.output.document import as_document
from evmarkov.output.text import as_text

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
    help="auto, gth, direct, power, jacobi, gauss-seidel, gmres, bicgstab, or a plug-in.",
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
)


def assignments(texts: Sequence[str], option: str, parse: Callable[[str], Any] = parse_value) -> dict[str, Any]:
    found = {}
    for name, text in (split_assignment(text, option) for text in texts):
        if name in found:
            raise UsageError(f"{option} names {name} twice. Give it once.")
        found[name] = parse(text)
    return found


def load_model(file: str, settings: Sequence[str], measures: Sequence[str]) -> Model:
    values = assignments(settings, "--set")
    try:
        model = load(file, **values)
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
            name, formula = split_assignment(text, "--measure")
            chosen[name] = parse_expression(formula, model)
        else:
            raise unknown_name("measure", text, known)
    return model.with_measures(chosen) if texts else model


def analysis(function: Callable[..., Result]) -> Callable[..., Any]:
    """Make a command of a function from a model and options to a result. It returns whether all of that stands."""

    @functools.wraps(function)
    def command(
        file: str,
        settings: Sequence[str],
        measures: Sequence[str],
        as_json: bool,
        max_memory: str | None,
        **options: Any,
    ) -> bool:
        with resources(max_memory=max_memory), progress_bar():
            result = function(load_model(file, settings, measures), **options)
        show(result, as_json)
        return not result.failed

    return stacked(model_options, _run_options)(command)


def show(result: Result, as_json: bool) -> None:
    for note in result.notes:
        click.echo(f"Note: {note}", err=True)
    if as_json:
        click.echo(json.dumps(as_document(result), indent=2, allow_nan=False))
    else:
        click.echo(as_text(result, shutil.get_terminal_size((120, 24)).columns, notes=False))
    if result.failed:
        click.echo("Some values missed the tolerance, and are marked as failed.", err=True)
