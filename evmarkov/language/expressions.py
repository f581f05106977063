"""The one expression tree: conditions, updates, rates and measures are all made of `Expression` nodes.

Nodes are interned, so two expressions of the same structure are the same object. `==` builds a comparison;
code that means "the same expression" says `is`, or uses a dict or a set.
"""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from evmarkov.errors import ModelError
from evmarkov.language import intervals
from evmarkov.language.arithmetic import Arithmetic, NumPyOperand
from evmarkov.language.operations import COMPARISONS, FOLDS, OPERATIONS, Kind, operation
from evmarkov.language.printing import show

MAX_DEPTH = 5000
LARGEST_INTEGER = 2**62  # so that the sum of two still fits in 64 bits

STATISTICS = frozenset({"mean", "variance", "throughput"})

_KINDS: dict[type, Kind] = {bool: "bool", int: "int", float: "real"}
_OPPOSITES = {"lt": "ge", "ge": "lt", "le": "gt", "gt": "le", "eq": "ne", "ne": "eq"}


class Expression(NumPyOperand):
    """A formula in variables and parameters, or in means of such formulas. Operators build it."""

    __slots__ = ("__weakref__", "args", "bounds", "depth", "kind", "op", "operands", "serial", "uses", "value")

    op: str  # a row of `OPERATIONS`, a statistic, or a leaf: "const", "var", "param", "call" or "fail"
    args: tuple[Expression, ...]
    value: Any  # what a leaf or a lookup holds
    kind: Kind
    operands: Kind  # the kind that the arguments are converted to, but for the condition of a `where`
    bounds: intervals.Interval
    uses: frozenset[str]  # the operations in this tree; a statistic hides the "var" beneath it
    depth: int
    serial: int

    __hash__ = object.__hash__

    def _apply(self, op: str, *operands: Any) -> Any:
        if not all(isinstance(v, Expression) or plain_number(v) is not None for v in operands):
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
    _classify(made)
    made.uses = frozenset({op}).union(*{a.uses for a in args}) - ({"var"} if op in STATISTICS else set())
    made.depth = 1 + max((a.depth for a in args), default=0)
    if made.depth > MAX_DEPTH:
        raise ModelError(
            f"An expression is nested more than {MAX_DEPTH:,} deep, the limit on expression depth. "
            "Use sum(...), ev.all(...) or ev.lookup(...), which do not nest."
        )
    with _interning:
        return _interned.setdefault(key, made)


def _classify(made: Expression) -> None:
    """Set a new node's kinds and bounds."""
    made.operands, made.kind = _kinds(made)
    made.bounds = image(made, [a.bounds for a in made.args])
    if made.kind == "int" and made.args and _may_overflow(made):
        made.operands = made.kind = "real"
        made.bounds = image(made, [a.bounds for a in made.args])


def _kinds(made: Expression) -> tuple[Kind, Kind]:
    """The kinds of its operands and of its result, as Python would have them."""
    op = made.op
    if op == "const":
        return _KINDS[type(made.value)], _KINDS[type(made.value)]
    if op == "var":
        return "int", "int"
    if op == "fail":  # the least kind, so that a `where` has that of its other side
        return "bool", "bool"
    if op not in OPERATIONS:
        return "real", "real"
    row = OPERATIONS[op]
    given = {a.kind for a in (made.args[1:] if op == "where" else made.args)}
    if row.takes == "conditions" or (op == "where" and given == {"bool"}):
        return "bool", "bool"
    negative_power = op == "pow" and made.args[1].bounds[0] < 0
    operands: Kind = "real" if row.takes == "reals" or "real" in given or negative_power else "int"
    if op == "lookup":
        return operands, _KINDS[type(made.value[0])]
    return operands, row.gives or operands


def _may_overflow(made: Expression) -> bool:
    """Whether a whole number might not fit in 64 bits. An unbounded variable does, but its square may not."""
    unbounded = sum(math.isinf(a.bounds[0]) or math.isinf(a.bounds[1]) for a in made.args)
    if unbounded and made.op not in ("pow", "floor") and (made.op != "mul" or unbounded == 1):
        return False
    return max(-made.bounds[0], made.bounds[1]) > LARGEST_INTEGER


def image(e: Expression, ranges: Sequence[intervals.Interval]) -> intervals.Interval:
    """An interval that holds every value of a node where it is defined, given one for each of its arguments."""
    if e.op not in OPERATIONS:
        return _leaf_image(e, ranges)
    row = operation(e.op, e.operands)
    if e.operands == "real":
        ranges = [intervals.as_real(a) for a in ranges]
    if e.op == "lookup":
        return row.interval(e.value, *ranges)
    return functools.reduce(row.interval, ranges) if row.folds else row.interval(*ranges)


