import os

import pytest

# Test processes run side by side, and idle BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture
def without_solve(monkeypatch):
    """Simulate a small chain as a large one is, with no solve to correct the run."""
    monkeypatch.setattr("evmarkov.analyses.simulation.analysis.solved_values", lambda *args: None)
