"""The one expression tree: conditions, updates, rates and measures are all made of `Expression` nodes.

Nodes are interned, so two expressions of the same structure are the same object. `==` builds a comparison;
code that means "the same expression" says `is`, or uses a dict or a set.

There are three ways to build a node, each on top of the next. `apply` checks what a user wrote, `make` simplifies,
and `node` takes an operation and its arguments as they are.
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
from evmarkov.language.kinds import KIND_OF_TYPE, TYPE_OF_KIND, may_exceed, operand_kind, result_kind
from evmarkov.language.operations import COMPARISONS, FOLDS, OPERATIONS, Kind, operation
from evmarkov.language.printing import show

# A choice. It is far beyond what is written by hand, and stops a loop that nests a formula in itself without end.
MAX_DEPTH = 5000

# Half the range of a 64-bit integer, which leaves room to add two whole numbers.
LARGEST_INTEGER = 2**62

STATISTICS = frozenset({"mean", "variance", "throughput"})

_OPPOSITE_COMPARISON = {"lt": "ge", "ge": "lt", "le": "gt", "gt": "le", "eq": "ne", "ne": "eq"}


class Expression(NumPyOperand):
    """A formula in variables and parameters, or in means of such formulas. Operators build it."""

    __slots__ = ("__weakref__", "args", "bounds", "depth", "kind", "op", "operands", "serial", "uses", "value")

    op: str  # a row of `OPERATIONS`, a statistic, or a leaf: "const", "var", "param", "call" or "fail"
    args: tuple[Expression, ...]
    value: Any  # what a leaf or a lookup holds
    kind: Kind
    operands: Kind  # the kind that the arguments are converted to, except for the condition of a `where`
    bounds: intervals.Interval  # holds the value in every state where there is one, whatever the parameters
    uses: frozenset[str]  # the operations in this tree; a statistic hides the "var" beneath it
    depth: int  # the number of nodes on the longest path from here to a leaf
    serial: int  # nodes are numbered in the order in which they are created

    __hash__ = object.__hash__

    def _apply(self, op: str, *operands: Any) -> Any:
        if all(map(_is_operand, operands)):
            return apply(op, *operands)
        # If both sides of == return NotImplemented, Python compares identities, and `n == "idle"` is silently False.
        if op in ("eq", "ne") and not isinstance(operands[1], Arithmetic):
            raise ModelError(f"`{self}` is a number and cannot be compared with {operands[1]!r}. Use a number.")
        return NotImplemented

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

    __index__ = __float__
    __int__ = __float__

    def __repr__(self) -> str:
        return show(walk(self))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the tree as a flat list, since pickle's own recursion would fail on a deep one."""
        nodes = list(walk(self))
        positions = {part: position for position, part in enumerate(nodes)}
        rows = []
        for part in nodes:
            arg_positions = [positions[arg] for arg in part.args]
            rows.append((part.op, arg_positions, part.value))
        return _unflatten, (rows,)


def _unflatten(rows: list[tuple[str, list[int], Any]]) -> Expression:
    """Rebuild a pickled tree. Its nodes are interned like any others."""
    nodes: list[Expression] = []
    for op, arg_positions, value in rows:
        args = tuple(nodes[position] for position in arg_positions)
        nodes.append(node(op, args, value))
    return nodes[-1]


class Declaration(NamedTuple):
    """What the node of a variable holds. Variables with equal declarations are the same node."""

    name: str
    low: int
    high: float
    initial: int


class Variable(Expression):
    """An integer state variable, with its `name`, `low`, `high` and `initial` value."""

    __slots__ = ()

    @property
    def name(self) -> str:
        """The name given to `Model.variable`."""
        return self.value.name

    @property
    def low(self) -> int:
        """The least value."""
        return self.value.low

    @property
    def high(self) -> Any:
        """The greatest value, or `math.inf`."""
        return self.value.high

    @property
    def initial(self) -> int:
        """The value at the start."""
        return self.value.initial


class Parameter(Expression):
    """A real number that can change without recompiling. The model holds its value."""

    __slots__ = ()

    @property
    def name(self) -> str:
        """The name given to `Model.parameter`."""
        return self.value


# Interning

_NODE_CLASSES = {"var": Variable, "param": Parameter}

