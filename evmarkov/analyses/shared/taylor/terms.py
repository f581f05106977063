"""What an expansion yields: the series of the means, and what is known of the terms behind them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from evmarkov.errors import LimitError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter

# A limit on the work, since arithmetic on series takes time in the square of the order.
MAX_ORDER = 2000

# Floats end at 1.8e308. This leaves 28 orders of magnitude for the rates and the functions that multiply a term.
_LARGEST_NORM = 1e280


class Spread(NamedTuple):
    """How far each function varies over the states that the terms up to some order can reach."""

    order: float
    """Infinite for all the states that any term reaches."""
    widths: Array
    """The largest value of each function, less its smallest."""


@attrs.frozen(eq=False, kw_only=True)
class Terms:
    """The outcome of an expansion of the stationary vector, p(t) = p_0 + p_1 t + ..."""

    means: Array
    """Entry (n, k) is p_n times function k of the observables, and so coefficient n of that function's mean."""
    errors: Array
    """The errors of `means`."""
    norms: Array
    """The sum of the absolute entries of each term."""
    spreads: list[Spread]
    """For rising orders beyond the last term, of which the last is infinite."""
    explored: bool
    """Whether the terms had stopped reaching new states by half the order, so that the later half is typical."""
    unexplored_growth: float
    """A factor by which the terms may grow from one to the next, in states that they have not reached."""
    values: Mapping[Parameter, float]
    """The parameters at the centre, with those that the observables add."""
    triangular: bool
    """Whether the generator at the centre is triangular."""
    solver: str
    windowed: bool = False
    """Whether they come from a window of a box. Then Q is affine in the parameter, and no function holds it."""
    order_when_full: int = 0
    """The order from which that window grows no more, or 0 without a window."""
    vectors: list[Array] | None = None
    """The terms themselves, if they were kept."""
    notes: tuple[str, ...] = ()

    @property
    def order(self) -> int:
        return len(self.norms) - 1


def estimated_radius(norms: Array) -> float:
    """The radius of convergence, from how the norms of the terms grow.

    By the root test, log norms[n] approaches a line of slope -log radius. That line is fitted to the later half of the
    terms. The radius is NaN for order 0, and infinite if the last quarter of the terms is 0, so that the series ends.
    """
    order = len(norms) - 1
    if order == 0:
        return math.nan
    last_quarter = norms[-max(1, order // 4) :]
    if not last_quarter.any():
        return math.inf

    half = order // 2
    fitted_orders = half + np.flatnonzero(norms[half:])
    if len(fitted_orders) < 2:  # a line needs two points
        fitted_orders = np.array([0, *fitted_orders])
    slope, _ = np.polyfit(fitted_orders, np.log(norms[fitted_orders]), 1)
    return math.exp(-slope)


def support_settled(nonzero_counts: Array) -> bool:
    """Whether the number of nonzero entries in a term had reached its most by half the order."""
    if len(nonzero_counts) <= 2:
        return False
    fullest = int(np.argmax(nonzero_counts))
    return 2 * fullest < len(nonzero_counts)


def require_finite(norm: float, n: int) -> None:
    """Raise `LimitError` if the norm of term n is NaN or about to overflow."""
    if not norm < _LARGEST_NORM:
        raise LimitError(
            f"The terms of the series overflow at order {n}, since its radius is tiny. "
            "Ask for a lower order, or measure the parameter in smaller units."
        )
