"""All that a function of the state may run or read, found from the names in its code."""

from __future__ import annotations

import collections
import contextlib
import dis
import functools
import sys
import types
from typing import Any

import attrs
import numpy as np

from evmarkov.runtime.user_code import is_cache, is_users

UNBOUND = object()
COPIED = (list, tuple, set, dict, np.ndarray)  # with a function; their subclasses count as objects

_PLAIN = (int, float, str, type(None))
# The special methods that do not run when an object is merely used.
_UNUSED_SPECIALS = {"__init__", "__post_init__", "__new__", "__repr__", "__str__", "__del__", "__setattr__"}


@attrs.frozen(eq=False)
class Binding:
    """A name in a function's globals, in a cell of its closure, or in an object, class or module."""

    holder: Any
    name: str
    behind_object: bool

    def read(self) -> Any:
        if isinstance(self.holder, types.CellType):
            with contextlib.suppress(ValueError):  # not bound yet
                return self.holder.cell_contents
            return UNBOUND
        if isinstance(self.holder, dict | types.MappingProxyType):
            return self.holder.get(self.name, UNBOUND)
        with contextlib.suppress(AttributeError):
            return object.__getattribute__(self.holder, self.name)
        return UNBOUND


class Reach:
    """The user's code that a function may run, the values that this code names, and the bindings that hold them.

    Objects, classes, modules and what is reached through them are `behind_objects`, which no copy replaces.
    """

    def __init__(self, function: Any) -> None:
        self.values: dict[int, Any] = {}
        self.behind_objects: dict[int, Any] = {}
        self.codes: list[types.CodeType] = []
        self.bindings: list[Binding] = []
        self._names: set[str] = set()  # of attributes
        self._classes: set[type] = set()
        self._holders: list[tuple[Any, set[str]]] = []  # each with the names not yet followed
        self._pending: list[tuple[Any, bool]] = [(function, False)]
        while self._pending:
            while self._pending:
                self._visit(*self._pending.pop())
            self._follow_attributes()

    def _visit(self, value: Any, behind: bool) -> None:
        if isinstance(value, _PLAIN) or id(value) in (self.behind_objects if behind else self.values):
            return
        self.values[id(value)] = value
        if behind or not (type(value) in COPIED or isinstance(value, types.FunctionType | functools.partial)):
            self.behind_objects[id(value)] = value
        if isinstance(value, types.FunctionType):
            self._visit_function(value, behind)
        elif isinstance(value, functools.partial):
            self._pending += [(part, behind) for part in (value.func, *value.args, *value.keywords.values())]
        elif isinstance(value, list | tuple | set | frozenset | dict | collections.deque):
            copied = type(value) in COPIED
            self._pending += [(entry, behind or not copied) for entry in _entries(value)]
        else:
            self._pending += [(part, True) for part in _wrapped_by(value)]
        self._visit_object(value)

    def _visit_function(self, function: types.FunctionType, behind: bool) -> None:
        if not is_users(function.__code__.co_filename):
            self._pending += [(vars(function).get("__wrapped__"), True)]
            return
        codes = list(_nested(function.__code__))
        self.codes += codes
        for code in codes:
            self._names.update(code.co_names, (text for text in code.co_consts if isinstance(text, str)))
        for name in global_names(function.__code__) & function.__globals__.keys():
            self._bind(Binding(function.__globals__, name, behind))
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
            self._bind(Binding(cell, name, behind))
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        self._pending += [(default, behind) for default in defaults]
        self._pending += [(attribute, True) for attribute in vars(function).values()]

    def _visit_object(self, value: Any) -> None:
        if isinstance(value, types.ModuleType):
            if is_users_module(value):
                self._holders.append((vars(value), {name for name in vars(value) if not _is_special(name)}))
            return
        kind = value if isinstance(value, type) else type(value)
        if isinstance(value, types.FunctionType) or kind.__module__.startswith("evmarkov."):
            return
        for ancestor in filter(_is_users_class, kind.__mro__):
            members = vars(ancestor)
            slots = {name for name, member in members.items() if isinstance(member, types.MemberDescriptorType)}
            if slots and value is not kind:
                self._holders.append((value, slots))
            self._visit_class(ancestor, built=value is kind)
        if value is not kind:
            with contextlib.suppress(AttributeError):
                own = object.__getattribute__(value, "__dict__")
                self.values[id(own)] = own
                self._holders.append((own, set(own) | _defaults(kind)))

    def _visit_class(self, kind: type, *, built: bool) -> None:
        """If the class itself is named, the function may build objects of it."""
        if not built and kind in self._classes:
            return
        self._classes.add(kind)
        members = vars(kind)
        for name, member in members.items():
            runs = name not in _UNUSED_SPECIALS or (built and name != "__repr__")
            if _is_special(name) and isinstance(member, types.FunctionType) and runs:
                self._pending.append((member, True))
        self._holders.append((members, {name for name in members if not _is_special(name)}))

    @property
    def _builds_names(self) -> bool:
        return not self._names.isdisjoint(("getattr", "attrgetter", "vars", "__dict__"))

    def _follow_attributes(self) -> None:
        for holder, waiting in self._holders:
            for name in set(waiting) if self._builds_names and _is_objects_own(holder) else waiting & self._names:
                waiting.remove(name)
                self._bind(Binding(holder, name, behind_object=True))

    def _bind(self, binding: Binding) -> None:
        self.bindings.append(binding)
        self._pending.append((binding.read(), binding.behind_object))


def _defaults(kind: type) -> set[str]:
    """The values of a class that an object of it may later be given values of its own for."""
    members = (member for ancestor in filter(_is_users_class, kind.__mro__) for member in vars(ancestor).items())
    return {name for name, value in members if not _is_special(name) and not hasattr(type(value), "__get__")}


def _is_objects_own(holder: Any) -> bool:
    return isinstance(holder, dict) and "__name__" not in holder  # not a class's or a module's


def _entries(container: Any) -> list[Any]:
    entries = [*container, *container.values()] if isinstance(container, dict) else container
    return [] if set(map(type, entries)) <= {*_PLAIN, bool} else list(entries)


def _wrapped_by(value: Any) -> list[Any]:
    """The functions and the object within a method, a property or a cache."""
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, types.BuiltinMethodType):
        return [value.__self__]
    if isinstance(value, np.vectorize):
        return [value.pyfunc]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    return [value.__wrapped__] if isinstance(value, staticmethod | classmethod) or is_cache(value) else []


def _is_special(name: object) -> bool:
    return str(name).startswith("__") and str(name).endswith("__")


def is_users_module(module: types.ModuleType) -> bool:
    file = vars(module).get("__file__")
    return module.__name__ == "__main__" or (file is not None and is_users(file))


def _is_users_class(kind: type) -> bool:
    home = sys.modules.get(kind.__module__)  # a model file is not among them once it has been loaded
    return home is None or is_users_module(home)


def _nested(code: types.CodeType) -> list[types.CodeType]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [code, *(each for constant in inner for each in _nested(constant))]


@functools.lru_cache(maxsize=1024)
def global_names(code: types.CodeType) -> frozenset[str]:
    steps = (step for each in _nested(code) for step in dis.get_instructions(each))
    return frozenset(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL"))
