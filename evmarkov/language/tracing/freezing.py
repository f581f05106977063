"""Fix the names that a function closes over, so that a lambda made in a loop means what it looks like."""

from __future__ import annotations

import collections
import contextlib
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from evmarkov.errors import ModelError
from evmarkov.language.tracing.dependencies import Reach, global_names
from evmarkov.language.tracing.hazards import Habit, habits, stored_names
from evmarkov.runtime.user_code import is_users

_BLANKS = (0, -1)  # beside None and NaN, what a table of results starts with


def changed_since(what: str) -> ModelError:
    return ModelError(
        f"A function of the state reads {what} through an object, a class or a module, and that has changed since the "
        "function was declared. Give each model an object of its own, or use a parameter."
    )


class Frozen:
    """A function as it is now: a copy with its own closure and globals, and with copies of the containers in them.

    The user's objects, classes and modules are not copied, since they may be told apart by identity. What the function
    reads of them is watched instead. Nothing at all is copied if it assigns to a name that other functions may share.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        reach = Reach(function)
        known = habits(reach)
        shares = Habit.REBINDING in known
        self.function = function if shares else _copied(function, dict(reach.behind_objects))
        own = stored_names(reach)
        self._watched = [
            (binding, binding.read())
            for binding in reach.bindings
            if (shares or binding.behind_object) and binding.name not in own
        ]
        self._stores = Habit.STORING in known
        snapshots = ((value, _contents(value)) for value in reach.behind_objects.values())
        self._contents = [(value, then) for value, then in snapshots if then is not None]

    def __call__(self, state: Any) -> Any:
        return self.function(state)

    def probe(self, state: Any) -> int:
        """Run the function, and stop watching the containers in which it overwrites something itself."""
        if self._stores:
            try:
                self.function(state)
            finally:
                self._contents = [(value, then) for value, then in self._contents if self._keeps(value, then)]
        return 0

    def _keeps(self, value: Any, then: Any) -> bool:
        """Whether a container holds what it did. A function that stores may add to it, or fill its blanks."""
        now = _contents(value)
        if not self._stores or isinstance(now, set):
            return _same_contents(now, then) or (self._stores and now >= then)
        if isinstance(now, np.ndarray):
            return now.shape == then.shape and bool(np.all((now == then) | (then != then) | np.isin(then, _BLANKS)))
        now, then = (entries if isinstance(entries, dict) else dict(enumerate(entries)) for entries in (now, then))
        return all(key in now and (_same(now[key], old) or _is_blank(old)) for key, old in then.items())

    def require_unchanged(self) -> None:
        changed = [f"`{binding.name}`" for binding, value in self._watched if not _same(binding.read(), value)]
        changed += [f"a {type(now).__name__}" for now, then in self._contents if not self._keeps(now, then)]
        if changed:
            raise changed_since(changed[0])

    def __getstate__(self) -> dict[str, Any]:
        self.require_unchanged()
        return {"function": self.function, "_watched": [], "_contents": [], "_stores": False}


def _contents(value: Any) -> Any:
    """A shallow copy of what a container or a pandas table holds, or None for anything else."""
    if isinstance(value, dict | set):
        return dict(value) if isinstance(value, dict) else set(value)
    if isinstance(value, list | collections.deque):
        return list(value)
    if hasattr(type(value), "to_numpy"):
        return value.to_numpy().tolist()
    return np.array(value) if isinstance(value, np.ndarray) else None


def _is_blank(entry: Any) -> bool:
    return entry is None or (isinstance(entry, int | float) and (entry != entry or entry in _BLANKS))


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if isinstance(a, int | float | str | np.generic):
        return type(a) is type(b) and bool(a == b or (a != a and b != b))
    if isinstance(a, types.FunctionType) and isinstance(b, types.FunctionType):  # a notebook's cell, run again
        return a.__code__ == b.__code__ and not a.__closure__ and not a.__defaults__
    return type(a) is type(b) and isinstance(a, list | tuple | dict | set | np.ndarray) and _same_contents(a, b)


def _same_contents(now: Any, then: Any) -> bool:
    if isinstance(now, np.ndarray):
        return now.shape == then.shape and now.tobytes() == then.tobytes()
    if isinstance(now, set):
        return now == then
    if isinstance(now, dict):
        return now.keys() == then.keys() and all(_same(now[key], then[key]) for key in then)
    return len(now) == len(then) and all(map(_same, now, then))


def _copied(value: Any, done: dict[int, Any]) -> Any:
    """`done` has the copy of each thing by its identity, so that what was one thing stays one."""
    if id(value) in done:
        return done[id(value)]
    if type(value) is list:
        entries = done[id(value)] = list[Any]()
        entries += (_copied(entry, done) for entry in value)
    elif type(value) is dict:
        table = done[id(value)] = dict[Any, Any]()
        table.update((_copied(key, done), _copied(entry, done)) for key, entry in value.items())
    elif type(value) in (tuple, set):
        done[id(value)] = type(value)(_copied(entry, done) for entry in value)
    elif type(value) is np.ndarray:
        done[id(value)] = _array(value, done)
    elif isinstance(value, functools.partial):
        keywords = {name: _copied(entry, done) for name, entry in value.keywords.items()}
        arguments = [_copied(entry, done) for entry in value.args]
        done[id(value)] = functools.partial(_copied(value.func, done), *arguments, **keywords)
    elif isinstance(value, types.FunctionType) and is_users(value.__code__.co_filename):
        return _function(value, done)
    return done.get(id(value), value)


def _array(original: np.ndarray, done: dict[int, Any]) -> np.ndarray:
    """A view stays a view, of the copy of its base."""
    base = original.base
    if type(base) is not np.ndarray or not base.flags.c_contiguous or base.dtype.hasobject:
        return original.copy(order="K")
    offset = original.ctypes.data - base.ctypes.data
    return np.ndarray(original.shape, original.dtype, _copied(base, done), offset, original.strides)


def _function(original: types.FunctionType, done: dict[int, Any]) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in original.__closure__ or ())
    namespace = dict(original.__globals__)
    function = done[id(original)] = types.FunctionType(original.__code__, namespace, original.__name__, None, cells)
    function.__defaults__ = _copied(original.__defaults__, done)
    function.__kwdefaults__ = _copied(original.__kwdefaults__, done)
    vars(function).update(vars(original))
    for cell, source in zip(cells, original.__closure__ or ()):
        with contextlib.suppress(ValueError):  # a name that is not bound yet
            cell.cell_contents = _copied(source.cell_contents, done)
    for name in namespace.keys() & global_names(original.__code__):
        namespace[name] = _copied(namespace[name], done)
    return function
