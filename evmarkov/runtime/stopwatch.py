"""Time the stages of an analysis."""

from __future__ import annotations

import time


class Stopwatch:
    """It starts when it is made. `seconds` holds the time of each stage, as a result reports it."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last_lap = time.perf_counter()

    def lap(self, stage: str) -> dict[str, float]:
        """Add the time since the last lap to this stage, and return `seconds`."""
        now = time.perf_counter()
        self.seconds[stage] = self.seconds.get(stage, 0.0) + (now - self._last_lap)
        self._last_lap = now
        return self.seconds
