"""The symbols that stand in for numbers while a function is traced, and the path of one run through its branches.

A symbol either does what a number would, or raises `Untraceable`.
"""

from __future__ import annotations

import numbers
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import attrs
import numpy as np

from evmarkov.errors import ModelError
from evmarkov.language.arithmetic import Arithmetic
from evmarkov.language.evaluation import operation_fault, undefined
from evmarkov.language.expressions import (
    FALSE,
    LARGEST_INTEGER,
    Expression,
    apply,
    as_expression,
    is_oversized_integer,
    plain_number,
)
from evmarkov.language.operations import BY_UFUNC, COMPARISONS
from evmarkov.runtime.user_code import is_ours

# Each branch costs a run of the function and a part of the formula. The limit is a choice: a lower one leaves more
# functions to be called state by state, and a higher one makes declaring and compiling them slow.
MAX_BRANCHES = 4096

# On one path. It ends a loop whose condition is a symbol. Joining the branches recurses by up to two frames for each
# decision, which must stay within Python's default limit of 1,000.
_MAX_DECISIONS = 250

# The functions that NumPy calls for + - * / when one of its own numbers stands on the left.
_OPERATOR_UFUNCS = ("add", "subtract", "multiply", "divide")

# The Python functions in which NumPy's sum, prod and mean do their work.
_NUMPY_REDUCTIONS = ("_sum", "_prod", "_mean", "_wrapreduction")

# The types of NumPy that overflow and round as a formula does.
_SUPPORTED_DTYPES = (np.bool_, np.int64, np.float64)

_BITWISE: dict[str, Callable[..., int]] = {"and": operator.and_, "or": operator.or_, "not": operator.invert}


class Untraceable(BaseException):
    """The function cannot become a formula. This is no `Exception`, so that its own `except` cannot swallow it."""


@attrs.define
class Observations:
    """What a function did on any of its paths, which its formula does not show."""

    may_raise: bool = False  # it did an operation that raises in some states
    exact_arithmetic: bool = False  # on fractions or huge integers, which Python does exactly and a formula rounds
    symbol_in_array: bool = False  # the array then holds objects, and does not cast its entries as one of numbers does
    symbol_hashed: bool = False  # a symbol was used as a key


class Path:
    """One run of a function, and the values that it assumes wherever the function needs an actual one.

    The first decisions are those of `prefix`. Each later one takes the first possible value, and leaves a prefix for
    each other value in `alternatives`, for a later run.
    """

    def __init__(self, prefix: list[int], observations: Observations) -> None:
        self.prefix = prefix
        self.observations = observations
        self.decisions: dict[Expression, int] = {}  # in the order in which they were taken
        self.alternatives: list[list[int]] = []
        self.running = True

    def require_running(self) -> None:
        """A symbol means nothing outside its own run, whose decisions it depends on."""
        if not self.running:
            raise RuntimeError("it keeps values from one call to the next. Keep them in a dict or a list, or keep none")

    def symbol(self, result: Expression, *, is_numpy: bool = False) -> Symbol:
        """The symbol for the result of an operation."""
        self.require_running()
        if operation_fault(result) is not FALSE:
            self.observations.may_raise = True
        if is_oversized_integer(result):
            self.observations.exact_arithmetic = True
        return Symbol(result, self, is_numpy=is_numpy)

    def decide(self, formula: Expression) -> Any:
        """The plain number or truth value that a formula has on this path."""
        self.require_running()
        if formula.op == "const":
            return formula.value
        if formula in self.decisions:
            return self.decisions[formula]

        possible = _possible_values(formula)
        depth = len(self.decisions)
        if depth >= _MAX_DECISIONS:
            raise Untraceable(f"it takes more than {_MAX_DECISIONS} decisions in a row")
        if depth < len(self.prefix):
            value = self.prefix[depth]
        else:
            value = possible[0]
            earlier = list(self.decisions.values())
            for other in reversed(possible[1:]):  # they are taken from the end, and so run in order
                self.alternatives.append([*earlier, other])
        self.decisions[formula] = value
        return value


def _possible_values(formula: Expression) -> Sequence[int]:
    low, high = formula.bounds
    if formula.kind == "real" or high - low >= MAX_BRANCHES:
        raise Untraceable(f"it needs `{formula}` as a plain number")
    if formula.kind == "bool":
        return True, False
    return range(int(low), int(high) + 1)


