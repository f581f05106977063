"""Unbounded models as whole commands, once their kernels are cached. Each should take at most 10 s and 1 GB."""

import os
import subprocess
import sys
import tempfile

from harness import table, timed
from unbounded_cases import CASES

_MOST_SECONDS = 10
_MOST_MEGABYTES = 1000

# The command reads its own peak memory: what a parent learns of a child includes the parent's size at the fork.
_MEASURED = """
import atexit, pathlib, runpy, sys
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text(), file=sys.stderr))
runpy.run_module("evmarkov", run_name="__main__")
"""


def _run(cache, program, *arguments):
    """The seconds, and the finished process."""
    command = [sys.executable, "-c", program, *arguments]
    environment = {**os.environ, "EVMARKOV_CACHE": cache}
    return timed(lambda: subprocess.run(command, env=environment, capture_output=True, text=True))


def commands(names=CASES):
    def rows(cache):
        baseline = min(_run(cache, "import numpy, scipy.sparse")[0] for _ in range(3))
        for name in names:
            first = _run(cache, _MEASURED, *CASES[name].arguments)[0]
            seconds, ran = _run(cache, _MEASURED, *CASES[name].arguments)
            peak = int(ran.stderr.rpartition("VmHWM:")[2].split()[0]) * 1024 / 1e6
            right = not CASES[name].faults(ran.returncode, ran.stdout, ran.stderr)
            within = seconds <= _MOST_SECONDS and peak <= _MOST_MEGABYTES
            yield name, first, seconds, seconds / baseline, round(peak), _word(right), _word(within)

    header = ["case", "first run s", "s", "ratio to importing NumPy and SciPy", "MB", "right", "within 10 s and 1 GB"]
    with tempfile.TemporaryDirectory() as cache:
        table("Unbounded models", header, rows(cache))


def _word(holds):
    return "yes" if holds else "NO"
