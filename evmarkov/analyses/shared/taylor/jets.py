"""Evaluate an expression on power series instead of numbers."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from evmarkov.analyses.shared.taylor import arithmetic
from evmarkov.analyses.shared.taylor.arithmetic import Jet, NoSeries
from evmarkov.analyses.shared.taylor.germs import Germ, choose, derived, first_fault
from evmarkov.analyses.shared.taylor.piecewise import piecewise, uncertainties
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Parameter, walk

SMOOTH = frozenset({"add", "neg", "mul", "div", "pow", "sqrt", "exp", "log"})


def variable_jet(centre: float, order: int) -> Jet:
    """The parameter itself."""
    terms = np.zeros(order + 1)
    terms[:2] = ([centre, 1.0] if centre else [1.0, 0.0])[: order + 1]
    return Jet(terms, 0 if centre else 1)


def is_smooth(root: Expression, parameter: Expression) -> bool:
    """Whether the parameter enters through analytic operations only, so that no kink lies away from a centre."""
    varies = {parameter}
    for node in walk(root):
        touched = [k for k, a in enumerate(node.args) if a in varies]
        if touched and not (node.op in SMOOTH or (node.op == "where" and 0 not in touched)):
            return False
        varies |= {node} if touched else set()
    return True


def expand(
    root: Expression,
    jets: Mapping[Any, Jet],
    values: Mapping[Any, Any],
    order: int,
    errors: Mapping[Expression, float] | None = None,
) -> Jet:
    """The series of `root`, given those of some nodes and plain values of the other leaves. Raises `NoSeries`.

    `errors` are those of the given series' constant terms.
    """
    states = max((np.ndim(v) for v in values.values()), default=0)
    length = order + 1
    done: dict[Expression, Germ] = {}
    for node, jet in jets.items():
        given = Jet(jet.coefficients()[:length, None]) if states else jet
        done[node] = Germ(given, np.array(1 if isinstance(node, Parameter) else math.inf))

    @functools.cache
    def uncertain() -> dict[Expression, Array]:
        at_centre = {node: jet.coefficients()[0] for node, jet in jets.items()}
        return uncertainties(root, {**values, **at_centre}, errors or {})

    def germ(node: Expression) -> Germ:
        if node in done:
            return done[node]
        return Germ(arithmetic.constant(np.array(evaluate(node, values), float, ndmin=states), length), np.zeros(()))

    with np.errstate(all="ignore"):
        for node in walk(root, stop=jets.__contains__):
            if node in done or not any(a in done for a in node.args):
                continue
            args = [germ(a) for a in node.args]
            try:
                if node.op in SMOOTH:
                    done[node] = _smooth(node, args)
                else:
                    done[node] = piecewise(node, args, [uncertain()[a] for a in node.args], length)
            except NoSeries as reason:  # it may lie in a branch that is not taken
                nothing = arithmetic.constant(np.full((1,) * states, math.nan), length)
                done[node] = derived(nothing, args).failing(np.array(True), str(reason))
        result = germ(root)
    if result.faulty.any():
        raise NoSeries(result.fault[result.faulty].flat[0])
    return result.jet


def _smooth(node: Expression, args: Sequence[Germ]) -> Germ:
    first = args[0]
    if node.op == "add":
        degree = functools.reduce(np.maximum, (argument.degree for argument in args))
        return Germ(arithmetic.add([argument.jet for argument in args]), degree, first_fault(args))
    if node.op == "neg":
        return first._replace(jet=Jet(-first.jet.terms, first.jet.shift))
    if node.op == "mul":
        return functools.reduce(_product, args)
    if node.op == "div":
        return _quotient(first, args[1], node.args[1])
    if node.op == "exp":
        return _exp(first)
    if node.op == "log":
        return _log(first)
    if node.op == "sqrt":
        return _power(first, np.full((1,) * (first.jet.terms.ndim - 1), 0.5), node.args[0])
    exponent = args[1]
    by_constant = _power(first, exponent.jet.coefficients()[0], node.args[0]) if exponent.fixed.any() else None
    if by_constant is not None and exponent.fixed.all():
        return by_constant
    positive = exponent.jet.coefficients()[:1].sum(axis=0) > 0
    general = _exp(_product(exponent, _log(first))).zero(first.vanishes & positive & ~exponent.faulty)
    return general if by_constant is None else choose(exponent.fixed, by_constant, general)


def _product(a: Germ, b: Germ) -> Germ:
    product = Germ(arithmetic.multiply(a.jet, b.jet), a.degree + b.degree, first_fault([a, b]))
    return product.zero(a.vanishes | b.vanishes)


def _quotient(a: Germ, b: Germ, written: Expression) -> Germ:
    divisor = _nonzero(b, written)
    degree = np.where(b.fixed, a.degree, math.inf)
    quotient = Germ(arithmetic.divide(a.jet, divisor), degree, first_fault([a, b]))
    defined = divisor.terms[0] != 0
    return quotient.failing(~defined, f"`{written}` is 0 at the centre").zero(a.vanishes & defined & ~b.faulty)


def _nonzero(germ: Germ, written: Expression) -> Jet:
    jet = arithmetic.stripped(germ.jet)
    if not len(jet.terms):
        raise NoSeries(f"`{written}` is 0 in every term computed")
    return jet


def _power(base: Germ, exponents: Array, written: Expression) -> Germ:
    """To an exponent that is constant in each state."""
    whole = (exponents >= 0) & (exponents % 1 == 0)
    power = None if whole.all() else _real_power(base, exponents, written)
    for exponent in np.unique(exponents[whole]):
        degree = base.degree * exponent if exponent else np.zeros(())
        own = Germ(arithmetic.whole_power(base.jet, int(exponent)), degree, base.fault)
        power = own if power is None else choose(np.asarray(exponents == exponent), own, power)
    assert power is not None
    return power


def _real_power(base: Germ, exponents: Array, written: Expression) -> Germ:
    zero = base.vanishes & (exponents > 0)
    if np.all(zero):
        return base
    terms, shift = _nonzero(base, written)
    jet = Jet(arithmetic.real_power(terms, exponents), int(shift * exponents) if shift else 0)
    root = (terms[0] == 0) | (bool(shift) & (exponents % 1 != 0))
    reason = f"`{written}` is 0 at the centre, so this grows like a root of the distance from there"
    return derived(jet, [base]).failing(root, reason).zero(zero)


def _exp(germ: Germ) -> Germ:
    return derived(Jet(arithmetic.exp(germ.jet.coefficients())), [germ])


def _log(germ: Germ) -> Germ:
    coefficients = germ.jet.coefficients()
    reason = "it takes the logarithm of something that is not positive at the centre"
    positive = np.asarray((coefficients[:1] > 0).all(axis=0))
    return derived(Jet(arithmetic.log(coefficients)), [germ]).failing(~positive, reason)
