"""The entry point: runs a command, and turns each way of failing into one message and an exit status."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from evmarkov.cli.commands import evmarkov
from evmarkov.compiler.kernels import cache
from evmarkov.errors import AccuracyError, EvmarkovError

FAULT, UNTRUSTWORTHY, INTERRUPTED, PIPE_CLOSED = 2, 3, 130, 141


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        with evmarkov.make_context("evmarkov", list(sys.argv[1:] if arguments is None else arguments)) as context:
            status = evmarkov.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        error.show()
        return FAULT
    except EvmarkovError as error:
        click.echo(str(error), err=True)
        return UNTRUSTWORTHY if isinstance(error, AccuracyError) else FAULT
    except MemoryError:
        click.echo("The memory ran out. Make the model smaller, or try `series` or `simulate`.", err=True)
        return UNTRUSTWORTHY
    except KeyboardInterrupt:
        click.echo("Interrupted.", err=True)
        return INTERRUPTED
    except BrokenPipeError:
        with contextlib.suppress(OSError, ValueError):  # Python would complain again when it flushes at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    return UNTRUSTWORTHY if status is False else 0


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    status = run()
    if status == INTERRUPTED:  # the work may still be in a compiled loop, which nothing can wait for
        for worker in multiprocessing.active_children():
            worker.kill()
        for scratch in list(cache.unfinished):
            scratch.unlink(missing_ok=True)
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
