"""Tell the user's code from ours and from libraries, and find the user's line for a message to point at."""

from __future__ import annotations

import functools
import os
import sys
import sysconfig
import traceback
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent.parent)
_MODELS = os.path.join(_PACKAGE, "models", "")


def is_ours(filename: str) -> bool:
    """Whether a file is part of the package. The shipped models count as a user's."""
    return filename.startswith(os.path.join(_PACKAGE, "")) and not filename.startswith(_MODELS)


@functools.lru_cache(maxsize=1024)
def is_users(filename: str) -> bool:
    """Whether a file is neither ours, nor Python's, nor an installed library's."""
    if filename.startswith(_MODELS):
        return True
    libraries = (os.path.join(sysconfig.get_path(name), "") for name in ("stdlib", "purelib"))
    return not is_ours(filename) and not filename.startswith(("<frozen", *libraries))


def place(filename: str, line: int | None) -> str:
    """'file:line: ' for the start of a message, with the file as seen from the working folder."""
    path = Path(filename)
    if path.is_relative_to(Path.cwd()):
        path = path.relative_to(Path.cwd())
    if line:
        return f"{path}:{line}: "
    return f"{path}: "


def caller() -> str:
    """'file:line: ' of the innermost call that the user wrote, or ''."""
    for frame, line in traceback.walk_stack(sys._getframe()):
        if is_users(frame.f_code.co_filename):
            return place(frame.f_code.co_filename, line)
    return ""


def origin(error: BaseException) -> traceback.FrameSummary | None:
    """The innermost frame of the user's code that an exception passed through."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if is_users(frame.filename):
            return frame
    return None


def is_cache(value: Any) -> bool:
    """Whether it is a function under `functools.cache` or `lru_cache`."""
    return type(value).__name__ == "_lru_cache_wrapper"
