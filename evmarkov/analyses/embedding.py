"""The chain watched only on some of its states: state reduction of all the others."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
import scipy.sparse

from evmarkov.analyses.subject import Subject
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import Chain
from evmarkov.compiler.graphs import reachable
from evmarkov.compiler.matrices import with_exits, without_loops
from evmarkov.compiler.resources import count, report, require_memory
from evmarkov.errors import UsageError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.gth import Gth
from evmarkov.solvers.problem import Problem
from evmarkov.solvers.registry import require_able


def embed(chain: Chain, condition: Any) -> Chain:
    watched = Subject(chain).condition(condition, "the condition")
    inside = chain._space.evaluate(bind(watched, chain._table.values))
    kept, dropped = np.flatnonzero(inside), np.flatnonzero(~inside)
    if not kept.size:
        raise UsageError(f"`{watched}` holds in no reachable state, so nothing is left to watch. Widen it.")
    rates, initial = chain._operator.rates(), np.zeros((1, chain.size))
    for row, probability in chain._start().items():
        initial[0, row] = probability
    returning = reachable(rates.T.tocsr(), kept)
    for row in np.flatnonzero(reachable(rates, np.append(kept, np.flatnonzero(initial))) & ~returning)[:1]:
        raise UsageError(
            f"From the state {chain._table.describe(chain._space.state(row))} the chain never returns to `{watched}`. "
            "Choose a condition that every closed class meets."
        )
    dropped = dropped[returning[dropped]]
    sources = scipy.sparse.vstack([rates[kept], scipy.sparse.csr_array(initial)], format="csr")  # the start comes last
    direct = sources[:, kept]
    reduced = scipy.sparse.csr_array(direct + _detours(chain, rates[dropped], sources[:, dropped], kept, dropped))
    start, embedded = reduced[[len(kept)]].tocoo(), chain._derived(without_loops(reduced[: len(kept)]), kept)
    states = [embedded._space.state(row) for row in start.col]
    return embedded._with_table(attrs.evolve(embedded._table, start=dict(zip(states, start.data.tolist()))))


def _detours(
    chain: Chain, outside: scipy.sparse.csr_array, leaving: scipy.sparse.csr_array, kept: Array, dropped: Array
) -> scipy.sparse.csr_array:
    """The rates of leaving the kept states and coming back to each of them."""
    shape = (leaving.shape[0], len(kept))
    if not dropped.size:
        return scipy.sparse.csr_array(shape)
    back = outside[:, kept].tocsc()
    entries, exits = np.flatnonzero(np.diff(back.indptr)), np.flatnonzero(np.diff(leaving.indptr))
    work = f"Joining {count(len(exits))} states that are left to {count(len(entries))} that are entered"
    require_memory(40 * len(exits) * len(entries), work, "Watch more states, or fewer.")
    rates = with_exits(outside[:, dropped], back.sum(axis=1))
    problem = Problem(chain=chain._derived(rates, np.append(dropped, kept[0])), side="right", absorbing=len(dropped))
    require_able(Gth(), problem.chain)
    found = np.empty((len(exits), len(entries)))
    for k, entry in enumerate(entries):
        chances = Gth().solve(attrs.evolve(problem, rhs=np.append(back[:, [entry]].toarray(), 0)))
        found[:, k] = (leaving @ chances[:-1])[exits]
        report("embedding", k / len(entries))
    rows, columns = np.nonzero(found)
    return scipy.sparse.csr_array((found[rows, columns], (exits[rows], entries[columns])), shape=shape)
