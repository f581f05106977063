"""Cut the states into cones, on each of which every formula is a polynomial with intervals as coefficients.

A cone is cut in two wherever a linear comparison has both values in it, so `n > 0` and `x == minimum(x, y)` are decided
in each part. Whatever is no polynomial, such as exp(n) or n % 2, is bounded by an interval. The bounds hold but for the
rounding of the coefficients.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from evmarkov.language import intervals
from evmarkov.language.expressions import Expression, Variable, image, walk
from evmarkov.language.intervals import Interval
from evmarkov.language.operations import COMPARISONS, STEPS

Monomial = tuple[int, ...]
"""A product of a cone's coordinates, as their numbers in order. The constant is ()."""

Polynomial = dict[Monomial, Interval]
"""In each state, the value is the sum of the monomials, each times some number in its interval."""

_Known = dict[Expression, Polynomial]

# These choices bound the work. Past the first, all is given up, and past the others a bound is only wider.
_MOST_OPERATIONS = 60_000
_MOST_TERMS = 40
_HIGHEST_POWER = 8
_MOST_LAYERS = 8
_LARGEST_BATCH = 50


class Cone(NamedTuple):
    """The states corner + sum of y[k] * rays[k], for whole coordinates 0 <= y[k] <= spans[k]. No ray falls."""

    corner: tuple[int, ...]
    rays: tuple[tuple[int, ...], ...]
    spans: tuple[float, ...]

    @classmethod
    def of(cls, ranges: Sequence[Interval]) -> Cone:
        """The box with these ranges."""
        places = range(len(ranges))
        rays = tuple(tuple(int(row == column) for column in places) for row in places)
        return cls(tuple(int(low) for low, _ in ranges), rays, tuple(high - low for low, high in ranges))

    @property
    def endless(self) -> list[int]:
        """The coordinates without a bound."""
        return [k for k, span in enumerate(self.spans) if span == math.inf]

    def starting_at(self, k: int, first: int) -> Cone:
        """The part with y[k] >= first."""
        corner = tuple(value + first * step for value, step in zip(self.corner, self.rays[k]))
        return Cone(corner, self.rays, (*self.spans[:k], self.spans[k] - first, *self.spans[k + 1 :]))

    def cut(self, k: int, last: int) -> list[Cone]:
        """The parts with y[k] <= last and with y[k] > last."""
        lower = self._replace(spans=(*self.spans[:k], last, *self.spans[k + 1 :]))
        return [lower, self.starting_at(k, last + 1)]

    def ordered(self, i: int, j: int) -> list[Cone]:
        """The parts with y[i] >= y[j] and with y[j] > y[i], for two endless coordinates."""
        diagonal = tuple(a + b for a, b in zip(self.rays[i], self.rays[j]))
        first = self._replace(rays=(*self.rays[:j], diagonal, *self.rays[j + 1 :]))
        second = self._replace(rays=(*self.rays[:i], diagonal, *self.rays[i + 1 :]))
        return [first, second.starting_at(j, 1)]

    def value(self, column: int) -> Polynomial:
        """A variable in terms of the coordinates."""
        terms: Polynomial = {(): (self.corner[column], self.corner[column])}
        for k, ray in enumerate(self.rays):
            if ray[column] and self.spans[k]:
                terms[k,] = (ray[column], ray[column])
        return terms

    def range(self, polynomial: Polynomial) -> Interval:
        """An interval that holds all values of a polynomial."""
        low, high = polynomial.get((), (0, 0))
        for monomial, (least, most) in polynomial.items():
            if monomial:
                top = math.prod(self.spans[k] for k in monomial)
                low += least * top if least < 0 else 0
                high += most * top if most > 0 else 0
        return intervals.hull([low, high])


class _Cut(Exception):
    """The cone must be cut into these parts before the formulas can be bounded."""

    def __init__(self, parts: list[Cone]) -> None:
        self.parts = parts


