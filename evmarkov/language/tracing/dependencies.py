"""All that a function of the state may run or read, found from the names in its code.

The search errs towards too much: an attribute counts as read if its name occurs anywhere in the code that was found.
It follows the user's own code only, and not that of libraries.
"""

from __future__ import annotations

import collections
import dis
import functools
import sys
import types
from collections.abc import Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np

from evmarkov.runtime.user_code import is_cache, is_users

# How many code objects keep their analysis. Lambdas made in a loop share one, so that a model has few.
CODE_CACHE_SIZE = 1024

_UNBOUND = object()  # the value of a name that has none

# The containers that are copied with a function. Their subclasses count as objects, which are not.
_COPIED_CONTAINERS = (list, tuple, set, dict, np.ndarray)

# Values that cannot change and that lead to nothing else.
_ATOMS = (int, float, str, type(None))

# The special methods that do not run when an object is merely used.
_LIFECYCLE_METHODS = {"__init__", "__post_init__", "__new__", "__repr__", "__str__", "__del__", "__setattr__"}

# With these, code can read an attribute whose name it does not spell out.
_DYNAMIC_ACCESS = ("getattr", "attrgetter", "vars", "__dict__")


@attrs.frozen(eq=False)
class Binding:
    """A name in a function's globals, in a cell of its closure, or in an object, a class or a module."""

    holder: Any  # a dict or a class's view of one, a cell, or an object with slots
    name: str
    shared: bool  # a copy of the function reads this very binding, and so sees what the user assigns to it

    def read(self) -> Any:
        """The present value, without running any of the user's code."""
        if isinstance(self.holder, types.CellType):
            try:
                return self.holder.cell_contents
            except ValueError:
                return _UNBOUND
        if isinstance(self.holder, dict | types.MappingProxyType):
            return self.holder.get(self.name, _UNBOUND)
        try:
            return object.__getattribute__(self.holder, self.name)
        except AttributeError:
            return _UNBOUND


class _Namespace(NamedTuple):
    """The attributes of an object, a class or a module. Each is followed once some code is seen to name it."""

    holder: Any
    unfollowed: set[str]


class Dependencies:
    """The user's code that a function may run, the values that this code names, and the bindings that hold them.

    codes: the code objects, the function's own first.
    values: every value but plain numbers, strings and None, by its `id`.
    shared: those of the values that no copy replaces: objects, classes, modules and all that is found through them.
    bindings: the names through which the values were found.
    """

    def __init__(self, function: object) -> None:
        self.codes: list[types.CodeType] = []
        self.values: dict[int, Any] = {}
        self.shared: dict[int, Any] = {}
        self.bindings: list[Binding] = []
        self._names_in_code: set[str] = set()
        self._classes: set[type] = set()
        self._namespaces: list[_Namespace] = []
        # Values to visit, each with whether it is shared. Recursion would overflow on a long chain of objects.
        self._pending: list[tuple[object, bool]] = [(function, False)]

        # New code names more attributes, and those may hold more code.
        while self._pending:
            while self._pending:
                value, shared = self._pending.pop()
                self._visit(value, shared=shared)
            self._follow_attributes()

    def _add(self, values: Iterable[object], *, shared: bool) -> None:
        self._pending.extend((value, shared) for value in values)

    def _bind(self, binding: Binding) -> None:
        self.bindings.append(binding)
        self._pending.append((binding.read(), binding.shared))

    def _visit(self, value: object, *, shared: bool) -> None:
        # A value is visited a second time if it turns out to be shared, since all within it then is.
        visited = self.shared if shared else self.values
        if isinstance(value, _ATOMS) or id(value) in visited:
            return
        self.values[id(value)] = value
        is_copied = type(value) in _COPIED_CONTAINERS or isinstance(value, types.FunctionType | functools.partial)
        if shared or not is_copied:
            shared = True
            self.shared[id(value)] = value

        if isinstance(value, types.FunctionType):
            self._visit_function(value, shared=shared)
            return
        if isinstance(value, functools.partial):
            self._add([value.func, *value.args, *value.keywords.values()], shared=shared)
        elif isinstance(value, list | tuple | set | frozenset | dict | collections.deque):
            self._add(_entries_to_visit(value), shared=shared)
        else:
            self._add(_wrapped_by(value), shared=True)

        if isinstance(value, types.ModuleType):
            self._visit_module(value)
        else:
            self._visit_object(value)

    def _visit_function(self, function: types.FunctionType, *, shared: bool) -> None:
        if not is_users(function.__code__.co_filename):
            # A library's decorator may hold a function of the user's.
            self._add([vars(function).get("__wrapped__")], shared=True)
            return

        for code in _with_nested(function.__code__):
            self.codes.append(code)
            self._names_in_code.update(code.co_names)
            # A string may name an attribute too, as in getattr(settings, "speed").
            self._names_in_code.update(text for text in code.co_consts if isinstance(text, str))

        for name in global_names(function.__code__) & function.__globals__.keys():
            self._bind(Binding(function.__globals__, name, shared))
        if function.__closure__:
            for name, cell in zip(function.__code__.co_freevars, function.__closure__):
                self._bind(Binding(cell, name, shared))
        if function.__defaults__:
            self._add(function.__defaults__, shared=shared)
        if function.__kwdefaults__:
            self._add(function.__kwdefaults__.values(), shared=shared)
        self._add(vars(function).values(), shared=True)

    def _visit_module(self, module: types.ModuleType) -> None:
        if is_users_module(module):
            members = vars(module)
            self._namespaces.append(_Namespace(members, _ordinary_names(members)))

    def _visit_object(self, value: object) -> None:
        """Visit a class, or an instance and its class."""
        kind = value if isinstance(value, type) else type(value)
        is_instance = value is not kind
        if kind.__module__.startswith("evmarkov."):
            return

        for ancestor in _users_ancestors(kind):
            slots = _slot_names(ancestor)
            if slots and is_instance:
                self._namespaces.append(_Namespace(value, slots))
            self._visit_class(ancestor, may_be_called=not is_instance)

        if is_instance:
            try:
                attributes = object.__getattribute__(value, "__dict__")
            except AttributeError:
                return
            self.values[id(attributes)] = attributes
            names = set(attributes) | _class_defaults(kind)
            self._namespaces.append(_Namespace(attributes, names))

    def _visit_class(self, kind: type, *, may_be_called: bool) -> None:
        """Special methods run without being named. So does `__init__`, if the function may call the class."""
        if kind in self._classes and not may_be_called:
            return
        self._classes.add(kind)
        skipped = {"__repr__"} if may_be_called else _LIFECYCLE_METHODS
        members = vars(kind)
        for name, member in members.items():
            if _is_special(name) and isinstance(member, types.FunctionType) and name not in skipped:
                self._add([member], shared=True)
        self._namespaces.append(_Namespace(members, _ordinary_names(members)))

    def _follow_attributes(self) -> None:
        """Bind the attributes that the code found so far may read."""
        computes_names = not self._names_in_code.isdisjoint(_DYNAMIC_ACCESS)
        for holder, unfollowed in self._namespaces:
            if computes_names and _is_instance_dict(holder):
                names = set(unfollowed)
            else:
                names = unfollowed & self._names_in_code
            for name in names:
                unfollowed.remove(name)
                self._bind(Binding(holder, name, shared=True))


