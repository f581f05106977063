"""Write a file so that it appears whole or not at all, with the permissions of the file that it replaces."""

from __future__ import annotations

import contextlib
import os
import stat
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

unfinished: set[Path] = set()  # scratch files being written, for a process that must stop at once to remove

_OWNER_ONLY = 0o600
_USUAL = 0o666  # what `open` asks for; the umask narrows it
_ACCESS_LIST = "system.posix_acl_access"  # the attribute in which Linux keeps what `setfacl` sets


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` once it is whole."""
    scratch = path.with_name(f".{path.stem}.{os.getpid()}-{threading.get_ident()}{path.suffix}")
    unfinished.add(scratch)
    try:
        scratch.unlink(missing_ok=True)  # a killed process of the same number may have left one, with another mode
        if path.exists():  # it may be private, so nobody else may read its successor yet
            scratch.touch(_OWNER_ONLY, exist_ok=False)
        else:
            scratch.touch(_USUAL, exist_ok=False)
        yield scratch
        with contextlib.suppress(OSError):  # there is no old file, or its file system has no permissions
            _copy_permissions(path, scratch)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
        unfinished.discard(scratch)


def _copy_permissions(old: Path, new: Path) -> None:
    """The mode comes last, since it grants rights to whichever group and access list the file has by then."""
    status = old.stat()
    mode = status.st_mode & (stat.S_IRWXU | stat.S_IRWXG | stat.S_IRWXO)
    if sys.platform != "win32":
        with contextlib.suppress(OSError):  # only for a member of that group
            os.chown(new, -1, status.st_gid)
        with contextlib.suppress(OSError):  # only for the superuser
            os.chown(new, status.st_uid, -1)
    if new.stat().st_gid == status.st_gid:
        _copy_access_list(old, new)
    else:
        mode &= ~stat.S_IRWXG  # these rights were meant for another group
    new.chmod(mode)


def _copy_access_list(old: Path, new: Path) -> None:
    if sys.platform != "linux":
        return
    try:
        entries = os.getxattr(old, _ACCESS_LIST)
    except OSError:  # it has none
        with contextlib.suppress(OSError):
            os.removexattr(new, _ACCESS_LIST)  # one that came from the folder
    else:
        os.setxattr(new, _ACCESS_LIST, entries)
