"""Whole commands, from the shell's point of view."""

import os
import subprocess
import sys
import tempfile

from harness import MODELS, table, timed


def commands():
    def rows(cache):
        def run(*arguments):
            subprocess.run(
                [sys.executable, *arguments],
                env={**os.environ, "EVMARKOV_CACHE": cache},
                capture_output=True,
                check=True,
            )

        baseline = timed(lambda: run("-c", "import numba, scipy.sparse"), 3)[0]
        for label, arguments, repeats in (
            ("solve kitting, first time", ["solve", MODELS / "kitting.py"], 1),
            ("solve kitting", ["solve", MODELS / "kitting.py"], 3),
            ("solve bin repair", ["solve", MODELS / "bin_repair.py"], 3),
            ("inspect kitting", ["inspect", MODELS / "kitting.py"], 3),
            ("--help", ["--help"], 3),
        ):
            seconds = timed(lambda arguments=arguments: run("-m", "evmarkov", *arguments), repeats)[0]
            yield label, seconds, seconds / baseline

    with tempfile.TemporaryDirectory() as cache:
        table("Start-up", ["command", "s", "ratio to importing numba and SciPy"], rows(cache))
