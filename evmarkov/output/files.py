"""Save results as .json, .csv or .npz. A file appears whole or not at all."""

from __future__ import annotations

import contextlib
import csv
import math
import os
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from evmarkov.errors import UsageError
from evmarkov.output.archives import write_arrays
from evmarkov.output.columns import as_columns, with_unique_names
from evmarkov.output.json_document import json_text
from evmarkov.output.records import Document
from evmarkov.runtime.replacing import replacing

FORMATS = (".json", ".csv", ".npz")
DOCUMENT_KEY = "document"  # the array of an .npz file that holds the JSON

NamedArrays = list[tuple[str, Any]]


def writable(path: str | os.PathLike[str], suffixes: Collection[str] | None = None) -> Path:
    """Refuse a path that cannot be written, before any work is spent on it. Returns it with its links followed."""
    file = Path(path)
    if suffixes is not None and file.suffix.lower() not in suffixes:
        raise UsageError(f"Cannot tell the format of {file}. End its name in one of: {', '.join(suffixes)}.")
    with _explaining_failure(file):
        if file.exists() and not (file.is_file() and os.access(file, os.W_OK)):
            raise UsageError(f"Cannot write {file}: it is read-only, or not a plain file. Choose another name.")
        # The file will be replaced by a new one, so its folder must take new files too.
        probe = file.with_name(f".{file.name}.{os.getpid()}")
        probe.touch()
        probe.unlink()
    return Path(os.path.realpath(file))


@contextlib.contextmanager
def writing(path: str | os.PathLike[str], suffixes: Collection[str] | None = None) -> Iterator[Path]:
    """Yield a scratch file that becomes `path` once it is whole."""
    file = writable(path, suffixes)
    with _explaining_failure(file), replacing(file) as scratch:
        yield scratch


def save(document: Document, arrays: Callable[[], NamedArrays], path: str | os.PathLike[str]) -> None:
    """`arrays` gives what an .npz file holds beside the document. It may be costly, so other formats do not call it."""
    with writing(path, FORMATS) as scratch:
        suffix = Path(path).suffix.lower()
        if suffix == ".json":
            scratch.write_text(json_text(document) + "\n", encoding="utf-8")
        elif suffix == ".csv":
            _write_csv(scratch, as_columns(document))
        else:
            named = [(DOCUMENT_KEY, json_text(document, indent=None)), *arrays()]
            write_arrays(scratch, with_unique_names(named))


@contextlib.contextmanager
def _explaining_failure(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if file.parent.is_dir():
            cure = "Choose another place."
        else:
            cure = f"Make the folder {file.parent} first."
        raise UsageError(f"Cannot write {file}: {error.strerror}. {cure}") from None


def _write_csv(path: Path, columns: dict[str, list[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        for row in zip(*columns.values()):
            writer.writerow(map(_cell, row))


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    if isinstance(value, float) and math.isnan(value):
        return ""
    return value
