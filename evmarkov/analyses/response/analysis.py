"""The time in a first-come-first-served queue of an arrival that it accepts.

An arrival that takes place k in the queue leaves with the k-th departure from then on, so this is a passage time of the
model with a counter. It starts from the state that the arrival leaves behind.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from evmarkov.analyses.passage.absorption import Absorption
from evmarkov.analyses.passage.result import Passage, passage_result
from evmarkov.analyses.response.overtaking import find_overtaking
from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution
from evmarkov.analyses.shared.starts import read_state
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.truncation import EDGE, require_stable, until_settled
from evmarkov.compiler import variants
from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import build
from evmarkov.compiler.table import State
from evmarkov.errors import ModelError, UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.events import Event, name_of
from evmarkov.language.expressions import FALSE, ZERO, Expression, Variable, all_of, make, total
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver


def response(
    model: Model | Chain,
    /,
    *,
    arrival: str | Event,
    departure: str | Event,
    queue: str | Variable,
    given: Mapping[str, int] | None = None,
    in_order: bool = False,
    times: Any = None,
    quantiles: Sequence[float] = (),
    solver: str | Solver = "auto",
    rtol: float = 1e-9,
    atol: float = 1e-12,
) -> Passage:
    """The time from an accepted `arrival` to the variable `queue` until its own `departure`, first come first served.

    It is averaged over the states that arrivals find in the long run, or over those that agree with `given`. If the
    speed of service depends on the queue, directly or through other variables, several servers may let customers
    overtake, and this refuses; `in_order` states that they leave in the order they came.
    """
    tolerance, method, stopwatch = Tolerance(rtol, atol), find_solver(solver), Stopwatch()
    inputs = Inputs(model)
    table, names = inputs.table_with_events(), [name_of(event) for event in (arrival, departure)]
    if table.discrete:
        raise UsageError("response does not apply in discrete time, where a slot may hold both events. Use passage.")
    found = read_state(table, given or {})
    if whole := len(found) == len(table.variables):
        inputs = inputs.changed(attrs.evolve(table, start={tuple(found[v] for v in table.variables): 1.0}))
    else:
        require_stable(inputs)

    def run(chain: CompiledChain) -> Answer[Absorption]:
        stopwatch.lap("compile")
        own = chain.table
        variable = own.variable(queue)
        _check_roles(chain, names[0], names[1], variable)
        _require_no_refill(chain, names[0], names[1], variable)
        if not in_order:
            _require_order(chain, names[0], names[1], variable)
        x, rounding, misplaced = np.zeros(chain.size), 0.0, 0.0
        if whole:
            x[list(chain.initial_distribution())] = 1
        else:
            limit = LimitingDistribution(chain, chain.initial_distribution(), method, 1e-11).closest()
            x, rounding, misplaced = limit.vector, limit.rounding, limit.distance() - limit.rounding
        matching = chain.space.evaluate(all_of(own.variable(v) == value for v, value in found.items()))
        counted, left = variants.counting(own, names[1], variable.high - variable.low, by=variable)
        start, share = _tagged(chain, names[0], variable, x * matching, found)
        tagged = build(attrs.evolve(counted, start=start), chain.model)
        absorption = Absorption(
            tagged,
            tagged.initial_distribution(),
            tagged.space.evaluate(left == 0),
            method,
            2 * rounding,
            misplaced / share,
        )
        measures = absorption.measures()
        stopwatch.lap("solve")
        cut_off = (tagged.space.evaluate(own.edge) & absorption.hopeless).any()  # the way out may lie beyond the edge
        edge = {EDGE: Estimate(1 if cut_off else x @ chain.space.evaluate(own.edge), 0)} if EDGE in own.measures else {}
        notes = _bypass_notes(chain, names[0], variable, x * matching)
        return Answer(chain, [measures | edge], absorption.method, absorption, notes, vector=None if whole else x)

    least = {v.name: value + 1 for v, value in found.items()}
    return passage_result(until_settled(inputs, run, tolerance, least=least), tolerance, stopwatch, times, quantiles)


def _check_roles(chain: CompiledChain, arrival: str, departure: str, queue: Variable) -> None:
    table = chain.table
    for name in (arrival, departure):
        table.frequency(name)
    if arrival == departure:
        raise UsageError(f"{arrival!r} cannot be both the arrival and the departure. Name two events.")
    seen = set()
    for move in (move for move in table.moves if queue in move.update):
        change = simplify(move.update[queue] - queue)
        raises, lowers = (chain.space.find(move.guard & side) for side in (change > 0, change < 0))
        beyond = change.bounds if table.edge is not FALSE else (0, 0)  # what it might do above a truncation
        seen |= {(move.event, "raises")} if raises or beyond[1] > 0 else set()
        seen |= {(move.event, "lowers")} if lowers or beyond[0] < 0 else set()
        forbidden = change > 0 if move.event == departure else change < 0
        wrong = chain.space.find((bind(move.flow, table.values) > 0) & forbidden)
        if wrong is not None:
            verb = "raises" if move.event == departure else "also drains"
            raise ModelError(
                f"event {move.event!r} {verb} {queue.name}, in the state {table.describe(wrong)}. A response time "
                f"needs a queue that only {departure!r} drains, and that it never raises. Model the customer's own "
                "path, and use passage."
            )
    for name, verb, role in ((arrival, "raises", "arrival"), (departure, "lowers", "departure")):
        if (name, verb) not in seen:
            raise ModelError(
                f"event {name!r} never {verb} {queue.name}, so it is not its {role}. Check the three names."
            )


def _flows_past(chain: CompiledChain, event: str, queue: Variable) -> dict[Variable, Expression]:
    """For each of the user's other variables, the rate at which an event changes it and leaves the queue as it is."""
    table = chain.table
    flows: dict[Variable, list[Expression]] = {}
    for move in (move for move in table.moves if event in move.counted):
        stays = move.update.get(queue, queue) == queue
        for v in (v for v in table.visible if v in move.update and v is not queue):
            flows.setdefault(v, []).append(make("where", stays & (move.update[v] != v), move.flow, ZERO))
    return {v: bind(total(terms), table.values) for v, terms in flows.items()}


