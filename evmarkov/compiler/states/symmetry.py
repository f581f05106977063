"""Interchangeable variables. If swapping two maps the events onto themselves, states that differ by swaps lump exactly.

A lumped state has the values of each group sorted, and stands for all their rearrangements, which are equally likely.
"""

from __future__ import annotations

import collections
import functools
import itertools
import math
from collections.abc import Collection, Sequence

import attrs
import numpy as np

from evmarkov.compiler.algebra import bind
from evmarkov.compiler.logic import never
from evmarkov.compiler.states.layout import Axis, volume
from evmarkov.compiler.states.spaces import Space
from evmarkov.compiler.table import Table
from evmarkov.errors import LimitError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import (
    STATISTICS,
    Expression,
    Parameter,
    Variable,
    make,
    node,
    total,
    variables_in,
    walk,
)
from evmarkov.language.operations import FOLDS
from evmarkov.language.rounding import beneath_steps, near_jump

Groups = Sequence[Sequence[Variable]]

_LARGEST_ORBIT = 5000
_MOST_TRIALS = 2000  # pairs of variables
_LARGE = 2_000_000  # states; above this, a small gain from lumping does not repay the loss of box storage
_SMALL_GAIN = 6


def _canonical(root: Expression, swap: dict[Expression, Expression]) -> Expression:
    """With variables swapped, and written so that the order of the terms of a sum or the like no longer shows."""
    done: dict[Expression, Expression] = {}
    ordered = _order_matters(root) if root.uses & {"add", "mul"} else frozenset()
    for part in walk(root):
        op, args = part.op, [done[a] for a in part.args]
        if op in ("gt", "ge"):
            op, args = {"gt": "lt", "ge": "le"}[op], args[::-1]
        if op in ("add", "mul") and part in ordered:
            args[:2] = sorted(args[:2], key=lambda a: a.serial)
        elif op in FOLDS:
            args = [b for a, was in zip(args, part.args) for b in (a.args if _joins(was, part, ordered) else [a])]
            args.sort(key=lambda a: a.serial)
        elif op in ("eq", "ne"):
            args.sort(key=lambda a: a.serial)
        done[part] = swap[part] if part in swap else node(op, tuple(args), part.value)
    return done[root]


def _joins(inner: Expression, outer: Expression, ordered: Collection[Expression]) -> bool:
    return inner.op == outer.op and inner not in ordered


@functools.lru_cache(maxsize=4096)
def _order_matters(root: Expression) -> frozenset[Expression]:
    """The sums and products whose rounding can decide a comparison: 0.1 * x + 0.1 * y + 0.1 * z is not symmetric."""

    def harmless(step: Expression) -> bool:
        long = any(e.op in ("add", "mul") and e.kind == "real" and len(e.args) > 2 for e in walk(step))
        return long and step.op != "lookup" and never(near_jump(step))

    return frozenset(beneath_steps(root, harmless=harmless))


def lumped(table: Table, varying: Collection[Parameter] = ()) -> Table:
    """The table with its groups of interchangeable variables, which hold for all values of the `varying` parameters."""
    if table.untraced() or not _candidates(table):
        return table
    fixed = {p: value for p, value in table.values.items() if p not in set(varying)}
    rows = [
        (move.guard, bind(move.rate, fixed), *itertools.chain(*move.update.items()))
        for move in table.moves
        if move.update
    ]
    # Faults are looked for in sorted states only, so they must be symmetric too.
    faults = (bind(fault.condition, fixed) for fault in table.faults + table.dormant)
    rows += [(condition,) for condition in faults if not never(condition)]
    touching = collections.defaultdict(set)
    for k, row in enumerate(rows):
        for v in variables_in(*row):
            touching[v].add(k)

    def signature(k: int, swap: dict[Expression, Expression]) -> object:
        parts = [_canonical(part, swap) for part in rows[k]]
        return *parts[:2], frozenset(zip(parts[2::2], parts[3::2]))

    plain = [signature(k, {}) for k in range(len(rows))]

    trials = itertools.count()

    def interchangeable(a: Variable, b: Variable) -> bool:
        if next(trials) > _MOST_TRIALS:
            return False
        affected, left = touching[a] | touching[b], collections.Counter(plain[k] for k in touching[a] | touching[b])
        for k in affected:
            if not left[image := signature(k, {a: b, b: a})]:
                return False
            left[image] -= 1
        return True

    groups: list[list[Variable]] = []
    for alike in _candidates(table):
        own: list[list[Variable]] = []
        for v in alike:
            for group in own:
                if len(touching[v]) == len(touching[group[0]]) and interchangeable(group[0], v):
                    group.append(v)
                    break
            else:
                own.append([v])
        groups += [group for group in own if len(group) > 1]
    return attrs.evolve(table, groups=tuple(map(tuple, groups))) if groups and _pays(table, groups) else table