def partition(
    formulas: Sequence[Expression],
    variables: Sequence[Variable],
    cones: Iterable[Cone],
    pinned: Sequence[Expression] = (),
) -> list[tuple[Cone, list[Polynomial]]] | None:
    """Parts of the cones, each with the polynomials of formulas that hold no parameter. None if there are too many.

    The `pinned` ones among the formulas are constant in each part, where a few more cuts can make them so.
    """
    nodes = list(walk(*formulas))
    columns = {variable: column for column, variable in enumerate(variables)}
    pending: list[tuple[Cone, _Known]] = [(cone, {}) for cone in cones]
    parts = []
    operations = 0
    while pending:
        cone, settled = pending.pop()
        known = dict(settled)
        try:
            for node in nodes:
                if node not in known:
                    operations += 1
                    known[node] = _enclosed(node, known, cone, columns)
            for formula in formulas:
                _require_off_zero(known[formula], cone)
            for formula in pinned:
                _require_constant(known[formula], cone)
            parts.append((cone, [known[formula] for formula in formulas]))
        except _Cut as cut:
            settled = {node: value for node, value in known.items() if constant_of(value) is not None}
            pending += [(part, settled) for part in cut.parts]
        except OverflowError:  # a whole number that no float can hold
            return None
        if operations > _MOST_OPERATIONS:
            return None
    return parts


def constant_of(polynomial: Polynomial) -> float | None:
    """The value, if it is one known number."""
    low, high = polynomial.get((), (0, 0))
    if low == high and len(polynomial) == (() in polynomial):
        return low
    return None


def _require_off_zero(polynomial: Polynomial, cone: Cone) -> None:
    """Part the states in which a product such as mu * n is 0 from the others."""
    if polynomial.get((), (0, 0)) == (0, 0):
        for monomial in polynomial:
            if monomial:
                raise _Cut(cone.cut(monomial[0], 0))


def _require_constant(polynomial: Polynomial, cone: Cone) -> None:
    """Part the states by the size of a jump, as in a service that takes all customers up to some number."""
    coordinates = [k for monomial in polynomial for k in monomial]
    if coordinates and all(cone.spans[k] <= _LARGEST_BATCH for k in coordinates):
        raise _Cut(cone.cut(coordinates[0], 0))


def _enclosed(node: Expression, known: _Known, cone: Cone, columns: dict[Variable, int]) -> Polynomial:
    """The polynomial of a node, from those of the nodes below it."""
    args = [known[arg] for arg in node.args]
    if isinstance(node, Variable):
        return cone.value(columns[node])
    if node.op == "call":
        return {(): node.bounds}
    if node.op == "where" and constant_of(args[0]) is not None:
        return args[1] if constant_of(args[0]) else args[2]
    if node.op in STEPS and any(arg.kind == "real" and arg.op != "const" for arg in node.args):
        return {(): _as_written(node, known, cone)}
    if any(monomial for arg in args for monomial in arg):
        polynomial = _applied(node, args, cone)
        if polynomial is not None and len(polynomial) <= _MOST_TERMS:
            return polynomial
    return {(): image(node, [cone.range(arg) for arg in args])}


def _as_written(step: Expression, known: _Known, cone: Cone) -> Interval:
    """The range of a step such as a comparison of reals. Rounding may decide it, so no real is regrouped."""
    ranges: dict[Expression, Interval] = {}
    for node in walk(*step.args, stop=lambda part: part.kind != "real"):
        if node.kind == "real" and node.op != "call":
            ranges[node] = image(node, [ranges[arg] for arg in node.args])
        else:
            ranges[node] = cone.range(known[node])
    return image(step, [ranges[arg] for arg in step.args])


def _applied(node: Expression, args: list[Polynomial], cone: Cone) -> Polynomial | None:
    """The result of an operation, or None where only its interval is known."""
    match node.op:
        case "add":
            return _sum(term for arg in args for term in arg.items())
        case "mul":
            return functools.reduce(_product, args)
        case "neg":
            return _difference({}, args[0])
        case "div":
            return _quotient(*args)
        case "pow" if (exponent := constant_of(args[1])) in range(1, _HIGHEST_POWER + 1):
            return functools.reduce(_product, [args[0]] * int(exponent or 0))
        case "where":
            return _either(args[1], args[2])
        case "min" | "max":
            return functools.reduce(functools.partial(_extreme, cone, node.op), args)
        case "abs":
            return _extreme(cone, "max", args[0], _difference({}, args[0]))
        case op if op in COMPARISONS:
            return {(): _compared(op, _difference(*args), cone)}
    return None


