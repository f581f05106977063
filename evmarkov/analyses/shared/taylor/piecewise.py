"""The series of conditions, steps and kinks: follow the piece that holds at the centre, unless two meet there."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from evmarkov.analyses.shared.taylor import arithmetic
from evmarkov.analyses.shared.taylor.arithmetic import Jet, NoSeries
from evmarkov.analyses.shared.taylor.germs import Germ, choose, first_fault
from evmarkov.language.evaluation import Array, evaluate, evaluate_all
from evmarkov.language.expressions import Expression, walk
from evmarkov.language.operations import COMPARISONS
from evmarkov.runtime.floats import EPSILON

_ROUNDING = 2 * EPSILON  # of one operation: a library function is within a unit of the last place, and so is a decimal


def uncertainties(root: Expression, values: Mapping[Any, Any], errors: Mapping[Any, float]) -> dict[Expression, Array]:
    """How far each node's value may be from the one that is meant, given the values and `errors` of the leaves.

    A kink within that distance counts as one at the centre: 10 * p - 3 at p = 0.3 is 0, whatever it rounds to.
    """
    nodes = list(walk(root, stop=values.__contains__))
    known = dict(zip(nodes, evaluate_all(nodes, values)))
    found: dict[Expression, Array] = {}
    for node in nodes:
        if node.kind != "real":
            found[node] = np.zeros(())
            continue
        error = errors.get(node, 0.0) + _ROUNDING * abs(known[node])
        if node not in values and node.op != "call":
            own = {argument: known[argument] for argument in node.args}
            for argument in (argument for argument in own if argument.kind == "real"):
                moved = evaluate(node, own | {argument: known[argument] + found[argument]})
                error = error + abs(moved - known[node])
        found[node] = np.nan_to_num(error, posinf=0)
    return found


def piecewise(node: Expression, args: Sequence[Germ], errors: Sequence[Array], length: int) -> Germ:
    """`errors` are those of the arguments' values at the centre. An operation with no rule here needs constants."""
    if node.op == "where":
        chosen = choose(_value(args[0]) != 0, args[1], args[2])
        return chosen._replace(fault=first_fault([args[0], chosen]))
    kink = f"`{node}` is not smooth at the centre"
    if node.op in ("min", "max"):
        return _extreme(node.op, args, functools.reduce(np.maximum, errors), kink)
    if node.op == "abs":
        opposite = args[0]._replace(jet=Jet(-args[0].jet.terms, args[0].jet.shift))
        return _extreme("max", [args[0], opposite], errors[0], kink)
    values = [_value(argument) for argument in args]
    value = np.asarray(evaluate(node, dict(zip(node.args, values))), float)
    result = Germ(arithmetic.constant(value, length), np.zeros(()), first_fault(args))
    if node.op in ("and", "or"):
        deciding = [~germ.faulty & ((own != 0) == (node.op == "or")) for germ, own in zip(args, values)]
        return choose(functools.reduce(np.logical_or, deciding), Germ(result.jet, result.degree), result)
    if node.op in COMPARISONS:
        return result.failing(_steps(args[0], args[1], errors[0] + errors[1]), kink)
    if node.op == "floor":
        whole = Germ(arithmetic.constant(np.round(values[0]), length), np.zeros(()))
        return result.failing(_steps(args[0], whole, errors[0]), kink)
    if node.op in ("floordiv", "mod"):
        nearest = np.round(values[0] / values[1])
        error = errors[0] + abs(nearest) * errors[1]
        if node.op == "mod":
            remainder = _difference(args[0], _scaled(args[1], np.floor_divide(*values)))
            terms = remainder.jet.coefficients()
            terms[0] = value
            result = remainder._replace(jet=Jet(terms))
        return result.failing(_steps(args[0], _scaled(args[1], nearest), error) | (values[1] == 0), kink)
    return result.failing(~functools.reduce(np.logical_and, (argument.fixed for argument in args)), kink)


def _value(germ: Germ) -> Array:
    coefficients = germ.jet.coefficients()
    if not len(coefficients):
        raise NoSeries("it is 0/0 here")
    return np.asarray(coefficients[0])


def _scaled(germ: Germ, factor: Array) -> Germ:
    return germ._replace(jet=Jet(germ.jet.terms * factor, germ.jet.shift), degree=np.where(factor, germ.degree, 0))


def _difference(a: Germ, b: Germ) -> Germ:
    jet = arithmetic.add([a.jet, Jet(-b.jet.terms, b.jet.shift)])
    return Germ(jet, np.maximum(a.degree, b.degree), first_fault([a, b]))


def _tied(a: Germ, b: Germ, error: Array) -> Array:
    return ~(abs(_value(a) - _value(b)) > error)


def _steps(a: Germ, b: Germ, error: Array) -> Array:
    """Where the order of a and b may change at the centre."""
    return _tied(a, b, error) & ~_difference(a, b).fixed & ~(a.fixed & b.fixed)


def _extreme(op: str, args: Sequence[Germ], error: Array, kink: str) -> Germ:
    """These are continuous, so arguments that agree in all the computed terms give those terms, whichever wins."""
    beats = np.less if op == "min" else np.greater
    best = args[0]
    for argument in args[1:]:
        best = choose(beats(_value(argument), _value(best)), argument, best)
    result = best._replace(fault=first_fault(args))
    for argument in (argument for argument in args if argument is not best):
        gap = _difference(argument, best)
        tied = _tied(argument, best, 2 * error) & ~gap.fixed
        slopes = gap.jet.coefficients()[1:]
        result = result.failing(tied & slopes.any(axis=0), kink)
        result = result._replace(degree=np.where(tied, math.inf, result.degree))
    return result