def _candidates(table: Table) -> list[list[Variable]]:
    """Variables with one range, and one value in every state of the start."""
    alike = collections.defaultdict(list)
    for v, column in zip(table.variables, zip(*table.start)):
        alike[v.low, v.high, column].append(v)
    return [variables for variables in alike.values() if len(variables) > 1]


def lumped_volume(table: Table, groups: Groups) -> int:
    members = {v for group in groups for v in group}
    classes = math.prod(math.comb(Axis(group[0]).length + len(group) - 1, len(group)) for group in groups)
    return classes * volume(v for v in table.variables if v not in members)


def _pays(table: Table, groups: Groups) -> bool:
    full = volume(table.variables)
    if full > _LARGE and full < _SMALL_GAIN * lumped_volume(table, groups):
        return False
    inner = [part.args[0] for part in walk(*table.measures.values()) if part.op in STATISTICS and part.args]
    try:
        return not any("call" in f.uses or not orbit(f, groups) for f in inner)
    except LimitError:
        return False


def orbit(f: Expression, groups: Groups) -> list[Expression]:
    """The functions that `f` becomes under all rearrangements, in an order that is the same for each of them."""
    found = [_canonical(f, {})]
    known = set(found)
    for image in found:
        used = set(variables_in(image))
        for a, b in (pair for group in groups for pair in itertools.pairwise(group) if used & set(pair)):
            if (swapped := _canonical(image, {a: b, b: a})) not in known:
                known.add(swapped)
                found.append(swapped)
        if len(found) > _LARGEST_ORBIT or "call" in f.uses:
            raise LimitError(f"`{f}` cannot be averaged over the symmetry of this model. Solve with symmetry=False.")
    return sorted(found, key=lambda image: image.serial)


def symmetrised(f: Expression, groups: Groups) -> Expression:
    """The function whose value in a lumped state is the mean of `f` over the states that it stands for."""
    images = orbit(f, groups) if groups else [f]
    return f if len(images) == 1 else make("div", total(images), node("const", value=len(images)))


def sort_groups(columns: dict[Variable, Array], groups: Groups) -> dict[Variable, Array]:
    """The lumped state of each of some states."""
    columns = dict(columns)
    for group in groups:
        values = [np.array(columns[v]) for v in group]
        for end in range(1, len(values)):  # insertion sort, on all states at once
            for k in range(end, 0, -1):
                if not (values[k - 1] > values[k]).any():
                    break
                values[k - 1], values[k] = np.minimum(values[k - 1], values[k]), np.maximum(values[k - 1], values[k])
        columns.update(zip(group, values))
    return columns


def orbit_sizes(space: Space, groups: Groups) -> Array:
    """How many states each lumped state stands for, exactly."""
    most = math.prod(
        min(math.factorial(len(group)), Axis(group[0]).length ** len(group)) * len(group) for group in groups
    )
    sizes = np.ones(space.size, np.int64 if most * space.size < 2**62 else object)
    for group in groups:
        columns, run = list(space.columns(group).values()), np.ones(space.size, np.int64)
        for k in range(1, len(group)):
            run = np.where(columns[k] == columns[k - 1], run + 1, 1)
            sizes = sizes * (k + 1) // run.astype(sizes.dtype)
    return sizes
