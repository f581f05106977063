"""The exceptions of evmarkov: one root, and one class for each thing that a caller might do about it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any

_MOST_LISTED = 60  # names in a message, which is a few lines of them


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
    message = f"There is no {kind} {name!r}."
    if not names:
        return UnknownNameError(f"{message} There are none.")

    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if nearest:
        message += f" Did you mean {by_folded[nearest[0]]!r}?"

    listed = ", ".join(names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        listed += f" and {len(names) - _MOST_LISTED} more"
    return UnknownNameError(f"{message} Choose from: {listed}.")
