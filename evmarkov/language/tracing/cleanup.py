"""Take the symbols of a trace back out of the dicts and caches in which a function remembers its results.

A symbol that stayed there would be handed to the next run, on whose path it means nothing, or to the user.
"""

from __future__ import annotations

import operator
import types
from typing import Any

from evmarkov.language.tracing.dependencies import Dependencies, entries_of
from evmarkov.language.tracing.state import StateFunction
from evmarkov.language.tracing.symbols import Symbol
from evmarkov.runtime.user_code import is_cache


class Cleanup:
    """A snapshot of the places where a function can store something. Call `remove_symbols` after each run.

    What the function stored without a symbol in it stays.
    """

    def __init__(self, function: StateFunction) -> None:
        self._function = function
        self._take_snapshot()

    def _take_snapshot(self) -> None:
        dependencies = Dependencies(self._function)
        values = dependencies.values.values()
        containers = [value for value in values if isinstance(value, list | dict | set)]
        caches = [value for value in values if is_cache(value)]
        self._containers = [(container, entries_of(container)) for container in containers]
        self._bindings = [(binding, binding.read()) for binding in dependencies.bindings]
        self._caches = [(cache, cache.cache_info().misses) for cache in caches]

    def remove_symbols(self, *, symbol_hashed: bool) -> None:
        """Undo whatever stored a symbol. A cache is cleared only if a symbol was hashed, as its keys all are."""
        changes = [self._restore_containers(), self._restore_bindings()]
        if symbol_hashed:
            changes.append(self._clear_caches())
        if any(changes):
            self._take_snapshot()  # what was stored may be a new place to store in

    def _restore_containers(self) -> bool:
        """Returns whether the function changed any."""
        changed = False
        for container, before in self._containers:
            after = entries_of(container)
            if len(after) != len(before) or not all(map(operator.is_, after, before)):
                changed = True
                _restore(container, before)
        return changed

    def _restore_bindings(self) -> bool:
        """Returns whether the function assigned to any."""
        changed = False
        for binding, before in self._bindings:
            after = binding.read()
            if after is not before:
                changed = True
            if not _holds_symbol(after):
                continue
            if isinstance(binding.holder, types.CellType):
                binding.holder.cell_contents = before
            elif isinstance(binding.holder, dict):
                binding.holder[binding.name] = before
        return changed

    def _clear_caches(self) -> bool:
        """Returns whether the function added to any. There is no way to remove a single entry."""
        changed = False
        for cache, misses_before in self._caches:
            if cache.cache_info().misses != misses_before:
                changed = True
                cache.cache_clear()
        return changed


def _restore(container: list[Any] | dict[Any, Any] | set[Any], before: list[Any]) -> None:
    """Take the symbols out of a container whose `entries_of` were `before`."""
    if isinstance(container, dict):
        size = len(before) // 2
        keys = before[:size]
        values = before[size:]
        _restore_dict(container, dict(zip(keys, values)))
    elif _holds_symbol(container):
        container.clear()
        if isinstance(container, list):
            container.extend(before)
        else:
            container.update(before)


def _restore_dict(container: dict[Any, Any], before: dict[Any, Any]) -> None:
    for key, value in list(container.items()):
        if _holds_symbol(key):
            del container[key]
        elif _holds_symbol(value):
            if key in before:
                container[key] = before[key]
            else:
                del container[key]


def _holds_symbol(value: object) -> bool:
    """Whether it is a symbol, or a container with one at any depth."""
    pending = [value]
    seen = set()  # a container may hold itself
    while pending:
        value = pending.pop()
        if isinstance(value, Symbol):
            return True
        if isinstance(value, list | tuple | set | frozenset | dict) and id(value) not in seen:
            seen.add(id(value))
            pending += entries_of(value)
    return False
