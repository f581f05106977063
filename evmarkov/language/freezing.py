"""Fix the names that a function closes over, so that a lambda made in a loop means what it looks like."""

from __future__ import annotations

import contextlib
import copy
import functools
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from evmarkov.language.locations import is_users


def frozen(value: Any, done: dict[int, Any] | None = None) -> Any:
    """A copy of a function with its own closure and globals, as they are now. Containers in them are copied too."""
    done = {} if done is None else done
    if id(value) in done:
        return done[id(value)]
    if type(value) in (list, dict):
        container = done[id(value)] = copy.copy(value)
        for key in range(len(value)) if isinstance(value, list) else value:
            container[key] = frozen(value[key], done)
        return container
    if isinstance(value, set | np.ndarray):
        return value.copy()
    if isinstance(value, functools.partial):
        return functools.partial(frozen(value.func, done), *value.args, **value.keywords)
    if not isinstance(value, types.FunctionType) or not is_users(value.__code__.co_filename):
        return value
    cells = tuple(types.CellType() for _ in value.__closure__ or ())
    namespace = dict(value.__globals__)
    function = done[id(value)] = types.FunctionType(value.__code__, namespace, value.__name__, None, cells)
    function.__defaults__ = tuple(frozen(default, done) for default in value.__defaults__ or ()) or None
    function.__kwdefaults__ = frozen(value.__kwdefaults__, done)
    for cell, original in zip(cells, value.__closure__ or ()):
        with contextlib.suppress(ValueError):  # a name that is not bound yet
            cell.cell_contents = frozen(original.cell_contents, done)
    for name in namespace.keys() & set(global_names(value.__code__)):
        namespace[name] = frozen(namespace[name], done)
    return function


def global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from global_names(constant)