def entries_of(container: Iterable[Any]) -> list[Any]:
    """All that a container holds. For a dict: its keys, and then its values."""
    if isinstance(container, dict):
        return [*container, *container.values()]
    return list(container)


def _entries_to_visit(container: Iterable[Any]) -> list[Any]:
    """The entries, or none if all are atoms: a long list of numbers is passed over in one step."""
    entries = entries_of(container)
    entry_types = set(map(type, entries))
    if entry_types <= {*_ATOMS, bool}:
        return []
    return entries


def _wrapped_by(value: Any) -> list[object]:
    """The function and the object within a method, a property, a cache or the like."""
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
    if isinstance(value, staticmethod | classmethod) or is_cache(value):
        return [value.__wrapped__]
    return []


def _is_special(name: object) -> bool:
    text = str(name)
    return text.startswith("__") and text.endswith("__")


def _ordinary_names(names: Iterable[str]) -> set[str]:
    return {name for name in names if not _is_special(name)}


def _slot_names(kind: type) -> set[str]:
    members = vars(kind)
    return {name for name in members if isinstance(members[name], types.MemberDescriptorType)}


def _class_defaults(kind: type) -> set[str]:
    """The plain values of a class, which an instance may later hide behind attributes of its own."""
    names = set()
    for ancestor in _users_ancestors(kind):
        for name, member in vars(ancestor).items():
            is_descriptor = hasattr(type(member), "__get__")  # a method or a property
            if not _is_special(name) and not is_descriptor:
                names.add(name)
    return names


def _is_instance_dict(holder: object) -> bool:
    """A module's dict has a `__name__`, and that of a class is seen through a proxy."""
    return isinstance(holder, dict) and "__name__" not in holder


def is_users_module(module: types.ModuleType) -> bool:
    """Whether a module is the running script or notebook, or comes from one of the user's files."""
    if module.__name__ == "__main__":
        return True
    file = vars(module).get("__file__")
    return file is not None and is_users(file)


def _users_ancestors(kind: type) -> list[type]:
    """Those among a class and its bases that the user wrote."""
    ancestors = []
    for ancestor in kind.__mro__:
        module = sys.modules.get(ancestor.__module__)
        if module is None or is_users_module(module):  # a model file leaves `sys.modules` once it has been loaded
            ancestors.append(ancestor)
    return ancestors


def _with_nested(code: types.CodeType) -> list[types.CodeType]:
    """A code object, followed by those of the functions and comprehensions within it."""
    codes = [code]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            codes += _with_nested(constant)
    return codes


@functools.lru_cache(maxsize=CODE_CACHE_SIZE)
def global_names(code: types.CodeType) -> frozenset[str]:
    """The global names that some code, or the code within it, reads or assigns to."""
    names = []
    for part in _with_nested(code):
        for instruction in dis.get_instructions(part):
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL"):
                names.append(instruction.argval)
    return frozenset(names)
