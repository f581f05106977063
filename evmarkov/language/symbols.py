"""Run a Python function down every branch, with symbols in place of the state."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import attrs

from evmarkov.errors import EvmarkovError
from evmarkov.language.expressions import Arithmetic, Expression, apply, as_expression, make, plain_number
from evmarkov.language.locations import is_users

MAX_BRANCHES = 4096
_MAX_FORKS = 250  # on one path: a loop on the state would never end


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


class Path:
    """One run of the function. It follows `script`, and takes the first option at every fork beyond."""

    def __init__(self, script: list[Any]) -> None:
        self.script = script
        self.taken: dict[Expression, Any] = {}
        self.pending: list[list[Any]] = []

    def decide(self, subject: Expression) -> Any:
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
    """Stands for a number while a function is traced. Whatever needs its actual value makes the path fork."""

    __slots__ = ("expression", "path")

    def __init__(self, expression: Expression, path: Path) -> None:
        self.expression, self.path = expression, path

    def _apply(self, op: str, *operands: Any) -> Any:
        if not all(isinstance(v, Arithmetic) or plain_number(v) is not None for v in operands):
            return NotImplemented
        args = [as_expression(unwrapped(v)) for v in operands]
        if op in ("and", "or", "not") and any(a.kind != "bool" for a in args):  # bitwise, on whole numbers
            bitwise: Any = {"and": operator.and_, "or": operator.or_, "not": operator.invert}[op]
            return bitwise(*map(self.path.decide, args))
        return Symbol(apply(op, *args), self.path)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` and `match` ask for this before they answer no."""
        frame = sys._getframe(1)
        while frame.f_code.co_filename == "<frozen abc>" and frame.f_back:
            frame = frame.f_back
        if is_users(frame.f_code.co_filename):
            raise Untraceable(f"it tests the type of `{self.expression}`")
        return Symbol

    def _value(self) -> Any:
        return self.path.decide(self.expression)

    def __bool__(self) -> bool:
        return bool(self.path.decide(self.expression if self.expression.kind == "bool" else self.expression != 0))

    def __floor__(self) -> Symbol:
        return Symbol(make("floor", self.expression), self.path)

    def __ceil__(self) -> Symbol:
        return -math.floor(-self)

    # Each of these hands the value to code that cannot be followed: a list, a dict, a string, a C function.
    # fmt: off
    def __index__(self) -> int: return int(self._value())
    def __float__(self) -> float: return float(self._value())
    def __hash__(self) -> int: return hash(self._value())  # type: ignore[override]
    def __repr__(self) -> str: return repr(self._value())
    def __format__(self, spec: str) -> str: return format(self._value(), spec)
    # fmt: on


def unwrapped(value: Any) -> Any:
    return value.expression if isinstance(value, Symbol) else value


def explore(run: Callable[[Path], Any]) -> Any:
    """The tree of forks of a function, with its results (or `Raised`) as the leaves."""
    top: dict[Any, Any] = {}
    scripts: list[list[Any]] = [[]]
    ends = 0
    while scripts:
        path = Path(scripts.pop())
        try:
            end = run(path)
        except EvmarkovError:
            raise
        except (LookupError, ZeroDivisionError, ValueError) as error:  # often on a branch that is never taken
            end = Raised(f"the function raises {type(error).__name__}: {error}")
        except Exception as error:
            raise Untraceable(f"tracing it raised {type(error).__name__}: {error}") from None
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
