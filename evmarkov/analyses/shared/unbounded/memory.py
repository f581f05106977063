"""Whether a larger cut fits in memory."""

from __future__ import annotations

from typing import NamedTuple

from evmarkov.analyses.shared.unbounded.cut import Cut
from evmarkov.runtime.resources import count, require_memory

# The peak memory of finding, solving and checking a cut. Measured on queues in series, and rounded up.
_BYTES_PER_STATE = 300
_BYTES_PER_TRANSITION = 80

CURE = "Bound the variables, or use `simulate`."


class Budget(NamedTuple):
    """A limit on the states of a cut of several variables, for an answer that is not worth more."""

    states: int
    refusal: str


def require_states(states: float, transitions: float, what: str) -> None:
    """Raise `LimitError` unless a cut of this size fits. `what` names it at the start of a sentence."""
    needed = _BYTES_PER_STATE * states + _BYTES_PER_TRANSITION * transitions
    require_memory(needed, f"{what} has {count(int(states))} states or so. It", CURE)


def require_room(cut: Cut, factor: float, what: str) -> None:
    """The same for a cut that is so many times as large as this one."""
    require_states(factor * cut.chain.size, factor * len(cut.chain.space.edges.targets), what)
