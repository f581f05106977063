"""Take the symbols of a trace back out of the dicts and caches in which a function remembers its results."""

from __future__ import annotations

import operator
import types
from typing import Any

from evmarkov.language.tracing.dependencies import Reach
from evmarkov.language.tracing.symbols import Symbol
from evmarkov.runtime.user_code import is_cache


class Leftovers:
    """Call `remove` after each run on symbols. What the function stored without a symbol in it stays."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._look()

    def _look(self) -> None:
        reach = Reach(self._function)
        values = reach.values.values()
        self._containers = [(c, _listed(c)) for c in values if isinstance(c, list | dict | set)]
        self._bindings = [(binding, binding.read()) for binding in reach.bindings]
        self._caches = [(cache, cache.cache_info().misses) for cache in values if is_cache(cache)]

    def remove(self, *, hashed: bool) -> None:
        """A symbol can be in a cache only if one was `hashed`."""
        changed = False
        for container, before in self._containers:
            now = _listed(container)
            if len(now) != len(before) or not all(map(operator.is_, now, before)):
                _purge(container, before)
                changed = True
        for binding, value in self._bindings:
            changed |= binding.read() is not value
            if _holds_symbol(binding.read()) and isinstance(binding.holder, types.CellType):
                binding.holder.cell_contents = value
            elif _holds_symbol(binding.read()) and isinstance(binding.holder, dict):
                binding.holder[binding.name] = value
        for cache, misses in self._caches:
            if hashed and cache.cache_info().misses != misses:
                cache.cache_clear()
                changed = True
        if changed:
            self._look()


def _listed(container: Any) -> list[Any]:
    """A dict's keys, and then its values."""
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _purge(container: Any, before: list[Any]) -> None:
    if isinstance(container, dict):
        old = dict(zip(before, before[len(before) // 2 :]))
        for key, value in list(container.items()):
            if _holds_symbol(key) or (_holds_symbol(value) and key not in old):
                del container[key]
            elif _holds_symbol(value):
                container[key] = old[key]
    elif _holds_symbol(container):
        container.clear()
        (container.extend if isinstance(container, list) else container.update)(before)


def _holds_symbol(value: Any) -> bool:
    pending, seen = [value], set()
    while pending:
        value = pending.pop()
        if isinstance(value, Symbol):
            return True
        if isinstance(value, list | tuple | set | frozenset | dict) and id(value) not in seen:
            seen.add(id(value))
            pending += _listed(value)
    return False
