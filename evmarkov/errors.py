"""The exceptions of evmarkov: one root, and one class for each thing that a caller might do about it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


class EvmarkovError(Exception):
    """The root of every error that evmarkov raises on purpose."""


class ModelError(EvmarkovError):
    """The model is at fault: change the model."""


class UsageError(EvmarkovError, ValueError):
    """The call is at fault: change an argument."""


class UnknownNameError(UsageError, KeyError):
    """A name that the model or the result does not have."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put it in quotes


class AccuracyError(EvmarkovError):
    """No trustworthy answer could be had. `result` holds the best attempt, where there is one."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class LimitError(AccuracyError):
    """The work would pass a limit, such as the memory of this machine."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> UnknownNameError:
    """The error for a wrong name, with the nearest valid name and a list of them all."""
    names = list(valid)
    folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    listed = ", ".join(names[:60]) + (f" and {len(names) - 60} more" if len(names) > 60 else "")
    choices = f" Choose from: {listed}." if names else " There are none."
    return UnknownNameError(f"There is no {kind} {name!r}.{hint}{choices}")
