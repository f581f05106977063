"""What evmarkov finds in a model, and what it would do with it, without solving anything."""

from __future__ import annotations

from evmarkov.analyses.inspection.result import Inspection
from evmarkov.analyses.inspection.splittings import splitting_in
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.limiting.distribution import describe_classes
from evmarkov.analyses.shared.unbounded.levels import Levels
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import box_obstacle
from evmarkov.compiler.states.shifts import as_shifts
from evmarkov.compiler.table import Table
from evmarkov.errors import LimitError
from evmarkov.language.model import Model
from evmarkov.output.records import Splitting
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.problem import Solver

_MOST_PARAMETERS = 12  # whose splittings are shown unasked: each takes a line, and may take a search
_BALANCED = 1e-13  # drifts that are this near, relatively, differ by rounding alone


def inspect(model: Model | Chain, /, *, parameter: str | None = None, symmetry: bool = True) -> Inspection:
    """The size, the closed classes and the structure of a model, and which solver it would get and why.

    model: a `Model` or a `Chain`.
    parameter: look for a triangular order in this parameter alone, and search larger chains for one.
    symmetry: lump interchangeable variables, as `solve` would.

    >>> import evmarkov as ev
    >>> m = ev.Model("machine")
    >>> up = m.variable("up", 0, 1)
    >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
    >>> _ = m.event("fail", {up: 0}, up == 1, 1)
    >>> found = ev.inspect(m)
    >>> found.size, found.solver, found.splittings["mu"].triangular
    (2, 'gth', True)
    """
    stopwatch = Stopwatch()
    inputs = Inputs(model)
    if inputs.table.unbounded:
        return _inspect_unbounded(inputs, stopwatch)

    chain = inputs.compile(symmetry=symmetry)
    table = chain.table
    findings = _features(table)
    findings["storage"] = _storage(chain)
    class_count, findings["classes"] = _classes(chain)
    methods, reason = Auto().plan(chain)
    findings["plan"] = _plan(chain, methods, reason)
    return Inspection(
        model=table.name,
        size=chain.full_size,
        lumped_size=chain.size if table.groups else None,
        solver=methods[0].name if methods else "none",
        definition=inputs.model,
        findings=findings,
        splittings=_splittings(chain, parameter),
        storage=chain.storage,
        closed_classes=class_count,
        seconds=stopwatch.lap("compile"),
    )


def _inspect_unbounded(inputs: Inputs, stopwatch: Stopwatch) -> Inspection:
    findings = _features(inputs.table)
    levels = Levels.find(inputs)
    if levels is None:
        method = "truncation"
        findings["plan"] = f"truncation {_place_of_cut(inputs.table)}, since no levels repeat without end."
    else:
        method = "qbd"
        findings |= _repetition(levels)
        findings["plan"] = "qbd, since the levels repeat."
    return Inspection(
        model=inputs.table.name,
        size=None,
        solver=method,
        seconds=stopwatch.lap("compile"),
        definition=inputs.model,
        findings=findings,
        splittings={},
    )


def _place_of_cut(table: Table) -> str:
    if len(table.unbounded) == 1:
        return f"at a level of {table.unbounded[0].name} beyond which the drift points inwards"
    return "along a level of probability"


def _features(table: Table) -> dict[str, str]:
    """What the table shows before any state is found."""
    findings = {}
    for event, reason in table.untraced().items():
        findings[f"event {event}"] = f"Evaluated state by state, which is slow, since {reason}."
    if table.discrete:
        findings["time"] = f"Discrete, with {len(table.moves)} combinations of events in a slot."
    if table.clock_count:
        ranges = [f"{phase.name} in 0..{phase.high}" for phase in table.variables[-table.clock_count :]]
        findings["phases"] = f"{', '.join(ranges)}."
    if table.groups:
        groups = [", ".join(variable.name for variable in group) for group in table.groups]
        findings["symmetry"] = f"Interchangeable: {'; '.join(groups)}."
    return findings


def _repetition(levels: Levels) -> dict[str, str]:
    rising, falling = levels.drifts()
    if rising < falling * (1 - _BALANCED):
        verdict = "stable"
    else:
        verdict = "unstable"
    name = levels.variable.name
    block_size = len(levels.blocks[0])
    return {
        "levels": f"From {name} = {levels.first} on, blocks of {block_size:,} states repeat every {levels.height}.",
        "drift": f"Up {rising:.10g} and down {falling:.10g}: {verdict}.",
    }


def _storage(chain: CompiledChain) -> str:
    if chain.table.groups:
        return "Sparse matrix, over the lumped states."
    if chain.storage == "box":
        return "Box: every combination of values is reachable, so kernels are generated and no matrix is stored."
    obstacle = box_obstacle(chain.table, chain.space, as_shifts(chain.table))
    if obstacle:
        return f"Sparse matrix, since {obstacle}."
    return "Sparse matrix, since at this size and shape generated kernels would not pay."


def _classes(chain: CompiledChain) -> tuple[int | None, str]:
    """The number of closed classes, if it can be found, and a sentence on them."""
    try:
        if chain.class_labels is None:
            return 1, "Irreducible: all states communicate."
        classes = chain.closed_classes()
    except LimitError:
        return None, "Not known: the events do not show them, and the matrix is too large to search."
    return len(classes), describe_classes(chain, classes)


def _plan(chain: CompiledChain, methods: list[Solver], reason: str) -> str:
    if not methods:
        return f"Too large to solve: {Auto().refusal(chain)}. Try `series` or `simulate`."
    first, *fallbacks = [method.name for method in methods]
    plan = f"{first}, since {reason}."
    if fallbacks:
        plan += f" If that fails: {', '.join(fallbacks)}."
    return plan


def _splittings(chain: CompiledChain, asked: str | None) -> dict[str, Splitting]:
    if asked:
        parameters = [chain.table.parameter(asked)]
    else:
        parameters = list(chain.table.values)[:_MOST_PARAMETERS]
    if chain.is_fixed_matrix:  # its rates are numbers, in which no parameter is left
        return {}
    return {parameter.name: splitting_in(chain, parameter, thorough=bool(asked)) for parameter in parameters}
