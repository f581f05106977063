"""Run kernels on several cores. Kernels release Python's lock, so plain threads do."""

from __future__ import annotations

import concurrent.futures
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

from evmarkov.runtime.resources import thread_count

T = TypeVar("T")
Span = tuple[int, int]

GRAIN = 100_000  # states; for less, waking a thread costs more than it saves
PIPELINE = 16  # pieces of a Gauss-Seidel pass: enough for the next pass to follow close behind

_LONGEST_CALL = 1 << 24  # states; Python notices Ctrl-C between calls
_MOST_THREADS = 1024  # as --threads allows; the pool starts only those that it needs


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """One for each process, since a fork takes no threads along."""
    return concurrent.futures.ThreadPoolExecutor(_MOST_THREADS, "evmarkov")


def spans(length: int, states: int, pieces: int, first: int = 0) -> list[Span]:
    """Cut first..length - 1, which covers so many states, into about so many pieces that are worth a call each."""
    pieces = min(pieces, states // GRAIN)
    pieces = max(pieces, math.ceil(states / _LONGEST_CALL), 1)
    indices = length - first
    pieces = min(pieces, indices)
    if pieces < 1:
        return []
    cuts = [first + indices * piece // pieces for piece in range(pieces + 1)]
    return list(itertools.pairwise(cuts))


def _together(work: Callable[[], None], threads: int, abandon: Callable[[], None]) -> None:
    """Run `work` in this thread and in others. After a failure or Ctrl-C, `abandon` must make those stop."""
    try:
        helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    except RuntimeError:  # no more threads can be started
        helpers = []
    try:
        work()
        for helper in helpers:
            helper.result()
    except BaseException:
        abandon()
        raise


def shared(call: Callable[[int, int], T], length: int, states: int) -> list[T]:
    """The results of independent calls `call(first, last)` on pieces of 0..length - 1, which covers so many states."""
    threads = 1
    if states >= 2 * GRAIN:
        threads = thread_count()
    pieces = spans(length, states, threads)
    results: dict[Span, T] = {}
    pending = pieces[::-1]

    def work() -> None:
        while pending:
            try:
                piece = pending.pop()
            except IndexError:  # another thread took the last
                return
            results[piece] = call(*piece)

    _together(work, min(threads, len(pieces)), pending.clear)
    return [results[piece] for piece in pieces]


def both(call: Callable[[int], T]) -> list[T]:
    """call(0) and call(1), side by side."""

    def call_each(first: int, last: int) -> list[T]:
        return [call(index) for index in range(first, last)]

    parts = shared(call_each, 2, states=2 * GRAIN)  # enough to be worth two threads
    return list(itertools.chain(*parts))


def pipelined(call: Callable[[int, int], None], reach: Sequence[int], passes: int) -> None:
    """Calls `call(pass_number, piece)` with the same result as one pass after the other, each over all pieces in order.

    Piece k touches no piece beyond `reach[k]`, so a pass can run that far behind the one before it.
    """
    pipeline = _Pipeline(call, reach, passes)
    threads = 1
    if reach and reach[0] < len(reach) - 1:  # else a pass could only start when the last has ended
        lag = max(last - piece for piece, last in enumerate(reach)) + 1
        side_by_side = len(reach) // lag + 1
        threads = min(thread_count(), passes, side_by_side)
    _together(pipeline.work, threads, pipeline.abandon)


class _Pipeline:
    """Each thread takes the next pass, and waits at each piece until the pass before is far enough ahead."""

    def __init__(self, call: Callable[[int, int], None], reach: Sequence[int], passes: int) -> None:
        self._call = call
        self._reach = reach
        self._passes = passes
        self._numbers = itertools.count()
        self._finished = [0] * passes  # pieces, by pass
        self._abandoned = False
        self._changed = threading.Condition()

    def work(self) -> None:
        for number in self._numbers:
            if number >= self._passes or self._abandoned:
                return
            try:
                self._run_pass(number)
            except BaseException:
                self.abandon()
                raise

    def _run_pass(self, number: int) -> None:
        for piece, last_touched in enumerate(self._reach):
            with self._changed:
                while number > 0 and self._finished[number - 1] <= last_touched and not self._abandoned:
                    self._changed.wait()
            if self._abandoned:
                return
            self._call(number, piece)
            with self._changed:
                self._finished[number] += 1
                self._changed.notify_all()

    def abandon(self) -> None:
        with self._changed:
            self._abandoned = True
            self._changed.notify_all()
