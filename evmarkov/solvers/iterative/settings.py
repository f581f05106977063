"""Checks on the settings of a solver, as validators for attrs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs

from evmarkov.errors import UsageError
from evmarkov.solvers.problem import Solver


def positive(high: float = math.inf, *, closed: bool = True) -> Callable[[Solver, attrs.Attribute[Any], float], None]:
    """A validator for a setting that lies above 0 and below `high`, or at `high` if the range is `closed`."""
    if high == math.inf:
        requirement = "above 0"
    elif closed:
        requirement = f"above 0 and at most {high}"
    else:
        requirement = f"above 0 and below {high}"

    def check(solver: Solver, setting: attrs.Attribute[Any], value: float) -> None:
        if 0 < value < high:
            return
        if closed and value == high:
            return
        raise UsageError(f"{solver.name}: {setting.name} is {value}, but must be {requirement}.")

    return check
