"""Interchangeable variables. If swapping two maps the events onto themselves, states that differ by swaps lump exactly.

A lumped state has the values of each group sorted, and stands for all their rearrangements, which are equally likely.
"""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Collection, Sequence

import attrs
import numpy as np

from evmarkov.compiler.states.layout import Axis, volume
from evmarkov.compiler.states.spaces import Space
from evmarkov.compiler.states.swaps import SwapTest, canonical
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

Groups = Sequence[Sequence[Variable]]

_LARGEST_ORBIT = 5000  # formulas; their sum is evaluated in every lumped state, and beyond this that eats the gain

# A lumped chain is stored as a matrix. Above so many states, a gain of less than this factor does not repay the loss of
# box storage.
_LARGE = 2_000_000
_SMALL_GAIN = 6


def lumped(table: Table, varying: Collection[Parameter] = ()) -> Table:
    """The table with its groups of interchangeable variables, which hold for all values of the `varying` parameters."""
    if table.untraced():
        return table
    candidates = _candidates(table)
    if not candidates:
        return table
    test = SwapTest(table, varying)
    groups = []
    for alike in candidates:
        groups += _interchangeable_groups(alike, test)
    if not groups or not _pays(table, groups):
        return table
    return attrs.evolve(table, groups=tuple(groups))


def _candidates(table: Table) -> list[list[Variable]]:
    """Sets of variables with one range, and one value in every state of the start."""
    alike = collections.defaultdict(list)
    for variable, initial_values in zip(table.variables, zip(*table.start)):
        alike[variable.low, variable.high, initial_values].append(variable)
    return [variables for variables in alike.values() if len(variables) > 1]


def _interchangeable_groups(variables: Sequence[Variable], test: SwapTest) -> list[tuple[Variable, ...]]:
    """Swaps with a group's first member generate all its rearrangements, so only those are tried."""
    groups: list[list[Variable]] = []
    for variable in variables:
        for group in groups:
            if test.interchangeable(group[0], variable):
                group.append(variable)
                break
        else:
            groups.append([variable])
    return [tuple(group) for group in groups if len(group) > 1]


def lumped_volume(table: Table, groups: Groups) -> int:
    """The number of lumped states in the whole box."""
    members = {variable for group in groups for variable in group}
    size = volume(variable for variable in table.variables if variable not in members)
    for group in groups:
        value_count = Axis(group[0]).length
        size *= math.comb(value_count + len(group) - 1, len(group))  # the multisets of values
    return size


def _pays(table: Table, groups: Groups) -> bool:
    """Whether lumping gains enough, and every measure can be averaged over the rearrangements."""
    full_size = 0 if table.unbounded else volume(table.variables)  # a cut is stored as a matrix in any case
    if full_size > _LARGE and full_size < _SMALL_GAIN * lumped_volume(table, groups):
        return False
    for part in walk(*table.measures.values()):
        if part.op not in STATISTICS or not part.args:
            continue
        function = part.args[0]
        if "call" in function.uses:
            return False
        try:
            orbit(function, groups)
        except LimitError:
            return False
    return True


def orbit(function: Expression, groups: Groups) -> list[Expression]:
    """The functions that it becomes under all rearrangements, in an order that is the same for each of them."""
    neighbours = [pair for group in groups for pair in itertools.pairwise(group)]  # their swaps generate all
    images = [canonical(function, {})]  # it grows as it is walked through
    known = set(images)
    for image in images:
        variables = set(variables_in(image))
        for a, b in neighbours:
            if a not in variables and b not in variables:
                continue
            swapped = canonical(image, {a: b, b: a})
            if swapped not in known:
                known.add(swapped)
                images.append(swapped)
        if len(images) > _LARGEST_ORBIT or "call" in function.uses:
            raise LimitError(
                f"`{function}` cannot be averaged over the symmetry of this model. Solve with symmetry=False."
            )
    return sorted(images, key=lambda image: image.serial)


def symmetrised(function: Expression, groups: Groups) -> Expression:
    """The function whose value in a lumped state is the mean of `function` over the states that it stands for."""
    if not groups:
        return function
    images = orbit(function, groups)
    if len(images) == 1:
        return function
    return make("div", total(images), node("const", value=len(images)))


def sort_groups(columns: dict[Variable, Array], groups: Groups) -> dict[Variable, Array]:
    """The lumped state of each of some states."""
    columns = dict(columns)
    for group in groups:
        values = [np.array(columns[variable]) for variable in group]
        # Insertion sort, on all states at once. A move changes few variables, so they are nearly sorted already.
        for end in range(1, len(values)):
            for place in range(end, 0, -1):
                left = values[place - 1]
                right = values[place]
                if not (left > right).any():
                    break
                values[place - 1] = np.minimum(left, right)
                values[place] = np.maximum(left, right)
        columns.update(zip(group, values))
    return columns


def orbit_sizes(space: Space, groups: Groups) -> Array:
    """How many states each lumped state stands for, exactly: for each group, a multinomial coefficient."""
    largest = 1  # a bound on any number on the way
    for group in groups:
        members = len(group)
        largest *= min(math.factorial(members), Axis(group[0]).length ** members) * members
    if largest * space.size < 2**62:  # even their sum fits
        sizes = np.ones(space.size, np.int64)
    else:
        sizes = np.ones(space.size, object)

    for group in groups:
        columns = list(space.columns(group).values())
        run = np.ones(space.size, np.int64)  # of equal values, up to the present member
        for place in range(1, len(group)):
            run = np.where(columns[place] == columns[place - 1], run + 1, 1)
            sizes = sizes * (place + 1) // run.astype(sizes.dtype)
    return sizes
