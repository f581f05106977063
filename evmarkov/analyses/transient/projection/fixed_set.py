"""A fixed set of states with an absorbing outside. It is a finite chain, on which any time can be reached."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from evmarkov.analyses.transient.planning import Evolution
from evmarkov.analyses.transient.problem import InitialValueProblem, StateFunctions
from evmarkov.analyses.transient.projection.region import TARGET, Region
from evmarkov.analyses.transient.projection.visits import Visits
from evmarkov.compiler import variants
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.matrices import with_exits
from evmarkov.compiler.states.spaces import Listed
from evmarkov.language.evaluation import Array
from evmarkov.language.model import Model
from evmarkov.runtime.resources import count, report, require_memory

# With more states, the Krylov method goes before squaring. It is a choice: sets of several sizes are tried, and
# squaring takes seconds from here on.
_MOST_TO_SQUARE = 600

_BYTES_PER_TRANSITION = 60  # for the copies of the matrix on the way to the chain's


def explore(region: Region, size: int, rounds: float = math.inf) -> Array:
    """Expand breadth first until so many states are reached, or all, or the rounds are used up. Returns them."""
    reached = region.reached()
    while len(reached) < size and rounds > 0 and region.unexpanded()[reached].any():
        goal = region.size + max(size - len(reached), region.size // 4)
        rows = reached[region.unexpanded()[reached]]
        while len(rows) and region.size < goal and rounds > 0:
            known = region.size
            region.expand(rows)
            rows = known + np.flatnonzero(region.exits[known : region.size] == math.inf)
            rounds -= 1
            report(f"finding the nearest states ({region.size:,} so far)")
        reached = region.reached()
    return reached


class FixedSet:
    """The states of `space`, then one state for the target, and then one for the outside."""

    def __init__(self, region: Region, size: int, visits: Visits, model: Model) -> None:
        """The set has about `size` states of the region, which grows for that."""
        roots, probabilities = region.start()
        first = np.unique(roots)
        region.expand(first[region.unexpanded()[first]])
        reached = explore(region, size)
        visits.check(region.space(reached))
        is_outside = region.unexpanded()[reached]
        inside = reached[~is_outside]
        outside = reached[is_outside]

        self.space = region.space(inside)
        self.size = len(inside)
        self.is_closed = len(outside) == 0
        self.weights = visits.omission.weights(region.space(outside)).max(axis=1, initial=0)
        """The greatest of each weight in the states by which the set is left."""

        require_memory(_BYTES_PER_TRANSITION * region.transition_count, f"The matrix of {count(self.size)} states")
        rows = region.matrix()[inside]
        self.entrance_rates = rows[:, [TARGET]].sum(axis=1)  # into the target
        self.exit_rates = region.exits[inside]
        rates = with_exits(rows[:, inside], self.entrance_rates, rows[:, outside].sum(axis=1))
        rates.sum_duplicates()
        self.chain = _chain_of(region, self.space, rates, model)

        initial = np.bincount(roots, probabilities, minlength=region.size)[np.append(inside, TARGET)]
        self.start = {row: float(initial[row]) for row in np.flatnonzero(initial).tolist()}

    def evolution(self, functions: StateFunctions, *, averaged: bool = False) -> Evolution:
        problem = InitialValueProblem(self.chain, self.start, averaged)
        return Evolution(problem, functions, most_to_square=_MOST_TO_SQUARE)


def _chain_of(region: Region, space: Listed, rates: scipy.sparse.csr_array, model: Model) -> CompiledChain:
    """A fixed matrix whose states have the values of `space`, by which the solvers order and group them."""
    table = region.table
    columns = space.columns(table.variables)
    caps = {variable: int(columns[variable].max()) for variable in table.unbounded}
    bounded = variants.truncated(table, caps)
    listed = Listed(dict(zip(bounded.variables, columns.values())), space.size, space.edges)
    rows = np.append(np.arange(space.size), [space.size - 1] * 2)  # the last two borrow the values of another
    return CompiledChain(bounded, listed, model).with_matrix(rates, rows)
