"""The grid of a sweep: its axes, checked against the model, and its division into lines."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.shared.arguments import as_points
from evmarkov.analyses.sweep.line import FEWEST_FITTED_POINTS
from evmarkov.errors import LimitError, UnknownNameError, UsageError, unknown_name
from evmarkov.language.expressions import is_list, plain_number
from evmarkov.language.model import Model, build_arguments, can_rebuild, parameter_families
from evmarkov.language.parsing import MAX_POINTS

Place = tuple[int, ...]
"""A point of the grid, as its index along each axis."""


@attrs.frozen(eq=False)
class Grid:
    """Every combination of the values along some axes."""

    axes: dict[str, list[Any]]
    argument_names: list[str]
    """The axes that are arguments of `build`. The model is built again for each of their values."""
    line_axis: str | None
    """The parameter along which points may be interpolated, if one has enough values."""

    @classmethod
    def checked(cls, model: Model, over: Mapping[str, Any]) -> Grid:
        """The grid that a user asks for. Raises if the model cannot be swept over it."""
        if not isinstance(over, Mapping) or not over:
            raise UsageError(f'A sweep takes names and their values, as in {{"mu": [0.5, 1, 2]}}, but got {over!r}.')
        axes = {name: _checked_axis(model, name, values) for name, values in over.items()}
        if math.prod(len(values) for values in axes.values()) > MAX_POINTS:
            raise LimitError(f"The grid has more than {MAX_POINTS:,} points, the limit on points. Ask for fewer.")
        argument_names = [name for name in axes if name in build_arguments(model)]
        return cls(axes, argument_names, _line_axis(model, axes))

    @property
    def shape(self) -> list[int]:
        return [len(values) for values in self.axes.values()]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def places(self) -> list[Place]:
        """All points, with the last axis running fastest."""
        return list(np.ndindex(*self.shape))

    def at(self, place: Place) -> dict[str, Any]:
        """The value of each axis at a point."""
        return {name: values[index] for (name, values), index in zip(self.axes.items(), place)}

    def arguments(self, setting: Mapping[str, Any]) -> dict[str, Any]:
        """The part of a point's values that goes to `build`."""
        return {name: setting[name] for name in self.argument_names}

    def parameters(self, setting: Mapping[str, Any]) -> dict[str, Any]:
        """The part of a point's values that sets parameters."""
        return {name: value for name, value in setting.items() if name not in self.argument_names}

    def lines(self) -> list[list[Place]]:
        """The points, in groups that differ only along `line_axis`. Without that axis each point stands alone."""
        if self.line_axis is None:
            return [[place] for place in self.places()]
        axis = list(self.axes).index(self.line_axis)
        other_axes = [range(length) for length in self.shape]
        along_line = other_axes.pop(axis)
        lines = []
        for others in itertools.product(*other_axes):
            lines.append([(*others[:axis], index, *others[axis:]) for index in along_line])
        return lines


def _checked_axis(model: Model, name: str, values: Any) -> list[Any]:
    """The values along one axis, as plain Python objects."""
    _require_known(model, name)
    if _is_scalar_parameter(model, name):
        axis = as_points(values, name)
    elif is_list(values):
        axis = _plain(values)
    else:
        axis = [_plain(values)]
    if not axis:
        raise UsageError(f"{name} is empty. Give at least one value.")
    if name in build_arguments(model) and not can_rebuild(model):
        raise UsageError(
            f"{name} is an argument of build, but this model was extended after loading, and building it again "
            "would lose that. Put the extension in a model file of its own."
        )
    return axis


def _require_known(model: Model, name: str) -> None:
    known = [*build_arguments(model), *model.parameter_values, *parameter_families(model)]
    if name in known:
        return
    if build_arguments(model):
        raise unknown_name("argument of build or parameter", name, known)
    error = unknown_name("parameter", name, known)
    raise UnknownNameError(f"{error} To sweep an argument of build, get the model from ev.load.")


def _is_scalar_parameter(model: Model, name: str) -> bool:
    """Whether a known name stands for one parameter, and neither for a family nor for an argument of `build`."""
    return name not in build_arguments(model) and name not in parameter_families(model)


def _line_axis(model: Model, axes: Mapping[str, list[Any]]) -> str | None:
    """The scalar parameter with the most values, since a fit saves the more solves the more points it serves."""
    candidates = [name for name in axes if _is_scalar_parameter(model, name)]
    if not candidates:
        return None
    longest = max(candidates, key=lambda name: len(axes[name]))
    if len(axes[longest]) < FEWEST_FITTED_POINTS:
        return None
    return longest


def _plain(value: Any) -> Any:
    """A value with NumPy's numbers and arrays turned into Python's, so that it can be shown and saved."""
    if is_list(value):
        return [_plain(entry) for entry in value]
    number = plain_number(value)
    return value if number is None else number
