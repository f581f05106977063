"""Quick estimates of the time and memory that each method needs, from the shape of the state space alone.

They rank the methods and turn away hopeless ones, and enter no answer. The constants are rough choices. A wrong time
makes `auto` start with a slower method. An estimate of memory that is too high refuses a chain that would have fitted,
and one that is too low lets work begin that cannot be finished.
"""

from __future__ import annotations

import math

from evmarkov.runtime.resources import amount, available_memory
from evmarkov.solvers.problem import ChainLike

FLOPS_PER_SECOND = 3e10  # in products of dense matrices

# Elimination orders and copies every state, and then factors a few dense matrices as large as the separator.
_ELIMINATION_SECONDS_PER_STATE = 1.5e-6
_FLOPS_PER_CUBED_SEPARATOR = 12  # a choice: one such factorisation is 2/3, and the fronts beneath it are many

# A pass carries news of one end of a variable's range only so far, so their number grows with the longest range.
_PASS_SECONDS_PER_STATE = 2.5e-9
_LEAST_PASSES = 200
_PASSES_PER_VALUE = 25

_MULTILEVEL_SETUP_SECONDS = 0.2
_MULTILEVEL_SECONDS_PER_STATE = 1e-5

_LARGEST_SIZE = 1e90  # a box can have more states than a float can hold; the cube of this still is one
_NEGLIGIBLE_BYTES = 1e6  # not worth the system calls that look up the free memory


def elimination_seconds(chain: ChainLike) -> float:
    """About how long `gth` takes."""
    dense_flops = _FLOPS_PER_CUBED_SEPARATOR * _separator_size(chain) ** 3
    return _ELIMINATION_SECONDS_PER_STATE * _size(chain) + dense_flops / FLOPS_PER_SECOND


def iteration_seconds(chain: ChainLike) -> float:
    """About how long a Krylov method takes, with Gauss-Seidel passes as its preconditioner."""
    passes = _LEAST_PASSES + _PASSES_PER_VALUE * _longest_extent(chain)
    return _PASS_SECONDS_PER_STATE * _size(chain) * passes


def multilevel_seconds(chain: ChainLike) -> float:
    """About how long `multilevel` takes, which hardly depends on the ranges of the variables."""
    return _MULTILEVEL_SETUP_SECONDS + _MULTILEVEL_SECONDS_PER_STATE * _size(chain)


def refusal_for_factors(chain: ChainLike, *, bytes_per_entry: int) -> str | None:
    """A solver's refusal if the factors of the generator would not fit in memory, or else None."""
    needed = bytes_per_entry * _factor_entries(chain)
    limit = _exceeded_limit(needed)
    if limit is None:
        return None
    return f"its factors would take about {amount(needed)}, more than {limit}"


def refusal_for_vectors(chain: ChainLike, vectors: int) -> str | None:
    """A solver's refusal if so many vectors of floats would not fit in memory, or else None."""
    needed = 8 * vectors * chain.size
    limit = _exceeded_limit(needed)
    if limit is None:
        return None
    return f"it needs {amount(needed)} of memory, more than {limit}"


def _factor_entries(chain: ChainLike) -> float:
    """About how many numbers the factors hold after nested dissection.

    With n states and a separator of s, the fill is of the order n log s in two dimensions and s^2 in more. With the
    coefficients below, the estimate for kitting is 10.1 million on a grid of 300^2 states, where the factors hold 8.6,
    and 11.3 million on one of 30^3, where they hold 13.8.
    """
    size = _size(chain)
    separator = _separator_size(chain)
    in_large_separators = min(10 * separator**2, size**2)
    per_state = 20 + 10 * math.log2(separator + 1)
    return in_large_separators + size * per_state


def _exceeded_limit(needed: float) -> str | None:
    """The name of the limit that leaves no room for so many bytes, or None if there is room."""
    if needed <= _NEGLIGIBLE_BYTES:
        return None
    available, limit = available_memory()
    if needed <= available:
        return None
    return limit


def _size(chain: ChainLike) -> float:
    return min(chain.size, _LARGEST_SIZE)


def _longest_extent(chain: ChainLike) -> int:
    """How many values the longest variable spans."""
    return max(chain.compiled.space.extents(), default=1)


def _separator_size(chain: ChainLike) -> float:
    """How many states it takes to cut the chain in two, across its longest variable."""
    return _size(chain) / _longest_extent(chain)
