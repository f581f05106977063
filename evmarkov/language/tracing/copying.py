"""Copy a function together with its closure, its globals and the plain containers in them.

`copy.deepcopy` does not serve: it leaves functions as they are, copies the user's objects, and cuts a view of an array
off from its base.
"""

from __future__ import annotations

import contextlib
import functools
import types
from typing import Any

import numpy as np

from evmarkov.language.tracing.dependencies import global_names
from evmarkov.runtime.user_code import is_users


def copy_of(value: Any, copies: dict[int, Any]) -> Any:
    """A copy of a user's function, a partial or a plain container. Anything else is returned as it is.

    `copies` holds the copy of each value by its `id`, so that what was one thing stays one. A value that is entered
    there as its own copy is kept.
    """
    if id(value) in copies:
        return copies[id(value)]

    # A list, a dict or a function is entered before it is filled, since it may hold itself.
    copy: Any
    if type(value) is list:
        copy = copies[id(value)] = []
        for entry in value:
            copy.append(copy_of(entry, copies))
    elif type(value) is dict:
        copy = copies[id(value)] = {}
        for key, entry in value.items():
            key_copy = copy_of(key, copies)
            copy[key_copy] = copy_of(entry, copies)
    elif type(value) in (tuple, set):
        copy = type(value)(copy_of(entry, copies) for entry in value)
    elif type(value) is np.ndarray:
        copy = _copy_of_array(value, copies)
    elif isinstance(value, functools.partial):
        copy = _copy_of_partial(value, copies)
    elif isinstance(value, types.FunctionType) and is_users(value.__code__.co_filename):
        copy = _copy_of_function(value, copies)
    else:
        return value
    copies[id(value)] = copy
    return copy


def _copy_of_array(original: np.ndarray, copies: dict[int, Any]) -> np.ndarray:
    """A view stays a view, of the copy of its base, if that base can serve as a buffer."""
    base = original.base
    if type(base) is not np.ndarray or not base.flags.c_contiguous or base.dtype.hasobject:
        return original.copy(order="K")
    return np.ndarray(
        original.shape,
        original.dtype,
        buffer=copy_of(base, copies),
        offset=original.ctypes.data - base.ctypes.data,
        strides=original.strides,
    )


def _copy_of_partial(original: functools.partial[Any], copies: dict[int, Any]) -> functools.partial[Any]:
    keywords = {name: copy_of(value, copies) for name, value in original.keywords.items()}
    arguments = [copy_of(value, copies) for value in original.args]
    function = copy_of(original.func, copies)
    return functools.partial(function, *arguments, **keywords)


def _copy_of_function(original: types.FunctionType, copies: dict[int, Any]) -> types.FunctionType:
    """The same code, with globals and cells of its own."""
    original_cells = original.__closure__ or ()
    cells = tuple(types.CellType() for _ in original_cells)
    namespace = dict(original.__globals__)
    function = types.FunctionType(original.__code__, namespace, original.__name__, closure=cells)
    copies[id(original)] = function

    function.__defaults__ = copy_of(original.__defaults__, copies)
    function.__kwdefaults__ = copy_of(original.__kwdefaults__, copies)
    vars(function).update(vars(original))
    for cell, original_cell in zip(cells, original_cells):
        with contextlib.suppress(ValueError):  # a name that is not bound yet
            cell.cell_contents = copy_of(original_cell.cell_contents, copies)
    for name in namespace.keys() & global_names(original.__code__):
        namespace[name] = copy_of(namespace[name], copies)
    return function
