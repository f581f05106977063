"""Fix the names that a function closes over, so that a lambda made in a loop means what it looks like."""

from __future__ import annotations

import contextlib
import copy
import enum
import functools
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from evmarkov.language.locations import is_users


def frozen(value: Any, done: dict[int, Any] | None = None) -> Any:
    """A copy of a function with its own closure and globals, as they are now.

    The containers in them are copied too, and so are the user's own objects and modules. A cache around a function is
    left behind. So nothing that the copy does reaches the original, nor the other way round.
    """
    done = {} if done is None else done
    if isinstance(value, int | float | str):
        return value
    if id(value) in done:
        return done[id(value)]
    if isinstance(value, list | dict):
        return _container(value, done)
    if type(value) is tuple:
        return tuple(frozen(entry, done) for entry in value)
    if isinstance(value, set | np.ndarray):
        return done.setdefault(id(value), value.copy())
    if isinstance(value, functools.partial):
        keywords = {name: frozen(entry, done) for name, entry in value.keywords.items()}
        return functools.partial(frozen(value.func, done), *frozen(value.args, done), **keywords)
    if isinstance(value, types.MethodType):
        return types.MethodType(frozen(value.__func__, done), frozen(value.__self__, done))
    if is_cache(value):
        return _cache(value, done)
    if isinstance(value, types.FunctionType):
        return _function(value, done) if is_users(value.__code__.co_filename) else value
    return _object(value, done) if is_users_object(value) else value


def is_cache(value: Any) -> bool:
    """Whether it is a function under `functools.cache` or `lru_cache`."""
    return type(value).__name__ == "_lru_cache_wrapper"


def is_users_object(value: Any) -> bool:
    """Whether it is a module of the user's, or an object with attributes that are the user's own to change."""
    if isinstance(value, types.ModuleType):
        return is_users(getattr(value, "__file__", None) or "<frozen")
    if isinstance(value, type | enum.Enum) or not hasattr(value, "__dict__"):
        return False
    home = sys.modules.get(type(value).__module__)  # a model file is not among them once it has been loaded
    if home is None or home.__name__ == "__main__" or type(value) is types.SimpleNamespace:
        return True
    return is_users_object(home)


def _container(original: Any, done: dict[int, Any]) -> Any:
    container = done[id(original)] = copy.copy(original)
    for key in range(len(original)) if isinstance(original, list) else original:
        container[key] = frozen(original[key], done)
    return container


def _cache(original: Any, done: dict[int, Any]) -> Any:
    """An empty cache around a copy of the function, which may call itself through it."""
    results: dict[Any, Any] = {}

    def cache(*args: Any, **options: Any) -> Any:
        key = (args, *options.items())
        if key not in results:
            results[key] = function(*args, **options)
        return results[key]

    done[id(original)] = cache
    function = frozen(original.__wrapped__, done)
    return cache


def _object(original: Any, done: dict[int, Any]) -> Any:
    twin = types.ModuleType(original.__name__) if isinstance(original, types.ModuleType) else copy.copy(original)
    done[id(original)] = twin
    for name, member in list(vars(original).items()):
        vars(twin)[name] = member if name.startswith("__") else frozen(member, done)
    return twin


def _function(original: types.FunctionType, done: dict[int, Any]) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in original.__closure__ or ())
    namespace = dict(original.__globals__)
    function = done[id(original)] = types.FunctionType(original.__code__, namespace, original.__name__, None, cells)
    function.__defaults__ = frozen(original.__defaults__, done)
    function.__kwdefaults__ = frozen(original.__kwdefaults__, done)
    vars(function).update({name: frozen(member, done) for name, member in vars(original).items()})
    for cell, source in zip(cells, original.__closure__ or ()):
        with contextlib.suppress(ValueError):  # a name that is not bound yet
            cell.cell_contents = frozen(source.cell_contents, done)
    for name in namespace.keys() & set(global_names(original.__code__)):
        namespace[name] = frozen(namespace[name], done)
    return function


def global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from global_names(constant)
