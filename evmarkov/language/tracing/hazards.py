"""Read a function's bytecode for what a symbol would not notice.

Every test here errs towards finding a hazard. A false alarm costs speed, and a miss could give a wrong formula.
"""

from __future__ import annotations

import builtins
import dis
import enum
import functools
import itertools
import numbers
import sys
import types
from collections.abc import Collection

import numpy as np

from evmarkov.language.tracing.dependencies import CODE_CACHE_SIZE, Dependencies, is_users_module
from evmarkov.language.tracing.randomness import GENERATOR_TYPES
from evmarkov.runtime.user_code import is_cache

_STORING_INSTRUCTIONS = {"STORE_SUBSCR", "STORE_ATTR", "STORE_SLICE"}
_STORING_METHODS = {"setdefault", "append", "add", "update", "extend", "insert"}

# The names in NumPy that read the type of an array or cast to it, beside `zeros_like` and its like.
_CASTING_NAMES = {"dtype", "fill", "put", "place", "putmask", "copyto", "fill_diagonal"}

# As in `np.random`, and the method by which SciPy's distributions draw.
_RANDOM_NAMES = {"random", "rvs"}

# The libraries that symbols are made to work with.
_SUPPORTED_LIBRARIES = {*sys.stdlib_module_names, "numpy", "evmarkov"}


class Hazard(enum.Enum):
    """Something that a function may do, by which it could differ from its trace."""

    TESTS_IDENTITY = "it asks for type(x), or whether x is True"
    CATCHES = "it catches exceptions"
    DRAWS = "it can get at random numbers"
    STORES = "it may keep values for a later call"
    REBINDS = "it assigns to a global or nonlocal name"
    USES_LIBRARY = "it uses a library whose compiled code may test a type unseen, as pandas does for `in`"
    CASTS = "it may rely on the type of an array"
    COMPENSATED_SUM = "it calls sum, which from Python 3.12 on rounds reals less often than + does"


def find_hazards(dependencies: Dependencies) -> set[Hazard]:
    """The hazards in all the code that a function may run, and in the values that it may read."""
    hazards: set[Hazard] = set()
    non_numbers = _names_of_non_numbers(dependencies)
    for code in dependencies.codes:
        hazards |= _hazards_in_code(code)
        if _may_use_is_on_numbers(code, non_numbers):
            hazards.add(Hazard.TESTS_IDENTITY)

    for value in dependencies.values.values():
        if _is_from_other_library(value):
            hazards.add(Hazard.USES_LIBRARY)
        if isinstance(value, GENERATOR_TYPES):
            hazards.add(Hazard.DRAWS)
        elif _stores_when_read(value):
            hazards.add(Hazard.STORES)
    return hazards


def assigned_names(dependencies: Dependencies) -> set[str]:
    """The attributes, and the global and nonlocal names, that a function may assign to."""
    names = set()
    for code in dependencies.codes:
        for instruction in _instructions(code):
            if instruction.opname == "STORE_ATTR" or _rebinds(instruction, code):
                names.add(instruction.argval)
    return names


def state_attributes(dependencies: Dependencies) -> set[str]:
    """Each x for which the code has `s.x`, where s is the name of the function's argument."""
    codes = dependencies.codes
    if not codes or codes[0].co_argcount == 0:
        return set()
    argument = codes[0].co_varnames[0]

    names = set()
    for code in codes:
        for owner, instruction in itertools.pairwise(_instructions(code)):
            if instruction.opname == "LOAD_ATTR" and str(owner.argval) == argument:
                names.add(instruction.argval)
    return names


@functools.lru_cache(maxsize=CODE_CACHE_SIZE)
def _instructions(code: types.CodeType) -> tuple[dis.Instruction, ...]:
    """The bytecode, without the prefixes of long arguments, which would stand between an operand and its use."""
    instructions = dis.get_instructions(code)
    return tuple(instruction for instruction in instructions if instruction.opname != "EXTENDED_ARG")


def _rebinds(instruction: dis.Instruction, code: types.CodeType) -> bool:
    """Whether an instruction assigns to a global or nonlocal name."""
    if instruction.opname == "STORE_DEREF":
        return instruction.argval in code.co_freevars  # otherwise it is a local name that an inner function reads
    return instruction.opname == "STORE_GLOBAL"


@functools.lru_cache(maxsize=CODE_CACHE_SIZE)
def _hazards_in_code(code: types.CodeType) -> frozenset[Hazard]:
    """The hazards that the code shows by itself, whatever its names are bound to."""
    hazards = set()
    for instruction in _instructions(code):
        if instruction.opname == "LOAD_GLOBAL" and instruction.argval == "type":
            hazards.add(Hazard.TESTS_IDENTITY)
        if instruction.opname == "POP_EXCEPT":
            hazards.add(Hazard.CATCHES)
        if instruction.opname in _STORING_INSTRUCTIONS:
            hazards.add(Hazard.STORES)
        if _rebinds(instruction, code):
            hazards |= {Hazard.STORES, Hazard.REBINDS}

    names = set(code.co_names)
    if names & _RANDOM_NAMES:
        hazards.add(Hazard.DRAWS)
    if names & _STORING_METHODS:
        hazards.add(Hazard.STORES)
    if Hazard.STORES in hazards:  # what is stored in an array is cast to its type
        hazards.add(Hazard.CASTS)
    if names & _CASTING_NAMES or any(name.endswith("_like") for name in names):
        hazards.add(Hazard.CASTS)
    if "sum" in names and sys.version_info >= (3, 12):
        hazards.add(Hazard.COMPENSATED_SUM)
    return frozenset(hazards)


def _names_of_non_numbers(dependencies: Dependencies) -> set[str]:
    """The built-in names, and those that are bound to a number nowhere."""
    bound = set()
    numeric = set()
    for binding in dependencies.bindings:
        bound.add(binding.name)
        if type(binding.read()) in (bool, int, float, np.bool_):
            numeric.add(binding.name)
    return (bound - numeric) | {"__class__", *vars(builtins)}


def _may_use_is_on_numbers(code: types.CodeType, non_numbers: Collection[str]) -> bool:
    """Whether some `is` may have a number on its right. Python lets no symbol answer for `is`."""
    for right_operand, instruction in itertools.pairwise(_instructions(code)):
        if instruction.opname == "IS_OP" and _may_load_number(right_operand, non_numbers):
            return True
    return False


def _may_load_number(instruction: dis.Instruction, non_numbers: Collection[str]) -> bool:
    if instruction.opname == "LOAD_CONST":
        return isinstance(instruction.argval, numbers.Number)
    if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR"):
        return instruction.argval not in non_numbers
    return True


def _stores_when_read(value: object) -> bool:
    """Whether it is a cache, or a dict such as `defaultdict` that may fill in a missing key."""
    if is_cache(value) or isinstance(value, functools.cached_property):
        return True
    return hasattr(type(value), "__missing__")


def _is_from_other_library(value: object) -> bool:
    """Whether it is, or comes from, an installed library other than those that symbols are made for."""
    module = _module_of(value)
    if module is None:
        return False
    package = module.__name__.partition(".")[0]
    return package not in _SUPPORTED_LIBRARIES and not is_users_module(module)


def _module_of(value: object) -> types.ModuleType | None:
    if isinstance(value, types.ModuleType):
        return value
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
        return sys.modules.get(str(value.__module__))
    return sys.modules.get(str(type(value).__module__))
