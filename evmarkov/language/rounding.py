"""Where in a formula the last bit matters: what may not be regrouped, and where rounding decides a comparison."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from evmarkov.language.expressions import STATISTICS, ZERO, Expression, make, total, walk
from evmarkov.language.operations import COMPARISONS, STEPS

_ROUNDING = frozenset({"add", "mul", "div", "pow", "exp", "log", "sqrt"})
_NEAR = 2.0**-49  # sixteen half-units in the last place: the inputs' own rounding, and that of a few operations
_FINEST_AS_WRITTEN = 2.0**-20  # a decimal such as 0.1 has far lower bits, and 0.125 has none


def rounds(e: Expression) -> bool:
    """Whether this node's own operation may round."""
    return e.kind == "real" and e.op in _ROUNDING and ("param" in e.uses or not _grain(e))


def _grain(root: Expression) -> float:
    """A power of two that divides every value, if the formula is exact in any order, as 0.5 * x + y is. Else 0."""
    grains: dict[Expression, float] = {}
    for e in walk(root, stop=lambda n: n.kind != "real"):
        grains[e] = 1.0 if e.kind != "real" else _own_grain(e, [grains[a] for a in e.args])
    return grains[root]


def _own_grain(e: Expression, below: list[float]) -> float:
    sizes = [max(-a.bounds[0], a.bounds[1]) for a in e.args]
    match e.op:
        case "const":
            return _lowest_bit(e.value)
        case "lookup":
            return min(map(_lowest_bit, e.value))
        case "floor" | "floordiv":
            return 1.0
        case "neg" | "abs" | "min" | "max" | "where" | "mod":
            return min(below)
        case "add":
            grain, size = min(below), sum(sizes)
        case "mul":
            grain, size = math.prod(below), math.prod(map(max, sizes, below))
        case "div" if e.args[1].op == "const" and below[1] and sizes[1] == below[1]:  # by a power of two
            return below[0] / below[1]
        case _:
            return 0.0
    return grain if size <= 2**53 * grain else 0.0


def _lowest_bit(value: float) -> float:
    if not math.isfinite(value):
        return 0.0
    numerator, denominator = value.as_integer_ratio()
    return (numerator & -numerator) / denominator if numerator else 1.0


def beneath_steps(*roots: Expression, harmless: Callable[[Expression], bool] | None = None) -> list[Expression]:
    """The nodes that may round and that stand beneath a comparison, floor, //, % or lookup that is not `harmless`."""
    steps = [e for e in walk(*roots) if e.op in STEPS and e.operands == "real"]
    if harmless is not None:
        steps = [e for e in steps if any(map(rounds, walk(*e.args))) and not harmless(e)]
    return [e for e in walk(*(arg for step in steps for arg in step.args)) if rounds(e)]


def last_bit_decides(*roots: Expression) -> bool:
    """Whether regrouping or fusing the arithmetic of these formulas could make one of them jump."""
    divides = any(e.op in ("floordiv", "mod") and e.operands == "real" for e in walk(*roots))  # in several steps
    return divides or bool(beneath_steps(*roots))


def may_cancel(*roots: Expression) -> bool:
    """Whether regrouping or fusing could turn a sum that is exactly 0, such as 1 - 0.1 * 10, into one that is not."""
    sums = (e for e in walk(*roots) if e.op == "add" and rounds(e) and e.bounds[0] <= 0)
    return any(len(e.args) > 2 or any(map(rounds, walk(*e.args))) for e in sums)


def inexact_steps(*roots: Expression) -> Iterator[Expression]:
    """The comparisons, floors, // and % of the state or of parameters in which rounding may play a part."""
    for e in walk(*roots):
        if e.op in STEPS and e.op != "lookup" and e.operands == "real" and not e.uses & STATISTICS:
            operands = walk(*e.args, stop=lambda n: n.kind != "real" or n.op in ("floor", "floordiv", "lookup"))
            if _divides_inexactly(e) or any(rounds(n) or (n.op == "mod" and _divides_inexactly(n)) for n in operands):
                yield e


def _divides_inexactly(e: Expression) -> bool:
    """Whether it is // or % on numbers that are themselves rounded, as in 1 // 0.1."""
    return e.op in ("floordiv", "mod") and not all(_grain(a) > _FINEST_AS_WRITTEN for a in e.args)


def near_jump(step: Expression) -> Expression:
    """The condition that a step is at a jump, but for rounding."""
    if step.op in COMPARISONS:
        a, b = step.args
        return abs(a - b) < _NEAR * (_magnitude(a) + _magnitude(b))
    quotient, slack = _quotient(step)
    return make("floor", quotient + slack) != make("floor", quotient - slack)


def decided_by_rounding(step: Expression) -> Expression:
    """The condition that a step is at a jump but for rounding, and falls on the other side than it would there."""
    if step.op in COMPARISONS:
        at_tie = step.op in ("le", "ge", "eq")
        return near_jump(step) & (~step if at_tie else step)
    quotient, slack = _quotient(step)
    computed = step if step.op == "floor" else make("floordiv", *step.args)
    return make("floor", quotient + slack) != computed


def _quotient(step: Expression) -> tuple[Expression, Expression]:
    """What a floor, // or % rounds down, and how far rounding may have moved that."""
    if step.op == "floor":
        return step.args[0], _NEAR * _magnitude(step.args[0])
    a, b = step.args
    return a / b, _NEAR * _magnitude(a) / abs(b)


def _magnitude(root: Expression) -> Expression:
    """The size that the rounding errors of a formula are in proportion to: its value if nothing cancelled."""
    done: dict[Expression, Expression] = {}
    passing = ("add", "mul", "neg", "abs", "min", "max", "where", "div", "mod")
    for e in walk(root, stop=lambda n: n.kind != "real" or n.op not in passing):
        if e.kind != "real" or e.op not in passing:
            done[e] = abs(e)
        elif e.op == "where":
            done[e] = make("where", e.args[0], done[e.args[1]], done[e.args[2]])
        elif e.op == "div":
            done[e] = done[e.args[0]] / abs(e.args[1])
        elif e.op in ("min", "max"):
            done[e] = total(make("where", a == e, done[a], ZERO) for a in e.args)
        else:
            done[e] = make("mul" if e.op == "mul" else "add", *(done[a] for a in e.args))
    return done[root]
