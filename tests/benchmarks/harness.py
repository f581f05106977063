"""Time things, each in a process of its own so that its peak memory is its own, and print tables."""

import concurrent.futures
import multiprocessing
import time
from pathlib import Path

import evmarkov as ev

MODELS = Path(__file__).parents[2] / "models"
UNEQUAL = [0.8, 0.9, 1, 1.1, 1.2]


def shipped(name, /, **settings):
    return ev.load(MODELS / f"{name}.py", **settings)


def timed(work, repeats=1):
    """The least seconds of some runs, and the last result."""
    seconds, result = [], None
    for _ in range(repeats):
        result = None
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def _with_peak(function, arguments):
    result = function(*arguments)
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return result, int(peak.split()[1]) * 1024 / 1e6


def isolated(function, *arguments):
    """The result of a call in a fresh process, and that process's peak memory in MB."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def table(title, header, rows):
    """Print a Markdown table, a row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (
            f"{cell:.3g}"
            if isinstance(cell, float) and cell < 1000
            else f"{cell:,.0f}"
            if not isinstance(cell, str)
            else cell
            for cell in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)
