"""Run the seeds FIRST to LAST - 1, and print the tally. The exit status is 1 if anything was wrong or crashed."""

import argparse
import concurrent.futures
import functools
import gc
import multiprocessing
import os
import sys

# Before NumPy is imported: idle BLAS threads would spin against the other jobs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from .campaign import Plan, run_seed, shrunk
from .choices import Chooser
from .models import draw_model
from .oracle.lattice import EXTENDED
from .paths import PATHS
from .questions import QUESTIONS
from .tally import Tally, described
from .unbounded import campaign as unbounded
from .unbounded import tally as unbounded_tally
from .verdicts import CRASH, REFUSED, WRONG

_CHUNK = 20  # seeds that a job takes at a time: about two seconds
_ALLOCATIONS = 50_000  # between collections, each of which may walk through all of numba's objects


def _arguments():
    usual = Plan()
    parser = argparse.ArgumentParser(prog="python -m tests.differential", description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, nargs="?", help="by default, only FIRST is run")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--unbounded", action="store_true", help="draw from the families of unbounded models")
    parser.add_argument("--family", action="append", choices=unbounded.FAMILIES, metavar="NAME", help="only its seeds")
    parser.add_argument("--everything", action="store_true", help="ask every question by every path")
    parser.add_argument("--further", type=float, default=usual.further, help="questions for each model beyond solve")
    parser.add_argument("--compiled", type=int, default=usual.compiled, help="percentage of kernels to really compile")
    parser.add_argument("--question", action="append", default=[], choices=QUESTIONS, metavar="NAME")
    parser.add_argument("--path", action="append", default=[], choices=PATHS, metavar="NAME")
    parser.add_argument("--refusals", action="store_true", help="list, or shrink, refusals too")
    parser.add_argument("--shrink", action="store_true", help="shrink the first failure of each seed to a small model")
    parser.add_argument("--show", action="store_true", help="print the model of FIRST, and stop")
    parser.add_argument("--seconds", action="store_true", help="add the processor time to the tally")
    given = parser.parse_args()
    if given.unbounded and (given.shrink or given.question or given.path):
        parser.error("--shrink, --question and --path do not apply with --unbounded.")
    if given.family and not given.unbounded:
        parser.error("--family needs --unbounded.")
    if given.unbounded and not EXTENDED:
        parser.error("The oracles of --unbounded need a float longer than a double, and NumPy has none here.")
    return given


def _results(run, seeds, jobs):
    if jobs == 1:
        gc.set_threshold(_ALLOCATIONS)
        yield from map(run, seeds)
        return
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(jobs, context, gc.set_threshold, (_ALLOCATIONS,)) as pool:
        yield from pool.map(run, seeds, chunksize=_CHUNK)


def _unbounded(given, seeds, listed):
    if given.show:
        print(unbounded.draw(given.first)[1].source)
        return 0
    if given.family:
        seeds = [seed for seed in seeds if unbounded.draw(seed)[0] in given.family]
    tally = unbounded_tally.Tally()
    for found in _results(functools.partial(unbounded.run_seed, everything=given.everything), seeds, given.jobs):
        tally.add(found)
        for text in unbounded_tally.described(found, listed):
            print(text, flush=True)
    print(tally.as_markdown(seconds=given.seconds))
    return 1 if tally.failures else 0


def main():
    given = _arguments()
    seeds = range(given.first, given.first + 1 if given.last is None else given.last)
    listed = (WRONG, CRASH, REFUSED) if given.refusals else (WRONG, CRASH)
    if given.unbounded:
        return _unbounded(given, seeds, listed)
    if given.show:
        print(draw_model(Chooser.seeded(given.first)).source)
        return 0
    plan = Plan(given.further, given.compiled, given.everything, tuple(given.question), tuple(given.path))
    tally = Tally()
    for source, findings in _results(functools.partial(run_seed, plan=plan), seeds, given.jobs):
        tally.add(source, findings)
        failures = [finding for finding in findings if finding.outcome.verdict in listed]
        for finding in failures:
            print(described(finding), flush=True)
        if given.shrink and failures:
            print(shrunk(failures[0].seed, failures[0].outcome), flush=True)
    if not given.shrink:
        print(tally.as_markdown(seconds=given.seconds))
    return 1 if tally.failures else 0


if __name__ == "__main__":
    sys.exit(main())