class Symbol(Arithmetic):
    """Stands for a number while a function is traced. Whatever needs its actual value makes the path fork.

    With `is_numpy` it stands for one of NumPy's numbers. The difference lies in truth values: Python's are the whole
    numbers 0 and 1, while for NumPy's `True + True` is `True` and `~True` is `False`.
    """

    __slots__ = ("expression", "is_numpy", "path")

    def __init__(self, expression: Expression, path: Path, *, is_numpy: bool = False) -> None:
        self.expression = expression
        self.path = path
        self.is_numpy = is_numpy

    def truth(self) -> Expression:
        """The condition that Python's `if` would test."""
        return as_condition(self.expression)

    def _apply(self, op: str, *operands: Any, is_numpy: bool = False) -> Any:
        if not all(map(self._accepts, operands)):
            return NotImplemented
        if any(map(_is_numpy, operands)):
            is_numpy = True
        args = [as_expression(unwrapped(operand)) for operand in operands]
        on_truth_values = all(arg.kind == "bool" for arg in args)

        if op in _BITWISE:
            if op == "not" and on_truth_values and not is_numpy:
                return Inverted(~args[0], self.path)
            if not on_truth_values:
                return self._bitwise(op, operands, args)
        elif is_numpy and on_truth_values and op not in COMPARISONS and not _is_in_numpy_reduction():
            self._refuse("does arithmetic on NumPy's truth value")
        if op in ("mod", "floordiv") and is_oversized_integer(args[0]):
            self._refuse("divides a whole number beyond 64 bits, in")
        return self.path.symbol(apply(op, *args), is_numpy=is_numpy)

    def _accepts(self, operand: object) -> bool:
        """Whether an operand is a number. Raises `Untraceable` for one whose arithmetic a formula does not have."""
        if isinstance(operand, Symbol):
            operand.path.require_running()
            return True
        if isinstance(operand, np.generic | np.ndarray):
            if operand.ndim > 0 or operand.dtype not in _SUPPORTED_DTYPES:
                self._refuse(f"puts NumPy's {operand.dtype} beside")
        elif isinstance(operand, numbers.Rational):
            if not isinstance(operand, int) or abs(operand) > LARGEST_INTEGER:
                self.path.observations.exact_arithmetic = True
        elif isinstance(operand, numbers.Number) and not isinstance(operand, float):
            self._refuse(f"puts a {type(operand).__name__} beside")
        return isinstance(operand, Expression) or plain_number(operand) is not None

    def _bitwise(self, op: str, operands: Sequence[Any], args: Sequence[Expression]) -> Any:
        """Python's & | ~ on whole numbers.

        A truth value and an `Inverted` differ from state to state in their lowest bit only, so that among them the
        operation stays a formula. Any other whole number makes the path fork.
        """
        lowest_bits = []
        higher_bits = []  # all the other bits of each operand: 0 if they are clear, -1 if they are set
        for operand, arg in zip(operands, args):
            if isinstance(operand, Inverted):
                lowest_bits.append(operand.lowest_bit)
                higher_bits.append(-1)
            elif arg.kind == "bool":
                lowest_bits.append(arg)
                higher_bits.append(0)
            else:
                values = map(self.path.decide, args)
                return _BITWISE[op](*values)

        lowest_bit = apply(op, *lowest_bits)
        if _BITWISE[op](*higher_bits) == 0:
            return Symbol(lowest_bit, self.path)
        return Inverted(lowest_bit, self.path)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if name not in BY_UFUNC or method != "__call__" or options:
            self._refuse(f"hands NumPy's {name}")
        if name.startswith("logical_"):
            operands = tuple(operand != 0 for operand in operands)
        result = self._apply(BY_UFUNC[name], *operands, is_numpy=True)

        # `np.float64(2) / s.n` arrives here too, and is treated as the operator that it was written as.
        is_operator = name in _OPERATOR_UFUNCS and isinstance(operands[0], np.generic | np.ndarray)
        if not is_operator and isinstance(result, Symbol) and _may_be_undefined(result.expression):
            self._refuse(f"may go on from an infinity or a NaN in NumPy's {name}, of")
        return result

    @property
    def __array_struct__(self) -> NoReturn:
        """NumPy asks for this as it puts a value into an array, where a truth value becomes one of NumPy's own."""
        self.path.observations.symbol_in_array = True
        if self.expression.kind == "bool":
            self.is_numpy = True
        raise AttributeError("__array_struct__")

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` and `match` ask for this before they answer no, where a number might have got a yes."""
        asker = sys._getframe(1)
        while asker.f_code.co_filename == "<frozen abc>" and asker.f_back:  # a test against an abstract class
            asker = asker.f_back
        if self.path.running and not is_ours(asker.f_code.co_filename):
            self._refuse("tests the type of")
        return type(self)

    def __getattr__(self, name: str) -> NoReturn:
        is_public = not name.startswith("_")
        if is_public and any(hasattr(kind, name) for kind in (int, float, np.float64)):
            self._refuse(f"asks for .{name} of")
        raise AttributeError(name)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> Any:
        return other // self, other % self

    # The rest make the path fork. Each hands the value to code that cannot be followed (an `if`, a list, a dict, a
    # string, a C function), or is an operation that formulas do not have.

    def __bool__(self) -> bool:
        return bool(self.path.decide(self.truth()))

    def __hash__(self) -> int:  # type: ignore[override]
        self.path.observations.symbol_hashed = True
        return hash(self._value())

    # fmt: off
    def __index__(self) -> int: return int(self._value())
    def __float__(self) -> float: return float(self._value())
    def __repr__(self) -> str: return repr(self._value())
    def __format__(self, spec: str) -> str: return format(self._value(), spec)
    def __round__(self, *digits: Any) -> Any: return round(self._value(), *digits)
    def __trunc__(self) -> int: return int(self._value())
    def __xor__(self, other: Any) -> Any: return self._typed_value() ^ other
    def __rxor__(self, other: Any) -> Any: return other ^ self._typed_value()
    def __lshift__(self, other: Any) -> Any: return self._typed_value() << other
    def __rlshift__(self, other: Any) -> Any: return other << self._typed_value()
    def __rshift__(self, other: Any) -> Any: return self._typed_value() >> other
    def __rrshift__(self, other: Any) -> Any: return other >> self._typed_value()
    # fmt: on

    def _value(self) -> Any:
        return self.path.decide(self.expression)

    def _typed_value(self) -> Any:
        """The value on this path, as one of NumPy's numbers if the symbol stands for one."""
        if self.is_numpy:
            return np.asarray(self._value())[()]
        return self._value()

    def _refuse(self, action: str) -> NoReturn:
        self.path.require_running()
        raise Untraceable(f"it {action} `{self.expression}`")


class Inverted(Symbol):
    """`~` on one of Python's truth values: -1 where `lowest_bit` holds, and -2 elsewhere."""

    __slots__ = ("lowest_bit",)

    def __init__(self, lowest_bit: Expression, path: Path) -> None:
        super().__init__(lowest_bit - 2, path)
        self.lowest_bit = lowest_bit

    def truth(self) -> NoReturn:
        raise ModelError(
            f"in a function of the state, ~({~self.lowest_bit}) is Python's -1 or -2, and both count as true. "
            "Write `not` for ~ there."
        )


def unwrapped(value: Any) -> Any:
    """The formula of a symbol, also from within the array that `np.where` and the like put around it.

    Anything else is returned as it is.
    """
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Symbol):
        return value
    value.path.require_running()
    return value.expression


def as_condition(formula: Expression) -> Expression:
    """A formula as Python's `if` would read it: a number is true unless it is 0."""
    if formula.kind == "bool":
        return formula
    return formula != 0


def _is_numpy(operand: object) -> bool:
    if isinstance(operand, Symbol):
        return operand.is_numpy
    return isinstance(operand, np.generic | np.ndarray)


def _may_be_undefined(formula: Expression) -> bool:
    _, may_hold = undefined(formula).bounds
    return bool(may_hold)


def _is_in_numpy_reduction() -> bool:
    """Whether NumPy's own code does the arithmetic, as in `np.sum`, which counts truth values as Python does."""
    frame = sys._getframe(1)
    while is_ours(frame.f_code.co_filename) and frame.f_back:
        frame = frame.f_back
    if frame.f_code.co_name not in _NUMPY_REDUCTIONS:
        return False
    return frame.f_globals.get("__name__", "").startswith("numpy")
