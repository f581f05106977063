"""The operations of the language, one row each, with every way to compute them.

The meaning is the column `number`: what Python makes of it. Every other way to compute it gives the same bits wherever
Python gives a number, and some harmless value elsewhere, so that both sides of a `where` can be computed.

Expressions are built on this table, so it cannot import them. A formula is therefore typed `Any` here, and the `fault`
column builds its conditions with operators alone.
"""

from __future__ import annotations

import enum
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal

import attrs
import numpy as np
from numpy.typing import NDArray

from evmarkov.language import intervals, library_intervals, running_errors

Kind = Literal["bool", "int", "real"]


class Precedence(enum.IntEnum):
    """How tightly an operator binds in Python, from the loosest to the tightest."""

    COMPARISON = enum.auto()
    OR = enum.auto()
    AND = enum.auto()
    SUM = enum.auto()
    PRODUCT = enum.auto()
    UNARY = enum.auto()
    POWER = enum.auto()
    ATOM = enum.auto()  # a name or a call, which never needs brackets


@attrs.frozen(kw_only=True)
class Operation:
    """One row of the table.

    In the templates, {0}, {1} and {2} are the arguments. A `lookup` gets its entries before its argument.

    Attributes:
        number: the operation on Python's numbers.
        array: the operation on NumPy's arrays.
        interval: the range of its result, from the ranges of its arguments.
        code: its template in a generated kernel and on a tape, which have the helpers of `compiler/kernels/prelude.py`.
        prism: its template in the PRISM language.
        text: the operator's symbol or the function's name, in print.
        precedence: how tightly that symbol binds.
        error: a bound on the error of its result, for proofs. It has no default, since a wrong one makes them false.
        rounds: whether its result on reals is rounded. A step's is not: it means what Python computes.
        fault: from the formulas of its arguments, the condition under which Python raises. None if it never does.
        takes: what its arguments are. "numbers" stay whole, unless one of them is real.
        gives: the kind of its result. None if that is the kind that it takes.
        folds: whether it takes any number of arguments, two at a time from the left.
        steps: whether it jumps, so that the last bit of an argument can decide the result.
        ufuncs: NumPy's names for it.
        whole: the columns that differ where it takes whole numbers.
    """

    number: Callable[..., Any]
    array: Callable[..., Any]
    interval: Callable[..., intervals.Interval]
    code: str
    prism: str
    text: str
    precedence: Precedence = Precedence.ATOM
    error: Callable[..., Any]
    rounds: bool = False
    fault: Callable[..., Any] | None = None
    takes: Literal["conditions", "numbers", "reals"] = "numbers"
    gives: Kind | None = None
    folds: bool = False
    steps: bool = False
    ufuncs: tuple[str, ...] = ()
    whole: dict[str, Any] = attrs.Factory(dict)


def _elementwise(function: Callable[[float], float]) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """Python's function on each entry of an array. NumPy's exp and log differ in the last bit on some processors."""

    def on_array(array: NDArray[Any]) -> NDArray[Any]:
        results = map(function, np.ravel(array).tolist())
        return np.fromiter(results, float, np.size(array)).reshape(np.shape(array))

    return on_array


def _real_power(base: NDArray[Any], exponent: NDArray[Any]) -> NDArray[Any]:
    """Python's ** on arrays of reals. Unlike `np.power`, `np.float_power` is the C library's on every processor."""
    is_square = np.ndim(exponent) == 0 and exponent == 2
    # A base that fits the 24 bits of a float32 has an exact square, so the faster product gives the same bits.
    if is_square and np.all(base == base.astype(np.float32)):
        return base * base
    return np.float_power(base, exponent)


def _whole_power(base: NDArray[Any], exponent: NDArray[Any]) -> NDArray[Any]:
    """Python's ** on arrays of whole numbers.

    NumPy raises for a negative exponent. A power whose exponent can be negative is real, so one is met here only where
    the result is ignored.
    """
    return np.power(base, np.maximum(exponent, 0))


def _entry(entries: Sequence[float], index: float) -> float:
    """Unlike in Python, a negative index is outside the list, and 2.0 is as good an index as 2."""
    if index not in range(len(entries)):
        raise IndexError(index)
    return entries[int(index)]


def _entries(entries: Sequence[float], indices: NDArray[Any]) -> NDArray[Any]:
    """The entry at each index. An index outside the list gets the nearest one."""
    return np.take(np.asarray(entries), indices.astype(np.int64), mode="clip")


def fractional(e: Any) -> Any:
    """The condition that the formula `e` is not a whole number. It is plainly False if `e` is not a real."""
    if e.kind != "real":
        return False
    return math.floor(e) != e


def _division_fault(dividend: Any, divisor: Any) -> Any:
    return divisor == 0


def _power_fault(base: Any, exponent: Any) -> Any:
    divides_by_zero = (base == 0) & (exponent < 0)
    is_complex = (base < 0) & fractional(exponent)
    return divides_by_zero | is_complex


def _lookup_fault(entries: Sequence[float], index: Any) -> Any:
    """The condition that the index names no entry, or one that is NaN."""
    fault = (index < 0) | (index >= len(entries)) | fractional(index)
    for position, entry in enumerate(entries):
        if math.isnan(entry):
            fault |= index == position
    return fault


