"""Simulation, of chains that a short run can do justice to."""

import math
from decimal import Decimal

from ..oracle import algebra
from ..verdicts import Case
from .settings import optional_start, require

EVENTS = 10_000  # the loops that run as plain Python take a tenth of a second for these

# Each of 8 streams drops a ninth of its 1,250 events, which must be several times the jumps to forget the start.
_MOST_JUMPS = 40
_FEW_VISITS = 30  # a state with fewer may be missed, or leave a variance that the run cannot estimate
_RARE_CLASS = 0.05  # a run of few paths may miss a closed class of this probability


def simulate(drawn, oracle, choose):
    initial, argument = optional_start(drawn, choose)
    require(_jumps_to_forget(oracle.but(initial=initial).chain) <= _MOST_JUMPS)
    seed = choose.below(1000)
    call, *repeats = (f"ev.simulate(model, events={EVENTS}, seed={seed + k}{argument})" for k in range(4))
    return Case(
        call,
        lambda oracle: oracle.but(initial=initial).measures(),
        allowance=lambda oracle: _part_of_rare_states(oracle.but(initial=initial)),
        repeats=tuple(repeats),
    )


def _steps(chain):
    """How many steps a simulation takes in each state, for a unit of time there."""
    return [1 if chain.discrete else sum(row.values()) for row in chain.rates]


def _visits(chain, within):
    steps = _steps(chain)
    return algebra.normalised({state: p * (steps[state] or 1) for state, p in within.items()})


def _jumps_to_forget(chain):
    """The mean number of steps to the most visited state of a closed class: from the start, or from one of its own."""
    hubs = set()
    for _, within in chain.classes:
        visits = _visits(chain, within)
        hubs.add(max(visits, key=visits.get))
    others = set(range(len(chain.states))) - hubs
    jumps = algebra.Elimination(chain.rates, others).accumulated(_steps(chain))
    # The top of a truncation is far from everything, and never seen. A start is, however unlikely it is later.
    seen = [state for state in others if chain.limit.get(state, 1) > Decimal("1e-9") or state in chain.start]
    return max((jumps[state] for state in seen), default=0)


def _part_of_rare_states(oracle):
    """Twice the effect on each measure of the states that a run may miss, as the manual warns."""
    common = {}
    for chance, within in oracle.chain.classes:
        visits = _visits(oracle.chain, within)
        often = {state: p for state, p in within.items() if visits[state] * chance * EVENTS >= _FEW_VISITS}
        if often and chance >= _RARE_CLASS:
            common |= {state: chance * p for state, p in algebra.normalised(often).items()}
    without = oracle.measures(algebra.normalised(common))
    changes = {name: 2 * abs(without[name] - exact) for name, exact in oracle.measures().items()}
    return {name: math.inf if math.isnan(change) else change for name, change in changes.items()}
