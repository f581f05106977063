"""Python's operators and NumPy's functions, for the classes that stand in for numbers."""

from __future__ import annotations

import dis
import functools
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, Self

import numpy as np

from evmarkov.errors import ModelError
from evmarkov.language.operations import BY_UFUNC

# From Python 3.14 on, a[b] is the instruction BINARY_OP with this argument. Before, it is BINARY_SUBSCR.
_SUBSCRIPT_ARGUMENT = 26

# NumPy's functions that have no row in the table of operations, in terms of those that do.
_DERIVED_UFUNCS: dict[str, Callable[[Any], Any]] = {
    "ceil": lambda formula: formula.__ceil__(),
    "square": lambda formula: formula * formula,
    "positive": lambda formula: formula,
}


class Arithmetic:
    """Python's operators, each forwarded to `_apply` under the name of its operation."""

    __slots__ = ()

    def _apply(self, op: str, *operands: Any) -> Self:
        """The result of the operation `op`, or NotImplemented. `self` is among the operands."""
        raise NotImplementedError

    # One line for each operator, so that they read as a table.
    # fmt: off
    def __add__(self, other: Any) -> Self: return self._apply("add", self, other)
    def __radd__(self, other: Any) -> Self: return self._apply("add", other, self)
    def __sub__(self, other: Any) -> Self: return self._apply("sub", self, other)
    def __rsub__(self, other: Any) -> Self: return self._apply("sub", other, self)
    def __mul__(self, other: Any) -> Self: return self._apply("mul", self, other)
    def __rmul__(self, other: Any) -> Self: return self._apply("mul", other, self)
    def __truediv__(self, other: Any) -> Self: return self._apply("div", self, other)
    def __rtruediv__(self, other: Any) -> Self: return self._apply("div", other, self)
    def __floordiv__(self, other: Any) -> Self: return self._apply("floordiv", self, other)
    def __rfloordiv__(self, other: Any) -> Self: return self._apply("floordiv", other, self)
    def __mod__(self, other: Any) -> Self: return self._apply("mod", self, other)
    def __rmod__(self, other: Any) -> Self: return self._apply("mod", other, self)
    def __pow__(self, other: Any) -> Self: return self._apply("pow", self, other)
    def __rpow__(self, other: Any) -> Self: return self._apply("pow", other, self)
    def __and__(self, other: Any) -> Self: return self._apply("and", self, other)
    def __rand__(self, other: Any) -> Self: return self._apply("and", other, self)
    def __or__(self, other: Any) -> Self: return self._apply("or", self, other)
    def __ror__(self, other: Any) -> Self: return self._apply("or", other, self)
    def __lt__(self, other: Any) -> Self: return self._apply("lt", self, other)
    def __le__(self, other: Any) -> Self: return self._apply("le", self, other)
    def __gt__(self, other: Any) -> Self: return self._apply("gt", self, other)
    def __ge__(self, other: Any) -> Self: return self._apply("ge", self, other)
    def __eq__(self, other: Any) -> Self: return self._apply("eq", self, other)  # type: ignore[override]
    def __ne__(self, other: Any) -> Self: return self._apply("ne", self, other)  # type: ignore[override]
    def __neg__(self) -> Self: return self._apply("neg", self)
    def __pos__(self) -> Self: return self
    def __abs__(self) -> Self: return self._apply("abs", self)
    def __invert__(self) -> Self: return self._apply("not", self)
    def __floor__(self) -> Self: return self._apply("floor", self)
    def __ceil__(self) -> Self: return -self._apply("floor", -self)
    # fmt: on


class NumPyOperand(Arithmetic):
    """A formula that NumPy's functions take, as in `np.minimum(n, 2)`. Beside an array, it gives an array of them."""

    __slots__ = ()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        """NumPy calls this in place of an elementwise function that is given a formula (NEP 13)."""
        build = self._builder(ufunc.__name__)
        if build is None or method != "__call__" or options:
            raise ModelError(
                f"NumPy's {ufunc.__name__} does not take the formula `{self}`. Use it in a function of the state, as "
                f"in lambda s: np.{ufunc.__name__}(s.x)."
            )
        return _elementwise(build, operands)

    def _builder(self, ufunc: str) -> Callable[..., Any] | None:
        """The function that builds the formula for one of NumPy's functions, if the language has it."""
        if ufunc in BY_UFUNC:
            return functools.partial(self._apply, BY_UFUNC[ufunc])
        return _DERIVED_UFUNCS.get(ufunc)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        """NumPy calls this in place of any other function that is given a formula (NEP 18)."""
        if function is np.where and len(args) == 3:
            return _elementwise(functools.partial(self._apply, "where"), args)
        if function is np.clip and len(args) == 3 and not options:
            return _clip(*args)
        # NumPy's own implementation takes a formula for any object, which serves for np.sum, np.dot and the like.
        return function.__wrapped__(*args, **options)

    @property
    def __array_struct__(self) -> Any:
        """Give `array[n]` an error that names the cure.

        NumPy has no way to hand indexing over to `n`, but it asks for this attribute whenever it converts `n` to an
        array. The caller's current instruction tells whether that is for an index.
        """
        if _is_indexing(sys._getframe(1)):
            raise ModelError(
                f"`{self}` depends on the state, so NumPy cannot use it as an index. Write ev.lookup(array, {self}), "
                "or index the array in a function of the state, as in lambda s: array[s.x]."
            )
        raise AttributeError("__array_struct__")


def _is_indexing(frame: FrameType) -> bool:
    """Whether a frame is in the middle of evaluating a[b]."""
    bytecode = frame.f_code.co_code
    instruction = dis.opname[bytecode[frame.f_lasti]]
    argument = bytecode[frame.f_lasti + 1]
    if instruction == "BINARY_OP":
        return argument == _SUBSCRIPT_ARGUMENT
    return instruction == "BINARY_SUBSCR"


def _clip(value: Any, low: Any, high: Any) -> Any:
    if low is not None:
        value = np.maximum(value, low)
    if high is not None:
        value = np.minimum(value, high)
    return value


def _elementwise(build: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
    """Broadcast the operands, and build a formula for each entry. Without an array among them, it is one formula."""
    arrays = [_as_object_array(operand) for operand in operands]
    ufunc = np.frompyfunc(build, nin=len(arrays), nout=1)
    return ufunc(*arrays)


def _as_object_array(operand: Any) -> Any:
    """An operand as an array. A formula is wrapped, lest NumPy hand the call back to it without end."""
    if not isinstance(operand, Arithmetic):
        return np.asarray(operand, object)
    wrapper = np.empty((), object)
    wrapper[()] = operand
    return wrapper
