"""Read a function's code for habits that tracing would not notice."""

from __future__ import annotations

import contextlib
import dis
import functools
import itertools
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from evmarkov.language.freezing import global_names
from evmarkov.language.locations import is_users

_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


def _reached(function: Any) -> Iterator[Any]:
    """The user's code that the function may run, and the values that this code names."""
    pending, seen = [function], {}
    while pending:
        value = pending.pop()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        yield value
        if isinstance(value, types.CodeType):
            pending += [constant for constant in value.co_consts if isinstance(constant, types.CodeType)]
        elif isinstance(value, functools.partial):
            pending += [value.func, *value.args, *value.keywords.values()]
        elif isinstance(value, types.FunctionType) and is_users(value.__code__.co_filename):
            pending += [value.__code__, *(value.__defaults__ or ())]
            pending += [value.__globals__[name] for name in global_names(value.__code__) if name in value.__globals__]
            for cell in value.__closure__ or ():
                with contextlib.suppress(ValueError):  # a name that is not bound yet
                    pending.append(cell.cell_contents)
        elif isinstance(value, types.MethodType | types.BuiltinMethodType):
            pending += [value.__self__, getattr(value, "__func__", None)]


@functools.lru_cache(maxsize=1024)
def _habits_of(code: types.CodeType) -> frozenset[str]:
    found = set()
    for step, following in itertools.pairwise(dis.get_instructions(code)):
        if (step.opname, step.argval) == ("LOAD_GLOBAL", "type") or (
            following.opname == "IS_OP" and isinstance(step.argval, int) and step.opname.startswith("LOAD_")
        ):
            found.add("identity")
        if step.opname == "POP_EXCEPT":
            found.add("catching")
    return frozenset(found | ({"chance"} if {"random", "rvs"} & set(code.co_names) else set()))


def habits(function: Any) -> set[str]:
    """Which of these it may have: "identity" (`type(x)`, `x is True`), "catching" exceptions, and "chance"."""
    found: set[str] = set()
    for value in _reached(function):
        found |= _habits_of(value) if isinstance(value, types.CodeType) else set()
        found |= {"chance"} if isinstance(value, _GENERATORS) else set()
    return found
