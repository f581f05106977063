"""The series of the analytic operations, with the states in which they have none, such as at a pole or a root."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from evmarkov.analyses.shared.taylor import arithmetic
from evmarkov.analyses.shared.taylor.arithmetic import Jet, NoSeries
from evmarkov.analyses.shared.taylor.germs import Germ, choose, first_fault, non_polynomial
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression

SMOOTH = frozenset({"add", "neg", "mul", "div", "pow", "sqrt", "exp", "log"})


def smooth(node: Expression, arguments: Sequence[Germ]) -> Germ:
    """The germ of a node whose operation is in `SMOOTH`, from the germs of its arguments."""
    first = arguments[0]
    match node.op:
        case "add":
            return _sum(arguments)
        case "neg":
            return first.negated()
        case "mul":
            return functools.reduce(_product, arguments)
        case "div":
            return _quotient(first, arguments[1], node.args[1])
        case "exp":
            return _exp(first)
        case "log":
            return _log(first)
        case "sqrt":
            state_axes = first.jet.terms.ndim - 1
            half = np.full((1,) * state_axes, 0.5)
            return _constant_power(first, half, node.args[0])
        case "pow":
            return _power(first, arguments[1], node.args[0])
    raise NotImplementedError(f"{node.op} is in SMOOTH, but has no rule.")


def _sum(summands: Sequence[Germ]) -> Germ:
    jet = arithmetic.add([summand.jet for summand in summands])
    degree = functools.reduce(np.maximum, (summand.degree for summand in summands))
    return Germ(jet, degree, first_fault(summands))


def _product(left: Germ, right: Germ) -> Germ:
    jet = arithmetic.multiply(left.jet, right.jet)
    product = Germ(jet, left.degree + right.degree, first_fault([left, right]))
    # Where one factor is 0 all around the centre, a kink in the other does not matter.
    return product.with_zero(left.is_zero | right.is_zero)


def _quotient(dividend: Germ, divisor: Germ, divisor_formula: Expression) -> Germ:
    divisor_jet = _without_leading_zeros(divisor, divisor_formula)
    jet = arithmetic.divide(dividend.jet, divisor_jet)
    degree = np.where(divisor.is_constant, dividend.degree, math.inf)
    quotient = Germ(jet, degree, first_fault([dividend, divisor]))

    # A series that runs over states keeps its leading zeros, and so cannot be divided by in those states.
    defined = divisor_jet.terms[0] != 0
    quotient = quotient.with_fault(~defined, f"`{divisor_formula}` is 0 at the centre")
    return quotient.with_zero(dividend.is_zero & defined & ~divisor.faulty)


def _without_leading_zeros(germ: Germ, formula: Expression) -> Jet:
    """The series of a divisor or of a base. Raises `NoSeries` if it has nothing but zeros."""
    jet = arithmetic.stripped(germ.jet)
    if len(jet.terms) == 0:
        raise NoSeries(f"`{formula}` is 0 in every term computed")
    return jet


def _power(base: Germ, exponent: Germ, base_formula: Expression) -> Germ:
    """A power whose exponent may depend on the parameter in some states, and not in others."""
    is_constant = exponent.is_constant
    if not is_constant.any():
        return _varying_power(base, exponent)

    exponents = exponent.jet.coefficients()[0]
    constant_power = _constant_power(base, exponents, base_formula)
    if is_constant.all():
        return constant_power
    return choose(is_constant, constant_power, _varying_power(base, exponent))


def _varying_power(base: Germ, exponent: Germ) -> Germ:
    """exp(exponent * log(base)), or 0 where the base is 0 all around the centre and the exponent is positive."""
    # The slice is empty, and its sum is 0, if cancelled zeros have used up all coefficients.
    positive = exponent.jet.coefficients()[:1].sum(axis=0) > 0
    power = _exp(_product(exponent, _log(base)))
    return power.with_zero(base.is_zero & positive & ~exponent.faulty)


def _constant_power(base: Germ, exponents: Array, base_formula: Expression) -> Germ:
    """A power whose exponent may differ from state to state, but does not depend on the parameter."""
    whole = (exponents >= 0) & (exponents % 1 == 0)
    power = None
    if not whole.all():
        power = _real_power(base, exponents, base_formula)

    for exponent in np.unique(exponents[whole]):
        whole_power = _whole_power(base, int(exponent))
        if power is None:
            power = whole_power
        else:
            power = choose(np.asarray(exponents == exponent), whole_power, power)
    assert power is not None
    return power


def _whole_power(base: Germ, exponent: int) -> Germ:
    jet = arithmetic.whole_power(base.jet, exponent)
    if exponent == 0:  # the base's degree may be infinite, and inf * 0 is NaN
        return Germ(jet, np.zeros(()), base.fault)
    return Germ(jet, base.degree * float(exponent), base.fault)


def _real_power(base: Germ, exponents: Array, base_formula: Expression) -> Germ:
    """A power whose exponent is negative or a fraction: (t**shift * a)**e is t**(shift * e) * a**e."""
    is_zero = base.is_zero & (exponents > 0)
    if np.all(is_zero):
        return base

    terms, shift = _without_leading_zeros(base, base_formula)
    power_terms = arithmetic.real_power(terms, exponents)
    power_shift = 0
    singular = terms[0] == 0
    if shift != 0:
        power_shift = int(shift * exponents)
        singular = singular | (exponents % 1 != 0)

    power = non_polynomial(Jet(power_terms, power_shift), [base])
    reason = f"`{base_formula}` is 0 at the centre, so this grows like a root of the distance from there"
    return power.with_fault(singular, reason).with_zero(is_zero)


def _exp(argument: Germ) -> Germ:
    terms = arithmetic.exp(argument.jet.coefficients())
    return non_polynomial(Jet(terms), [argument])


def _log(argument: Germ) -> Germ:
    coefficients = argument.jet.coefficients()
    positive = np.asarray((coefficients[:1] > 0).all(axis=0))
    logarithm = non_polynomial(Jet(arithmetic.log(coefficients)), [argument])
    return logarithm.with_fault(~positive, "it takes the logarithm of something that is not positive at the centre")
