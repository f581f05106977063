"""Read a function's code for habits that tracing would not notice."""

from __future__ import annotations

import contextlib
import dis
import enum
import functools
import itertools
import random
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from evmarkov.errors import ModelError
from evmarkov.language.freezing import global_names, is_cache, is_users_object
from evmarkov.language.locations import is_users

DRAWS = (
    "the function gives different results in the same state. It may not draw random numbers: list the "
    "outcomes with ev.choice([(probability, update), ...]), and give a time as its rate or as a clock."
)

_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)
_STORES = {"STORE_SUBSCR", "STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF"}
_STORING_METHODS = {"setdefault", "append", "add", "update", "extend", "insert"}


class Habit(enum.Enum):
    IDENTITY = "it asks for type(x), or whether x is True"
    CATCHING = "it catches exceptions"
    CHANCE = "it has random numbers in reach"
    STORING = "it may keep values for a later call"
    COMPENSATING = "it calls sum, which from Python 3.12 on rounds reals less often than + does"


def _reached(function: Any) -> Iterator[Any]:
    """The user's code that the function may run, and the values that this code names."""
    pending, seen = [function], {}
    while pending:
        value = pending.pop()
        if not isinstance(value, int | float | str) and id(value) not in seen:
            seen[id(value)] = value
            yield value
            pending += _parts(value)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, types.CodeType):
        return [constant for constant in value.co_consts if isinstance(constant, types.CodeType)]
    if isinstance(value, list | tuple | dict):  # a table holds things of one kind, and one of numbers can be long
        entries = value.values() if isinstance(value, dict) else value
        return [] if isinstance(next(iter(entries), 0), int | float) else list(entries)
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return [value.__self__, getattr(value, "__func__", None)]
    if is_cache(value):
        return [value.__wrapped__]
    if isinstance(value, types.FunctionType):
        return _named_by(value) if is_users(value.__code__.co_filename) else []
    if is_users_object(value):
        methods = [member for kind in type(value).__mro__ for member in vars(kind).values()]
        return [member for name, member in vars(value).items() if not name.startswith("__")] + methods
    return []


def _named_by(function: types.FunctionType) -> list[Any]:
    code, names = function.__code__, function.__globals__
    found = [code, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    found += [names[name] for name in global_names(code) if name in names]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # a name that is not bound yet
            found.append(cell.cell_contents)
    return found


@functools.lru_cache(maxsize=1024)
def _habits_of(code: types.CodeType) -> frozenset[Habit]:
    found = set()
    for step, following in itertools.pairwise(dis.get_instructions(code)):
        loads_number = step.opname.startswith("LOAD_") and isinstance(step.argval, int)
        if (step.opname, step.argval) == ("LOAD_GLOBAL", "type") or (loads_number and following.opname == "IS_OP"):
            found.add(Habit.IDENTITY)
        if step.opname == "POP_EXCEPT":
            found.add(Habit.CATCHING)
        if step.opname in _STORES:
            found.add(Habit.STORING)
    names = set(code.co_names)
    if names & {"random", "rvs"}:
        found.add(Habit.CHANCE)
    if names & _STORING_METHODS:
        found.add(Habit.STORING)
    if "sum" in names and sys.version_info >= (3, 12):
        found.add(Habit.COMPENSATING)
    return frozenset(found)


def habits(function: Any) -> set[Habit]:
    """Those that the function may have."""
    found: set[Habit] = set()
    for value in _reached(function):
        if isinstance(value, types.CodeType):
            found |= _habits_of(value)
        elif isinstance(value, _GENERATORS):
            found.add(Habit.CHANCE)
        elif is_cache(value) or hasattr(type(value), "__missing__"):
            found.add(Habit.STORING)
    return found


class WithoutDraws:
    """A function that raises wherever it draws from a generator of random numbers, however rarely that would show."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self.generators = [value for value in _reached(function) if isinstance(value, _GENERATORS)]

    def __call__(self, state: Any) -> Any:
        before = self._positions()
        result = self.function(state)
        if (after := self._positions()) != before:
            self.function(state)
            if self._positions() != after:  # one that it seeds first ends at the same place again
                raise ModelError(DRAWS)
        return result

    def _positions(self) -> list[Any]:
        return [_position(generator) for generator in (random, np.random, *self.generators)]


def _position(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if hasattr(generator, "get_state"):
        _, key, *rest = generator.get_state()
        return key.tobytes(), rest
    return None if isinstance(generator, random.SystemRandom) else generator.getstate()
