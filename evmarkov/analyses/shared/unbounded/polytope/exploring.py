"""Find the states within a polytope, and make a cut of them. It is all NumPy, so no cut waits for a compiler."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np
import scipy.sparse

from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.unbounded.cut import Cut, Transitions, transitions
from evmarkov.analyses.shared.unbounded.memory import Budget, require_states
from evmarkov.analyses.shared.unbounded.polytope.key_set import KeySet, locate
from evmarkov.analyses.shared.unbounded.polytope.ways_back import ways_back
from evmarkov.compiler import graphs, variants
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.states.keys import Packing, as_scalars
from evmarkov.compiler.states.layout import along_the_flow, declared, drift, smallest_type
from evmarkov.compiler.states.spaces import Edges, Listed, require_transitions
from evmarkov.compiler.states.symmetry import sort_groups
from evmarkov.compiler.table import Move, Table
from evmarkov.errors import LimitError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import FALSE, TRUE, Variable, variables_in
from evmarkov.runtime.resources import report

# A dead end on a face of the polytope is opened by following its moves for up to so many steps. A choice: a customer
# leaves a network after about as many steps as it has stations.
_DETOUR = 24
_LONGEST_DETOUR = 10_000  # about a second

_BATCH = 1 << 16  # states at a time, so that their successors take little memory


class Explorer:
    """The states of a table for which `inside` holds, and whose unbounded variables are at most `tops`."""

    def __init__(
        self, inputs: Inputs, inside: Callable[[Array], Array], tops: Array, budget: Budget | None = None
    ) -> None:
        self._inputs = inputs
        self._budget = budget
        self._table = table = inputs.table
        self._inside = inside
        self._is_unbounded = np.array([variable.high == np.inf for variable in table.variables])
        self._leaps = np.array([_leaps(table, move) for move in table.moves], bool)
        # A leap may move all of one variable into another, from where the way back is as long.
        heights = np.floor(tops).astype(np.int64) - [variable.low for variable in table.unbounded]
        self._detour = _DETOUR + int(heights.max()) * bool(self._leaps.any())
        roomy = variants.truncated(table, _caps(table, np.floor(tops).astype(np.int64) + self._detour))
        self._lows = np.array([variable.low for variable in roomy.variables])
        self._highs = np.array([variable.high for variable in roomy.variables])
        self._namesakes = roomy.variables
        layout, _ = along_the_flow(roomy.variables, map(drift, roomy.moves))  # which suits Gauss-Seidel
        self._packing = Packing(layout)
        if self._packing.words > 1:  # keys of several words are sorted as bytes, in no useful order
            self._packing = Packing(declared(roomy.variables))

    def cut(self, seeds: Array, weights: Array | None = None) -> Cut:
        """That of the states which the start leads to.

        `seeds` are some that are known to be reachable, and `weights` are what they had on an earlier cut.
        """
        start = np.array(list(self._table.start), np.int64)
        states = self._closure(np.vstack([start, seeds[self._inside(seeds)]]))
        states, edges, blocked = self._linked(states)
        if len(blocked.sources) and (mended := self._without_dead_ends(states, edges, blocked, start)) is not None:
            states, edges, blocked = self._linked(mended)
        cut = self._as_cut(states, edges, blocked, seeds, weights)

        ways = ways_back(cut, self._successors, self._keys)
        if not len(ways):
            return cut
        return self._as_cut(*self._linked(np.vstack([states, ways])), seeds, weights)

    def _successors(self, states: Array) -> tuple[Array, Array]:
        found = self._transitions(states)
        found = found.chosen((found.rates > 0) & self._fits(found.targets))
        return found.sources, found.targets

    def _as_cut(self, states: Array, edges: Edges, blocked: Transitions, seeds: Array, weights: Array | None) -> Cut:
        table = variants.truncated(self._table, _caps(self._table, states[:, self._is_unbounded].max(axis=0)))
        table = attrs.evolve(table, edge=TRUE if len(blocked.sources) else FALSE)
        columns = {
            variable: column.astype(smallest_type(variable.low, variable.high))
            for variable, column in zip(table.variables, states.T)
        }
        space = Listed(columns, len(states), edges)
        table.check(space.find)
        highest = ", ".join(
            f"{variable.name} <= {table.variable(variable).high:,}" for variable in self._table.unbounded
        )
        description = f"{highest}, along a level of probability ({len(states):,} states)"
        guess = None if weights is None else self._carried_over(seeds, weights, states)
        return Cut(CompiledChain(table, space, self._inputs.model), blocked, description, guess)

    def _carried_over(self, seeds: Array, weights: Array, states: Array) -> Array | None:
        """The weights of the seeds, on these sorted states. A new state is taken to be as unlikely as any seed."""
        if not weights.any():
            return None
        fits = self._fits(seeds)
        places, is_kept = locate(self._keys(states), self._keys(seeds[fits]))
        carried = np.zeros(len(states))
        carried[places[is_kept]] = weights[fits][is_kept]
        return np.asarray(np.maximum(carried, weights[weights > 0].min()))

    def _keys(self, states: Array) -> Array:
        return as_scalars(self._packing.pack(dict(zip(self._namesakes, states.T)), len(states)))

    def _fits(self, states: Array) -> Array:
        return np.asarray(((states >= self._lows) & (states <= self._highs)).all(axis=1))

    def _transitions(self, states: Array) -> Transitions:
        found = transitions(self._table, states)
        return found._replace(targets=representatives(self._table, found.targets))

    def _closure(self, seeds: Array) -> Array:
        """These states, and all that they lead to within the polytope, breadth first."""
        known = KeySet()
        layers = []
        waiting = [seeds]
        checked = _BATCH
        while waiting:
            candidates = waiting.pop()
            layer = candidates[known.add(self._keys(candidates))]
            layers.append(layer)
            found = []
            for first in range(0, len(layer), _BATCH):
                targets = self._transitions(layer[first : first + _BATCH]).targets
                targets = targets[self._fits(targets)]
                found.append(targets[self._inside(targets)])
            if found:
                waiting.append(np.vstack(found))
            if self._budget is not None and len(known) > self._budget.states:
                raise LimitError(self._budget.refusal)
            if len(known) > checked:
                checked = len(known) + len(known) // 4
                report(f"finding the likely states ({len(known):,} so far)")
                require_states(checked, checked * len(self._table.moves) / 2, "The next cut")
        return np.vstack(layers)

    def _linked(self, states: Array) -> tuple[Array, Edges, Transitions]:
        """The states in order, the transitions among them, and those that leave them."""
        keys = self._keys(states)
        order = np.argsort(keys)
        states, keys = states[order], keys[order]
        counts, targets, leaving = [], [], []
        moves: list[Array] = []
        move_type = smallest_type(0, len(self._table.moves))
        for first in range(0, len(states), _BATCH):
            batch = states[first : first + _BATCH]
            found = self._transitions(batch)
            fits = self._fits(found.targets)
            wanted = self._keys(np.where(fits[:, None], found.targets, self._lows))
            places, is_listed = locate(keys, wanted)
            is_inside = fits & is_listed
            leaving.append(found.chosen(~is_inside)._replace(sources=first + found.sources[~is_inside]))

            kept = np.flatnonzero(is_inside & (places != first + found.sources))
            kept = kept[np.argsort(found.sources[kept], kind="stable")]
            counts.append(np.bincount(found.sources[kept], minlength=len(batch)))
            targets.append(places[kept].astype(np.int32))
            moves.append(found.moves[kept].astype(move_type))
        starts = np.append(0, np.concatenate(counts)).cumsum()
        require_transitions(int(starts[-1]), len(states))
        edges = Edges(starts.astype(np.int32), np.concatenate(targets), np.concatenate(moves))
        return states, edges, Transitions(*(np.concatenate(parts) for parts in zip(*leaving)))

    def _without_dead_ends(self, states: Array, edges: Edges, blocked: Transitions, start: Array) -> Array | None:
        """The states that the start leads to, and a way back for those in which only the polytope traps a path.

        Such a *dead end* is a closed class in which every state has an exit. One that stays closed is the model's own.
        Returns None if these states need no change.
        """
        size = len(states)
        graph = scipy.sparse.csr_array((np.ones(len(edges.targets), bool), edges.targets, edges.starts), (size, size))
        labels = graphs.class_labels(graph)
        if labels is None:
            return None
        keys = self._keys(states)
        reached = graphs.reachable(graph, np.searchsorted(keys, self._keys(start)))
        has_exit = np.zeros(size, bool)
        has_exit[blocked.sources] = True
        stuck = reached & (labels >= 0) & ~np.isin(labels, labels[~has_exit])
        detours = self._detours(states[stuck], keys[reached])
        return None if reached.all() and not len(detours) else np.vstack([states[reached], detours])

    def _detours(self, front: Array, keys: Array) -> Array:
        """The states on the ways from these, to those with the `keys` or to an end of all moves."""
        known = KeySet()
        known.add(keys)
        layers = [front[:0]]
        links = [(keys[:0], keys[:0])]
        for _ in range(min(self._detour, _LONGEST_DETOUR)):
            sources, targets = self._lowest_successors(front)
            links.append((self._keys(front[sources]), self._keys(targets)))
            front = targets[known.add(self._keys(targets))]
            layers.append(front)
            if not len(front):
                break

        # A way that has not arrived would be a dead end of its own.
        detours = np.vstack(layers)
        sources, targets = (np.concatenate(part) for part in zip(*links))
        is_lost = np.arange(len(detours)) >= len(detours) - len(front)
        if not is_lost.any():
            return detours
        detour_keys = self._keys(detours)
        order = np.argsort(detour_keys)
        ends = []  # of each link, backwards; one further number stands for all the states of the polytope
        for part in (targets, sources):
            places, is_detour = locate(detour_keys[order], part)
            ends.append(np.where(is_detour, order[places], len(detours)))
        backwards = scipy.sparse.csr_array((np.ones(len(sources)), ends), (len(detours) + 1,) * 2)
        has_ended = ~is_lost & ~np.isin(detour_keys, sources)
        return detours[graphs.reachable(backwards, np.flatnonzero(np.append(has_ended, True)))[:-1]]

    def _lowest_successors(self, states: Array) -> tuple[Array, Array]:
        """For each state, its successors with the least sum of the unbounded variables: the source of each, and it.

        A leap goes before a step up, which could be repeated for ever.
        """
        found = self._transitions(states)
        changes = (found.targets != states[found.sources]).any(axis=1)
        found = found.chosen(changes & (found.rates > 0) & self._fits(found.targets))
        sums = found.targets[:, self._is_unbounded].sum(axis=1)
        before = states[found.sources][:, self._is_unbounded].sum(axis=1)
        sums = np.where(self._leaps[found.moves], np.minimum(sums, before), sums)
        least = np.full(len(states), np.iinfo(np.int64).max)
        np.minimum.at(least, found.sources, sums)
        is_lowest = sums == least[found.sources]
        return found.sources[is_lowest], found.targets[is_lowest]


def representatives(table: Table, states: Array) -> Array:
    """The state that stands for the lump of each of these."""
    if not table.groups:
        return states
    return np.column_stack(list(sort_groups(dict(zip(table.variables, states.T)), table.groups).values()))


def _leaps(table: Table, move: Move) -> bool:
    """Whether it changes an unbounded variable by an amount that depends on another."""
    for variable in move.update.keys() & set(table.unbounded):
        if (set(variables_in(move.update[variable])) - {variable}) & set(table.unbounded):
            return True
    return False


def _caps(table: Table, tops: Array) -> dict[Variable, int]:
    """A cap for each unbounded variable. Interchangeable ones share theirs."""
    caps = dict(zip(table.unbounded, tops.tolist()))
    for group in table.groups:
        if group[0] in caps:
            caps |= dict.fromkeys(group, max(caps[variable] for variable in group))
    return caps
