"""The commands. Each hands its options to an analysis, and `jobs.analysis` does the steps around that."""

from __future__ import annotations

import ast
from typing import Any

import attrs
import click

import evmarkov as ev
from evmarkov.analyses.export import analysis as exports
from evmarkov.analyses.series import METHODS
from evmarkov.analyses.shared.results import Result
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.cli.jobs import Job, analysis
from evmarkov.cli.loading import load_model
from evmarkov.cli.notes import note, unused_measures
from evmarkov.cli.options import (
    NUMBER,
    VALUES,
    assignments,
    distribution_options,
    model_options,
    output_options,
    solver_option,
    start_option,
    state_option,
    symmetry_option,
    tolerances,
    worker_options,
)
from evmarkov.cli.progress import progress_bar
from evmarkov.cli.running import executor_for, interruptible
from evmarkov.errors import unknown_name
from evmarkov.formats.model_files import shipped_models
from evmarkov.formats.python_files import read_source
from evmarkov.language.parsing import parse_values
from evmarkov.output import files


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
@click.option("--prove", is_flag=True, help="Make each error a proven bound.")
@click.option("--sensitivity", is_flag=True, help="Also give the derivative of each measure in each parameter.")
@click.option("--phases", is_flag=True, help="Also give the probability of each phase of each clock.")
@start_option
@symmetry_option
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
@symmetry_option
def inspect(job: Job, **options: Any) -> Result:
    """The event table, the size, the structure found, and the plan.

    \b
    Example:
      evmarkov inspect models/kitting.py --parameter mu
    """
    result = ev.inspect(job.model, **options)
    return job.noting_unused_measures(result, "inspect computes no measures. For their values, use solve.")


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
@symmetry_option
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
    job.orders = orders
    expansion = ev.series(job.model, parameter, **options)
    if not at:
        return expansion
    curve = expansion(at, rtol=rtol, atol=atol, method=method)
    return attrs.evolve(expansion, points=curve.points)


@evmarkov.command()
@analysis
@click.option(
    "--over",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    callback=lambda _, __, texts: assignments(texts, "--over", parse_values),
    help="A parameter or an argument of build, and a,b,c or start:stop:count. Repeat it for a grid.",
)
@solver_option
@tolerances()
@click.option(
    "--simulate",
    "events",
    type=NUMBER,
    metavar="EVENTS",
    help="Add simulated points to --plot, of so many events each.",
)
@symmetry_option
@worker_options
@output_options
def sweep(
    job: Job,
    over: dict[str, list[Any]],
    solver: str,
    rtol: float,
    atol: float,
    symmetry: bool,
    events: int | None,
    **workers: Any,
) -> Result:
    """Long-run measures over a range or a grid.

    \b
    Example:
      evmarkov sweep models/kitting.py --over mu=0:10:201 --over C=5,10 --measure mean1 --plot mean.png
    """
    from evmarkov.analyses.sweep.analysis import Sweeper, simulated_points  # the other commands start faster without

    sweeper = Sweeper(job.model, over, solver, Tolerance(rtol, atol), symmetry)
    job.so_far = sweeper.result
    if events is not None and not job.plotting:
        raise ev.UsageError("--simulate adds points to a picture. Give --plot too.")
    with executor_for(**workers) as executor:
        result = sweeper.run(executor)
        if events is not None:
            job.simulated = simulated_points(sweeper, result, events, executor)
    return result


@evmarkov.command()
@analysis
@click.option("--times", type=VALUES, required=True, help="a,b,c or start:stop:count.")
@start_option
@click.option("--cumulative", is_flag=True, help="Integrate each measure from time 0.")
@tolerances()
@symmetry_option
@output_options
def transient(job: Job, times: list[float], **options: Any) -> Result:
    """Measures over time.

    \b
    Example:
      evmarkov transient models/kitting.py --times 0:20:5 --from x1=3 --measure mean1
    """
    return ev.transient(job.model, times, **options)


