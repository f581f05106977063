"""Prove that a generator is affine in one function of a parameter: Q = Q0 + g(p) Q1.

The formula g is called the factor. The proof reads the formulas of the rates, and never samples their values, which
could miss a narrow peak.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from evmarkov.language.expressions import ONE, ZERO, Expression, Parameter, make, walk

Factors = dict[Expression, frozenset[Expression]]
"""For each node, the formulas that hold the parameter and of which the node is an affine combination.

The set is empty for a node that does not hold the parameter.
"""


def common_factor(rates: Sequence[Expression], parameter: Parameter) -> Expression | None:
    """The formula g, free of the state, in which all rates are affine, or None if their formulas show none.

    It is the parameter itself for plain rates, its reciprocal for the mean of a clock, and 0 if no rate holds it.
    """
    factors: Factors = {}
    for node in walk(*rates):  # arguments come before the nodes that use them
        if node is parameter:
            factors[node] = frozenset({node})
        else:
            factors[node] = _factors_of(node, factors)

    candidates = _union(rates, factors)
    if not candidates:
        return ZERO
    if len(candidates) > 1:
        return None
    (factor,) = candidates
    if "var" in factor.uses:
        return None
    return factor


def _union(nodes: Iterable[Expression], factors: Factors) -> frozenset[Expression]:
    return frozenset().union(*(factors[node] for node in nodes))


def _factors_of(node: Expression, factors: Factors) -> frozenset[Expression]:
    """The entry of `factors` for a node, given those of its arguments."""
    varying = [position for position, argument in enumerate(node.args) if factors[argument]]
    if not varying:
        return frozenset()
    if _is_affine(node.op, varying):
        return _union(node.args, factors)
    if node.op in ("mul", "div"):
        return frozenset({_varying_part(node, factors)})
    return frozenset({node})


def _is_affine(op: str, varying: list[int]) -> bool:
    """Whether an operation is affine in the arguments at these positions, when the others are held fixed."""
    if op in ("add", "neg"):
        return True
    if op == "mul":
        return len(varying) == 1
    if op == "div":
        return varying == [0]
    if op == "where":
        # With c as 0 or 1, where(c, a, b) is c a + (1 - c) b: affine in c alone, or in a and b together.
        return varying == [0] or 0 not in varying
    return False


def _varying_part(product: Expression, factors: Factors) -> Expression:
    """A product or a quotient without what is free of the parameter: 2 / p and n / (3 p) both give 1 / p."""
    numerator_operands: list[Expression] = []
    denominator_operands: list[Expression] = []

    pending = [(product, False)]
    while pending:
        operand, inverted = pending.pop()
        if operand is not product and not factors[operand]:
            continue
        if operand.op == "mul":
            pending.extend((argument, inverted) for argument in operand.args)
        elif operand.op == "div":
            dividend, divisor = operand.args
            pending.append((dividend, inverted))
            pending.append((divisor, not inverted))
        elif inverted:
            denominator_operands.append(operand)
        else:
            numerator_operands.append(operand)

    numerator = _canonical_product(numerator_operands)
    denominator = _canonical_product(denominator_operands)
    if denominator is ONE:
        return numerator
    return numerator / denominator


def _canonical_product(operands: list[Expression]) -> Expression:
    """The product in a fixed order, so that the same operands always give the same node."""
    return make("mul", *sorted(operands, key=lambda operand: operand.serial))