_interned: weakref.WeakValueDictionary[tuple[Any, ...], Expression] = weakref.WeakValueDictionary()
_interning = threading.Lock()
_serials = itertools.count()


def node(op: str, args: tuple[Expression, ...] = (), value: Any = None) -> Any:
    """The one node with this operation, arguments and value. It is a `Variable` or a `Parameter` if `op` says so."""
    # The key holds the type because 1 == 1.0 == True, and serial numbers because == on nodes builds a comparison.
    value_type = type(value[0]) if op == "lookup" else type(value)
    key = (op, value_type, value, *[arg.serial for arg in args])
    existing = _interned.get(key)
    if existing is not None:
        return existing

    new = object.__new__(_NODE_CLASSES.get(op, Expression))
    new.op = op
    new.args = args
    new.value = value
    new.serial = next(_serials)
    _set_kinds_and_bounds(new)
    new.uses = frozenset({op}).union(*{arg.uses for arg in args})
    if op in STATISTICS:
        new.uses -= {"var"}
    new.depth = 1 + max((arg.depth for arg in args), default=0)
    if new.depth > MAX_DEPTH:
        raise ModelError(
            f"An expression is nested more than {MAX_DEPTH:,} deep, the limit on expression depth. "
            "Use sum(...), ev.all(...) or ev.lookup(...), which do not nest."
        )
    with _interning:  # another thread may have built the same node meanwhile
        return _interned.setdefault(key, new)


def _set_kinds_and_bounds(new: Expression) -> None:
    arg_bounds = [arg.bounds for arg in new.args]
    new.operands = operand_kind(new)
    new.kind = result_kind(new, new.operands)
    new.bounds = image(new, arg_bounds)
    if new.kind == "int" and new.args and may_exceed(new, LARGEST_INTEGER):
        new.operands = "real"
        new.kind = "real"
        new.bounds = image(new, arg_bounds)


def image(e: Expression, ranges: Sequence[intervals.Interval]) -> intervals.Interval:
    """An interval that holds every value of the node `e` where it is defined, given one for each of its arguments."""
    if e.op not in OPERATIONS:
        return _leaf_image(e, ranges)
    row = operation(e.op, e.operands)
    if e.operands == "real":
        ranges = [intervals.as_real(interval) for interval in ranges]
    if e.op == "lookup":
        return row.interval(e.value, *ranges)
    if row.folds:
        return functools.reduce(row.interval, ranges)
    return row.interval(*ranges)


def _leaf_image(leaf: Expression, ranges: Sequence[intervals.Interval]) -> intervals.Interval:
    """The image of a leaf or a statistic, which have no row in the table of operations."""
    match leaf.op:
        case "const":
            return intervals.hull([leaf.value + 0])  # adding 0 turns True into 1, and -0.0 into 0.0
        case "var":
            return leaf.value.low, leaf.value.high
        case "fail":
            return 0, 0
        case "mean":
            return ranges[0]
        case "variance":
            return intervals.variance(ranges[0])
        case "throughput":
            return 0, math.inf
    return intervals.ANYTHING


# From Python's values to expressions


def plain_number(value: Any) -> bool | int | float | None:
    """A Python or NumPy number as Python's own, or None for anything else. A huge whole number becomes a real."""
    # The usual case comes first, since the tests against abstract classes below are slow.
    if type(value) in KIND_OF_TYPE and not LARGEST_INTEGER < abs(value) < math.inf:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral) and abs(int(value)) <= LARGEST_INTEGER:
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    return None


def is_list(value: Any) -> bool:
    """Whether a value stands for several: any iterable but a string, a mapping or an array of no dimensions."""
    if not isinstance(value, Iterable) or isinstance(value, str | Mapping):
        return False
    return plain_number(value) is None


def _is_operand(value: Any) -> bool:
    return isinstance(value, Expression) or plain_number(value) is not None


def as_expression(value: Any) -> Expression:
    """An expression as it is, or the constant for a number."""
    if isinstance(value, Expression):
        return value
    number = plain_number(value)
    if number is None:
        raise ModelError(f"Expected a number or an expression, but got {value!r}.")
    return node("const", value=number)


def constant(value: float, kind: str) -> Expression:
    """The constant for a number, converted to a kind."""
    return as_expression(TYPE_OF_KIND[kind](value))


