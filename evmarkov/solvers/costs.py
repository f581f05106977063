"""A quick estimate of what each method costs, from the shape of the state space alone."""

from __future__ import annotations

import math

from evmarkov.runtime.resources import amount, available_memory
from evmarkov.solvers.problem import ChainLike

FLOPS_PER_SECOND = 3e10


def _size(chain: ChainLike) -> float:
    return min(chain.size, 1e90)  # its cube is still a float


def _separator(chain: ChainLike) -> float:
    """How many states it takes to cut the chain in two, across its longest variable."""
    return _size(chain) / max(chain.compiled.space.extents(), default=1)


def elimination_seconds(chain: ChainLike) -> float:
    return 1.5e-6 * _size(chain) + 12 * _separator(chain) ** 3 / FLOPS_PER_SECOND


def iteration_seconds(chain: ChainLike) -> float:
    """A Krylov method needs a number of sweeps in proportion to the longest variable's range."""
    return 2.5e-9 * _size(chain) * (200 + 25 * max(chain.compiled.space.extents(), default=1))


def multilevel_seconds(chain: ChainLike) -> float:
    return 0.2 + 1e-5 * _size(chain)


def lacking_room(chain: ChainLike, *, bytes_per_entry: int) -> str | None:
    """A refusal, if the factors would not fit in memory."""
    cut = _separator(chain)
    needed = bytes_per_entry * (min(10 * cut**2, _size(chain) ** 2) + _size(chain) * (20 + 10 * math.log2(cut + 1)))
    available, limit = available_memory() if needed > 1e6 else (math.inf, "")
    return None if needed <= available else f"its factors would take about {amount(needed)}, more than {limit}"
