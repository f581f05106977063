"""Run an analysis on a model whose variables may be unbounded: on ever larger truncations, until it settles."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import attrs
import numpy as np

from evmarkov.analyses.shared.answers import Answer, Solution
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.levels import Levels, first_level
from evmarkov.compiler import variants
from evmarkov.compiler.algebra import range_within
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.table import Table
from evmarkov.errors import AccuracyError, LimitError
from evmarkov.language.evaluation import evaluate
from evmarkov.language.expressions import FALSE, Expression, Variable, substitute, variables_in, walk
from evmarkov.language.measures import mean
from evmarkov.language.operations import COMPARISONS
from evmarkov.output.estimates import Estimate, missing
from evmarkov.runtime.resources import count, report

MAX_TRUNCATION = 3_000_000  # states

EDGE = "\0edge"  # the name under which a run reports the probability of the edge of its truncation

_FIRST = 16
_NEGLIGIBLE = 1e-10
_FARTHEST = 1 << 40


def require_stable(inputs: Inputs) -> None:
    """Raise if the drift of a model with a repeating structure shows that it has no stationary distribution."""
    if (levels := Levels.find(inputs)) is not None:
        levels.require_stable()


def until_settled(
    inputs: Inputs,
    run: Callable[[CompiledChain], Answer[Solution]],
    tolerance: Tolerance,
    *,
    symmetry: bool = False,
    absorbing: bool = False,
    least: Mapping[str, int] | None = None,
) -> Answer[Solution]:
    """The run's findings. For an unbounded model, each error includes the change since the last truncation.

    That change counts only once the edge is all but never reached.
    """
    table = inputs.table
    if not table.unbounded:
        return run(inputs.compile(symmetry=symmetry))
    reach = {v: max(_named_levels(table, v), (least or {}).get(v.name, v.low)) for v in table.unbounded}
    spans = dict.fromkeys(table.unbounded, _FIRST)
    growth = 2.0 if len(spans) < 3 else 1.5
    before: Answer[None] | None = None
    while True:
        caps = {v: reach[v] + span for v, span in spans.items()}
        bounds = ", ".join(f"{v.name} <= {cap:,}" for v, cap in caps.items())
        report(f"truncating at {bounds}")
        cut = variants.truncated(table, caps, absorbing=absorbing)
        try:
            chain = inputs.changed(attrs.evolve(cut, measures={**cut.measures, EDGE: mean(cut.edge)})).compile()
            if chain.size > MAX_TRUNCATION:
                raise LimitError(f"The next has over {MAX_TRUNCATION:,} states, the limit on a truncation.")
            found = run(chain)
        except AccuracyError as error:
            if before is None:
                raise
            _give_up(before, str(error), stationary=not absorbing)
        found = attrs.evolve(
            found, notes=(*found.notes, f"Truncated at {bounds}; the errors include the effect of that.")
        )
        edge = max((group.pop(EDGE).value for group in found.groups if EDGE in group), default=0.0)
        found = attrs.evolve(found, unseen=edge)
        if chain.space.find(cut.edge) is None:  # the events bound the variables
            return attrs.evolve(
                found, chain=chain.with_table(attrs.evolve(chain.table, edge=FALSE)), notes=found.notes[:-1]
            )
        if before is not None and edge <= min(_NEGLIGIBLE, max(1e-3 * tolerance.rtol, tolerance.atol)) * 10:
            joined = [_joined(now, then) for now, then in zip(found.groups, before.groups)]
            # Where the run's own error misses the tolerance, a larger truncation cannot help.
            own = max(tolerance.worst(group)[0] for group in found.groups[: found.judged])
            if max(tolerance.worst(group)[0] for group in joined[: found.judged]) <= (1 if own <= 1 else 3 * own):
                _require_return(table, found)
                return attrs.evolve(found, groups=joined)
        before = Answer(found.chain, found.groups, found.method, None, unseen=found.unseen)  # frees the solution
        crowded = _crowded(table, found)
        spans = {v: math.ceil(span * growth) if v in crowded else span + 2 for v, span in spans.items()}
        if max(spans.values()) > _FARTHEST:
            _give_up(found, "", stationary=not absorbing)


def _named_levels(table: Table, variable: Variable) -> int:
    """The highest value at which the model starts, or which it names as a threshold."""
    formulas = [part for move in table.moves for part in (move.guard, move.rate)] + list(table.measures.values())
    formulas = [substitute(formula, table.values) for formula in formulas]
    comparisons = (part for part in walk(*formulas) if part.op in COMPARISONS)
    own = (part for part in comparisons if set(variables_in(part)) == {variable})
    named = [level for part in own if (level := _settled_from(part, variable)) is not None]
    place = [v is variable for v in table.variables].index(True)
    return int(max([*named, *(state[place] for state in table.start)]))


def _settled_from(comparison: Expression, variable: Variable) -> int | None:
    """The level from which a comparison no longer changes, if intervals show one."""

    def settled(level: int) -> bool:
        low, high = range_within(comparison, {variable: (level, math.inf)})
        return low == high

    return first_level(settled, variable.low)


def _crowded(table: Table, found: Answer[Any]) -> set[Variable]:
    """The unbounded variables whose upper halves are likely enough to matter: all, where that cannot be told."""
    if found.vector is None:
        return set(table.unbounded)
    bounded = {v: found.chain.table.variable(v) for v in table.unbounded}
    upper = {v: float(found.vector @ found.chain.space.evaluate(2 * w > w.low + w.high)) for v, w in bounded.items()}
    return {v for v, share in upper.items() if share >= min(1e-15, max(upper.values()))}


def _joined(now: dict[str, Estimate], then: dict[str, Estimate]) -> dict[str, Estimate]:
    joined = {}
    for name, e in now.items():
        if name not in then or then[name].status != e.status:
            joined[name] = missing("failed", "it changes with the truncation")
        else:
            joined[name] = e if e.status else attrs.evolve(e, error=e.error + abs(e.value - then[name].value))
    return joined


def _require_return(table: Table, found: Answer[Any]) -> None:
    """A queue can be all but trapped at low levels and still escape in the end, if its drift turns upwards far out.

    So the drift is computed at levels far beyond the truncation, with the other variables as in its upper tail.
    """
    if found.vector is None:
        return
    space, own = found.chain.space, found.chain.table
    for v in table.unbounded:
        levels = space.evaluate(own.variable(v)).astype(np.int64) - v.low
        tail = np.bincount(levels, found.vector)[::-1].cumsum()[::-1]
        if tail[-1] == 0 and np.count_nonzero(tail) < len(tail) and found.chain.class_labels is not None:
            continue
        rows = np.flatnonzero(levels == max(np.count_nonzero(tail > 1e-6) - 1, 1))
        others = {w: space.evaluate(own.variable(w), rows) for w in table.variables}
        drift = table.drift(v)
        for level in v.low + len(tail) * 4 ** np.arange(1, 13):
            outwards = np.broadcast_to(evaluate(drift, table.at(others | {v: level})), len(rows)) @ found.vector[rows]
            if outwards > 0:
                raise AccuracyError(
                    f"No stationary distribution could be found: around {v.name} = {level:,} the drift of {v.name} is "
                    "upwards, so it may escape for good. Check the rates at high levels, or give it an upper bound."
                )


def _give_up(last: Answer[Any], reason: str, *, stationary: bool) -> NoReturn:
    opening = "No stationary distribution could be found, and there may be none: the" if stationary else "The"
    raise AccuracyError(
        f"{opening} measures had not settled on a truncation of {count(last.chain.size)} states, whose edge has the "
        f"probability {last.unseen:.1e}. {reason} Check that the model is stable, bound its variables, or use "
        "`simulate`."
    ) from None