TRUE = as_expression(True)
FALSE = as_expression(False)
ZERO = as_expression(0)
ONE = as_expression(1)

# The argument that changes nothing in a fold, and the one that settles it whatever the others are.
_NEUTRAL = {"add": ZERO, "mul": ONE, "and": TRUE, "or": FALSE}
_ABSORBING = {"and": FALSE, "or": TRUE}


# Checking what a user wrote


def apply(op: str, *operands: Any) -> Expression:
    """An operation as a user wrote it: checked, then built. `op` may also be "sub", which becomes a + (-b)."""
    args = [as_expression(operand) for operand in operands]
    if op in ("and", "or", "not"):
        _require_conditions(args)
    elif op == "where":
        _require_conditions(args[:1])
    elif op in ("mod", "floordiv"):
        _require_exact_dividend(args[0])
    elif op == "sub":
        return make("add", args[0], make("neg", args[1]))
    return make(op, *args)


def _require_conditions(args: Sequence[Expression]) -> None:
    for arg in args:
        if arg.kind != "bool":
            raise ModelError(
                f"`{arg}` is a number, not a condition, and & | ~ ev.all ev.any ev.where take conditions only. "
                "Put each comparison in brackets, as in (x > 0) & (y > 1); for 'is not zero' write x != 0."
            )


def _require_exact_dividend(dividend: Expression) -> None:
    """An unbounded dividend passes, since it is exact in the states where it is small."""
    if is_oversized_integer(dividend) and math.isfinite(intervals.magnitude(dividend.bounds)):
        raise ModelError(
            f"`{dividend}` can exceed 2**62, beyond which // and % are not exact. Reduce its factors first."
        )


def is_oversized_integer(e: Expression) -> bool:
    """Whether Python would compute a whole number, for which we take a real since it may exceed 2**62."""
    if e.kind != "real" or intervals.magnitude(e.bounds) <= LARGEST_INTEGER:
        return False
    parts = walk(e, stop=lambda part: part.kind != "real" or part.op == "floor")
    real_ops = {part.op for part in parts if part.kind == "real"}
    if not all(map(_keeps_whole_numbers, real_ops)):
        return False
    return not real_ops.isdisjoint({"add", "mul", "pow"})


def _keeps_whole_numbers(op: str) -> bool:
    """Whether `op` is an operation that takes whole numbers as they are. A lookup is real by its entries."""
    return op in OPERATIONS and op != "lookup" and OPERATIONS[op].takes == "numbers"


# Simplifying


def make(op: str, *args: Expression, value: Any = None) -> Expression:
    """Build a node, flattening sums and the like, and folding what is constant. No value changes by a single bit."""
    if op in FOLDS:
        args = _flattened(op, args)
        if len(args) == 1:
            return args[0]
    elif op in COMPARISONS:
        args = _compared_sides(*args)
    elif op == "where":
        simpler = _without_where(*args)
        if simpler is not None:
            return simpler
    elif op == "floor" and args[0].kind != "real":
        return args[0]
    elif op in ("neg", "not") and args[0].op == op:
        return args[0].args[0]
    elif op == "not" and args[0].op in COMPARISONS:
        return node(_OPPOSITE_COMPARISON[args[0].op], args[0].args)

    result = node(op, args, value)
    if op in OPERATIONS and all(arg.op == "const" for arg in args):
        return _constant_folded(result)
    return result


def _flattened(op: str, args: tuple[Expression, ...]) -> tuple[Expression, ...]:
    """The arguments of a fold, with those of like folds among them, and without the ones that change nothing."""
    neutral = _NEUTRAL.get(op)
    kept = [arg for arg in args if arg is not neutral]

    if op in ("add", "mul") and any(arg.kind == "real" for arg in kept):
        # Reals round, so that a + (b + c) is not (a + b) + c. Only the latter is a fold from the left.
        first = kept[0]
        if first.op == op and first.kind == "real":
            return (*first.args, *kept[1:])
        return tuple(kept)

    flat: list[Expression] = []
    for arg in kept:
        if arg.op == op:
            flat += arg.args
        else:
            flat.append(arg)

    if not flat and neutral is not None:
        return (neutral,)
    if op in _ABSORBING:
        distinct = dict.fromkeys(flat)
        if _ABSORBING[op] in distinct:
            return (_ABSORBING[op],)
        return tuple(distinct)
    return tuple(flat)


