"""The series of conditions, steps and kinks: follow the piece that holds at the centre, unless two meet there."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from evmarkov.analyses.shared.taylor import arithmetic
from evmarkov.analyses.shared.taylor.arithmetic import Jet, NoSeries
from evmarkov.analyses.shared.taylor.germs import NO_FAULT, Germ, all_constant, choose, constant_germ, first_fault
from evmarkov.compiler.table import Values
from evmarkov.language.evaluation import Array, evaluate, evaluate_all
from evmarkov.language.expressions import Expression, walk
from evmarkov.language.operations import COMPARISONS
from evmarkov.runtime.floats import EPSILON

# The relative error allowed to one operation, or to a decimal that a user wrote. Each is within a unit of the last
# place, which is at most EPSILON. The factor 2 is a margin. It enters no reported error, and only decides how near to
# the centre a kink counts as lying on it.
_ROUNDING = 2 * EPSILON


def errors_at_centre(root: Expression, values: Values, errors: Mapping[Expression, float]) -> dict[Expression, Array]:
    """How far each node's value may be from the one that is meant, given the values and `errors` of the leaves.

    A kink within that distance counts as one at the centre: 10 * p - 3 at p = 0.3 is 0, whatever it rounds to. A node's
    error is its own rounding, plus how far it moves when each argument in turn is moved by that argument's error.
    """
    nodes = list(walk(root, stop=values.__contains__))
    node_values = dict(zip(nodes, evaluate_all(nodes, values)))
    node_errors: dict[Expression, Array] = {}
    for node in nodes:
        if node.kind != "real":  # whole numbers and conditions are exact
            node_errors[node] = np.zeros(())
            continue

        value = node_values[node]
        error = errors.get(node, 0.0) + _ROUNDING * abs(value)
        if node not in values and node.op != "call":
            arguments = {argument: node_values[argument] for argument in node.args}
            for argument in arguments:
                if argument.kind == "real":
                    moved = arguments[argument] + node_errors[argument]
                    moved_value = evaluate(node, arguments | {argument: moved})
                    error = error + abs(moved_value - value)
        node_errors[node] = np.nan_to_num(error, posinf=0)
    return node_errors


def piecewise(node: Expression, arguments: Sequence[Germ], errors: Sequence[Array], length: int) -> Germ:
    """The germ of a node whose operation is not analytic, with `length` coefficients.

    `errors` are those of the arguments' values at the centre. The germ has a fault where two pieces meet there.
    """
    if node.op == "where":
        return _where(*arguments)

    reason = f"`{node}` is not smooth at the centre"
    if node.op in ("min", "max"):
        error = functools.reduce(np.maximum, errors)
        return _extreme(node.op, arguments, error, reason)
    if node.op == "abs":
        (argument,) = arguments
        return _extreme("max", [argument, argument.negated()], errors[0], reason)

    # All other operations but the remainder keep their value at the centre, up to their next jump.
    values = [_value_at_centre(argument) for argument in arguments]
    value = np.asarray(evaluate(node, dict(zip(node.args, values))), float)
    germ = constant_germ(value, length)._replace(fault=first_fault(arguments))
    if node.op in ("and", "or"):
        decided = _decided_by_one(node.op, arguments, values)
        return choose(decided, germ._replace(fault=NO_FAULT), germ)
    if node.op == "mod":
        germ = _remainder(arguments[0], arguments[1], value)
    return germ.with_fault(_may_jump(node.op, arguments, values, errors, length), reason)


def _where(condition: Germ, if_true: Germ, if_false: Germ) -> Germ:
    """A fault in the branch that is not taken is dropped."""
    chosen = choose(_value_at_centre(condition) != 0, if_true, if_false)
    return chosen._replace(fault=first_fault([condition, chosen]))


def _decided_by_one(operation: str, arguments: Sequence[Germ], values: Sequence[Array]) -> Array:
    """Where an argument without a fault decides an `and` or an `or`, so that faults in the others do not matter."""
    deciding_value = operation == "or"
    deciding = []
    for argument, value in zip(arguments, values):
        is_true = value != 0
        deciding.append(~argument.faulty & (is_true == deciding_value))
    return functools.reduce(np.logical_or, deciding)


def _remainder(dividend: Germ, divisor: Germ, value: Array) -> Germ:
    """Between its jumps, a % b is a - q * b for a constant q. `value` is the remainder at the centre."""
    quotient = np.floor_divide(_value_at_centre(dividend), _value_at_centre(divisor))
    remainder = _difference(dividend, _scaled(divisor, quotient))
    terms = remainder.jet.coefficients()
    terms[0] = value  # as Python computes it, without the rounding of q * b
    return remainder._replace(jet=Jet(terms))


def _may_jump(
    operation: str, arguments: Sequence[Germ], values: Sequence[Array], errors: Sequence[Array], length: int
) -> Array:
    """Where an operation may jump at the centre, given its arguments and their values and errors there."""
    if operation in COMPARISONS:
        return _may_cross(arguments[0], arguments[1], errors[0] + errors[1])

    if operation == "floor":
        nearest_whole = constant_germ(np.round(values[0]), length)
        return _may_cross(arguments[0], nearest_whole, errors[0])

    if operation in ("floordiv", "mod"):
        dividend, divisor = arguments
        nearest_quotient = np.round(values[0] / values[1])
        nearest_multiple = _scaled(divisor, nearest_quotient)
        error = errors[0] + abs(nearest_quotient) * errors[1]
        return _may_cross(dividend, nearest_multiple, error) | (values[1] == 0)

    # Nothing is known of any other operation, such as a user's function, so its arguments must not vary.
    return ~all_constant(arguments)


def _extreme(operation: str, arguments: Sequence[Germ], error: Array, reason: str) -> Germ:
    """The minimum or the maximum of arguments whose values at the centre are each within `error`.

    These are continuous, so arguments that agree in all computed coefficients give those, whichever of them wins.
    """
    beats = np.less if operation == "min" else np.greater
    best = arguments[0]
    for argument in arguments[1:]:
        wins = beats(_value_at_centre(argument), _value_at_centre(best))
        best = choose(wins, argument, best)

    extreme = best._replace(fault=first_fault(arguments))
    for argument in arguments:
        if argument is best:
            continue
        gap = _difference(argument, best)
        tied = _tied(argument, best, 2 * error) & ~gap.is_constant  # both values have the error
        separating = gap.jet.coefficients()[1:].any(axis=0)
        extreme = extreme.with_fault(tied & separating, reason)
        # Tied arguments may yet part in a coefficient that was not computed.
        extreme = extreme._replace(degree=np.where(tied, math.inf, extreme.degree))
    return extreme


def _value_at_centre(germ: Germ) -> Array:
    coefficients = germ.jet.coefficients()
    if len(coefficients) == 0:  # cancelled zeros have used them all up
        raise NoSeries("it is 0/0 here")
    return np.asarray(coefficients[0])


def _scaled(germ: Germ, factor: Array) -> Germ:
    jet = Jet(germ.jet.terms * factor, germ.jet.shift)
    degree = np.where(factor != 0, germ.degree, 0)
    return Germ(jet, degree, germ.fault)


def _difference(left: Germ, right: Germ) -> Germ:
    jet = arithmetic.add([left.jet, arithmetic.negate(right.jet)])
    degree = np.maximum(left.degree, right.degree)
    return Germ(jet, degree, first_fault([left, right]))


def _tied(left: Germ, right: Germ, error: Array) -> Array:
    """Where the values at the centre are within `error` of each other. A NaN counts as a tie."""
    distance = abs(_value_at_centre(left) - _value_at_centre(right))
    return ~(distance > error)


def _may_cross(left: Germ, right: Germ, error: Array) -> Array:
    """Where the order of two formulas may change at the centre."""
    tied = _tied(left, right, error)
    parallel = _difference(left, right).is_constant | all_constant([left, right])
    return tied & ~parallel
