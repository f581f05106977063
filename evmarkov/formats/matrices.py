"""Write a generator and its states as a matrix file."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import scipy.sparse

from evmarkov.language.evaluation import Array
from evmarkov.output.archives import write_arrays


def write_matrix_market(path: Path, generator: scipy.sparse.csr_array, states: Array, variables: Sequence[str]) -> None:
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


def write_npz(path: Path, generator: scipy.sparse.csr_array, states: Array, variables: Sequence[str]) -> None:
    """The arrays that `scipy.sparse.load_npz` reads, and beside them the states."""
    arrays = {
        "format": b"csr",
        "shape": generator.shape,
        "data": generator.data,
        "indices": generator.indices,
        "indptr": generator.indptr,
        "_is_array": True,
        "states": states,
        "variables": variables,
    }
    write_arrays(path, arrays)
