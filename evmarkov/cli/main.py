"""The entry point: runs a command, and turns each way of failing into one message and an exit status.

The slow imports are inside the functions, so that `main` listens for Ctrl-C before they start.
"""

from __future__ import annotations

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from typing import NoReturn

# Exit statuses
FAULT = 2  # in the call or the model, as click and argparse use it
UNTRUSTWORTHY = 3  # no answer could be had that meets the tolerance
INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it
PIPE_CLOSED = 141  # 128 + SIGPIPE


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    import click

    from evmarkov.cli.commands import evmarkov
    from evmarkov.errors import AccuracyError, EvmarkovError

    if arguments is None:
        arguments = sys.argv[1:]
    try:
        with evmarkov.make_context("evmarkov", list(arguments)) as context:
            all_stands = evmarkov.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        error.show()
        return FAULT
    except AccuracyError as error:
        click.echo(str(error), err=True)
        return UNTRUSTWORTHY
    except EvmarkovError as error:
        click.echo(str(error), err=True)
        return FAULT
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
    if all_stands is False:  # a command that is no analysis returns None
        return UNTRUSTWORTHY
    return 0


def main() -> NoReturn:
    """Run the command of this process, and exit."""
    # A shell starts a background job with Ctrl-C ignored, and so it stays.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _stop_at_once)
    _import_commands()

    for stream in (sys.stdout, sys.stderr):  # a name that the terminal cannot encode must not lose the result
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _raising_interrupts():
            status = run()
    except KeyboardInterrupt:  # while `run` was reporting something else
        status = INTERRUPTED
    if status == INTERRUPTED:
        _abandon_work()
    sys.exit(status)


def _import_commands() -> None:
    """What the imports make lasts as long as the process, so the garbage collector is spared searching it."""
    gc.disable()
    import evmarkov.cli.commands  # noqa: F401

    gc.freeze()
    gc.enable()


def _stop_at_once(*_: object) -> NoReturn:
    """For Ctrl-C before and after the command. An import may swallow an exception, or turn it into an ImportError."""
    with contextlib.suppress(OSError):
        os.write(2, b"Interrupted.\n")
    os._exit(INTERRUPTED)


@contextlib.contextmanager
def _raising_interrupts() -> Iterator[None]:
    """Within this block Ctrl-C is a KeyboardInterrupt, so that a command can deliver what it has finished."""
    if signal.getsignal(signal.SIGINT) is not _stop_at_once:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _stop_at_once)


def _abandon_work() -> NoReturn:
    """The work may still be in a compiled loop, which nothing can wait for."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a second Ctrl-C must not leave workers running
    import multiprocessing

    from evmarkov.runtime.replacing import unfinished

    for worker in multiprocessing.active_children():
        worker.kill()
    for scratch in list(unfinished):
        with contextlib.suppress(OSError):  # Windows removes no file that is open
            scratch.unlink()
    with contextlib.suppress(OSError):  # Ctrl-C also stops the reader of a pipe
        sys.stdout.flush()
    os._exit(INTERRUPTED)