def _require_no_refill(chain: CompiledChain, arrival: str, departure: str, queue: Variable) -> None:
    """Refuse a departure that lets a held customer in at once, since the queue's length then shows neither.

    It differs from a stage of service in that it undoes what an arrival did, or never happens to a lone customer.
    """
    find, empty = chain.space.find, _empty_level(chain, queue)
    held = {v for v, flow in _flows_past(chain, arrival, queue).items() if find(flow > 0)}
    for v, flow in _flows_past(chain, departure, queue).items():
        state = find((flow > 0) & (queue > empty))
        if state is not None and (v in held or find((flow > 0) & (queue == empty + 1)) is None):
            raise ModelError(
                f"event {departure!r} changes {v.name} but not {queue.name}, in the state "
                f"{chain.table.describe(state)}. If a held customer takes the place of the one who leaves, "
                f"{queue.name} shows neither. Count held customers in the queue, or model the customer's own path and "
                "use passage."
            )


def _bypass_notes(chain: CompiledChain, arrival: str, queue: Variable, x: Array) -> tuple[str, ...]:
    """Arrivals that go elsewhere, such as straight to a server, are easily taken to be part of the answer."""
    table, space = chain.table, chain.space
    flows = [space.evaluate(flow) for flow in _flows_past(chain, arrival, queue).values()]
    past = float(x @ np.max(flows, axis=0)) if flows else 0.0
    if not past:
        return ()
    share = past / float(x @ space.evaluate(bind(table.frequency(arrival), table.values)))
    return (
        f"{100 * share:.3g} % of the firings of {arrival!r} change the state but do not join {queue.name}. They are "
        "left out: these are the times of those who join.",
    )


def _require_order(chain: CompiledChain, arrival: str, departure: str, queue: Variable) -> None:
    found = find_overtaking(chain, queue, arrival)
    if found is None:
        return
    alone = chain.table.describe(found.alone)
    if found.crowded is None:
        sign = f"From the state {alone}, a newcomer can arrive and depart while the customer before it stays put."
    else:
        sign = (
            f"The rate of {departure!r} depends on {queue.name}: it comes at another speed from the state "
            f"{chain.table.describe(found.crowded)} than from {alone}."
        )
    raise ModelError(
        f"{sign} If that stands for several servers, customers overtake each other, and the k-th departure is not the "
        f"k-th customer's; the mean is then ev.mean({queue.name}) / ev.throughput({departure!r}). If they do leave in "
        "order, say so with in_order=True or --in-order."
    )


def _empty_level(chain: CompiledChain, queue: Variable) -> int:
    """The value that stands for no customers: the lower bound, but negative values that never occur hold nobody."""
    return max(queue.low, min(int(chain.space.evaluate(queue).min()), 0))


def _tagged(
    chain: CompiledChain, arrival: str, queue: Variable, x: Array, given: Mapping[Variable, int]
) -> tuple[dict[State, float], float]:
    """The distribution of the state after an accepted arrival, with its place in the queue last.

    Each member of a batch counts as an arrival. Also returns the rate of these arrivals, as a share of its greatest.
    """
    table, space = chain.table, chain.space
    empty = _empty_level(chain, queue)
    pieces = []
    joining = np.zeros(chain.size)  # the rate at which customers join, in each state
    for move in (move for move in table.moves if arrival in move.counted and queue in move.update):
        flows = space.evaluate(bind(move.flow, table.values)) * space.evaluate(move.update[queue] > queue)
        rows = np.flatnonzero(flows * x)
        joining += np.where(flows > 0, flows * space.evaluate(move.update[queue] - queue), 0)
        after = np.column_stack([space.evaluate(move.update.get(v, v), rows) for v in table.variables]).astype(np.int64)
        before, column = (
            space.evaluate(queue, rows).astype(np.int64),
            after[:, [v is queue for v in table.variables].index(True)],
        )
        for member in range(1, int((column - before).max(initial=0)) + 1):
            there = before + member <= column
            pieces.append((np.column_stack([after, before + member - empty])[there], (flows * x)[rows][there]))
    if not pieces:
        where = " that finds " + ", ".join(f"{v.name}={value}" for v, value in given.items()) if given else ""
        raise UsageError(
            f"In the long run there is no accepted {arrival!r}{where}. Choose a state in which it can fire."
        )
    whole = sum(float(weights.sum()) for _, weights in pieces)
    start: dict[State, float] = {}
    for states, weights in pieces:
        for state, weight in zip(map(tuple, states.tolist()), (weights / whole).tolist()):
            start[state] = start.get(state, 0.0) + weight
    return start, whole / float(joining.max())
