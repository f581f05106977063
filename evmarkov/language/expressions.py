"""The one expression tree: conditions, updates, rates and measures are all made of `Expression` nodes.

Nodes are interned, so two expressions of the same structure are the same object. `==` builds a comparison;
code that means "the same expression" says `is`, or uses a dict or a set.
"""

from __future__ import annotations

import itertools
import math
import numbers
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from evmarkov.errors import ModelError
from evmarkov.language import intervals
from evmarkov.language.printing import show

MAX_DEPTH = 5000
LARGEST_INTEGER = 2**62

COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
ASSOCIATIVE = frozenset({"add", "mul", "and", "or", "min", "max"})
STATISTICS = frozenset({"mean", "variance", "throughput"})
_ALWAYS_REAL = frozenset({"param", "div", "exp", "log", "call"}) | STATISTICS


class Arithmetic:
    """Python's operators, each forwarded to `_apply` under the name of its node."""

    __slots__ = ()
    __array_ufunc__ = None  # a NumPy number on the left defers to these methods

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
    # fmt: on


class Expression(Arithmetic):
    """A formula in variables and parameters, or in means of such formulas. Operators build it."""

    __slots__ = ("__weakref__", "args", "bounds", "depth", "kind", "op", "serial", "uses", "value")

    op: str
    args: tuple[Expression, ...]
    value: Any  # what a leaf or a lookup holds
    kind: str  # "bool", "int" or "real"
    bounds: intervals.Interval
    uses: frozenset[str]  # the operations in this tree; a statistic hides the "var" beneath it
    depth: int
    serial: int

    __hash__ = object.__hash__

    def _apply(self, op: str, *operands: Any) -> Any:
        if not all(isinstance(v, Expression | numbers.Real | np.bool_) for v in operands):
            if op in ("eq", "ne") and not any(isinstance(v, Arithmetic) for v in operands[1:]):
                raise ModelError(f"`{self}` is a number and cannot be compared with {operands[1]!r}. Use a number.")
            return NotImplemented
        return apply(op, *operands)

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"`{self}` has no single truth value: it depends on the state or on a parameter. Write (a) & (b) for "
            "`a and b`, (a) | (b) for `a or b`, ~(a) for `not a`, (0 < x) & (x < 5) for `0 < x < 5`, "
            "ev.where(c, a, b) for `a if c else b`, and ev.minimum, ev.maximum, ev.all, ev.any for Python's own. "
            "Or write plain Python in a function of the state: lambda s: s.x > 0 and s.y > 1."
        )

    def __float__(self) -> NoReturn:
        raise ModelError(
            f"`{self}` is not a plain number: it depends on the state or on a parameter. Write ev.lookup(table, i) "
            "for table[i], and ev.exp, ev.log, ev.sqrt, ev.floor for those of math. A number that sets the "
            "structure, such as a capacity, belongs among the arguments of build."
        )

    __index__ = __int__ = __float__

    def __repr__(self) -> str:
        return show(walk(self))

    def __reduce__(self) -> tuple[Any, ...]:
        nodes = list(walk(self))
        place = {node: k for k, node in enumerate(nodes)}
        return _unflatten, ([(node.op, [place[a] for a in node.args], node.value) for node in nodes],)


class Declaration(NamedTuple):
    name: str
    low: int
    high: float
    initial: int


class Variable(Expression):
    """An integer state variable, with its `name`, `low`, `high` and `initial` value."""

    __slots__ = ()
    name = property(lambda self: self.value.name, doc="The name given to `Model.variable`.")
    low = property(lambda self: self.value.low, doc="The least value.")
    high = property(lambda self: self.value.high, doc="The greatest value, or `math.inf`.")
    initial = property(lambda self: self.value.initial, doc="The value at the start.")


class Parameter(Expression):
    """A real number that can change without recompiling. The model holds its value."""

    __slots__ = ()
    name = property(lambda self: self.value, doc="The name given to `Model.parameter`.")


_interned: weakref.WeakValueDictionary[Any, Expression] = weakref.WeakValueDictionary()
_interning = threading.Lock()
_serials = itertools.count()


