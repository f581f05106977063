"""The tests that are marked `long`, which the default run leaves out. They check answers, and time nothing."""

import subprocess
import sys
from pathlib import Path


def long_tests():
    print("\n### Long tests\n", flush=True)
    subprocess.run([sys.executable, "-m", "pytest", "-m", "long"], cwd=Path(__file__).parents[2], check=True)
