"""Hand a model to other tools."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from evmarkov.analyses.subject import Subject
from evmarkov.compiler.chain import Chain
from evmarkov.errors import unknown_name
from evmarkov.language.model import Model
from evmarkov.output.files import write_arrays, writing
from evmarkov.output.prism import as_prism

FORMATS = ("prism", "mtx", "npz")


def export(model: Model | Chain, path: str | os.PathLike[str], /, *, format: str) -> None:
    """Write a model in another tool's format.

    "prism": the variables and events, and each mean or throughput as a reward structure of its name.
    "mtx": the generator in Matrix Market form, with one comment line for each state.
    "npz": the generator as `scipy.sparse.load_npz` reads it, and the arrays `states` and `variables`.
    """
    if format not in FORMATS:
        raise unknown_name("format", format, FORMATS)
    with writing(path) as scratch:
        subject = Subject(model)
        if format == "prism":
            scratch.write_text(as_prism(subject.movable()), encoding="ascii")
            return
        chain = subject.compile()
        q, states = chain.generator(), chain.states
        if format == "npz":
            matrix = {"format": b"csr", "shape": q.shape, "data": q.data, "indices": q.indices, "indptr": q.indptr}
            write_arrays(scratch, matrix | {"_is_array": True, "states": states, "variables": chain.variables})
        else:
            _write_matrix_market(scratch, q, states, chain.variables)


def _write_matrix_market(path: Path, generator: Any, states: Any, variables: Sequence[str]) -> None:
    """The states go in as comments after SciPy's header, since `mmwrite` takes quadratic time in its comment."""
    from scipy.io import mmwrite

    with tempfile.TemporaryFile(dir=path.parent) as matrix, path.open("wb") as file:
        mmwrite(matrix, generator, comment=f" states: {json.dumps(variables)}", symmetry="general")
        matrix.seek(0)
        banner = matrix.readline()
        heading = matrix.readline()
        file.write(banner + heading)
        line = b"%%" + b" %d" * len(variables) + b"\n"
        file.writelines(line % tuple(state.tolist()) for state in states)
        shutil.copyfileobj(matrix, file)
