"""Run a Python function down every branch, with symbols in place of the state.

A symbol does what a number would, or else raises `Untraceable`. So the formula that results is the function.
"""

from __future__ import annotations

import numbers
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import attrs
import numpy as np

from evmarkov.errors import EvmarkovError, ModelError
from evmarkov.language.arithmetic import Arithmetic
from evmarkov.language.evaluation import own_fault, undefined
from evmarkov.language.expressions import (
    FALSE,
    LARGEST_INTEGER,
    Expression,
    apply,
    as_expression,
    is_rounded_whole,
    plain_number,
)
from evmarkov.language.operations import BY_UFUNC, COMPARISONS
from evmarkov.runtime.user_code import is_ours

MAX_BRANCHES = 4096
_MAX_FORKS = 250  # on one path: a loop on the state would never end
_OPERATORS = ("add", "subtract", "multiply", "divide")  # NumPy's functions for a number of its own on the left
_REDUCTIONS = ("_sum", "_prod", "_mean", "_wrapreduction")  # where NumPy's sum, prod and mean do their work
_BITWISE: dict[str, Callable[..., int]] = {"and": operator.and_, "or": operator.or_, "not": operator.invert}


class Untraceable(BaseException):
    """The function cannot become an expression. Not an Exception, so that its own `except` cannot swallow it."""


@attrs.frozen(eq=False)
class Fork:
    """A point where the function looked at the value of `subject`, and what followed for each value."""

    subject: Expression
    branches: dict[Any, Any] = attrs.Factory(dict)


@attrs.frozen
class Raised:
    """The end of a branch on which the function raises."""

    message: str


@attrs.define
class Findings:
    """What the function did on any of its paths, which the formula does not show."""

    partial: bool = False  # an operation that raises in some states
    rational: bool = False  # arithmetic that Python does exactly and a formula does not: fractions, huge integers
    arrayed: bool = False  # a symbol was put into an array, which then has no type to cast to
    hashed: bool = False  # a symbol was used as a key


class Path:
    """One run of the function. It follows `script`, and takes the first option at every fork beyond."""

    def __init__(self, script: list[Any], findings: Findings) -> None:
        self.script = script
        self.findings = findings
        self.taken: dict[Expression, Any] = {}
        self.pending: list[list[Any]] = []
        self.running = True

    def require_running(self) -> None:
        if not self.running:
            raise RuntimeError("it keeps values from one call to the next. Keep them in a dict or a list, or keep none")

    def symbol(self, result: Expression, *, numpy: bool = False) -> Symbol:
        """The symbol for the result of an operation."""
        self.require_running()
        self.findings.partial |= own_fault(result) is not FALSE
        self.findings.rational |= is_rounded_whole(result)
        return Symbol(result, self, numpy=numpy)

    def decide(self, subject: Expression) -> Any:
        self.require_running()
        low, high = subject.bounds
        if subject.op == "const":
            return subject.value
        if subject in self.taken:
            return self.taken[subject]
        if subject.kind == "real" or high - low >= MAX_BRANCHES:
            raise Untraceable(f"it needs `{subject}` as a plain number")
        if len(self.taken) >= _MAX_FORKS:
            raise Untraceable(f"it takes more than {_MAX_FORKS} decisions in a row")
        options: Sequence[Any] = (True, False) if subject.kind == "bool" else range(int(low), int(high) + 1)
        before = list(self.taken.values())
        if len(before) < len(self.script):
            choice = self.script[len(before)]
        else:
            choice = options[0]
            self.pending.extend([*before, option] for option in reversed(options[1:]))
        self.taken[subject] = choice
        return choice


