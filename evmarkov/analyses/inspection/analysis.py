"""What evmarkov finds in a model, and what it would do with it, without solving anything."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from evmarkov.analyses.inspection.result import Inspection
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.limiting.distribution import describe_classes
from evmarkov.analyses.shared.unbounded.levels import Levels
from evmarkov.compiler import graphs
from evmarkov.compiler.algebra import affine_parts, bind
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import box_obstacle
from evmarkov.compiler.splitting import triangular_layout
from evmarkov.compiler.states.shifts import as_shifts
from evmarkov.compiler.table import State, Table
from evmarkov.errors import LimitError
from evmarkov.language.evaluation import evaluate_all
from evmarkov.language.expressions import Expression, Parameter
from evmarkov.language.model import Model
from evmarkov.output.records import Splitting
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.auto import Auto

_SORTED = 1_000_000  # up to this many states, a question that the events do not settle is put to the matrix
_NEIGHBOURHOOD = 1000
_MOST_PARAMETERS = 12


def inspect(model: Model | Chain, /, *, parameter: str | None = None, symmetry: bool = True) -> Inspection:
    """The size, the closed classes and the structure of a model, and which solver it would get and why."""
    stopwatch, inputs = Stopwatch(), Inputs(model)
    if inputs.table.unbounded:
        solver, findings = _unbounded(inputs)
        return Inspection(
            model=inputs.table.name,
            size=None,
            solver=solver,
            seconds=stopwatch.lap("compile"),
            definition=inputs.model,
            findings=findings,
            splittings={},
        )
    chain = inputs.compile(symmetry=symmetry)
    table = chain.table
    findings = _features(table) | {"storage": _storage(chain)}
    classes = None
    try:
        members = None if chain.class_labels is None else chain.closed_classes()
        classes = 1 if members is None else len(members)
        findings["classes"] = describe_classes(chain, members) if members else "Irreducible: all states communicate."
    except LimitError:
        findings["classes"] = "Not known: the events do not show them, and the matrix is too large to search."
    methods, reason = Auto().plan(chain)
    fallback = f" If that fails: {', '.join(m.name for m in methods[1:])}." if methods[1:] else ""
    too_large = f"Too large to solve: {Auto().refusal(chain)}. Try `series` or `simulate`."
    findings["plan"] = f"{methods[0].name}, since {reason}.{fallback}" if methods else too_large
    chosen = [table.parameter(parameter)] if parameter else list(table.values)[:_MOST_PARAMETERS]
    return Inspection(
        model=table.name,
        size=chain.full_size,
        lumped_size=chain.size if table.groups else None,
        solver=methods[0].name if methods else "none",
        definition=inputs.model,
        findings=findings,
        splittings={p.name: _splitting(chain, p, thorough=bool(parameter)) for p in chosen if not chain.is_matrix},
        storage=chain.storage,
        closed_classes=classes,
        seconds=stopwatch.lap("compile"),
    )


def _features(table: Table) -> dict[str, str]:
    findings = {
        f"event {e}": f"Evaluated state by state, which is slow, since {why}." for e, why in table.untraced().items()
    }
    if table.discrete:
        findings["time"] = f"Discrete, with {len(table.moves)} combinations of events in a slot."
    if table.hidden:
        findings["phases"] = ", ".join(f"{v.name} in 0..{v.high}" for v in table.variables[-table.hidden :]) + "."
    if table.groups:
        findings["symmetry"] = "Interchangeable: " + "; ".join(", ".join(v.name for v in g) for g in table.groups) + "."
    return findings


def _unbounded(inputs: Inputs) -> tuple[str, dict[str, str]]:
    """The method, and the findings."""
    findings, levels = _features(inputs.table), Levels.find(inputs)
    if levels is None:
        plan = "truncation, grown until the measures settle, since no levels repeat without end."
        return "truncation", findings | {"plan": plan}
    (rising, falling), name = levels.drifts(), levels.variable.name
    findings["levels"] = (
        f"From {name} = {levels.first} on, blocks of {len(levels.blocks[0]):,} states repeat every {levels.height}."
    )
    findings["drift"] = (
        f"Up {rising:.10g} and down {falling:.10g}: {'stable' if rising < falling * (1 - 1e-13) else 'unstable'}."
    )
    return "qbd", findings | {"plan": "qbd, since the levels repeat."}


def _storage(chain: CompiledChain) -> str:
    if chain.table.groups:
        return "Sparse matrix, over the lumped states."
    if chain.storage == "box":
        return "Box: every combination of values is reachable, so kernels are generated and no matrix is stored."
    obstacle = box_obstacle(chain.table, chain.space, as_shifts(chain.table))
    return f"Sparse matrix, since {obstacle or 'at this size and shape generated kernels would not pay'}."


def _splitting(chain: CompiledChain, parameter: Parameter, *, thorough: bool) -> Splitting:
    table = chain.table
    affine = all(affine_parts(move.rate, parameter) for move in table.moves)
    rates = chain.rates_at({parameter: 0.0})
    layout = triangular_layout(chain, rates)
    if layout is not None:
        return Splitting(affine, True, ", ".join(map(str, layout)))
    cycle = _cycle_near_start(table, rates)
    if cycle is None and not table.groups and chain.size <= (_SORTED if thorough else _SORTED // 20):
        found = graphs.short_cycle(chain.matrix_of(rates))
        if found is None:
            return Splitting(affine, True, "a topological sort of the states")
        cycle = [chain.space.state(k) for k in found]
    if cycle is None:
        return Splitting(affine, None)
    steps = zip(cycle, cycle[1:] + cycle[:1])
    return Splitting(affine, False, cycle=[(table.describe(a), _successors(table, rates, a)[b]) for a, b in steps])


def _successors(table: Table, rates: list[Expression], state: State) -> dict[State, str]:
    """Where each move with a positive rate leads, and by which event."""
    values = dict(zip(table.variables, state))
    found = {}
    enabled = evaluate_all(
        (move.guard & (bind(rate, table.values) > 0) for move, rate in zip(table.moves, rates)), values
    )
    for move in (move for move, on in zip(table.moves, enabled) if on):
        target = tuple(map(int, evaluate_all((move.update.get(v, v) for v in table.variables), values)))
        found[target] = move.event
    return {target: event for target, event in found.items() if target != state}


def _cycle_near_start(table: Table, rates: list[Expression]) -> list[State] | None:
    states = list(table.start)
    numbers = {state: k for k, state in enumerate(states)}
    edges = []
    for k, state in zip(range(_NEIGHBOURHOOD // max(len(table.moves) // 6, 1)), states):
        for target in _successors(table, rates, state):
            if numbers.setdefault(target, len(states)) == len(states):
                states.append(target)
            edges.append((k, numbers[target]))
        if edges and k.bit_count() == 1:
            graph = scipy.sparse.csr_array(
                (np.ones(len(edges)), tuple(np.array(edges, np.int32).T)), shape=(len(states),) * 2
            )
            if found := graphs.short_cycle(graph):
                return [states[number] for number in found]
    return None
