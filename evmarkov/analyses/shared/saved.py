"""Results that are read back from a file."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.shared.results import Curve
from evmarkov.errors import UsageError
from evmarkov.output.estimates import Point
from evmarkov.output.files import DOCUMENT_KEY
from evmarkov.output.json_document import SCHEMA, JsonObject, estimates_from_json

# All that reading a file of some other shape may raise.
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError, zipfile.BadZipFile)


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Saved(Curve):
    """A result read from a file."""

    document: Mapping[str, Any]
    """All that the JSON holds."""
    arrays: Mapping[str, Any]
    """The arrays of an .npz file."""


def load_result(path: str | os.PathLike[str], /) -> Saved:
    """Read a result that `--out` or `result.save` wrote. Nothing in the file is ever run.

    path: a .json or .npz file. Any other raises `UsageError`.

    >>> import evmarkov as ev
    >>> coin = ev.Chain.from_generator([[-1, 1], [3, -3]])
    >>> ev.solve(coin).save("coin.npz")
    >>> ev.load_result("coin.npz").arrays["distribution"].round(9).tolist()
    [0.75, 0.25]
    """
    try:
        document, arrays = _read(path)
        if document["schema"] > SCHEMA:
            raise UsageError(f"{path} has schema {document['schema']}, from a later evmarkov. Upgrade evmarkov.")
        return _result(document, arrays)
    except UsageError:  # which is a ValueError too
        raise
    except _UNREADABLE as error:
        raise UsageError(f"{path} is not a result saved by evmarkov as .json or .npz ({error!r}).") from None


def _read(path: str | os.PathLike[str]) -> tuple[JsonObject, dict[str, Any]]:
    """The document and the arrays. The content tells the format, whatever the name."""
    arrays = {}
    if zipfile.is_zipfile(path):
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
    if not arrays:
        return json.loads(Path(path).read_bytes()), arrays
    text = str(arrays.pop(DOCUMENT_KEY))
    return json.loads(text), arrays


def _result(document: JsonObject, arrays: dict[str, Any]) -> Saved:
    points = []
    for entry in document.get("points", ()):
        points.append(Point(entry["at"], estimates_from_json(entry["measures"])))
    return Saved(
        model=document["model"],
        size=document["states"],
        lumped_size=document.get("lumped_states"),
        solver=document["solver"],
        seconds=document["seconds"],
        notes=tuple(document.get("notes", ())),
        measures=estimates_from_json(document.get("measures", {})),
        points=tuple(points),
        axes=document.get("axes") or _axes_of(points),
        document=document,
        arrays=arrays,
    )


def _axes_of(points: list[Point]) -> dict[str, list[Any]]:
    """For a result that has points but no axes, such as an evaluated series."""
    if not points:
        return {}
    return {setting: [point.at[setting] for point in points] for setting in points[0].at}
