"""Fix what a function reads at the moment that it is declared, so that a lambda made in a loop means what it says."""

from __future__ import annotations

import collections
import datetime
import types
from typing import Any, NamedTuple

import numpy as np

from evmarkov.errors import ModelError
from evmarkov.language.tracing.copying import copy_of
from evmarkov.language.tracing.dependencies import Binding, Dependencies
from evmarkov.language.tracing.hazards import Hazard, assigned_names, find_hazards
from evmarkov.language.tracing.state import State, StateFunction

# Beside None and NaN, what a list or an array for remembered results is commonly filled with at first.
_BLANKS = (0, -1)

# Equal values of these types count as the same. An array or a data frame makes new ones each time that it is read.
_COMPARED_BY_VALUE = (int, float, str, np.generic, datetime.date, datetime.timedelta)


class _SavedBinding(NamedTuple):
    binding: Binding
    value: object


class _SavedContents(NamedTuple):
    container: object
    contents: Any  # as `_contents` gives them


def changed_since(what: str) -> ModelError:
    """The error for a function that would read other values than it did when it was declared."""
    return ModelError(
        f"A function of the state reads {what} through an object, a class or a module, and that has changed since the "
        "function was declared. Give each model an object of its own, or use a parameter."
    )


class Frozen:
    """A function as it was when declared: a copy with its own closure and globals, and the containers in them.

    The user's objects, classes and modules are not copied, since they may be told apart by identity. What the function
    reads of them is saved instead, for `require_unchanged` to compare. Nothing at all is copied if the function assigns
    to a global or nonlocal name, since the copies of two functions would not share that name.
    """

    def __init__(self, function: StateFunction) -> None:
        dependencies = Dependencies(function)
        hazards = find_hazards(dependencies)
        rebinds = Hazard.REBINDS in hazards
        self._stores = Hazard.STORES in hazards

        self.function = function
        if not rebinds:
            self.function = copy_of(function, copies=dict(dependencies.shared))

        assigned = assigned_names(dependencies)
        self._bindings: list[_SavedBinding] = []
        for binding in dependencies.bindings:
            is_shared = rebinds or binding.shared
            if is_shared and binding.name not in assigned:
                self._bindings.append(_SavedBinding(binding, binding.read()))

        self._containers: list[_SavedContents] = []
        for value in dependencies.shared.values():
            contents = _contents(value)
            if contents is not None:
                self._containers.append(_SavedContents(value, contents))

    def __call__(self, state: State) -> Any:
        return self.function(state)

    def exempt_own_writes(self, state: State) -> int:
        """Run the function, and stop checking the containers in which it overwrites something itself.

        Returns 0, so that it can be run over some states like any function of the state.
        """
        if self._stores:
            try:
                self.function(state)
            finally:
                self._containers = list(filter(self._is_intact, self._containers))
        return 0

    def require_unchanged(self) -> None:
        """Raise `ModelError` if something that the function reads, and that was not copied, has changed."""
        for binding, value in self._bindings:
            if not _same(binding.read(), value):
                raise changed_since(f"`{binding.name}`")
        for saved in self._containers:
            if not self._is_intact(saved):
                raise changed_since(f"a {type(saved.container).__name__}")

    def _is_intact(self, saved: _SavedContents) -> bool:
        contents = _contents(saved.container)
        if self._stores:
            return _only_filled_in(contents, saved.contents)
        return _same_contents(contents, saved.contents)

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets copies of the user's objects, which cannot change. So this check is the last."""
        self.require_unchanged()
        return {"function": self.function, "_bindings": [], "_containers": [], "_stores": False}


def _contents(value: Any) -> Any:
    """A shallow copy of what a container holds, as a dict, a set, a list or an array. None for anything else."""
    if isinstance(value, dict):
        return dict(value)
    if isinstance(value, set):
        return set(value)
    if isinstance(value, list | collections.deque):
        return list(value)
    if hasattr(type(value), "to_numpy"):  # pandas
        entries = value.to_numpy().tolist()
        if isinstance(entries, list):  # a single time or duration has that method too, and cannot change
            return entries
    if isinstance(value, np.ndarray):
        return np.array(value)
    return None


def _only_filled_in(current: Any, saved: Any) -> bool:
    """Whether contents differ by no more than new entries and filled blanks, as when a function remembers results."""
    if isinstance(current, set):
        return current >= saved
    if isinstance(current, np.ndarray):
        if current.shape != saved.shape:
            return False
        was_nan = saved != saved  # `np.isnan` does not take arrays of objects or strings
        was_blank = was_nan | np.isin(saved, _BLANKS)
        return bool(np.all((current == saved) | was_blank))

    if isinstance(current, list):
        current = dict(enumerate(current))
        saved = dict(enumerate(saved))
    for key, entry in saved.items():
        if key not in current:
            return False
        if not _same(current[key], entry) and not _is_blank(entry):
            return False
    return True


def _is_blank(entry: object) -> bool:
    if isinstance(entry, int | float):
        return _is_nan(entry) or entry in _BLANKS
    return entry is None


def _is_nan(value: object) -> bool:
    return bool(value != value)


def _same(current: Any, saved: Any) -> bool:
    """Whether a function could not tell two values apart. An object is the same only as itself."""
    if current is saved:
        return True
    if type(current) is not type(saved):
        return False
    if isinstance(current, _COMPARED_BY_VALUE):
        return bool(current == saved) or (_is_nan(current) and _is_nan(saved))
    if isinstance(current, types.FunctionType):
        # A notebook's cell that is run again makes a new function of the same code.
        holds_values = current.__closure__ or current.__defaults__
        return current.__code__ == saved.__code__ and not holds_values
    if isinstance(current, list | tuple | dict | set | np.ndarray):
        return _same_contents(current, saved)
    return False


def _same_contents(current: Any, saved: Any) -> bool:
    if isinstance(current, np.ndarray):
        return current.shape == saved.shape and current.tobytes() == saved.tobytes()
    if isinstance(current, set):
        return current == saved
    if isinstance(current, dict):
        if current.keys() != saved.keys():
            return False
        return all(_same(current[key], saved[key]) for key in saved)
    return len(current) == len(saved) and all(map(_same, current, saved))
