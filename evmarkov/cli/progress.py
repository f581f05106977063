"""A progress bar on the terminal, which appears only once the work has taken a while."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from evmarkov.runtime.resources import resources

_DELAY = 0.7  # seconds; on shorter work a bar would only flicker
_REFRESH = 0.1  # seconds, which is rich's own rate
_TOTAL = 1.0001  # a little over 1, since rich stops its clock when a task is complete


class _Bar:
    """The work reports to `hear`, which must be cheap. Another thread runs `draw`."""

    def __init__(self) -> None:
        self.latest: tuple[str, float | None] = ("working", None)
        self.done = threading.Event()

    def hear(self, task: str, fraction: float | None) -> None:
        self.latest = task, fraction

    def draw(self) -> None:
        if self.done.wait(_DELAY):
            return
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns: list[Any] = [TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()]
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
            # A task of rich cannot lose its total, so there is one with and one without, and one of them is shown.
            known = progress.add_task("", total=_TOTAL)
            unknown = progress.add_task("", total=None)
            while not self.done.is_set():
                task, fraction = self.latest
                progress.update(known, description=task, completed=fraction or 0, visible=fraction is not None)
                progress.update(unknown, description=task, visible=fraction is None)
                self.done.wait(_REFRESH)


@contextlib.contextmanager
def progress_bar() -> Iterator[None]:
    """Show what the work inside reports, if stderr is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    bar = _Bar()
    painter = threading.Thread(target=bar.draw, daemon=True)
    painter.start()
    try:
        with resources(progress=bar.hear):
            yield
    finally:
        bar.done.set()
        painter.join()
