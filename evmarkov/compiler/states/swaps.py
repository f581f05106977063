"""Whether swapping two variables maps a model onto itself, decided by comparing formulas in a canonical form."""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Collection, Mapping
from typing import NamedTuple

from evmarkov.compiler.algebra import bind
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Table
from evmarkov.language.expressions import (
    Expression,
    Parameter,
    Variable,
    node,
    variables_in,
    walk,
)
from evmarkov.language.operations import FOLDS
from evmarkov.language.rounding import beneath_steps, near_jump

Swap = Mapping[Expression, Expression]

_MOST_TRIALS = 2000  # pairs of variables; their number grows as the square where many only look alike
_REVERSED = {"gt": "lt", "ge": "le"}


def canonical(root: Expression, swap: Swap) -> Expression:
    """With variables swapped, and written so that the order of the terms of a sum or the like no longer shows.

    Nodes are interned, so two formulas are alike if their canonical forms are the same object.
    """
    ordered: Collection[Expression] = ()
    if root.uses & {"add", "mul"}:
        ordered = _order_matters(root)
    done: dict[Expression, Expression] = {}
    for part in walk(root):
        if part in swap:
            done[part] = swap[part]
        else:
            done[part] = _canonical_node(part, [done[argument] for argument in part.args], ordered)
    return done[root]


def _canonical_node(part: Expression, arguments: list[Expression], ordered: Collection[Expression]) -> Expression:
    """One node, given the canonical forms of its arguments."""
    if part.op in _REVERSED:
        return node(_REVERSED[part.op], tuple(reversed(arguments)), part.value)
    if part.op in ("add", "mul") and part in ordered:
        arguments[:2] = _sorted(arguments[:2])  # a + b rounds as b + a, but later terms must keep their places
    elif part.op in FOLDS:
        flattened: list[Expression] = []
        for original, argument in zip(part.args, arguments):
            if original.op == part.op and original not in ordered:
                flattened.extend(argument.args)
            else:
                flattened.append(argument)
        arguments = _sorted(flattened)
    elif part.op in ("eq", "ne"):
        arguments = _sorted(arguments)
    return node(part.op, tuple(arguments), part.value)


def _sorted(formulas: list[Expression]) -> list[Expression]:
    return sorted(formulas, key=lambda formula: formula.serial)


@functools.lru_cache(maxsize=4096)
def _order_matters(root: Expression) -> frozenset[Expression]:
    """The sums and products whose rounding can decide a comparison: 0.1 * x + 0.1 * y + 0.1 * z is not symmetric."""
    return frozenset(beneath_steps(root, harmless=_never_ties))


def _never_ties(step: Expression) -> bool:
    """Whether a step is proven never to be near its jump. The proof is tried only where there is something to gain."""
    has_long_fold = any(part.op in ("add", "mul") and part.kind == "real" and len(part.args) > 2 for part in walk(step))
    return has_long_fold and step.op != "lookup" and never(near_jump(step))


class _Rule(NamedTuple):
    """What a swap must map to one of its kind: a move with its guard and rate, or a fault with its condition."""

    formulas: tuple[Expression, ...]
    update: Collection[tuple[Expression, Expression]] = ()

    def swapped(self, swap: Swap) -> _Rule:
        """In canonical form, which can be hashed and compared."""
        formulas = tuple(canonical(formula, swap) for formula in self.formulas)
        update = [(canonical(variable, swap), canonical(value, swap)) for variable, value in self.update]
        return _Rule(formulas, frozenset(update))


class SwapTest:
    """Tries swaps on one table. They must hold for all values of the `varying` parameters."""

    def __init__(self, table: Table, varying: Collection[Parameter]) -> None:
        self._rules = _rules(table, varying)
        self._reading: dict[Variable, set[int]] = collections.defaultdict(set)  # the numbers of each variable's rules
        for number, rule in enumerate(self._rules):
            for variable in variables_in(*rule.formulas, *itertools.chain(*rule.update)):
                self._reading[variable].add(number)
        self._unswapped = [rule.swapped({}) for rule in self._rules]
        self._trials = 0

    def interchangeable(self, a: Variable, b: Variable) -> bool:
        """Whether it is shown that the swap permutes the rules. False is always safe."""
        if len(self._reading[a]) != len(self._reading[b]) or self._trials > _MOST_TRIALS:
            return False
        self._trials += 1
        affected = self._reading[a] | self._reading[b]
        unmatched = collections.Counter(self._unswapped[number] for number in affected)
        for number in affected:
            image = self._rules[number].swapped({a: b, b: a})
            if unmatched[image] == 0:
                return False
            unmatched[image] -= 1
        return True


def _rules(table: Table, varying: Collection[Parameter]) -> list[_Rule]:
    free = set(varying)
    fixed = {parameter: value for parameter, value in table.values.items() if parameter not in free}
    rules = []
    for move in table.moves:
        if move.update:  # a self-loop changes no probability
            rules.append(_Rule((move.guard, bind(move.rate, fixed)), tuple(move.update.items())))
    # Faults are looked for in sorted states only, so they must be symmetric too.
    for fault in table.faults + table.dormant:
        condition = bind(fault.condition, fixed)
        if not never(condition):
            rules.append(_Rule((condition,)))
    return rules