def _compared_sides(left: Expression, right: Expression) -> tuple[Expression, Expression]:
    """The sides of a comparison. A whole number is finite even if unbounded, so beside infinity it may as well be 0."""
    if left.kind != "real" and _is_infinity(right):
        return ZERO, right
    if right.kind != "real" and _is_infinity(left):
        return left, ZERO
    return left, right


def _is_infinity(e: Expression) -> bool:
    return e.op == "const" and math.isinf(e.value)


def _without_where(condition: Expression, then: Expression, otherwise: Expression) -> Expression | None:
    """A simpler formula for `where(condition, then, otherwise)`, if there is one."""
    if condition is TRUE:
        return then
    if condition.op == "const" or then is otherwise:
        return otherwise
    if then.kind != "bool" or otherwise.kind != "bool":
        return None
    if otherwise is TRUE:
        return make("or", make("not", condition), then)
    if otherwise is FALSE:
        return make("and", condition, then)
    if then is TRUE:
        return make("or", condition, otherwise)
    if then is FALSE:
        return make("and", make("not", condition), otherwise)
    return None


def _constant_folded(e: Expression) -> Expression:
    """The constant that Python computes for an operation on constants.

    An operation that has no value, such as 1 / 0, is kept, so that an error can show it.
    """
    row = OPERATIONS[e.op]
    values = [arg.value for arg in e.args]
    if e.kind == "real" and e.op in ("mul", "pow"):
        # In whole numbers, Python would go on for ever with 9 ** 9 ** 9.
        values = [float(value) for value in values]
    if e.op == "lookup":
        values.insert(0, e.value)

    try:
        result = functools.reduce(row.number, values) if row.folds else row.number(*values)
    except (ArithmeticError, IndexError, ValueError):
        return e
    if isinstance(result, complex):  # a fractional power of a negative number
        return e
    if e.kind == "int":
        result = int(result)
    return as_expression(result)


def all_of(conditions: Iterable[Expression]) -> Expression:
    """The conjunction of conditions, which is `TRUE` if there are none."""
    return make("and", *conditions)


def any_of(conditions: Iterable[Expression]) -> Expression:
    """The disjunction of conditions, which is `FALSE` if there are none."""
    return make("or", *conditions)


def total(terms: Iterable[Expression]) -> Expression:
    """The sum of terms, from the left, which is `ZERO` if there are none."""
    return make("add", *terms)


# Walking and rewriting


def walk(*roots: Expression, stop: Callable[[Expression], bool] | None = None) -> Iterator[Expression]:
    """Each distinct node once, arguments first. Nothing below a node is visited if `stop` holds for it."""
    seen: set[Expression] = set()
    # A tree may be deeper than Python can recurse. So a node waits on this stack, marked, beneath its arguments.
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        current, args_visited = stack.pop()
        if args_visited:
            yield current
        elif current not in seen:
            seen.add(current)
            if current.args and (stop is None or not stop(current)):
                stack.append((current, True))
                stack += [(arg, False) for arg in reversed(current.args)]
            else:
                yield current


def substitute(root: Expression, replacements: Mapping[Any, Any]) -> Expression:
    """Replace nodes by expressions or numbers, all at once: nothing is replaced inside a replacement."""
    rewritten: dict[Expression, Expression] = {}
    for current in walk(root, stop=replacements.__contains__):
        if current in replacements:
            rewritten[current] = as_expression(replacements[current])
        else:
            rewritten[current] = rebuild(current, [rewritten[arg] for arg in current.args])
    return rewritten[root]


def rebuild(original: Expression, args: list[Expression]) -> Expression:
    """The operation of `original` on other arguments, simplified."""
    if len(args) == len(original.args) and all(new is old for new, old in zip(args, original.args)):
        return original
    return make(original.op, *args, value=original.value)


def variables_in(*roots: Expression) -> list[Variable]:
    """The distinct variables of some formulas, in the order in which they first appear."""
    return [part for part in walk(*roots) if isinstance(part, Variable)]


def parameters_in(*roots: Expression) -> list[Parameter]:
    """The distinct parameters of some formulas, in the order in which they first appear."""
    return [part for part in walk(*roots) if isinstance(part, Parameter)]
