"""Model files that use parts of evmarkov which are not loaded yet."""

import shutil
import subprocess
import sys

from helpers import ROOT

SOLVING_MODEL = """
import evmarkov as ev

model = ev.Model()
up = model.variable("up", 0, 1)
model.event("repair", {up: 1}, up == 0, 3)
model.event("fail", {up: 0}, up == 1, 1)
model.measure("available", up)
ev.solve(model)
"""


def loaded_and_solved(file, folder):
    """What a fresh process in this folder prints."""
    code = (
        f"import evmarkov as ev; model = ev.load({file!r}); result = ev.solve(ev.compile(model));"
        "print(isinstance(result, ev.Stationary), round(result['available'], 9))"
    )
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True).stdout


def test_a_model_may_have_the_name_of_a_module_that_scipy_needs(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "email.py").write_text(SOLVING_MODEL)
    assert loaded_and_solved("models/email.py", tmp_path) == "True 0.75\n"


def test_a_model_may_lie_beside_the_package(tmp_path):
    shutil.copytree(ROOT / "evmarkov", tmp_path / "evmarkov")
    (tmp_path / "machine.py").write_text(SOLVING_MODEL)
    assert loaded_and_solved("machine.py", tmp_path) == "True 0.75\n"
