"""The operations of the language, one row each. Nothing else in the package says what an operation means.

The meaning is the column `number`: what Python makes of it. Every other way to compute it gives the same bits wherever
Python gives a number, and some harmless value elsewhere, so that both sides of a `where` can be computed.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from evmarkov.language import intervals, running_errors

Kind = Literal["bool", "int", "real"]


@attrs.frozen(kw_only=True)
class Operation:
    """In templates, {0}, {1} and {2} are the arguments. A `lookup` gets its table before its argument."""

    number: Callable[..., Any]  # on Python's numbers
    array: Callable[..., Any]  # on NumPy's arrays
    interval: Callable[..., intervals.Interval]  # on ranges
    code: str  # in a generated kernel and on a tape, which have the helpers of `compiler/kernels/prelude.py`
    prism: str  # in the PRISM language
    text: str  # in print: an operator's symbol, or a function's name
    strength: int = 9  # how tightly the symbol binds; a function needs no brackets
    error: Callable[..., Any] = running_errors.as_computed  # a bound on its rounding, for proofs
    fault: Callable[..., Any] | None = None  # on formulas: the condition under which Python raises
    takes: Literal["conditions", "numbers", "reals"] = "numbers"  # "numbers" are all made real if one is
    gives: Kind | None = None  # None: the kind that it takes
    folds: bool = False  # it takes any number of arguments, two at a time from the left
    steps: bool = False  # it jumps, so that the last bit of an argument can decide the result
    ufuncs: tuple[str, ...] = ()  # NumPy's names for it
    whole: dict[str, Any] = attrs.Factory(dict)  # the columns that differ where it takes whole numbers


def fractional(e: Any) -> Any:
    """The condition that a formula is not a whole number."""
    return e.kind == "real" and math.floor(e) != e


def _by_element(function: Callable[[float], float]) -> Callable[[Any], Any]:
    """NumPy's own exp and log differ from Python's in the last bit, on some processors."""

    def apply(a: Any) -> Any:
        return np.fromiter(map(function, np.ravel(a).tolist()), float, np.size(a)).reshape(np.shape(a))

    return apply


def _real_power(base: Any, exponent: Any) -> Any:
    """Unlike `power`, `float_power` is the C library's on every processor. The square of 24 bits is exact anyway."""
    if np.ndim(exponent) == 0 and exponent == 2 and np.all(base == base.astype(np.float32)):
        return base * base
    return np.float_power(base, exponent)


def _entry(table: Sequence[float], index: float) -> float:
    if index not in range(len(table)):
        raise IndexError(index)
    return table[int(index)]


def _off_table(table: Sequence[float], index: Any) -> Any:
    fault = (index < 0) | (index >= len(table)) | fractional(index)
    for k, entry in enumerate(table):
        if math.isnan(entry):
            fault |= index == k
    return fault


def _comparison(symbol: str, number: Any, array: np.ufunc, interval: Any) -> Operation:
    return Operation(
        number=number,
        array=array,
        interval=interval,
        code=f"{{0}} {symbol} {{1}}",
        prism=f"({{0}} {symbol.replace('==', '=')} {{1}})",
        text=symbol,
        strength=1,
        gives="bool",
        steps=True,
        ufuncs=(array.__name__,),
    )


