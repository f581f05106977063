"""Make numba keep a function's machine code in a folder of our choice.

Left to itself, numba follows NUMBA_CACHE_DIR and NUMBA_CACHE_LOCATOR_CLASSES. Those are for the user's own functions,
so they are neither followed nor changed here.
"""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any


def cache_in(folder: Path, function: Any) -> None:
    """Turn on caching for a numba function whose source file is in `folder`. If it cannot be there, it stays off."""
    import numba

    with contextlib.suppress(Exception):  # numba's internals may change in any way
        function._cache = _function_cache(folder, function.py_func)
    if function.stats.cache_path == str(folder):
        return
    redirected = numba.config.CACHE_DIR or getattr(numba.config, "CACHE_LOCATOR_CLASSES", "")
    if not redirected:
        function.enable_caching()  # beside the source file


class _Locator:
    """What numba's cache asks about a function's place. The folder's name is a hash of all that could go stale."""

    def __init__(self, folder: Path, source_file: str) -> None:
        self.folder = folder
        self._py_file = source_file  # numba names it in a warning

    def get_cache_path(self) -> str:
        return str(self.folder)

    def ensure_cache_path(self) -> None:
        self.folder.mkdir(mode=0o700, exist_ok=True)

    def get_source_stamp(self) -> str:
        return self.folder.name

    def get_disambiguator(self) -> str:
        return "0"


def _function_cache(folder: Path, python_function: Any) -> Any:
    from numba.core import caching

    class Storage(caching.CompileResultCacheImpl):
        def __init__(self, function: Any) -> None:
            """In place of numba's own, which searches for a locator."""
            self._lineno = function.__code__.co_firstlineno
            self._locator = _Locator(folder, function.__code__.co_filename)
            self._filename_base = self.get_filename_base(function.__name__, "")

    class Cache(caching.FunctionCache):
        _impl_class = Storage

    return Cache(python_function)
