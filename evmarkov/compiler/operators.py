"""The operator interface to a generator Q, which both storages offer."""

from __future__ import annotations

from typing import Literal, Protocol

import scipy.sparse

from evmarkov.language.evaluation import Array

Side = Literal["left", "right"]

# A probability of staying below this, which is 4.5 machine epsilons, is taken for what rounding leaves of 0. The
# sparse and the box kernels apply the same number.
_LEAST_STAYING = 1e-15


class Operator(Protocol):
    """A generator Q. The left side works on distributions (x Q), the right side on functions of the state (Q x)."""

    size: int

    def exit_rates(self) -> Array:
        """Minus the diagonal of Q. The array is the operator's own, and must not be changed."""

    def multiply(self, x: Array, side: Side = "left", out: Array | None = None) -> Array:
        """x Q or Q x, in `out` if given, which must not be x."""

    def step(self, x: Array, uniformization_rate: float, out: Array) -> Array:
        """x (I + Q / uniformization_rate) in `out`, as a sum of terms that are not negative."""

    def relax(
        self, x: Array, rhs: Array | None = None, side: Side = "left", omega: float = 1.0, passes: int = 1
    ) -> None:
        """Make so many Gauss-Seidel passes on x Q + rhs = 0 or Q x + rhs = 0, in place and along the flow.

        On the left side, a pass sets x[i] = (1 - omega) x[i] + omega (rhs[i] + sum of x[j] Q[j, i]) / -Q[i, i] for
        each state i in turn, with the sum over j other than i. The entry of a state with no way out tends to 0.
        """

    def rates(self) -> scipy.sparse.csr_array:
        """A new matrix of the part of Q off its diagonal, with no stored zeros."""


def staying(exit_rates: Array, uniformization_rate: float) -> Array:
    """The diagonal of I + Q / uniformization_rate. Probabilities that sum to 1 but for rounding leave exactly 0."""
    probabilities = 1 - exit_rates / uniformization_rate
    probabilities[probabilities < _LEAST_STAYING] = 0.0
    return probabilities
