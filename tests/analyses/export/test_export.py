"""What `export` writes, and what it refuses."""

import numpy as np
import scipy.io
import scipy.sparse
from helpers import MODELS, cli

GENERATOR = [[-3, 2, 1, 0], [0, -1, 0, 1], [0, 0, -2, 2], [3, 0, 0, -3]]


def test_matrices_come_with_their_states(tmp_path):
    for form in ("npz", "mtx"):
        settings = ["--set", "K=2", "--set", "C=1", "--set", "lam=1,2", "--set", "mu=3"]
        assert (
            cli("export", MODELS / "kitting.py", *settings, "--format", form, "--out", tmp_path / f"q.{form}").status
            == 0
        )
    assert scipy.sparse.load_npz(tmp_path / "q.npz").toarray().tolist() == GENERATOR
    assert scipy.io.mmread(tmp_path / "q.mtx", spmatrix=False).toarray().tolist() == GENERATOR
    with np.load(tmp_path / "q.npz") as arrays:
        assert (arrays["states"].tolist(), arrays["variables"].tolist()) == (
            [[0, 0], [0, 1], [1, 0], [1, 1]],
            ["x1", "x2"],
        )
    assert '% states: ["x1", "x2"]\n% 0 0\n% 0 1\n% 1 0\n% 1 1\n' in (tmp_path / "q.mtx").read_text()