# A tape tries the rows in this order, so the common ones come first.
OPERATIONS: dict[str, Operation] = {
    "add": Operation(
        number=operator.add,
        array=np.add,
        interval=intervals.add,
        code="{0} + {1}",
        prism="({0} + {1})",
        text="+",
        strength=4,
        error=running_errors.add,
        folds=True,
        ufuncs=("add",),
    ),
    "mul": Operation(
        number=operator.mul,
        array=np.multiply,
        interval=intervals.multiply,
        code="{0} * {1}",
        prism="({0} * {1})",
        text="*",
        strength=5,
        error=running_errors.multiply,
        folds=True,
        ufuncs=("multiply",),
    ),
    "and": Operation(
        number=operator.and_,
        array=np.logical_and,
        interval=intervals.least,
        code="{0} & {1}",
        prism="({0} & {1})",
        text="&",
        strength=3,
        takes="conditions",
        folds=True,
        ufuncs=("bitwise_and", "logical_and"),
    ),
    "or": Operation(
        number=operator.or_,
        array=np.logical_or,
        interval=intervals.greatest,
        code="{0} | {1}",
        prism="({0} | {1})",
        text="|",
        strength=2,
        takes="conditions",
        folds=True,
        ufuncs=("bitwise_or", "logical_or"),
    ),
    "lt": _comparison("<", operator.lt, np.less, intervals.less),
    "le": _comparison("<=", operator.le, np.less_equal, intervals.at_most),
    "gt": _comparison(">", operator.gt, np.greater, lambda a, b: intervals.less(b, a)),
    "ge": _comparison(">=", operator.ge, np.greater_equal, lambda a, b: intervals.at_most(b, a)),
    "eq": _comparison("==", operator.eq, np.equal, intervals.equal),
    "ne": _comparison("!=", operator.ne, np.not_equal, lambda a, b: intervals.opposite(intervals.equal(a, b))),
    "where": Operation(
        number=lambda condition, a, b: a if condition else b,
        array=np.where,
        interval=intervals.where,
        code="pick({0}, {1}, {2})",
        prism="({0} ? {1} : {2})",
        text="where",
        error=running_errors.where,
    ),
    "neg": Operation(
        number=operator.neg,
        array=np.negative,
        interval=intervals.negate,
        code="-{0}",
        prism="(-{0})",
        text="-",
        strength=6,
        error=running_errors.inherited,
        ufuncs=("negative",),
    ),
    "not": Operation(
        number=operator.not_,
        array=np.logical_not,
        interval=intervals.opposite,
        code="not {0}",
        prism="(!{0})",
        text="~",
        strength=6,
        takes="conditions",
        ufuncs=("invert", "logical_not"),
    ),
    "min": Operation(
        number=min,
        array=np.minimum,
        interval=intervals.least,
        code="min({0}, {1})",
        prism="min({0}, {1})",
        text="minimum",
        error=running_errors.inherited,
        folds=True,
        ufuncs=("minimum",),
    ),
    "max": Operation(
        number=max,
        array=np.maximum,
        interval=intervals.greatest,
        code="max({0}, {1})",
        prism="max({0}, {1})",
        text="maximum",
        error=running_errors.inherited,
        folds=True,
        ufuncs=("maximum",),
    ),
    "div": Operation(
        number=operator.truediv,
        array=np.true_divide,
        interval=intervals.divide,
        code="{0} / {1}",
        prism="({0} / {1})",
        text="/",
        strength=5,
        error=running_errors.divide,
        fault=lambda a, b: b == 0,
        takes="reals",
        ufuncs=("divide",),
    ),
    "floordiv": Operation(
        number=operator.floordiv,
        array=np.floor_divide,
        interval=intervals.floor_divide,
        code="{0} // {1}",
        prism="floor({0} / {1})",
        text="//",
        strength=5,
        fault=lambda a, b: b == 0,
        steps=True,
        ufuncs=("floor_divide",),
        whole={"interval": intervals.floor_divide_whole},
    ),
    "mod": Operation(
        number=operator.mod,
        array=np.mod,
        interval=intervals.modulo,
        code="{0} % {1}",
        prism="({0} - {1} * floor({0} / {1}))",
        text="%",
        strength=5,
        fault=lambda a, b: b == 0,
        steps=True,
        ufuncs=("remainder",),
        whole={"interval": intervals.modulo_whole},
    ),
    "pow": Operation(
        number=operator.pow,
        array=_real_power,
        interval=intervals.power,
        code="libm_pow({0}, {1})",
        prism="pow({0}, {1})",
        text="**",
        strength=7,
        error=running_errors.power,
        fault=lambda a, b: ((a == 0) & (b < 0)) | ((a < 0) & fractional(b)),
        ufuncs=("power",),
        whole={  # An exponent that can be negative makes the power real, so here one is only met where it is ignored.
            "array": lambda a, b: np.power(a, np.maximum(b, 0)),
            "interval": intervals.power_whole,
            "code": "{0} ** max({1}, 0)",
        },
    ),
    "abs": Operation(
        number=abs,
        array=np.abs,
        interval=intervals.absolute,
        code="abs({0})",
        prism="max({0}, -{0})",
        text="abs",
        error=running_errors.inherited,
        ufuncs=("absolute",),
    ),
    "floor": Operation(
        number=math.floor,
        array=np.floor,
        interval=intervals.floor,
        code="np.floor({0})",
        prism="floor({0})",
        text="floor",
        gives="int",
        steps=True,
        ufuncs=("floor",),
    ),
    "sqrt": Operation(
        number=math.sqrt,
        array=np.sqrt,
        interval=intervals.sqrt,
        code="np.sqrt({0})",
        prism="pow((1 * {0}), 0.5)",
        text="sqrt",
        error=running_errors.sqrt,
        fault=lambda a: a < 0,
        takes="reals",
        ufuncs=("sqrt",),
    ),
    "exp": Operation(
        number=math.exp,
        array=_by_element(intervals.total_exp),
        interval=intervals.exp,
        code="libm_exp({0})",
        prism=f"pow({math.e!r}, {{0}})",
        text="exp",
        error=running_errors.exp,
        takes="reals",
        ufuncs=("exp",),
    ),
    "log": Operation(
        number=math.log,
        array=_by_element(intervals.total_log),
        interval=intervals.log,
        code="libm_log({0})",
        prism=f"log({{0}}, {math.e!r})",
        text="log",
        error=running_errors.log,
        fault=lambda a: a <= 0,
        takes="reals",
        ufuncs=("log",),
    ),
    "lookup": Operation(
        number=_entry,
        array=lambda table, index: np.take(np.asarray(table), index.astype(np.int64), mode="clip"),
        interval=intervals.lookup,
        code="{0}[u(pick(({1} >= 0) & ({1} < len({0})), {1}, 0))]",
        prism="({index} = {place} ? {entry} : 0)",  # for each entry; they are added up
        text="lookup",
        fault=_off_table,
        steps=True,
    ),
}

COMPARISONS = frozenset(name for name, row in OPERATIONS.items() if row.gives == "bool")
FOLDS = frozenset(name for name, row in OPERATIONS.items() if row.folds)
STEPS = frozenset(name for name, row in OPERATIONS.items() if row.steps)
BY_UFUNC = {ufunc: name for name, row in OPERATIONS.items() for ufunc in row.ufuncs} | {"subtract": "sub"}

_ON_WHOLE_NUMBERS = {name: attrs.evolve(row, **row.whole) for name, row in OPERATIONS.items()}


def operation(name: str, operands: Kind) -> Operation:
    """The row of an operation, with the columns that hold for this kind of operand."""
    return (OPERATIONS if operands == "real" else _ON_WHOLE_NUMBERS)[name]
