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
from evmarkov.output.json_document import SCHEMA, estimates_from_json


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
        document = json.loads(str(arrays.pop(DOCUMENT_KEY)) if arrays else Path(path).read_bytes())
        if document["schema"] > SCHEMA:
            raise UsageError(f"{path} has schema {document['schema']}, from a later evmarkov. Upgrade evmarkov.")
        points = tuple(Point(p["at"], estimates_from_json(p["measures"])) for p in document.get("points", ()))
        return Saved(
            model=document["model"],
            size=document["states"],
            lumped_size=document.get("lumped_states"),
            solver=document["solver"],
            seconds=document["seconds"],
            notes=tuple(document.get("notes", ())),
            measures=estimates_from_json(document.get("measures", {})),
            points=points,
            axes=document.get("axes") or {name: [p.at[name] for p in points] for p in points[:1] for name in p.at},
            document=document,
            arrays=arrays,
        )
    except UsageError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError, zipfile.BadZipFile) as error:
        raise UsageError(f"{path} is not a result saved by evmarkov as .json or .npz ({error!r}).") from None
