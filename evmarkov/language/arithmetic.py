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

_SUBSCRIPT_FROM_3_14 = ("BINARY_OP", 26)  # the instruction for a[b] in that version of Python


class Arithmetic:
    """Python's operators, each forwarded to `_apply` under the name of its operation."""

    __slots__ = ()

    def _apply(self, op: str, *operands: Any) -> Self:
        raise NotImplementedError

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
        build = self._builder(ufunc.__name__)
        if build is None or method != "__call__" or options:
            raise ModelError(
                f"NumPy's {ufunc.__name__} does not take the formula `{self}`. Use it in a function of the state, as "
                f"in lambda s: np.{ufunc.__name__}(s.x)."
            )
        return _elementwise(build, operands)

    def _builder(self, ufunc: str) -> Callable[..., Any] | None:
        if ufunc in BY_UFUNC:
            return functools.partial(self._apply, BY_UFUNC[ufunc])
        return {"ceil": lambda a: a.__ceil__(), "square": lambda a: a * a, "positive": lambda a: a}.get(ufunc)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where and len(args) == 3:
            return _elementwise(functools.partial(self._apply, "where"), args)
        if function is np.clip and len(args) == 3 and not options:
            value, low, high = args
            value = value if low is None else np.maximum(value, low)
            return value if high is None else np.minimum(value, high)
        return function.__wrapped__(*args, **options)

    @property
    def __array_struct__(self) -> Any:
        """NumPy asks for this as it reads an index, and has no way to hand `array[n]` over to `n`."""
        if _is_indexing(sys._getframe(1)):
            raise ModelError(
                f"`{self}` depends on the state, so NumPy cannot use it as an index. Write ev.lookup(array, {self}), "
                "or index the array in a function of the state, as in lambda s: array[s.x]."
            )
        raise AttributeError("__array_struct__")


def _is_indexing(frame: FrameType) -> bool:
    opcode, argument = frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2]
    return dis.opname[opcode] == "BINARY_SUBSCR" or (dis.opname[opcode], argument) == _SUBSCRIPT_FROM_3_14


def _elementwise(build: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
    arrays = [_as_array(operand) for operand in operands]
    return np.frompyfunc(build, len(arrays), 1)(*arrays)


def _as_array(operand: Any) -> Any:
    if not isinstance(operand, Arithmetic):
        return np.asarray(operand, object)
    holder = np.empty((), object)
    holder[()] = operand
    return holder