def node(op: str, args: tuple[Expression, ...] = (), value: Any = None) -> Any:
    """The one node with this operation, arguments and value."""
    value_type = type(value[0]) if op == "lookup" else type(value)
    key = (op, value_type, value, *[a.serial for a in args])
    known = _interned.get(key)
    if known is not None:
        return known
    made = object.__new__({"var": Variable, "param": Parameter}.get(op, Expression))
    made.op, made.args, made.value, made.serial = op, args, value, next(_serials)
    made.bounds = intervals.image(op, value, [a.bounds for a in args])
    made.kind = _kind(made)
    made.uses = frozenset({op}).union(*{a.uses for a in args}) - ({"var"} if op in STATISTICS else set())
    made.depth = 1 + max((a.depth for a in args), default=0)
    if made.depth > MAX_DEPTH:
        raise ModelError(
            f"An expression is nested more than {MAX_DEPTH:,} deep, the limit on expression depth. "
            "Use sum(...), ev.all(...) or ev.lookup(...), which do not nest."
        )
    with _interning:
        return _interned.setdefault(key, made)


def _kind(made: Expression) -> str:
    op, args = made.op, made.args
    if op in ("const", "lookup"):
        return {bool: "bool", int: "int", float: "real"}[type(made.value[0] if op == "lookup" else made.value)]
    if op in COMPARISONS or op in ("and", "or", "not", "fail"):  # "fail" takes the kind of what stands beside it
        return "bool"
    if op == "where":
        args = args[1:]
        if all(a.kind == "bool" for a in args):
            return "bool"
    if op in _ALWAYS_REAL or (op != "floor" and any(a.kind == "real" for a in args)):
        return "real"
    if op == "pow" and args[1].bounds[0] < 0:
        return "real"
    # Whole numbers that might overflow 64 bits are computed as reals. An unbounded variable stays far below that.
    unbounded = sum(a.bounds[1] == math.inf or a.bounds[0] == -math.inf for a in args)
    if op not in ("pow", "floor") and unbounded and (op != "mul" or unbounded == 1):
        return "int"
    return "int" if op == "var" or max(map(abs, made.bounds)) <= LARGEST_INTEGER else "real"


def _unflatten(rows: list[tuple[str, list[int], Any]]) -> Expression:
    nodes: list[Expression] = []
    for op, args, value in rows:
        nodes.append(node(op, tuple(nodes[k] for k in args), value))
    return nodes[-1]


