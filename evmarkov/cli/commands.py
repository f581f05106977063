"""The commands."""

from __future__ import annotations

import ast
from typing import Any

import attrs
import click

import evmarkov as ev
from evmarkov.analyses.results import Result, Tolerance
from evmarkov.analyses.series import METHODS
from evmarkov.analyses.sweep import Sweeper
from evmarkov.cli.options import (
    NUMBER,
    VALUES,
    Job,
    analysis,
    assignments,
    output_options,
    solver_option,
    tolerances,
    worker_options,
)
from evmarkov.cli.running import executor_for
from evmarkov.errors import unknown_name
from evmarkov.language.loading import read_source, shipped_models
from evmarkov.language.parsing import parse_values


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="evmarkov")
def evmarkov() -> None:
    """Solve Markov models that are written as a table of events.

    Exit status: 0; 2 for a fault in the call or the model; 3 where no trustworthy answer could be had.

    \b
    Example:
      evmarkov example kitting > kitting.py
      evmarkov solve kitting.py --set mu=1.5
    """


@evmarkov.command()
@analysis
@solver_option
@tolerances()
@click.option("--sensitivity", is_flag=True, help="Also give the derivative of each measure in each parameter.")
@output_options
def solve(job: Job, **options: Any) -> Result:
    """Long-run measures, each with its error.

    \b
    Example:
      evmarkov solve models/kitting.py --set K=3 --set lam=0.8,1,1.2 --measure mean1
    """
    return ev.solve(job.model, **options)


@evmarkov.command()
@analysis
@click.option("--parameter", metavar="NAME", help="Look for a triangular order for this parameter alone.")
def inspect(job: Job, **options: Any) -> Result:
    """The event table, the size, the structure found, and the plan.

    \b
    Example:
      evmarkov inspect models/kitting.py --parameter mu
    """
    return ev.inspect(job.model, **options)


@evmarkov.command()
@analysis
@click.option("--parameter", required=True, metavar="NAME", help="The parameter to expand in.")
@click.option("--order", type=NUMBER, default=20, show_default=True, help="The highest power.")
@click.option("--center", type=NUMBER, default=0.0, show_default=True, help="The value to expand around.")
@click.option("--at", type=VALUES, help="Evaluate at a,b,c or start:stop:count.")
@click.option("--method", type=click.Choice(METHODS), default="auto", show_default=True, help="How to evaluate.")
@click.option("--radius", is_flag=True, help="Compute the radius of convergence, and a lower bound.")
@solver_option
@tolerances(1e-6)
@click.option("--orders", type=VALUES, help="The partial sums that --plot draws.")
@output_options
def series(
    job: Job,
    parameter: str,
    at: list[float] | None,
    orders: list[int] | None,
    method: str,
    rtol: float,
    atol: float,
    **options: Any,
) -> Result:
    """The measures as power series in one parameter.

    \b
    Example:
      evmarkov series models/kitting.py --parameter mu --order 60 --at 0.5,1.5 --measure mean1
    """
    job.drawing["orders"] = orders
    expansion = ev.series(job.model, parameter, **options)
    return (
        attrs.evolve(expansion, points=expansion(at, rtol=rtol, atol=atol, method=method).points) if at else expansion
    )


@evmarkov.command()
@analysis
@click.option(
    "--over", multiple=True, required=True, metavar="NAME=VALUES",
    callback=lambda _, __, texts: assignments(texts, "--over", parse_values),
    help="A parameter or an argument of build, and a,b,c or start:stop:count. Repeat it for a grid.",
)  # fmt: skip
@solver_option
@tolerances()
@worker_options
@output_options
def sweep(job: Job, over: dict[str, list[Any]], solver: str, rtol: float, atol: float, **workers: Any) -> Result:
    """Long-run measures over a range or a grid.

    \b
    Example:
      evmarkov sweep models/kitting.py --over mu=0:10:201 --over C=5,10 --measure mean1 --plot mean.png
    """
    sweeper = Sweeper(job.model, over, solver, Tolerance(rtol, atol))
    job.so_far = sweeper.result
    with executor_for(**workers) as executor:
        return sweeper.run(executor)


@evmarkov.command()
@click.argument("name", required=False)
def example(name: str | None) -> None:
    """List the shipped models, or print one.

    \b
    Example:
      evmarkov example bin_repair > bin_repair.py
    """
    models = shipped_models()
    if name is None:
        for stem, path in models.items():
            summary = (ast.get_docstring(ast.parse(read_source(path))) or "").partition("\n")[0]
            click.echo(f"{stem:<{max(map(len, models)) + 2}}{summary}")
    elif name.removesuffix(".py") in models:
        click.echo(read_source(models[name.removesuffix(".py")]), nl=False)
    else:
        raise unknown_name("example", name, models)
