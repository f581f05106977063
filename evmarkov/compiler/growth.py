"""Bounds on formulas for a whole stretch of a number n, which may have no end.

Plain intervals fail there: n / (n + 1) becomes inf / inf, and 3 n - 2 n anything at all. So a value is enclosed as a
sum of *orders* exp(rate n) n^power, each with an interval as its coefficient. Like terms cancel, and a quotient is
judged by its leading terms. The bounds are on the exact values, and hold but for the rounding of the coefficients.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import attrs

from evmarkov.language import intervals, library_intervals
from evmarkov.language.expressions import Expression, image, walk
from evmarkov.language.intervals import Interval
from evmarkov.language.library_intervals import total_exp
from evmarkov.language.operations import COMPARISONS, OPERATIONS

# A sum with more terms is folded into its leading one, and a higher whole power is not multiplied out. Both are
# choices that bound the work. Cancellation beyond them is not seen, which only widens the bounds.
_MOST_TERMS = 24
_HIGHEST_EXPANDED_POWER = 8

# The exponential of a number within this is a float that has neither overflowed nor lost digits.
_LARGEST_EXPONENT = 700

# A logarithm has no order of its own, and is bounded by this small power.
_LOGARITHM_POWER = 1 / 16

# A plain interval replaces a sum of orders if it is so many times narrower. The orders say more, so it must gain much.
_NARROWER = 2

# The margin for rounding, where a bound may decide a comparison. An order that is a float has a logarithm below 710,
# and is rounded by about 1e-16 times that.
_ROUNDING = 1e-12


class Order(NamedTuple):
    """The function exp(rate n) n^power. As tuples, orders compare as the functions do for large n."""

    rate: float
    power: float

    def times(self, other: Order) -> Order:
        return Order(self.rate + other.rate, self.power + other.power)

    def raised(self, exponent: float) -> Order:
        return Order(self.rate * exponent, self.power * exponent)

    def over(self, other: Order) -> Order:
        return self.times(other.raised(-1))

    def log_at(self, n: float) -> float:
        """The logarithm of the function, or its limit."""
        if n < math.inf:
            return self.rate * n + self.power * math.log(n)
        if self == CONSTANT:
            return 0.0
        return math.inf if self > CONSTANT else -math.inf


CONSTANT = Order(0, 0)
LINEAR = Order(0, 1)


@attrs.frozen(eq=False)
class Growth:
    """At each n, the value is the sum of the orders, each times some number in its interval."""

    terms: Mapping[Order, Interval]

    @classmethod
    def between(cls, low: float, high: float) -> Growth:
        return cls.of(CONSTANT, (low, high))

    @classmethod
    def of(cls, order: Order, coefficient: Interval) -> Growth:
        return _summed([(order, intervals.as_real(coefficient))])

    def __add__(self, other: Growth) -> Growth:
        return _summed([*self.terms.items(), *other.terms.items()])

    def __neg__(self) -> Growth:
        return Growth({order: intervals.negate(coefficient) for order, coefficient in self.terms.items()})

    def __sub__(self, other: Growth) -> Growth:
        return self + -other

    def __mul__(self, other: Growth) -> Growth:
        products = []
        for order, coefficient in self.terms.items():
            for other_order, other_coefficient in other.terms.items():
                products.append((order.times(other_order), intervals.multiply(coefficient, other_coefficient)))
        return _summed(products)

    def hull(self, other: Growth) -> Growth:
        """What holds both."""
        terms = {}
        for order in self.terms.keys() | other.terms.keys():
            terms[order] = intervals.hull([*self.terms.get(order, (0, 0)), *other.terms.get(order, (0, 0))])
        return Growth(terms)

    def without(self, order: Order) -> Growth:
        return Growth({other: coefficient for other, coefficient in self.terms.items() if other != order})


def _summed(terms: Iterable[tuple[Order, Interval]]) -> Growth:
    sums: dict[Order, Interval] = {}
    for order, coefficient in terms:
        sums[order] = intervals.add(sums[order], coefficient) if order in sums else coefficient
    return Growth({order: coefficient for order, coefficient in sums.items() if coefficient != (0, 0)})


LEVEL = Growth({LINEAR: (1.0, 1.0)})
"""n itself."""


@attrs.frozen
class Stretch:
    """The values of n from `first`, which is at least 1, to `last`, which may be infinite."""

    first: float
    last: float

    def enclose(self, formulas: Iterable[Expression], given: Mapping[Expression, Growth]) -> list[Growth]:
        """Bounds on formulas without parameters, wherever they have a value.

        `given` holds the variables, and may hold inner nodes. A variable that it lacks is anywhere in its range.
        """
        formulas = list(formulas)
        growths: dict[Expression, Growth] = {}
        ranges: dict[Expression, Interval] = {}
        for part in walk(*formulas, stop=given.__contains__):
            if part in given:
                growths[part] = given[part]
                ranges[part] = self.range(given[part])
            else:
                arguments = [growths[argument] for argument in part.args]
                plain = image(part, [ranges[argument] for argument in part.args])
                if part.op in COMPARISONS and plain[0] != plain[1]:
                    plain = OPERATIONS[part.op].interval(self._sign(arguments[0] - arguments[1]), (0, 0))
                growths[part], ranges[part] = self._better(self._applied(part, arguments, plain), plain)
        return [growths[formula] for formula in formulas]

    def log_range(self, order: Order) -> Interval:
        """The least and the greatest logarithm of an order."""
        places = [self.first, self.last]
        if order.rate != 0 and self.first < -order.power / order.rate < self.last:
            places.append(-order.power / order.rate)
        return intervals.hull([order.log_at(n) for n in places])

    def relative(self, growth: Growth, order: Order) -> Interval:
        """The range of the value over an order."""
        total: Interval = (0.0, 0.0)
        for own_order, coefficient in growth.terms.items():
            total = intervals.add(total, intervals.multiply(coefficient, self._range_of(own_order.over(order))))
        return total

    def _range_of(self, order: Order) -> Interval:
        if order.rate == 0:  # without a logarithm, so that n itself is exact
            return library_intervals.power((float(self.first), float(self.last)), (order.power, order.power))
        low, high = self.log_range(order)
        return total_exp(low), total_exp(high)

    def range(self, growth: Growth) -> Interval:
        """The least and the greatest value."""
        low, high = self.relative(growth, CONSTANT)
        if len(growth.terms) <= 1:
            return low, high
        order, coefficient = self.leading(growth)
        factored_low, factored_high = self.relative(Growth({order: coefficient}), CONSTANT)
        return max(low, factored_low), min(high, factored_high)

    def leading(self, growth: Growth) -> tuple[Order, Interval]:
        """The order of the term that is largest at the end of the stretch, and the range of the value over it."""
        if not growth.terms:
            return CONSTANT, (0.0, 0.0)

        def log_size(order: Order) -> float:
            return math.log(intervals.magnitude(growth.terms[order])) + order.log_at(self.last)

        order = max(growth.terms) if self.last == math.inf else max(growth.terms, key=log_size)
        return order, self.relative(growth, order)

    def _better(self, growth: Growth | None, plain: Interval) -> tuple[Growth, Interval]:
        """The better of two bounds on one value, and the range that they leave together."""
        if growth is None:
            return Growth.between(*plain), plain
        if len(growth.terms) > _MOST_TERMS:
            growth = Growth.of(*self.leading(growth))
        low, high = self.range(growth)
        if not intervals.is_finite(intervals.as_real(plain)):
            return growth, _common((low, high), plain)
        # Terms that fade far out are kept, however wide they leave the range. A 0 may be one that has underflowed.
        fades = self.last == math.inf and high - low < math.inf
        is_narrower = _NARROWER * (plain[1] - plain[0]) < high - low
        if is_narrower and not fades and plain != (0, 0):
            return Growth.between(*plain), plain
        return growth, _common((low, high), plain)

    def _applied(self, part: Expression, arguments: list[Growth], plain: Interval) -> Growth | None:
        """The bounds on one operation, or None where its plain interval is all that is known."""
        if all(argument.terms.keys() <= {CONSTANT} for argument in arguments):
            return None
        match part.op:
            case "add":
                return functools.reduce(Growth.__add__, arguments)
            case "mul":
                return functools.reduce(Growth.__mul__, arguments)
            case "neg":
                return -arguments[0]
            case "div":
                return self._quotient(*arguments)
            case "where":
                return self._chosen(*arguments)
            case "max":
                return functools.reduce(self._larger, arguments)
            case "min":
                return -functools.reduce(self._larger, [-argument for argument in arguments])
            case "abs":
                return self._larger(arguments[0], -arguments[0])
            case "floor" | "floordiv" if plain[0] != plain[1]:
                exact = arguments[0] if part.op == "floor" else self._quotient(*arguments)
                return None if exact is None else exact + Growth.between(-1, 0)
            case "sqrt":
                return self._fixed_power(arguments[0], 0.5)
            case "pow":
                return self._power(*arguments)
            case "exp":
                return self._exponential(arguments[0])
            case "log":
                return self._logarithm(arguments[0])
        return None

    def _sign(self, growth: Growth) -> Interval:
        """An interval with the signs that a value can have. One that rounding may have decided counts as open."""
        order, (low, high) = self.leading(growth)
        if len(growth.terms) <= 1:
            return low, high
        margin = _ROUNDING * intervals.magnitude(growth.terms[order])
        return intervals.hull([low - margin, high + margin])

    def _chosen(self, condition: Growth, then: Growth, otherwise: Growth) -> Growth:
        low, high = self.range(condition)
        if low != high:
            return then.hull(otherwise)
        return then if low else otherwise

    def _larger(self, a: Growth, b: Growth) -> Growth:
        _, (low, high) = self.leading(a - b)
        if low >= 0:
            return a
        return b if high <= 0 else a.hull(b)

    def _quotient(self, dividend: Growth, divisor: Growth) -> Growth | None:
        order, coefficient = self.leading(divisor)
        if coefficient[0] <= 0 <= coefficient[1]:
            return None
        inverse = Growth.of(order.raised(-1), intervals.divide((1, 1), coefficient))
        if self.last < math.inf or not dividend.terms:
            return dividend * inverse

        # One step of long division keeps the leading term exact, so that it can cancel.
        top = max(dividend.terms)
        if not (_is_point(dividend.terms[top]) and _is_point(divisor.terms[order])):
            return dividend * inverse
        first = Growth.of(top.over(order), intervals.divide(dividend.terms[top], divisor.terms[order]))
        remainder = dividend.without(top) - first * divisor.without(order)
        return first + remainder * inverse

    def _power(self, base: Growth, exponent: Growth) -> Growth | None:
        low, high = self.range(exponent)
        if low == high:
            return self._fixed_power(base, low)
        logarithm = self._logarithm(base)
        return None if logarithm is None else self._exponential(logarithm * exponent)

    def _fixed_power(self, base: Growth, exponent: float) -> Growth | None:
        if exponent in range(1, _HIGHEST_EXPANDED_POWER + 1):
            return functools.reduce(Growth.__mul__, [base] * int(exponent))
        order, coefficient = self.leading(base)
        if self.last < math.inf or len(base.terms) <= 1 or not _is_point(base.terms[order]) or not coefficient[0] > 0:
            return Growth.of(order.raised(exponent), library_intervals.power(coefficient, (exponent, exponent)))

        # The mean value theorem keeps the leading term exact, so that it can cancel.
        leading = base.terms[order]
        between = intervals.hull([*coefficient, *leading])
        slope = intervals.multiply((exponent, exponent), library_intervals.power(between, (exponent - 1, exponent - 1)))
        first = Growth.of(order.raised(exponent), library_intervals.power(leading, (exponent, exponent)))
        return first + Growth.of(order.raised(exponent - 1), slope) * base.without(order)

    def _exponential(self, exponent: Growth) -> Growth | None:
        slope = exponent.terms.get(LINEAR, (0.0, 0.0))
        rest = self.range(exponent.without(LINEAR))
        if _is_point(slope) and intervals.magnitude(rest) < _LARGEST_EXPONENT:
            return Growth.of(Order(slope[0], 0), library_intervals.exp(rest))
        if intervals.magnitude(self.range(exponent)) < _LARGEST_EXPONENT:
            return None
        _, steepest = self.relative(exponent, LINEAR)
        if steepest == math.inf:
            return None
        return Growth.of(Order(steepest, 0), (0, 1))

    def _logarithm(self, growth: Growth) -> Growth | None:
        order, coefficient = self.leading(growth)
        if not coefficient[0] > 0:
            return None
        if self.last < math.inf:
            log_n = Growth.between(math.log(self.first), math.log(self.last))
        else:  # log x <= x^p / (e p), here for x = n / first
            most = self.first**-_LOGARITHM_POWER / (math.e * _LOGARITHM_POWER)
            log_n = Growth.between(math.log(self.first), math.log(self.first))
            log_n += Growth.of(Order(0, _LOGARITHM_POWER), (0, most))
        of_coefficient = Growth.between(*library_intervals.log(coefficient))
        of_rate = Growth.of(LINEAR, (order.rate, order.rate))
        return of_coefficient + of_rate + Growth.between(order.power, order.power) * log_n


def _is_point(interval: Interval) -> bool:
    return interval[0] == interval[1] and math.isfinite(interval[0])


def _common(own: Interval, plain: Interval) -> Interval:
    """The part of a plain interval that is within other bounds, whose rounding must not decide a comparison."""
    low, high = own
    low -= _ROUNDING * abs(low)
    high += _ROUNDING * abs(high)
    if not (low <= plain[1] and plain[0] <= high):  # also if an end is NaN
        return plain
    if isinstance(plain[0], int) or isinstance(plain[1], int):
        low, high = intervals.floor((low, high + 1))
    return max(low, plain[0]), min(high, plain[1])
