"""Keep the fit's matrix products on one thread: idle BLAS threads spin on the cores that the next solve needs."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# The limit holds for the whole process. Without the lock, one thread could restore a limit that another had set.
_limit_lock = threading.Lock()


@functools.cache
def _controller() -> ThreadpoolController:
    """The BLAS libraries in this process. They are looked for once, since that takes longer than a product."""
    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, in a `with` block or as a decorator."""
    with _limit_lock, _controller().limit(limits=1, user_api="blas"):
        yield
