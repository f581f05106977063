"""Run kernels on several cores. Kernels release Python's lock, so plain threads do."""

from __future__ import annotations

import concurrent.futures
import functools
import itertools
import os
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

from evmarkov.runtime.resources import thread_count

T = TypeVar("T")
Span = tuple[int, int]

GRAIN = 100_000  # states; for less, waking a thread costs more than it saves
PIPELINE = 16  # pieces of a sweep

_LONGEST_CALL = 1 << 24  # states; Python notices Ctrl-C between calls


@functools.cache
def _pool(process: int) -> concurrent.futures.ThreadPoolExecutor:
    """One for each process, since a fork takes no threads along."""
    return concurrent.futures.ThreadPoolExecutor(1024, "evmarkov")


def spans(length: int, states: int, pieces: int, first: int = 0) -> list[Span]:
    """Cut first..length - 1, which covers so many states, into about so many pieces that are worth a call each."""
    pieces = min(max(min(pieces, states // GRAIN), -(-states // _LONGEST_CALL), 1), length - first)
    return list(itertools.pairwise(first + (length - first) * k // max(pieces, 1) for k in range(pieces + 1)))


def _together(work: Callable[[], None], threads: int, abandon: Callable[[], None]) -> None:
    helpers = []
    try:
        helpers += [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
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
    """The results of independent calls on pieces of 0..length - 1."""
    threads = thread_count() if states >= 2 * GRAIN else 1
    pieces = spans(length, states, threads)
    results: dict[Span, T] = {}
    pending = pieces[::-1]

    def work() -> None:
        while pending:
            try:
                piece = pending.pop()
            except IndexError:
                return
            results[piece] = call(*piece)

    _together(work, min(threads, len(pieces)), pending.clear)
    return [results[piece] for piece in pieces]


def both(call: Callable[[int], T]) -> list[T]:
    """call(0) and call(1), side by side."""
    return [result for part in shared(lambda a, b: list(map(call, range(a, b))), 2, 2 * GRAIN) for result in part]


def pipelined(call: Callable[[int, int], None], reach: Sequence[int], sweeps: int) -> None:
    """Calls `call(sweep, piece)` with the same result as one sweep after the other, each over all pieces in order.

    Piece k touches no piece beyond `reach[k]`, so a sweep can run that far behind the one before it.
    """
    done = [len(reach)] + [0] * sweeps  # how many pieces each sweep has finished, after a dummy
    changed, numbers = threading.Condition(), itertools.count()

    def work() -> None:
        while (sweep := next(numbers)) < sweeps:
            for piece, needed in enumerate(reach):
                with changed:
                    while done[sweep] <= needed and done[0]:
                        changed.wait()
                if not done[0]:
                    return
                try:
                    call(sweep, piece)
                except BaseException:
                    abandon()
                    raise
                with changed:
                    done[sweep + 1] += 1
                    changed.notify_all()

    def abandon() -> None:
        with changed:
            done[0] = 0
            changed.notify_all()

    overlap = len(reach) // (max((needed - piece for piece, needed in enumerate(reach)), default=0) + 1) + 1
    _together(work, min(thread_count(), sweeps, overlap) if reach and reach[0] < len(reach) - 1 else 1, abandon)
