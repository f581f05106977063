"""Run a user's Python file, as it was saved, and report its faults by the user's own line."""

from __future__ import annotations

import codecs
import contextlib
import importlib.machinery
import importlib.util
import itertools
import os
import sys
import threading
import types
from collections.abc import Iterator
from pathlib import Path

from evmarkov.errors import EvmarkovError, ModelError, UsageError
from evmarkov.runtime.importing import is_importing_own
from evmarkov.runtime.user_code import origin, place

_running = threading.RLock()  # running a file changes sys.path and sys.modules for a moment
_numbers = itertools.count()


@contextlib.contextmanager
def running(file: Path) -> Iterator[types.ModuleType]:
    """Run the file, and yield its module. Within the block its functions can still import its neighbours."""
    with _running, _importing_neighbours(file), _users_faults(file):
        module = types.ModuleType(f"_evmarkov_model_{next(_numbers)}")
        module.__file__ = str(file)
        sys.modules[module.__name__] = module  # dataclasses look a class's module up
        code = compile(read_source(file), str(file), "exec", dont_inherit=True)
        exec(code, vars(module))
        yield module


def read_source(file: Path) -> str:
    """The text of a Python file, also with a byte-order mark or in UTF-16, as Windows tools save it."""
    try:
        data = file.read_bytes()
    except OSError as error:
        raise UsageError(f"{file} cannot be read: {error.strerror}.") from None
    try:
        return _decoded(data)
    except (UnicodeDecodeError, SyntaxError):
        readable, _, _ = data.decode(errors="replace").partition("\ufffd")
        line = readable.count("\n") + 1
        raise ModelError(f"{place(str(file), line)}this is not UTF-8 text. Save the file as UTF-8.") from None


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    # A program starts with an ASCII character, so in UTF-16 without a mark one of the first two bytes is 0.
    if data[:1] == b"\0":
        return data.decode("utf-16-be")
    if data[1:2] == b"\0":
        return data.decode("utf-16-le")
    return importlib.util.decode_source(data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))


class _NeighbourLoader(importlib.machinery.SourceFileLoader):
    """Reads a file beside the model the way the model itself is read, and leaves no bytecode that could go stale."""

    def get_code(self, fullname: str) -> types.CodeType:
        return compile(read_source(Path(self.path)), self.path, "exec", dont_inherit=True)


class _NeighbourFinder(importlib.machinery.FileFinder):
    """Finds the files beside the model, but not for evmarkov: SciPy must not take a user's email.py for Python's."""

    def find_spec(self, fullname: str, target: types.ModuleType | None = None) -> importlib.machinery.ModuleSpec | None:
        if is_importing_own() and sys.path.count(self.path) == 1:  # a folder that was on the path before stays there
            return None
        return super().find_spec(fullname, target)


@contextlib.contextmanager
def _importing_neighbours(file: Path) -> Iterator[None]:
    """Let the file import its neighbours, and forget them afterwards: another folder may use the same names."""
    folder = str(file.parent)
    loaded_before = set(sys.modules)
    sys.path.insert(0, folder)
    sources = (_NeighbourLoader, [".py"])
    extensions = (importlib.machinery.ExtensionFileLoader, importlib.machinery.EXTENSION_SUFFIXES)
    sys.path_importer_cache[folder] = _NeighbourFinder(folder, sources, extensions)
    try:
        yield
    finally:
        sys.path.remove(folder)
        sys.path_importer_cache.pop(folder, None)
        for name in set(sys.modules) - loaded_before:
            if _is_neighbour(name, file):
                del sys.modules[name]


def _is_neighbour(name: str, file: Path) -> bool:
    """Whether a module is the file's own or was found beside it. A library in a .venv beside it was not."""
    source = getattr(sys.modules[name], "__file__", None) or ""
    top_name, _, _ = name.partition(".")
    if top_name == "evmarkov":  # beside a model at the top of a clone, but it must never be loaded twice
        return False
    as_module = os.path.join(file.parent, f"{top_name}.")
    as_package = os.path.join(file.parent, top_name, "")
    return source == str(file) or source.startswith((as_module, as_package))


@contextlib.contextmanager
def _users_faults(file: Path) -> Iterator[None]:
    """Report an exception in the user's code by the user's line alone."""
    try:
        yield
    except SyntaxError as error:
        message = f"{place(error.filename or str(file), error.lineno)}SyntaxError: {error.msg}"
        if error.text:
            message += f"\n    {error.text.strip()}"
        raise ModelError(message) from None
    except (Exception, SystemExit) as error:
        frame = origin(error)
        if frame is None:
            where = place(str(file), None)
        else:
            where = place(frame.filename, frame.lineno)
        if not isinstance(error, EvmarkovError):
            message = f"{where}{type(error).__name__}: {error}"
        elif frame is None or str(error).startswith(where):  # there is nothing to add
            raise
        else:
            message = f"{where}{error}"
        if frame is not None and frame.line and frame.line.isprintable():  # a line of UTF-16 is misread
            message += f"\n    {frame.line}"
        raise ModelError(message) from None
