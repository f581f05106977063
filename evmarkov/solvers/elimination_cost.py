"""A quick estimate of what elimination costs, from the shape of the state space alone."""

from __future__ import annotations

import math

from evmarkov.compiler.chain import Chain
from evmarkov.compiler.resources import amount, available_memory

FLOPS_PER_SECOND = 3e10


def _separator(chain: Chain) -> float:
    """How many states it takes to cut the chain in two, across its longest variable."""
    return chain.size / max(chain._space.extents(), default=1)


def elimination_seconds(chain: Chain) -> float:
    return 1.5e-6 * chain.size + 12 * _separator(chain) ** 3 / FLOPS_PER_SECOND


def iteration_seconds(chain: Chain) -> float:
    """A Krylov method needs a number of sweeps in proportion to the longest variable's range."""
    return 2.5e-9 * chain.size * (200 + 25 * max(chain._space.extents(), default=1))


def lacking_room(chain: Chain, *, bytes_per_entry: int) -> str | None:
    """A refusal, if the factors would not fit in memory."""
    cut = _separator(chain)
    needed = bytes_per_entry * (min(10 * cut**2, chain.size**2) + chain.size * (20 + 10 * math.log2(cut + 1)))
    available, limit = available_memory() if needed > 1e6 else (math.inf, "")
    return None if needed <= available else f"its factors would take about {amount(needed)}, more than {limit}"
