"""The refusal of a model for which the values on a cut mean nothing."""

from __future__ import annotations

from evmarkov.errors import AccuracyError


class Unanswerable(AccuracyError):
    """It is raised without the best values, and reaches the user as a plain `AccuracyError`."""

    def __init__(self, message: str, *, is_complete: bool = False) -> None:
        super().__init__(message)
        self.is_complete = is_complete
        """Whether the message needs no opening words."""
