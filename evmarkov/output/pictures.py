"""The plain records that pictures are drawn from: one for each kind of picture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
from numpy.typing import NDArray

from evmarkov.output.estimates import Estimate, Point


@attrs.frozen
class Curves:
    """Measures against a setting or the time."""

    points: Sequence[Point]
    simulated: Sequence[Point] = ()


@attrs.frozen(eq=False)
class PartialSums:
    """The partial sums of a power series beside the true curve, both at the values `at` of the parameter."""

    parameter: str
    center: float
    at: NDArray[Any]
    truth: Mapping[str, NDArray[Any]]
    sums: Mapping[str, Sequence[tuple[int, NDArray[Any]]]]
    """For each measure, pairs of an order and the sum up to it."""


@attrs.frozen(eq=False)
class Marginal:
    """The probability of each value of a variable, from `low` up."""

    variable: str
    low: int
    probabilities: NDArray[Any]


@attrs.frozen
class Marginals:
    """A panel for each variable."""

    variables: Sequence[Marginal]


@attrs.frozen
class Values:
    """Measures with error bars."""

    measures: Mapping[str, Estimate]


Picture = Curves | PartialSums | Marginals | Values