def _sum(terms: Iterable[tuple[Monomial, Interval]]) -> Polynomial:
    sums: Polynomial = {}
    for monomial, coefficient in terms:
        sums[monomial] = intervals.add(sums[monomial], coefficient) if monomial in sums else coefficient
    return {monomial: coefficient for monomial, coefficient in sums.items() if coefficient != (0, 0)}


def _difference(a: Polynomial, b: Polynomial) -> Polynomial:
    return _sum([*a.items(), *((monomial, (-high, -low)) for monomial, (low, high) in b.items())])


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    return _sum((tuple(sorted(m + n)), intervals.multiply(x, y)) for m, x in a.items() for n, y in b.items())


def _either(a: Polynomial, b: Polynomial) -> Polynomial:
    """What holds both."""
    return {term: intervals.hull([*a.get(term, (0, 0)), *b.get(term, (0, 0))]) for term in sorted(a | b)}


def _quotient(dividend: Polynomial, divisor: Polynomial) -> Polynomial | None:
    """A quotient of sums of positive terms, such as a Hill function, lies among the quotients of like terms."""
    if divisor.keys() == {()}:
        return _product(dividend, {(): intervals.divide((1, 1), divisor[()])})
    divisor = _sum(divisor.items())
    dividend = _sum(dividend.items())
    if not divisor or not dividend.keys() <= divisor.keys():
        return None
    if any(low <= 0 for low, _ in divisor.values()):
        return None
    ratios = [intervals.divide(dividend.get(term, (0, 0)), coefficient) for term, coefficient in divisor.items()]
    return {(): intervals.hull([end for ratio in ratios for end in ratio])}


def _extreme(cone: Cone, op: str, a: Polynomial, b: Polynomial) -> Polynomial:
    """The minimum or the maximum."""
    lead = _difference(a, b) if op == "max" else _difference(b, a)
    if cone.range(lead)[0] >= 0:
        return a
    if _is_positive(lead, cone) == (0, 0):
        return b
    return _either(a, b)


def _compared(op: str, difference: Polynomial, cone: Cone) -> Interval:
    """The truth of `difference op 0`."""
    truth: Interval = (0, 0)
    if op in ("gt", "le", "eq", "ne"):
        truth = _is_positive(difference, cone)
    if op in ("lt", "ge", "eq", "ne"):
        truth = intervals.maximum(truth, _is_positive(_difference({}, difference), cone))
    return truth if op in ("gt", "lt", "ne") else intervals.opposite(truth)


def _is_positive(polynomial: Polynomial, cone: Cone) -> Interval:
    """The truth of `polynomial > 0`. Where a few cuts would decide it, this asks for the first."""
    low, high = cone.range(polynomial)
    if low > 0 or high <= 0:
        return int(low > 0), int(low > 0)
    if any(len(monomial) > 1 or most - least != 0 for monomial, (least, most) in polynomial.items()):
        return 0, 1

    offset = polynomial.get((), (0, 0))[0]
    slopes = {monomial[0]: slope for monomial, (slope, _) in polynomial.items() if monomial}
    widest = max(slopes, key=cone.spans.__getitem__)
    if len(slopes) == 1:
        root = -offset / slopes[widest]
        last = math.floor(root) if slopes[widest] > 0 else math.ceil(root) - 1
        raise _Cut(cone.cut(widest, int(min(max(last, 0), cone.spans[widest] - 1))))

    rising = [k for k in cone.endless if slopes.get(k, 0) > 0]
    falling = [k for k in cone.endless if slopes.get(k, 0) < 0]
    if rising and falling:
        raise _Cut(cone.ordered(rising[0], falling[0]))
    if min(-low, high) <= _MOST_LAYERS * abs(slopes[widest]):  # as for x + y > 0, which is decided a layer at a time
        raise _Cut(cone.cut(widest, 0))
    return 0, 1
