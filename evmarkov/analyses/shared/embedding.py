"""The chain watched only on some of its states: the censored chain, or stochastic complement (Meyer 1989).

With K the states that are kept and D those that are dropped, its rates are Q_KK + Q_KD (-Q_DD)^-1 Q_DK. The second term
holds the detours: leaving K, and coming back to it.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
import scipy.sparse

from evmarkov.analyses.shared.arguments import as_condition
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.faults import no_value
from evmarkov.compiler.graphs import reachable
from evmarkov.compiler.matrices import with_exits, without_loops
from evmarkov.errors import UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import TRUE, Expression
from evmarkov.runtime.resources import count, report, require_memory
from evmarkov.solvers.elimination.gth import Gth
from evmarkov.solvers.problem import Problem
from evmarkov.solvers.registry import require_no_refusal

_BYTES_PER_DETOUR = 40  # five words: the dense entry, and its row, column and value on the way to a sparse one


def embed(chain: CompiledChain, condition: Any) -> CompiledChain:
    """The chain on the states in which the condition holds. It starts where the whole chain first meets them."""
    chain.table.require_as_declared()
    watched = as_condition(condition, chain.model, "the condition")
    inside = _states_meeting(chain, watched)
    kept = np.flatnonzero(inside)
    if not kept.size:
        raise UsageError(f"`{watched}` holds in no reachable state, so nothing is left to watch. Widen it.")

    rates = chain.operator.rates()
    initial = np.zeros((1, chain.size))
    for row, probability in chain.initial_distribution().items():
        initial[0, row] = probability

    returning = reachable(rates.T.tocsr(), kept)
    visited = reachable(rates, np.append(kept, np.flatnonzero(initial)))
    lost = np.flatnonzero(visited & ~returning)
    if lost.size:
        raise UsageError(
            f"From the state {chain.table.describe(chain.space.state(lost[0]))} the chain never returns to "
            f"`{watched}`. Choose a condition that every closed class meets."
        )
    dropped = np.flatnonzero(~inside & returning)

    # The start goes along as one more row, the last, since its detours are found in the same way.
    sources = scipy.sparse.vstack([rates[kept], scipy.sparse.csr_array(initial)], format="csr")
    detours = _detours(chain, rates[dropped], sources[:, dropped], kept, dropped)
    reduced = scipy.sparse.csr_array(sources[:, kept] + detours)

    embedded = chain.with_matrix(without_loops(reduced[: len(kept)]), kept)
    start_row = reduced[[len(kept)]].tocoo()
    start_states = [embedded.space.state(column) for column in start_row.col]
    start = dict(zip(start_states, start_row.data.tolist()))
    return embedded.with_table(attrs.evolve(embedded.table, start=start))


def _states_meeting(chain: CompiledChain, condition: Expression) -> Array:
    fault = no_value("the condition", condition, TRUE)
    attrs.evolve(chain.table, faults=(fault,)).check(chain.space.find)
    return chain.space.evaluate(bind(condition, chain.table.values))


def _detours(
    chain: CompiledChain,
    from_dropped: scipy.sparse.csr_array,
    to_dropped: scipy.sparse.csr_array,
    kept: Array,
    dropped: Array,
) -> scipy.sparse.csr_array:
    """The rates of leaving the kept states and coming back to each of them."""
    shape = (to_dropped.shape[0], len(kept))
    if not dropped.size:
        return scipy.sparse.csr_array(shape)
    back = from_dropped[:, kept].tocsc()
    entries = np.flatnonzero(np.diff(back.indptr))  # the kept states by which a detour can end
    exits = np.flatnonzero(np.diff(to_dropped.indptr))  # and those from which one can begin
    work = f"Joining {count(len(exits))} states that are left to {count(len(entries))} that are entered"
    require_memory(_BYTES_PER_DETOUR * len(exits) * len(entries), work, "Watch more states, or fewer.")

    # The dropped states, and one absorbing state that stands for all the kept ones.
    rates = with_exits(from_dropped[:, dropped], back.sum(axis=1))
    outside = chain.with_matrix(rates, np.append(dropped, kept[0]))
    problem = Problem(chain=outside, side="right", absorbing=len(dropped))
    require_no_refusal(Gth(), outside)

    detours = np.empty((len(exits), len(entries)))
    for column, entry in enumerate(entries):  # all share one factorisation
        entering = np.append(back[:, [entry]].toarray(), 0)
        chances = Gth().solve(attrs.evolve(problem, rhs=entering))
        detours[:, column] = (to_dropped @ chances[:-1])[exits]
        report("embedding", column / len(entries))
    rows, columns = np.nonzero(detours)
    return scipy.sparse.csr_array((detours[rows, columns], (exits[rows], entries[columns])), shape=shape)
