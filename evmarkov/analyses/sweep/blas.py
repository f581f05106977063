"""Keep the fit's matrix products on one thread: idle BLAS threads spin on the cores that the next solve needs."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_changing = threading.Lock()  # the limit is the whole process's, so threads must not restore one another's


@functools.cache
def _controller() -> ThreadpoolController:
    """Finding the libraries takes longer than a product."""
    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _changing, _controller().limit(limits=1, user_api="blas"):
        yield