def plain_number(value: Any) -> bool | int | float | None:
    """A Python or NumPy number as Python's own, or None for anything else."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral) and abs(int(value)) <= LARGEST_INTEGER:
        return int(value)
    return float(value) if isinstance(value, numbers.Real) else None


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping) and plain_number(value) is None


def as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    number = plain_number(value)
    if number is None:
        raise ModelError(f"Expected a number or an expression, but got {value!r}.")
    return node("const", value=number)


TRUE, FALSE, ZERO, ONE = (as_expression(v) for v in (True, False, 0, 1))


def apply(op: str, *operands: Any) -> Expression:
    """An operation as a user wrote it: checked, then built."""
    args = [as_expression(v) for v in operands]
    for arg in args if op in ("and", "or", "not") else args[:1] if op == "where" else ():
        if arg.kind != "bool":
            raise ModelError(
                f"`{arg}` is a number, not a condition, and & | ~ ev.all ev.any ev.where take conditions only. "
                "Put each comparison in brackets, as in (x > 0) & (y > 1); for 'is not zero' write x != 0."
            )
    if op in ("mod", "floordiv") and _overflows(args[0]):
        raise ModelError(
            f"`{args[0]}` can exceed 2**62, beyond which // and % are not exact. Reduce its factors first."
        )
    return make("add", args[0], make("neg", args[1])) if op == "sub" else make(op, *args)


def _overflows(e: Expression) -> bool:
    whole = all(n.kind != "real" for n in walk(e) if not n.args or n.op in ("lookup", "div", "exp", "log"))
    return e.kind == "real" and whole and LARGEST_INTEGER < max(map(abs, e.bounds)) < math.inf


def make(op: str, *args: Expression, value: Any = None) -> Expression:
    """Build a node, flattening sums and the like, and folding what is constant."""
    if op in ASSOCIATIVE:
        args = tuple(b for a in args for b in (a.args if a.op == op else (a,)))
        neutral = {"add": ZERO, "mul": ONE, "and": TRUE, "or": FALSE}.get(op)
        args = tuple(a for a in args if a is not neutral)
        if op in ("and", "or"):
            args = tuple(dict.fromkeys(args))
            args = next(((a,) for a in args if a.op == "const"), args)
        if not args and neutral is not None:
            return neutral
        if len(args) == 1:
            return args[0]
    elif op == "where":
        condition, a, b = args
        if condition.op == "const" or a is b:
            return a if condition is TRUE else b
        if a.kind == b.kind == "bool" and b.op == "const":
            return make("or", make("not", condition), a) if b.value else make("and", condition, a)
        if a.kind == b.kind == "bool" and a.op == "const":
            return make("or", condition, b) if a.value else make("and", make("not", condition), b)
    elif op in COMPARISONS and {a.kind == "real" for a in args} == {True, False}:
        if any(a.op == "const" and math.isinf(a.value) for a in args):  # a whole number is finite, even if unbounded
            args = tuple(a if a.kind == "real" else ZERO for a in args)
    elif op in ("neg", "not") and args[0].op == op:
        return args[0].args[0]
    elif op == "not" and args[0].op in COMPARISONS:
        opposite = {"lt": "ge", "ge": "lt", "le": "gt", "gt": "le", "eq": "ne", "ne": "eq"}[args[0].op]
        return node(opposite, args[0].args)
    made = node(op, args, value)
    return _folded(made) if args and all(a.op == "const" for a in args) else made


def _folded(made: Expression) -> Expression:
    low, high = made.bounds
    off_table = made.op == "lookup" and made.args[0].value not in range(len(made.value))
    if low != high or off_table or (made.op in ("div", "mod", "floordiv") and made.args[1].value == 0):
        return made  # undefined: kept, so that the error can show it
    return constant(low, made.kind)


def constant(value: float, kind: str) -> Expression:
    return as_expression({"bool": bool, "int": int, "real": float}[kind](value))


def walk(*roots: Expression, stop: Callable[[Expression], bool] | None = None) -> Iterator[Expression]:
    """Each distinct node once, arguments first. Nothing below a node is visited if `stop` holds for it."""
    seen: set[Expression] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        current, expanded = stack.pop()
        if expanded:
            yield current
        elif current not in seen:
            seen.add(current)
            if current.args and (stop is None or not stop(current)):
                stack.append((current, True))
                stack += [(a, False) for a in reversed(current.args)]
            else:
                yield current


def substitute(root: Expression, replacements: Mapping[Any, Any]) -> Expression:
    """Replace nodes, all at once."""
    done: dict[Expression, Expression] = {}
    for current in walk(root, stop=replacements.__contains__):
        if current in replacements:
            done[current] = as_expression(replacements[current])
        else:
            done[current] = rebuild(current, [done[a] for a in current.args])
    return done[root]


def rebuild(original: Expression, args: list[Expression]) -> Expression:
    if len(args) == len(original.args) and all(a is b for a, b in zip(args, original.args)):
        return original
    return make(original.op, *args, value=original.value)


def variables_in(*roots: Expression) -> list[Variable]:
    return [n for n in walk(*roots) if isinstance(n, Variable)]


def parameters_in(*roots: Expression) -> list[Parameter]:
    return [n for n in walk(*roots) if isinstance(n, Parameter)]


def all_of(conditions: Iterable[Expression]) -> Expression:
    return make("and", *conditions)


def any_of(conditions: Iterable[Expression]) -> Expression:
    return make("or", *conditions)


def total(terms: Iterable[Expression]) -> Expression:
    return make("add", *terms)
