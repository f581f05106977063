"""Time the stages of an analysis."""

from __future__ import annotations

import time


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, phase: str) -> dict[str, float]:
        """Count the time since the last lap as this phase."""
        before, self._last = self._last, time.perf_counter()
        self.seconds[phase] = self.seconds.get(phase, 0.0) + self._last - before
        return self.seconds
