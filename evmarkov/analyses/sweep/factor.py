"""Prove that a generator is affine in one function of a parameter: Q = Q0 + g(p) Q1."""

from __future__ import annotations

from collections.abc import Sequence

from evmarkov.language.expressions import ONE, ZERO, Expression, Parameter, make, walk


def common_factor(rates: Sequence[Expression], parameter: Parameter) -> Expression | None:
    """The formula g, free of the state, in which all rates are affine, or None if their formulas show none.

    It is the parameter itself for plain rates, and its reciprocal for the mean of a clock.
    """
    factors: dict[Expression, frozenset[Expression]] = {}
    for node in walk(*rates):
        factors[node] = frozenset({node}) if node is parameter else _factors(node, factors)
    found = frozenset().union(*(factors[rate] for rate in rates))
    if len(found) > 1 or any("var" in factor.uses for factor in found):
        return None
    return next(iter(found), ZERO)


def _factors(node: Expression, below: dict[Expression, frozenset[Expression]]) -> frozenset[Expression]:
    """The formulas that hold the parameter, of which this node is an affine combination."""
    places = [k for k, argument in enumerate(node.args) if below[argument]]
    if not places:
        return frozenset()
    affine = (
        node.op in ("add", "neg")
        or (node.op == "mul" and len(places) == 1)
        or (node.op == "div" and places == [0])
        or (node.op == "where" and (0 not in places or places == [0]))  # a condition counts as 0 or 1
    )
    if affine:
        return frozenset().union(*(below[argument] for argument in node.args))
    if node.op in ("mul", "div"):
        return frozenset({_varying_part(node, below)})
    return frozenset({node})


def _varying_part(product: Expression, below: dict[Expression, frozenset[Expression]]) -> Expression:
    """A product or a quotient without its other factors, so that 2 / p and n / (3 p) both give 1 / p."""
    sides: tuple[list[Expression], list[Expression]] = ([], [])
    pending = [(product, 0)]
    while pending:
        part, side = pending.pop()
        if not below.get(part, True):
            continue
        if part.op == "mul":
            pending += [(argument, side) for argument in part.args]
        elif part.op == "div":
            pending += [(part.args[0], side), (part.args[1], 1 - side)]
        else:
            sides[side].append(part)
    numerator, denominator = (make("mul", *sorted(side, key=lambda part: part.serial)) for side in sides)
    return numerator if denominator is ONE else numerator / denominator
