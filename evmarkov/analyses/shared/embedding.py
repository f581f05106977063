"""The chain watched only on some of its states: state reduction of all the others."""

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
from evmarkov.language.expressions import TRUE
from evmarkov.runtime.resources import count, report, require_memory
from evmarkov.solvers.elimination.gth import Gth
from evmarkov.solvers.problem import Problem
from evmarkov.solvers.registry import require_able


def embed(chain: CompiledChain, condition: Any) -> CompiledChain:
    chain.table.require_as_declared()
    watched = as_condition(condition, chain.model, "the condition")
    attrs.evolve(chain.table, faults=(no_value("the condition", watched, TRUE),)).check(chain.space.find)
    inside = chain.space.evaluate(bind(watched, chain.table.values))
    kept, dropped = np.flatnonzero(inside), np.flatnonzero(~inside)
    if not kept.size:
        raise UsageError(f"`{watched}` holds in no reachable state, so nothing is left to stopwatch. Widen it.")
    rates, initial = chain.operator.rates(), np.zeros((1, chain.size))
    for row, probability in chain.initial_distribution().items():
        initial[0, row] = probability
    returning = reachable(rates.T.tocsr(), kept)
    for row in np.flatnonzero(reachable(rates, np.append(kept, np.flatnonzero(initial))) & ~returning)[:1]:
        raise UsageError(
            f"From the state {chain.table.describe(chain.space.state(row))} the chain never returns to `{watched}`. "
            "Choose a condition that every closed class meets."
        )
    dropped = dropped[returning[dropped]]
    sources = scipy.sparse.vstack([rates[kept], scipy.sparse.csr_array(initial)], format="csr")  # the start comes last
    direct = sources[:, kept]
    reduced = scipy.sparse.csr_array(direct + _detours(chain, rates[dropped], sources[:, dropped], kept, dropped))
    start, embedded = reduced[[len(kept)]].tocoo(), chain.derived(without_loops(reduced[: len(kept)]), kept)
    states = [embedded.space.state(row) for row in start.col]
    return embedded.with_table(attrs.evolve(embedded.table, start=dict(zip(states, start.data.tolist()))))


def _detours(
    chain: CompiledChain, outside: scipy.sparse.csr_array, leaving: scipy.sparse.csr_array, kept: Array, dropped: Array
) -> scipy.sparse.csr_array:
    """The rates of leaving the kept states and coming back to each of them."""
    shape = (leaving.shape[0], len(kept))
    if not dropped.size:
        return scipy.sparse.csr_array(shape)
    back = outside[:, kept].tocsc()
    entries, exits = np.flatnonzero(np.diff(back.indptr)), np.flatnonzero(np.diff(leaving.indptr))
    work = f"Joining {count(len(exits))} states that are left to {count(len(entries))} that are entered"
    require_memory(40 * len(exits) * len(entries), work, "StoppingRule more states, or fewer.")
    rates = with_exits(outside[:, dropped], back.sum(axis=1))
    problem = Problem(chain=chain.derived(rates, np.append(dropped, kept[0])), side="right", absorbing=len(dropped))
    require_able(Gth(), problem.chain)
    found = np.empty((len(exits), len(entries)))
    for k, entry in enumerate(entries):
        chances = Gth().solve(attrs.evolve(problem, rhs=np.append(back[:, [entry]].toarray(), 0)))
        found[:, k] = (leaving @ chances[:-1])[exits]
        report("embedding", k / len(entries))
    rows, columns = np.nonzero(found)
    return scipy.sparse.csr_array((found[rows, columns], (exits[rows], entries[columns])), shape=shape)