class Symbol(Arithmetic):
    """Stands for a number while a function is traced. Whatever needs its actual value makes the path fork.

    With `numpy` it stands for one of NumPy's numbers, whose truth values are not whole numbers as Python's are.
    """

    __slots__ = ("expression", "numpy", "path")

    def __init__(self, expression: Expression, path: Path, *, numpy: bool = False) -> None:
        self.expression = expression
        self.path = path
        self.numpy = numpy

    def _apply(self, op: str, *operands: Any, numpy: bool = False) -> Any:
        if not all(map(self._admits, operands)):
            return NotImplemented
        numpy |= any(v.numpy if isinstance(v, Symbol) else isinstance(v, np.generic | np.ndarray) for v in operands)
        args = [as_expression(unwrapped(v)) for v in operands]
        truths = all(a.kind == "bool" for a in args)
        if op in _BITWISE and (not truths or (op == "not" and not numpy)):
            return self._bitwise(op, operands, args)
        if numpy and truths and op not in _BITWISE and op not in COMPARISONS and not _is_reducing():
            self._refuse("does arithmetic on NumPy's truth value")
        if op in ("mod", "floordiv") and is_rounded_whole(args[0]):
            self._refuse("divides a whole number beyond 64 bits, in")
        return self.path.symbol(apply(op, *args), numpy=numpy)

    def _admits(self, operand: Any) -> bool:
        if isinstance(operand, Symbol):
            operand.path.require_running()
            return True
        if isinstance(operand, np.generic | np.ndarray):
            if operand.ndim or operand.dtype not in (np.bool_, np.int64, np.float64):
                self._refuse(f"puts NumPy's {operand.dtype} beside")
        elif isinstance(operand, numbers.Rational):
            self.path.findings.rational |= not isinstance(operand, int) or abs(operand) > LARGEST_INTEGER
        elif isinstance(operand, numbers.Number) and not isinstance(operand, float):
            self._refuse(f"puts a {type(operand).__name__} beside")
        return isinstance(operand, Expression) or plain_number(operand) is not None

    def _bitwise(self, op: str, operands: Sequence[Any], args: Sequence[Expression]) -> Any:
        """Python's & | ~ on whole numbers. Among them, ~ on a truth value gives -1 or -2."""
        if op == "not" and args[0].kind == "bool":
            return Inverted(~args[0], self.path)
        lowest = [v.lowest_bit if isinstance(v, Inverted) else a for v, a in zip(operands, args)]
        if any(bit.kind != "bool" for bit in lowest):
            return _BITWISE[op](*map(self.path.decide, args))
        higher = _BITWISE[op](*(-isinstance(v, Inverted) for v in operands))  # all the other bits, as 0 or -1
        return (Inverted if higher else Symbol)(apply(op, *lowest), self.path)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if name not in BY_UFUNC or method != "__call__" or options:
            self._refuse(f"hands NumPy's {name}")
        if name.startswith("logical_"):
            operands = tuple(v != 0 for v in operands)
        result = self._apply(BY_UFUNC[name], *operands, numpy=True)
        by_operator = name in _OPERATORS and isinstance(operands[0], np.generic | np.ndarray)
        if not by_operator and isinstance(result, Symbol) and undefined(result.expression).bounds[1]:
            self._refuse(f"may go on from an infinity or a NaN in NumPy's {name}, of")
        return result

    def _refuse(self, deed: str) -> NoReturn:
        self.path.require_running()
        raise Untraceable(f"it {deed} `{self.expression}`")

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` and `match` ask for this before they answer no."""
        frame = sys._getframe(1)
        while frame.f_code.co_filename == "<frozen abc>" and frame.f_back:
            frame = frame.f_back
        if self.path.running and not is_ours(frame.f_code.co_filename):
            self._refuse("tests the type of")
        return type(self)

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("_") and (hasattr(int, name) or hasattr(float, name) or hasattr(np.float64, name)):
            self._refuse(f"asks for .{name} of")
        raise AttributeError(name)

    def _value(self) -> Any:
        return self.path.decide(self.expression)

    def __bool__(self) -> bool:
        return bool(self.path.decide(self.truth()))

    def truth(self) -> Expression:
        """The condition that Python's `if` would test."""
        return self.expression if self.expression.kind == "bool" else self.expression != 0

    # Each of these hands the value to code that cannot be followed: a list, a dict, a string, a C function.
    # fmt: off
    def __index__(self) -> int: return int(self._value())
    def __float__(self) -> float: return float(self._value())
    def __repr__(self) -> str: return repr(self._value())
    def __format__(self, spec: str) -> str: return format(self._value(), spec)
    def __round__(self, *digits: Any) -> Any: return round(self._value(), *digits)
    def __trunc__(self) -> int: return int(self._value())
    def __xor__(self, other: Any) -> Any: return self._plain() ^ other
    def __rxor__(self, other: Any) -> Any: return other ^ self._plain()
    def __lshift__(self, other: Any) -> Any: return self._plain() << other
    def __rlshift__(self, other: Any) -> Any: return other << self._plain()
    def __rshift__(self, other: Any) -> Any: return self._plain() >> other
    def __rrshift__(self, other: Any) -> Any: return other >> self._plain()
    def __divmod__(self, other: Any) -> Any: return self // other, self % other
    def __rdivmod__(self, other: Any) -> Any: return other // self, other % self
    # fmt: on

    def __hash__(self) -> int:  # type: ignore[override]
        self.path.findings.hashed = True
        return hash(self._value())

    @property
    def __array_struct__(self) -> NoReturn:
        """NumPy asks for this as it puts a value into an array, where a truth value becomes one of NumPy's own."""
        self.path.findings.arrayed = True
        self.numpy |= self.expression.kind == "bool"
        raise AttributeError("__array_struct__")

    def _plain(self) -> Any:
        return np.asarray(self._value())[()] if self.numpy else self._value()


def _is_reducing() -> bool:
    """Whether NumPy's own code does the arithmetic, as in `np.sum`, which counts truth values as Python does."""
    frame = sys._getframe(1)
    while is_ours(frame.f_code.co_filename) and frame.f_back:
        frame = frame.f_back
    return frame.f_code.co_name in _REDUCTIONS and frame.f_globals.get("__name__", "").startswith("numpy")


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
    """The formula of a symbol, also from within the array that `np.where` and the like put around it."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Symbol):
        return value
    value.path.require_running()
    return value.expression


def explore(run: Callable[[Path], Any], findings: Findings) -> Any:
    """The tree of forks of a function, with its results (or `Raised`) as the leaves."""
    top: dict[Any, Any] = {}
    scripts: list[list[Any]] = [[]]
    ends = 0
    while scripts:
        path = Path(scripts.pop(), findings)
        try:
            end = run(path)
        except EvmarkovError:
            raise
        except (LookupError, ZeroDivisionError, ValueError) as error:  # often on a branch that is never taken
            end = Raised(f"the function raises {type(error).__name__}: {error}")
        except Exception as error:
            raise Untraceable(f"tracing it raised {type(error).__name__}: {error}") from None
        finally:
            path.running = False
        scripts.extend(path.pending)
        ends += 1
        if ends + len(scripts) > MAX_BRANCHES:
            raise Untraceable(f"it has more than {MAX_BRANCHES:,} branches, the limit on traced branches")
        branches, key = top, None
        for subject, choice in path.taken.items():
            fork = branches.setdefault(key, Fork(subject))
            if not isinstance(fork, Fork) or fork.subject is not subject:
                raise Untraceable("it does not do the same on every call")
            branches, key = fork.branches, choice
        branches[key] = end
    return top[None]
