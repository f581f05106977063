"""Truncated power series, which pass through a plain function in place of a parameter and so differentiate it."""

import math
import operator
from types import SimpleNamespace

TERMS = 4


class NotSmooth(Exception):
    """A formula may have a kink, a jump or a pole at the centre. The oracle then has no opinion of its series."""


def terms(number):
    return number.terms if isinstance(number, Jet) else [number] + [0] * (TERMS - 1)


def jet(coefficients):
    """A series, or the plain number if it is constant."""
    return Jet(coefficients) if any(coefficients[1:]) else coefficients[0]


def variable(centre):
    return Jet([centre, 1] + [0] * (TERMS - 2))


def _comparison(compare):
    def method(self, other):
        if self.terms[0] == terms(other)[0]:
            raise NotSmooth
        return compare(self.terms[0], terms(other)[0])

    return method


def _rounding(rounded):
    def method(self):
        if 2 * self.terms[0] % 1 == 0:  # at a whole number or a half, one of the roundings jumps
            raise NotSmooth
        return rounded(self.terms[0])

    return method


def _divide(top, bottom):
    top, bottom = terms(top), terms(bottom)
    if bottom[0] == 0:
        raise NotSmooth
    quotient = []
    for n in range(TERMS):
        quotient.append((top[n] - sum(quotient[k] * bottom[n - k] for k in range(n))) / bottom[0])
    return jet(quotient)


class Jet:
    """The constant term is computed just as Python computes the formula."""

    def __init__(self, coefficients):
        self.terms = coefficients

    def __add__(self, other):
        return jet([a + b for a, b in zip(self.terms, terms(other))])

    def __neg__(self):
        return Jet([-a for a in self.terms])

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __mul__(self, other):
        factor = terms(other)
        return jet([sum(self.terms[k] * factor[n - k] for k in range(n + 1)) for n in range(TERMS)])

    def __truediv__(self, other):
        return _divide(self, other)

    def __rtruediv__(self, other):
        return _divide(other, self)

    def __floordiv__(self, divisor):
        remainder = abs(self.terms[0] % divisor)
        if min(remainder, abs(divisor) - remainder) < 1e-9:  # a jump that only rounding keeps from the centre
            raise NotSmooth
        return self.terms[0] // divisor

    def __mod__(self, divisor):
        self // divisor
        return Jet([self.terms[0] % divisor, *self.terms[1:]])

    def __pow__(self, exponent):
        if exponent == 2:
            return self * self
        centre = self.terms[0]
        if centre == 0:
            raise NotSmooth
        factors = [math.prod((exponent - j) / (j + 1) for j in range(k)) for k in range(TERMS)]
        return self.composed([factor * centre ** (exponent - k) for k, factor in enumerate(factors)])

    def __abs__(self):
        return self if self > 0 else -self

    def composed(self, outer):
        """f(self), given the Taylor coefficients of f at the constant term."""
        step = self - self.terms[0]
        total = 0
        for coefficient in reversed(outer):
            total = total * step + coefficient
        return total

    __radd__ = __add__
    __rmul__ = __mul__
    __lt__, __le__, __eq__ = map(_comparison, (operator.lt, operator.le, operator.eq))
    __gt__, __ge__, __ne__ = map(_comparison, (operator.gt, operator.ge, operator.ne))
    __floor__, __ceil__, __int__, __round__ = map(_rounding, (math.floor, math.ceil, int, round))


def _exp(x):
    if not isinstance(x, Jet):
        return math.exp(x)
    return x.composed([math.exp(x.terms[0]) / math.factorial(k) for k in range(TERMS)])


def _log(x):
    if not isinstance(x, Jet):
        return math.log(x)
    centre = x.terms[0]
    return x.composed([math.log(centre)] + [-((-1 / centre) ** k) / k for k in range(1, TERMS)])


def _sqrt(x):
    if not isinstance(x, Jet):
        return math.sqrt(x)
    return jet([math.sqrt(x.terms[0]), *terms(x**0.5)[1:]])


MATH = SimpleNamespace(**vars(math) | {"exp": _exp, "log": _log, "sqrt": _sqrt})
