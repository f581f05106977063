"""Read a function's code for habits that tracing would not notice."""

from __future__ import annotations

import builtins
import dis
import enum
import functools
import itertools
import numbers
import random
import sys
import types
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from evmarkov.errors import ModelError
from evmarkov.language.tracing.dependencies import Reach, is_users_module
from evmarkov.runtime.user_code import is_cache

DRAWS = (
    "the function gives different results in the same state. It may not draw random numbers: list the "
    "outcomes with ev.choice([(probability, update), ...]), and give a time as its rate or as a clock."
)

_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)
_STORES = {"STORE_SUBSCR", "STORE_ATTR", "STORE_SLICE"}
_STORING_METHODS = {"setdefault", "append", "add", "update", "extend", "insert"}
_TYPED_METHODS = {"dtype", "fill", "put", "place", "putmask", "copyto", "fill_diagonal"}
_KNOWN_LIBRARIES = {*sys.stdlib_module_names, "numpy", "evmarkov"}


class Habit(enum.Enum):
    IDENTITY = "it asks for type(x), or whether x is True"
    CATCHING = "it catches exceptions"
    CHANCE = "it has random numbers in reach"
    STORING = "it may keep values for a later call"
    REBINDING = "it assigns to a global or nonlocal name"
    FOREIGN = "it uses a library whose compiled code may test a type unseen, as pandas does for `in`"
    CASTING = "it may rely on the type of an array"
    COMPENSATING = "it calls sum, which from Python 3.12 on rounds reals less often than + does"


@functools.lru_cache(maxsize=1024)
def _steps(code: types.CodeType) -> tuple[dis.Instruction, ...]:
    return tuple(step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")


def _rebinds(step: dis.Instruction, code: types.CodeType) -> bool:
    return step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)


@functools.lru_cache(maxsize=1024)
def _habits_of(code: types.CodeType) -> frozenset[Habit]:
    found = set()
    for step in _steps(code):
        if (step.opname, step.argval) == ("LOAD_GLOBAL", "type"):
            found.add(Habit.IDENTITY)
        if step.opname == "POP_EXCEPT":
            found.add(Habit.CATCHING)
        if step.opname in _STORES:
            found.add(Habit.STORING)
        if _rebinds(step, code):
            found |= {Habit.STORING, Habit.REBINDING}
    names = set(code.co_names)
    if names & {"random", "rvs"}:
        found.add(Habit.CHANCE)
    if names & _STORING_METHODS:
        found.add(Habit.STORING)
    if Habit.STORING in found or any(name.endswith("_like") or name in _TYPED_METHODS for name in names):
        found.add(Habit.CASTING)
    if "sum" in names and sys.version_info >= (3, 12):
        found.add(Habit.COMPENSATING)
    return frozenset(found)


def _may_compare_numbers(code: types.CodeType, objects: Collection[str]) -> bool:
    """Whether some `is` has on its right anything but a constant or a name that is known to be no number."""
    for right, step in itertools.pairwise(_steps(code)):
        if step.opname != "IS_OP":
            continue
        if right.opname == "LOAD_CONST":
            harmless = not isinstance(right.argval, numbers.Number)
        else:
            harmless = right.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR") and right.argval in objects
        if not harmless:
            return True
    return False


def habits(reach: Reach) -> set[Habit]:
    """Those that a function may have."""
    found: set[Habit] = set().union(*map(_habits_of, reach.codes))
    named = [(binding.name, binding.read()) for binding in reach.bindings]
    numeric = {name for name, value in named if type(value) in (bool, int, float, np.bool_)}
    objects = {name for name, _ in named} - numeric | {"__class__", *vars(builtins)}
    if any(_may_compare_numbers(code, objects) for code in reach.codes):
        found.add(Habit.IDENTITY)
    for value in reach.values.values():
        if _is_foreign(value):
            found.add(Habit.FOREIGN)
        if isinstance(value, _GENERATORS):
            found.add(Habit.CHANCE)
        elif is_cache(value) or isinstance(value, functools.cached_property) or hasattr(type(value), "__missing__"):
            found.add(Habit.STORING)
    return found


def _is_foreign(value: Any) -> bool:
    """Whether it is, or comes from, an installed library other than those that symbols are made for."""
    if not isinstance(value, types.ModuleType):
        owner = value if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType) else type(value)
        value = sys.modules.get(str(owner.__module__))
    if value is None or value.__name__.partition(".")[0] in _KNOWN_LIBRARIES:
        return False
    return not is_users_module(value)


def stored_names(reach: Reach) -> set[str]:
    """The names and attributes that a function may assign to."""
    steps = ((step, code) for code in reach.codes for step in _steps(code))
    return {step.argval for step, code in steps if step.opname == "STORE_ATTR" or _rebinds(step, code)}


def names_after_dot(reach: Reach) -> set[str]:
    """Each x for which the code has s.x, where s is the function's argument."""
    states = {code.co_varnames[0] for code in reach.codes[:1] if code.co_argcount}
    pairs = (pair for code in reach.codes for pair in itertools.pairwise(_steps(code)))
    return {step.argval for owner, step in pairs if step.opname == "LOAD_ATTR" and str(owner.argval) in states}


class WithoutDraws:
    """A function that raises wherever it draws from a generator of random numbers, however rarely that would show."""

    def __init__(self, function: Callable[[Any], Any], reach: Reach) -> None:
        self.function = function
        self.generators = [value for value in reach.values.values() if isinstance(value, _GENERATORS)]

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