@evmarkov.command()
@analysis
@click.option("--until", metavar="CONDITION", help='Wait for this, such as "x1 == 0".')
@click.option("--event", metavar="NAME", help="Wait for this event.")
@click.option("--count", type=NUMBER, metavar="D", help="Wait for it this many times.  [default: 1]")
@start_option
@distribution_options
@solver_option
@tolerances()
@output_options
def passage(job: Job, **options: Any) -> Result:
    """The time until a condition holds, or until an event has fired so often.

    \b
    Example:
      evmarkov passage models/bin_repair.py --until "x1 == 0" --from x1=5 --times 10,20 --quantiles 0.95
    """
    job.may_fail = True  # only the moments can, and only where times or quantiles are asked for
    result = ev.passage(job.model, **options)
    reason = "passage gives the distribution of a time. Wait for a condition with --until, or use solve or transient."
    return job.noting_unused_measures(result, reason, options["until"])


@evmarkov.command()
@analysis
@click.option("--arrival", required=True, metavar="EVENT", help="The event that adds to the queue.")
@click.option("--departure", required=True, metavar="EVENT", help="The event that takes from it.")
@click.option("--queue", required=True, metavar="VARIABLE", help="The number in the queue.")
@state_option("--given", "given", "Only for arrivals that find this value of a variable.")
@click.option("--in-order", is_flag=True, help="Customers leave in order, though the rate depends on the queue.")
@distribution_options
@solver_option
@tolerances()
@output_options
def response(job: Job, **options: Any) -> Result:
    """The time in a first-come-first-served queue of an arrival that it accepts.

    \b
    Example:
      evmarkov response models/kitting.py --set K=2 --arrival arrive1 --departure assemble --queue x1 --times 5,20
    """
    job.may_fail = True  # as in passage
    result = ev.response(job.model, **options)
    reason = "response gives the distribution of a time. For the model's measures, use solve."
    return job.noting_unused_measures(result, reason)


@evmarkov.command()
@analysis
@click.option("--events", type=NUMBER, metavar="N", help="The length of the run.  [default: 1e7]")
@click.option("--rtol", type=NUMBER, help="Run until each half-width is within this share of its value.")
@click.option("--atol", type=NUMBER, help="Allow this much more.")
@click.option("--seed", type=NUMBER, help="Repeat a run.  [default: random]")
@click.option("--streams", type=NUMBER, default=8, show_default=True, help="Independent paths, and the most jobs used.")
@start_option
@worker_options
@output_options
def simulate(job: Job, jobs: int | None, scheduler: str | None, **options: Any) -> Result:
    """Long-run measures by simulation, with 95 % confidence intervals.

    \b
    Example:
      evmarkov simulate models/kitting.py --set K=20 --events 1e7 --seed 1 --measure throughput
    """
    with executor_for(jobs, scheduler) as executor:
        return ev.simulate(job.model, executor=executor, **options)


@evmarkov.command()
@model_options
@click.option("--format", "form", type=click.Choice(exports.FORMATS), required=True, help="What to write.")
@click.option("--out", required=True, metavar="PATH", help="Where to write it.")
@click.option("--max-memory", metavar="AMOUNT", help="Refuse work that needs more, such as 4GB.")
def export(file: str, settings: list[str], measures: list[str], form: str, out: str, max_memory: str | None) -> None:
    """Write the model for PRISM and Storm, or its generator with its states.

    \b
    Example:
      evmarkov export models/bin_repair.py --format prism --out bin_repair.prism
    """
    files.writable(out)
    model = load_model(file, settings, measures, {})
    with ev.resources(max_memory=max_memory), progress_bar():
        interruptible(lambda: ev.export(model, out, format=form))
    if measures and form != "prism":
        for text in unused_measures(model.measures, f"the format {form} holds no measures. The format prism does."):
            note(text)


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
        width = max(map(len, models)) + 2
        for stem, path in models.items():
            docstring = ast.get_docstring(ast.parse(read_source(path))) or ""
            summary = docstring.partition("\n")[0]
            click.echo(f"{stem:<{width}}{summary}")
        return
    stem = name.removesuffix(".py")
    if stem not in models:
        raise unknown_name("example", name, models)
    click.echo(read_source(models[stem]), nl=False)
