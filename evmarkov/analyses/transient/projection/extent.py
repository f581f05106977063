"""How large a chain is, as far as that is cheap to know, and so whether a projection is worth trying."""

from __future__ import annotations

import contextlib
import sys

import attrs
import numpy as np
import psutil

from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.transient.poisson import last_step
from evmarkov.analyses.transient.projection.fixed_set import explore
from evmarkov.analyses.transient.projection.region import LARGEST_VALUE, Region
from evmarkov.compiler import variants
from evmarkov.compiler.algebra import bind, range_within, simplify, tighten
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import as_box
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.compiler.states.layout import Axis, volume
from evmarkov.compiler.states.swaps import SwapTest
from evmarkov.compiler.states.symmetry import lumped
from evmarkov.compiler.table import Table
from evmarkov.errors import LimitError
from evmarkov.language.expressions import FALSE, TRUE, Variable, total
from evmarkov.runtime.resources import current_settings, using

# These constants are choices that affect time and memory only.

# How far it is tried whether the events bound the variables: both take some hundredths of a second.
_FEW_STATES = 8000
_FEW_ROUNDS = 100

# The states of a chain are listed before anything else if that takes at most so many bytes, which is a few seconds
# and about so many states. A variable with more values than that may make a path of them, which takes far longer.
_ORDINARY_BYTES = 500_000_000
_ORDINARY_SIZE = 3_000_000

# A rough model of the methods for the whole chain. They stop at the limit or turn to Krylov steps, so that they rarely
# cost more than so many steps.
_SECONDS_PER_STATE = 1e-9
_SECONDS_PER_MOVE = 1e-9
_LISTING_SECONDS = 30.0  # for a chain that is larger than an ordinary one
_MOST_STEPS = 30_000
_SAMPLED_STATES = 1000

# A window takes this long to get going, with the loading of its kernels.
_LEAST_RIVAL_SECONDS = 2.0

# A window is some tens of values wide, unless the moves away are rare. So where no variable has so many values, it
# mostly fills the chain, and its trial gets only this share of the time.
_LONG_AXIS = 64
_SHORT_AXES_SHARE = 0.1


def bounded_by_events(table: Table) -> Table | None:
    """The table with upper bounds that its chain never passes, if it is cheap to show that there are such."""
    caps = {variable: _ceiling(table, variable) for variable in table.unbounded}
    if max(caps.values()) < LARGEST_VALUE:
        return variants.truncated(table, {variable: int(cap) for variable, cap in caps.items()})
    if _always_rises(table):
        return None
    region = Region(table)
    reached = explore(region, _FEW_STATES, _FEW_ROUNDS)
    columns = region.columns(reached)
    highest = {variable: int(columns[variable].max()) for variable in table.unbounded}
    if region.unexpanded()[reached].any() or max(highest.values()) >= LARGEST_VALUE:
        return None
    return variants.truncated(table, highest)


def _ceiling(table: Table, variable: Variable) -> float:
    """The greatest value of the start, or to which the conditions of a move let it rise."""
    place = [other.name for other in table.variables].index(variable.name)
    ceiling: float = max(state[place] for state in table.start)
    for move in table.moves:
        if variable not in move.update:
            continue
        bounds, rest = tighten(move.guard, {})
        if rest is not FALSE and simplify(move.update[variable] - variable, bounds).bounds[1] > 0:
            ceiling = max(ceiling, range_within(move.update[variable], bounds)[1])
    return ceiling


def _always_rises(table: Table) -> bool:
    """Whether some move raises an unbounded variable in every state."""
    for move in table.moves:
        if move.guard is TRUE and bind(move.rate, table.values).bounds[0] > 0:
            for variable in table.unbounded:
                if simplify(move.update.get(variable, variable) - variable).bounds[0] > 0:
                    return True
    return False


def with_symmetry(table: Table) -> Table:
    """The table with its groups of interchangeable variables, which may be unbounded."""
    if not table.unbounded:
        return lumped(table)
    if len(table.variables) == 1 or table.untraced():
        return table
    # A small cut shows which groups there may be, and that the measures can be averaged over them.
    cap = max(max(state) for state in table.start) + 2
    candidates = lumped(variants.truncated(table, dict.fromkeys(table.unbounded, cap))).groups
    if not candidates:
        return table
    test = SwapTest(table, ())
    groups = []
    for candidate in candidates:
        first, *others = (table.variable(variable) for variable in candidate)
        if all(other.bounds == first.bounds and test.interchangeable(first, other) for other in others):
            groups.append((first, *others))
    return attrs.evolve(table, groups=tuple(groups))


def ordinary_chain(inputs: Inputs, *, symmetry: bool) -> CompiledChain | None:
    """The chain of a bounded model, unless listing its states would take long. A box is not listed, at any size."""
    table = inputs.table
    if inputs.chain is not None or volume(table.variables) <= _ORDINARY_SIZE:
        return inputs.compile(symmetry=symmetry)
    if max(Axis(variable).length for variable in table.variables) > _ORDINARY_SIZE and as_box(table) is None:
        region = Region(table)
        reached = explore(region, _ORDINARY_SIZE // 10, _FEW_ROUNDS)
        if len(reached) >= _ORDINARY_SIZE // 10:
            return None
    settings = current_settings()
    allowed = min(settings.max_memory, psutil.Process().memory_info().rss + _ORDINARY_BYTES)
    with contextlib.suppress(LimitError), using(attrs.evolve(settings, max_memory=allowed)):
        return inputs.compile(symmetry=symmetry)
    return None


def rival_seconds(table: Table, chain: CompiledChain | None, time: float) -> float | None:
    """About how long all states would take to follow, or None if that is too short for a window to be worth trying.

    Without a chain, it has more states than an ordinary one.
    """
    if not table.moves or (chain is not None and chain.size <= SMALL):
        return None
    size = 2 * _ORDINARY_SIZE if chain is None else min(chain.size, 10**18)
    steps = time if table.discrete else last_step(min(_fastest(table, chain) * time, _MOST_STEPS))
    seconds = min(steps, _MOST_STEPS) * size * (_SECONDS_PER_STATE + _SECONDS_PER_MOVE * len(table.moves))
    if chain is None:
        return seconds + _LISTING_SECONDS
    if max(Axis(variable).length for variable in table.variables) < _LONG_AXIS:
        seconds *= _SHORT_AXES_SHARE
    if seconds < _LEAST_RIVAL_SECONDS:
        return None
    return seconds


def _fastest(table: Table, chain: CompiledChain | None) -> float:
    """About the largest exit rate."""
    exit_rate = bind(total(move.flow for move in table.moves if move.update), table.values)
    if chain is None or chain.size >= 2**62:
        return min(exit_rate.bounds[1], sys.float_info.max)
    rows = np.random.default_rng(0).integers(chain.size, size=_SAMPLED_STATES)
    return float(chain.space.evaluate(exit_rate, rows).max())
