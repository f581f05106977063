"""Import the package's own modules late, which may be in any thread, and while a user's model file runs."""

from __future__ import annotations

import contextvars
import importlib
import threading
import types

_lock = threading.RLock()  # two threads that import the modules of a package in different orders can deadlock
_importing = contextvars.ContextVar("evmarkov is importing", default=False)


def import_own(name: str) -> types.ModuleType:
    """One of the package's modules, with the libraries that it needs."""
    with _lock:
        token = _importing.set(True)
        try:
            return importlib.import_module(name)
        finally:
            _importing.reset(token)


def is_importing_own() -> bool:
    """Whether this thread is within `import_own`, where a user's file must not stand in for a library."""
    return _importing.get()
