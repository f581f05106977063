"""The plain records that all output is made from. A `Document` has the parts of the JSON document, as types."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from evmarkov.output.estimates import Estimate, Point


class VariableRow(NamedTuple):
    """A state variable. `high` may be infinite."""

    name: str
    low: int
    high: float
    initial: int


class EventRow(NamedTuple):
    """An event, with one text for each outcome of its function."""

    name: str
    outcomes: Sequence[str]
    condition: str
    rate: str


@attrs.frozen
class Definition:
    """What a model declares, with its formulas as text."""

    name: str
    variables: Sequence[VariableRow]
    parameters: Mapping[str, float]
    events: Sequence[EventRow]


@attrs.frozen
class Splitting:
    """What becomes of the generator when one parameter is 0."""

    affine: bool
    """Whether Q = Q0 + parameter * Q1."""
    triangular: bool | None
    """Whether some order of the states makes it triangular there, or None if that is not known."""
    order: str | None = None
    """Such an order, in words."""
    cycle: list[tuple[str, str]] | None = None
    """A cycle that forbids one, as pairs of a state and the event that leaves it."""


@attrs.frozen(kw_only=True)
class Structure:
    """What `inspect` found."""

    definition: Definition
    storage: str | None
    closed_classes: int | None
    findings: Mapping[str, str]
    splittings: Mapping[str, Splitting]


@attrs.frozen(kw_only=True)
class PowerSeries:
    """The coefficients of each measure, from the constant term up."""

    parameter: str
    center: float
    order: int
    radius: float
    radius_method: str
    radius_bound: float | None
    triangular: bool
    names: Sequence[str]
    """Of all measures. One that has no series is in `reasons`, and not in `coefficients` and `errors`."""
    coefficients: Mapping[str, list[float]]
    errors: Mapping[str, list[float]]
    reasons: Mapping[str, str]


class SampleSize(NamedTuple):
    """How much was simulated, and how to repeat it."""

    events: int
    seed: int


@attrs.frozen(kw_only=True)
class Document:
    """All that is shown or saved of a result. The parts after `points` belong to one kind of result each."""

    model: str
    states: int | None
    lumped_states: int | None
    solver: str
    seconds: Mapping[str, float]
    notes: Sequence[str]
    measures: Mapping[str, Estimate]
    points: Sequence[Point]

    axes: Mapping[str, list[Any]] = attrs.Factory(dict)
    sample: SampleSize | None = None
    solves: int | None = None
    sensitivities: Mapping[str, Mapping[str, Estimate]] = attrs.Factory(dict)
    series: PowerSeries | None = None
    structure: Structure | None = None