def _comparison(
    symbol: str,
    number: Callable[[Any, Any], Any],
    array: np.ufunc,
    interval: Callable[..., intervals.Interval],
) -> Operation:
    """The row of a comparison."""
    prism_symbol = symbol.replace("==", "=")
    return Operation(
        number=number,
        array=array,
        interval=interval,
        code=f"{{0}} {symbol} {{1}}",
        prism=f"({{0}} {prism_symbol} {{1}})",
        text=symbol,
        precedence=Precedence.COMPARISON,
        error=running_errors.as_computed,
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
        precedence=Precedence.SUM,
        error=running_errors.add,
        rounds=True,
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
        precedence=Precedence.PRODUCT,
        error=running_errors.multiply,
        rounds=True,
        folds=True,
        ufuncs=("multiply",),
    ),
    "and": Operation(
        number=operator.and_,
        array=np.logical_and,
        interval=intervals.minimum,
        code="{0} & {1}",
        prism="({0} & {1})",
        text="&",
        precedence=Precedence.AND,
        error=running_errors.as_computed,
        takes="conditions",
        folds=True,
        ufuncs=("bitwise_and", "logical_and"),
    ),
    "or": Operation(
        number=operator.or_,
        array=np.logical_or,
        interval=intervals.maximum,
        code="{0} | {1}",
        prism="({0} | {1})",
        text="|",
        precedence=Precedence.OR,
        error=running_errors.as_computed,
        takes="conditions",
        folds=True,
        ufuncs=("bitwise_or", "logical_or"),
    ),
    "lt": _comparison("<", operator.lt, np.less, intervals.less),
    "le": _comparison("<=", operator.le, np.less_equal, intervals.at_most),
    "gt": _comparison(">", operator.gt, np.greater, intervals.greater),
    "ge": _comparison(">=", operator.ge, np.greater_equal, intervals.at_least),
    "eq": _comparison("==", operator.eq, np.equal, intervals.equal),
    "ne": _comparison("!=", operator.ne, np.not_equal, intervals.unequal),
    "where": Operation(
        number=lambda condition, then, otherwise: then if condition else otherwise,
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
        precedence=Precedence.UNARY,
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
        precedence=Precedence.UNARY,
        error=running_errors.as_computed,
        takes="conditions",
        ufuncs=("invert", "logical_not"),
    ),
    "min": Operation(
        number=min,
        array=np.minimum,
        interval=intervals.minimum,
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
        interval=intervals.maximum,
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
        precedence=Precedence.PRODUCT,
        error=running_errors.divide,
        rounds=True,
        fault=_division_fault,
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
        precedence=Precedence.PRODUCT,
        error=running_errors.as_computed,
        fault=_division_fault,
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
        precedence=Precedence.PRODUCT,
        error=running_errors.as_computed,
        fault=_division_fault,
        steps=True,
        ufuncs=("remainder",),
        whole={"interval": intervals.modulo_whole},
    ),
    "pow": Operation(
        number=operator.pow,
        array=_real_power,
        interval=library_intervals.power,
        code="libm_pow({0}, {1})",
        prism="pow({0}, {1})",
        text="**",
        precedence=Precedence.POWER,
        error=running_errors.power,
        rounds=True,
        fault=_power_fault,
        ufuncs=("power",),
        whole={
            "array": _whole_power,
            "interval": library_intervals.power_whole,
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
        error=running_errors.as_computed,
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
        rounds=True,
        fault=lambda argument: argument < 0,
        takes="reals",
        ufuncs=("sqrt",),
    ),
    "exp": Operation(
        number=math.exp,
        array=_elementwise(library_intervals.total_exp),
        interval=library_intervals.exp,
        code="libm_exp({0})",
        prism=f"pow({math.e!r}, {{0}})",
        text="exp",
        error=running_errors.exp,
        rounds=True,
        takes="reals",
        ufuncs=("exp",),
    ),
    "log": Operation(
        number=math.log,
        array=_elementwise(library_intervals.total_log),
        interval=library_intervals.log,
        code="libm_log({0})",
        prism=f"log({{0}}, {math.e!r})",
        text="log",
        error=running_errors.log,
        rounds=True,
        fault=lambda argument: argument <= 0,
        takes="reals",
        ufuncs=("log",),
    ),
    "lookup": Operation(
        number=_entry,
        array=_entries,
        interval=intervals.lookup,
        # Kernels check no bounds, so an index outside the list reads entry 0.
        code="{0}[u(pick(({1} >= 0) & ({1} < len({0})), {1}, 0))]",
        prism="({index} = {place} ? {entry} : 0)",  # for each entry; they are added up
        text="lookup",
        error=running_errors.as_computed,
        fault=_lookup_fault,
        steps=True,
    ),
}

COMPARISONS = frozenset(name for name, row in OPERATIONS.items() if row.gives == "bool")
FOLDS = frozenset(name for name, row in OPERATIONS.items() if row.folds)
STEPS = frozenset(name for name, row in OPERATIONS.items() if row.steps)
ROUNDED = frozenset(name for name, row in OPERATIONS.items() if row.rounds)

# The operation for each of NumPy's functions. Subtraction has no row, since `expressions.apply` makes it a sum.
BY_UFUNC = {ufunc: name for name, row in OPERATIONS.items() for ufunc in row.ufuncs}
BY_UFUNC["subtract"] = "sub"

_ON_WHOLE_NUMBERS = {name: attrs.evolve(row, **row.whole) for name, row in OPERATIONS.items()}


def operation(name: str, operands: Kind) -> Operation:
    """The row of an operation, with the columns that hold for this kind of operand."""
    if operands == "real":
        return OPERATIONS[name]
    return _ON_WHOLE_NUMBERS[name]