def _leaf_image(e: Expression, ranges: Sequence[intervals.Interval]) -> intervals.Interval:
    match e.op:
        case "const":
            return intervals.hull([e.value + 0])
        case "var":
            return e.value.low, e.value.high
        case "fail":
            return 0, 0
        case "mean":
            return ranges[0]
        case "variance":
            return intervals.variance(ranges[0])
        case "throughput":
            return 0, math.inf
    return intervals.ANYTHING


def _unflatten(rows: list[tuple[str, list[int], Any]]) -> Expression:
    nodes: list[Expression] = []
    for op, args, value in rows:
        nodes.append(node(op, tuple(nodes[k] for k in args), value))
    return nodes[-1]


def plain_number(value: Any) -> bool | int | float | None:
    """A Python or NumPy number as Python's own, or None for anything else."""
    if type(value) in _KINDS and not LARGEST_INTEGER < abs(value) < math.inf:  # the usual case, without slow tests
        return value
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
    if op in ("mod", "floordiv") and is_rounded_whole(args[0]) and math.isfinite(max(map(abs, args[0].bounds))):
        raise ModelError(
            f"`{args[0]}` can exceed 2**62, beyond which // and % are not exact. Reduce its factors first."
        )
    return make("add", args[0], make("neg", args[1])) if op == "sub" else make(op, *args)


def is_rounded_whole(e: Expression) -> bool:
    """Whether Python would compute a whole number, for which we take a real since it may exceed 2**62."""
    if e.kind != "real" or max(-e.bounds[0], e.bounds[1]) <= LARGEST_INTEGER:
        return False
    reals = [n for n in walk(e, stop=lambda n: n.kind != "real" or n.op == "floor") if n.kind == "real"]
    whole = all(n.op in OPERATIONS and n.op != "lookup" and OPERATIONS[n.op].takes == "numbers" for n in reals)
    return whole and any(n.op in ("add", "mul", "pow") for n in reals)


def make(op: str, *args: Expression, value: Any = None) -> Expression:
    """Build a node, flattening sums and the like, and folding what is constant. No value changes by a single bit."""
    if op in FOLDS:
        args = _flattened(op, args)
        if len(args) == 1:
            return args[0]
    elif op == "where" and (shorter := _without_where(*args)) is not None:
        return shorter
    elif op in COMPARISONS and {a.kind == "real" for a in args} == {True, False}:
        if any(a.op == "const" and math.isinf(a.value) for a in args):  # a whole number is finite, even if unbounded
            args = tuple(a if a.kind == "real" else ZERO for a in args)
    elif op == "floor" and args[0].kind != "real":
        return args[0]
    elif op in ("neg", "not") and args[0].op == op:
        return args[0].args[0]
    elif op == "not" and args[0].op in COMPARISONS:
        return node(_OPPOSITES[args[0].op], args[0].args)
    made = node(op, args, value)
    return _folded(made) if op in OPERATIONS and all(a.op == "const" for a in args) else made


def _flattened(op: str, args: tuple[Expression, ...]) -> tuple[Expression, ...]:
    """The arguments of a fold, with those of like folds among them, and without the ones that change nothing."""
    neutral = {"add": ZERO, "mul": ONE, "and": TRUE, "or": FALSE}.get(op)
    args = tuple(a for a in args if a is not neutral)
    if op in ("add", "mul") and any(a.kind == "real" for a in args):
        # Reals round, so that a + (b + c) is not (a + b) + c. Only the latter is a fold from the left.
        first = args[0]
        return (*first.args, *args[1:]) if first.op == op and first.kind == "real" else args
    args = tuple(b for a in args for b in (a.args if a.op == op else (a,)))
    if op in ("and", "or"):
        deciding = FALSE if op == "and" else TRUE
        args = (deciding,) if any(a is deciding for a in args) else tuple(dict.fromkeys(args))
    return args if args or neutral is None else (neutral,)


def _without_where(condition: Expression, a: Expression, b: Expression) -> Expression | None:
    if condition.op == "const" or a is b:
        return a if condition is TRUE else b
    if a.kind == b.kind == "bool" and b.op == "const":
        return make("or", make("not", condition), a) if b.value else make("and", condition, a)
    if a.kind == b.kind == "bool" and a.op == "const":
        return make("or", condition, b) if a.value else make("and", make("not", condition), b)
    return None


def _folded(made: Expression) -> Expression:
    """The constant that Python computes. What has no value is kept, so that an error can show it."""
    row, given = OPERATIONS[made.op], [a.value for a in made.args]
    if made.kind == "real" and made.op in ("mul", "pow"):  # Python would go on for ever with 9 ** 9 ** 9
        given = [float(value) for value in given]
    if made.op == "lookup":
        given.insert(0, made.value)
    try:
        result = functools.reduce(row.number, given) if row.folds else row.number(*given)
    except (ArithmeticError, IndexError, ValueError):
        return made
    if isinstance(result, complex):
        return made
    return as_expression(result if made.kind != "int" else int(result))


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
