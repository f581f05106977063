"""Save results as .json, .csv or .npz, and read them back. A file appears whole or not at all."""

from __future__ import annotations

import contextlib
import csv
import json
import math
import os
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from evmarkov.errors import UsageError
from evmarkov.output.columns import as_columns, unique
from evmarkov.output.json_document import as_json
from evmarkov.output.records import Document
from evmarkov.runtime.replacing import replacing

FORMATS = (".json", ".csv", ".npz")

NamedArrays = list[tuple[str, Any]]

DOCUMENT_KEY = "document"
_NOT_IN_KEYS = re.compile(r"[/\\\x00]")  # in a zip file these start a folder, or end the name


def writable(path: str | os.PathLike[str], suffixes: Collection[str] | None = None) -> Path:
    """Refuse a path that cannot be written, before any work is spent on it."""
    file = Path(path)
    if suffixes is not None and file.suffix.lower() not in suffixes:
        raise UsageError(f"Cannot tell the format of {file}. End its name in one of: {', '.join(suffixes)}.")
    with _writing(file):
        if file.exists() and not (file.is_file() and os.access(file, os.W_OK)):
            raise UsageError(f"Cannot write {file}: it is read-only, or not a plain file. Choose another name.")
        probe = file.with_name(f".{file.name}.{os.getpid()}")
        probe.touch()
        probe.unlink()
    return Path(os.path.realpath(file))


@contextlib.contextmanager
def _writing(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cure = "Choose another place." if file.parent.is_dir() else f"Make the folder {file.parent} first."
        raise UsageError(f"Cannot write {file}: {error.strerror}. {cure}") from None


@contextlib.contextmanager
def writing(path: str | os.PathLike[str], suffixes: Collection[str] | None = None) -> Iterator[Path]:
    """Yield a scratch file that becomes `path` once it is whole."""
    file = writable(path, suffixes)
    with _writing(file), replacing(file) as scratch:
        yield scratch


def save(document: Document, arrays: Callable[[], NamedArrays], path: str | os.PathLike[str]) -> None:
    """`arrays` gives what an .npz file holds beside the document. It may be costly, so other formats do not call it."""
    with writing(path, FORMATS) as scratch:
        suffix = Path(path).suffix.lower()
        if suffix == ".json":
            scratch.write_text(json.dumps(as_json(document), indent=2, allow_nan=False) + "\n", encoding="utf-8")
        elif suffix == ".csv":
            columns = as_columns(document)
            with scratch.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(map(_cell, row) for row in [columns, *zip(*columns.values())])
        else:
            text = json.dumps(as_json(document), allow_nan=False)
            write_arrays(scratch, unique([(DOCUMENT_KEY, text), *arrays()]))


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """As `numpy.savez`, for any names, and never with a pickle."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, key in _archive_keys(arrays).items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(arrays[name]), allow_pickle=False)


def _archive_keys(names: Collection[str]) -> dict[str, str]:
    """For each name, a key of its own in an .npz file. A name that can be its own key always is."""

    def is_shadowed(key: str) -> bool:
        """NumPy answers the key "a.npy" with the array "a", if there is one."""
        return key.endswith(".npy") and key.removesuffix(".npy") in taken

    taken = set(names)
    keys = {}
    for name in names:
        key = _NOT_IN_KEYS.sub("_", name)
        if key != name or is_shadowed(key):
            while key in taken or is_shadowed(key) or f"{key}.npy" in taken:
                key += "_"
            taken.add(key)
        keys[name] = key
    return keys
