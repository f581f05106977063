"""The options that commands share."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from evmarkov.errors import UsageError
from evmarkov.language.parsing import parse_value, parse_values, split_assignment

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

DECIMAL_COMMA = re.compile(r"-?\d+,\d+(e-?\d+)?")  # such as 1,5: a number to many users, but a list here


class _Number(click.ParamType):
    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = value  # a default is a number already
        if isinstance(value, str):
            if DECIMAL_COMMA.fullmatch(value):
                self.fail(comma_advice(value), param, ctx)
            number = parse_value(value)
        if not isinstance(number, int | float):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


class _Values(click.ParamType):
    name = "values"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isinstance(value, str):
            return parse_values(value)
        return value


NUMBER = _Number()
VALUES = _Values()  # a,b,c or start:stop:count


def comma_advice(text: str) -> str:
    return f"A comma separates the values of a list. For a decimal comma write a point: {text.replace(',', '.')}"


def stacked(*decorators: Decorator) -> Decorator:
    """One decorator for several, as if they were written above each other in this order."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def tolerances(rtol: float = 1e-9) -> Decorator:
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
run_options = stacked(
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
    """A flag that repeats, and gives a dict of values for variables, or None."""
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
    """The values of a flag that repeats as NAME=VALUE, by name."""
    values = {}
    for text in texts:
        name, value = split_assignment(text, option)
        if name in values:
            raise UsageError(f"{option} names {name} twice. Give it once.")
        values[name] = parse(value)
    return values
