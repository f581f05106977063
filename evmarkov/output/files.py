"""Save results as .json, .csv or .npz, and read them back. A file appears whole or not at all."""

from __future__ import annotations

import contextlib
import csv
import json
import math
import os
import re
import zipfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.results import Curve, Estimate, Point, Result
from evmarkov.analyses.stationary import Stationary
from evmarkov.compiler.replacing import replacing
from evmarkov.errors import LimitError, UsageError
from evmarkov.output.columns import as_columns, unique
from evmarkov.output.document import SCHEMA, as_document

FORMATS = (".json", ".csv", ".npz")

_DOCUMENT = "document"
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


def save(result: Result, path: str | os.PathLike[str]) -> None:
    with writing(path, FORMATS) as scratch:
        suffix = Path(path).suffix.lower()
        if suffix == ".json":
            scratch.write_text(json.dumps(as_document(result), indent=2, allow_nan=False) + "\n", encoding="utf-8")
        elif suffix == ".csv":
            columns = as_columns(result)
            with scratch.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(map(_cell, row) for row in [columns, *zip(*columns.values())])
        else:
            write_arrays(scratch, _arrays(result))


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value


def _arrays(result: Result) -> dict[str, Any]:
    named: list[tuple[str, Any]] = [(_DOCUMENT, json.dumps(as_document(result), allow_nan=False))]
    if isinstance(result, Curve):
        named += [
            (name, v if all(isinstance(x, int | float) for x in v) else list(map(str, v)))
            for name, v in result.axes.items()
        ]
    if isinstance(result, Curve) or not (result.points or "order" in as_columns(result)):
        named += [pair for name in result for pair in ((name, result[name]), (f"{name}_error", result.error(name)))]
    else:
        named += as_columns(result).items()
    if isinstance(result, Stationary):
        with contextlib.suppress(LimitError):  # too large or infinite: the measures are still saved
            named += [("distribution", result.distribution), ("states", result.states)]
    return unique(named)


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


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Saved(Curve):
    """A result read from a file."""

    document: Mapping[str, Any]
    """All that the JSON holds."""
    arrays: Mapping[str, Any]
    """The arrays of an .npz file."""


def load_result(path: str | os.PathLike[str], /) -> Saved:
    """Read a result that `--out` or `result.save` wrote as .json or .npz. Nothing in the file is ever run."""
    try:
        arrays = {}
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as archive:
                arrays = dict(archive)
        document = json.loads(str(arrays.pop(_DOCUMENT)) if arrays else Path(path).read_bytes())
        if document["schema"] > SCHEMA:
            raise UsageError(f"{path} has schema {document['schema']}, from a later evmarkov. Upgrade evmarkov.")
        points = tuple(Point(p["at"], _estimates(p["measures"])) for p in document.get("points", ()))
        return Saved(
            model=document["model"],
            size=document["states"],
            lumped_size=document.get("lumped_states"),
            solver=document["solver"],
            seconds=document["seconds"],
            notes=tuple(document.get("notes", ())),
            measures=_estimates(document.get("measures", {})),
            points=points,
            axes=document.get("axes") or {name: [p.at[name] for p in points] for p in points[:1] for name in p.at},
            document=document,
            arrays=arrays,
        )
    except UsageError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError, zipfile.BadZipFile) as error:
        raise UsageError(f"{path} is not a result saved by evmarkov as .json or .npz ({error!r}).") from None


def _estimates(measures: Mapping[str, Any]) -> dict[str, Estimate]:
    return {
        name: Estimate(
            math.inf if e["status"] == "infinite" else math.nan, math.nan, status=e["status"], reason=e["reason"]
        )
        if e["value"] is None
        else Estimate(e["value"], e["error"], e["guarantee"])
        for name, e in measures.items()
    }
