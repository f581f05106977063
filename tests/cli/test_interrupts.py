"""Ctrl-C at any moment gives one line and the exit status 130, and leaves nothing behind."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from helpers import KITTING, long

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses the signals and process groups of POSIX")

MODULE = ["-m", "evmarkov"]
SCRIPT = ["-c", "import sys; from evmarkov.cli.main import main; sys.exit(main())"]  # as installed for `evmarkov`

# A child inherits an ignored SIGINT, as under `nohup pytest &`, so this sets it either way. The limit on processor
# time ends a command that outlives a killed test run.
LAUNCHER = """
import os, resource, signal, sys
signal.signal(signal.SIGINT, getattr(signal, sys.argv[1]))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
os.execv(sys.executable, [sys.executable, *sys.argv[2:]])
"""


@contextlib.contextmanager
def started(arguments, on_interrupt="SIG_DFL"):
    """Python with these arguments, in a process group of its own that is killed whatever becomes of the test."""
    command = [sys.executable, "-c", LAUNCHER, on_interrupt, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):  # all have ended
                os.killpg(process.pid, signal.SIGKILL)


def ending(process):
    """The exit status and the output. The pipes close only once every worker has ended too."""
    out, err = process.communicate(timeout=120)  # against a hang
    return process.returncode, out, err


def interrupt(arguments, ready):
    """Send Ctrl-C once the command has used this much processor time, and return how it ended."""
    with started([*MODULE, *arguments]) as process:
        own = psutil.Process(process.pid)
        while process.poll() is None and sum(sum(p.cpu_times()[:2]) for p in [own, *own.children()]) < ready:
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        return ending(process)


@pytest.mark.parametrize(
    "arguments",
    [
        long(["solve", KITTING, "--set", "K=6", "--set", "C=14", "--no-symmetry", "--solver", "power"]),
        ["solve", KITTING, "--set", "K=3", "--set", "C=70", "--no-symmetry", "--solver", "direct"],
        long(["simulate", KITTING, "--events", "1e12"]),
        ["simulate", KITTING, "--events", "1e12", "--jobs", "2"],
    ],
    ids=["sweeps", "a foreign loop", "threads", "processes"],
)
def test_ctrl_c(arguments, tmp_path):
    assert interrupt([*arguments, "--out", tmp_path / "r.json"], 4) == (130, "", "Interrupted.\n")
    assert not list(tmp_path.iterdir())


def test_ctrl_c_keeps_the_finished_points_of_a_sweep(tmp_path):
    status, _, _ = interrupt(["sweep", KITTING, "--set", "K=3", "--over", "C=1,2,400", "--out", tmp_path / "r.json"], 4)
    found = [point["measures"]["mean1"] for point in json.loads((tmp_path / "r.json").read_text())["points"]]
    assert (status, [point["value"] is None for point in found]) == (130, [False, False, True])
    assert "interrupted" in found[2]["reason"]


@pytest.fixture
def at_startup(tmp_path, monkeypatch):
    """Gives code for each new Python process to run first."""
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    return (tmp_path / "sitecustomize.py").write_text


def interrupting_import(module):
    return f"""
import signal, sys

def hear(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        signal.raise_signal(signal.SIGINT)

sys.addaudithook(hear)
"""


@pytest.mark.parametrize("entry", [MODULE, SCRIPT], ids=["module", "script"])
@pytest.mark.parametrize("module", ["click", "attrs", "numpy", "scipy"])
def test_ctrl_c_during_imports(entry, module, at_startup):
    at_startup(interrupting_import(module))
    with started([*entry, "example"]) as process:
        assert ending(process) == (130, "", "Interrupted.\n")


def test_ctrl_c_that_is_ignored_stays_ignored(at_startup):
    at_startup(interrupting_import("numpy"))
    with started([*MODULE, "example"], on_interrupt="SIG_IGN") as process:
        status, out, err = ending(process)
    assert (status, "kitting" in out, err) == (0, True, "")


def test_ctrl_c_while_python_shuts_down(at_startup):
    at_startup("import atexit, signal; atexit.register(signal.raise_signal, signal.SIGINT)")
    with started([*MODULE, "example"]) as process:
        status, out, err = ending(process)
    assert (status, "kitting" in out, err) == (130, True, "Interrupted.\n")


def test_a_worker_that_is_starting_does_not_hear_ctrl_c(at_startup):
    at_startup("import signal, sys\nif '--multiprocessing-fork' in sys.argv: signal.raise_signal(signal.SIGINT)")
    with started([*MODULE, "sweep", KITTING, "--set", "K=1", "--over", "C=1,2", "--jobs", "2"]) as process:
        status, _, err = ending(process)
    assert (status, err) == (0, "")
