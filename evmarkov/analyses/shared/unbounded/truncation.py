"""Run an analysis on a model whose variables may be unbounded: on ever larger truncations, until it settles.

Each unbounded variable is cut at some *headroom* above the highest level that the model names. The *edge* is the set
of states in which the cut blocks a move. `error_model.truncation` says what the cut adds to an error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import attrs

from evmarkov.analyses.shared.answers import Answer, Solution
from evmarkov.analyses.shared.error_model import truncation as error_model
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.far_drift import require_downward_drift
from evmarkov.analyses.shared.unbounded.levels import Levels, column_of, first_level
from evmarkov.compiler import variants
from evmarkov.compiler.algebra import range_within
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.table import Table
from evmarkov.errors import AccuracyError, LimitError
from evmarkov.language.expressions import FALSE, Expression, Variable, substitute, variables_in, walk
from evmarkov.language.measures import mean
from evmarkov.language.operations import COMPARISONS
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.resources import count, report

MAX_TRUNCATION = 3_000_000
"""The most states in a truncation. An unstable model would otherwise grow until the memory is full."""

EDGE = "\0edge"
"""The name under which a run reports the probability of the edge. No user can choose it."""

# How the truncations grow. These are choices: slower growth takes more runs, and faster growth overshoots by more.
_FIRST_HEADROOM = 16
_GROWTH = 2.0
_GROWTH_OF_MANY = 1.5  # doubling three variables would multiply the states by eight
_MANY_VARIABLES = 3
_LEAST_GROWTH = 2  # levels, so that a variable with room to spare still shows in the change between two truncations
_CROWDED_PROBABILITY = 1e-15  # in the upper half of its range; a variable with less has room to spare

# A variable that jumps far can have a high cut with few states. This ends its growth well within the exact integers.
_MOST_HEADROOM = 1 << 40

# Two runs that each have the error e can differ by 2 e, so with the change the error can be 3 e, whatever the cut.
_ERROR_GROWTH_FROM_NOISE = 3

_Groups = list[dict[str, Estimate]]


class _Finished(NamedTuple):
    """What is kept of a truncation for the next one, without its chain and its solution."""

    size: int
    groups: _Groups
    edge_probability: float


def require_stable(inputs: Inputs) -> None:
    """Raise if the drift of a model with a repeating structure shows that it has no stationary distribution."""
    levels = Levels.find(inputs)
    if levels is not None:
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
    """The answer of `run`. For an unbounded model, each error includes the change since the previous truncation.

    run: the analysis of one finite chain. On a truncation it must report `EDGE`, which is among the chain's measures.
    symmetry: whether to lump interchangeable variables. A truncation is never lumped.
    absorbing: whether the chain stops at the edge, so that the edge's probability is that of ever touching it.
    least: for some variables, by name, a level that every truncation must include.
    """
    table = inputs.table
    if not table.unbounded:
        return run(inputs.compile(symmetry=symmetry))

    bases = _base_levels(table, {} if least is None else least)
    headrooms = dict.fromkeys(table.unbounded, _FIRST_HEADROOM)
    previous: _Finished | None = None
    while True:
        caps = {variable: bases[variable] + headroom for variable, headroom in headrooms.items()}
        bounds = ", ".join(f"{variable.name} <= {cap:,}" for variable, cap in caps.items())
        report(f"truncating at {bounds}")
        truncated = variants.truncated(table, caps, absorbing=absorbing)
        try:
            chain = _compile_truncation(inputs, truncated)
            answer = _with_edge_taken_out(run(chain))
        except AccuracyError as error:
            if previous is None:
                raise
            _give_up(previous, str(error), stationary=not absorbing)

        if chain.space.find(truncated.edge) is None:  # the events bound the variables, so nothing was cut off
            whole_chain = chain.with_table(attrs.evolve(chain.table, edge=FALSE))
            return attrs.evolve(answer, chain=whole_chain)

        groups = _settled_groups(answer, previous, tolerance)
        if groups is not None:
            if answer.vector is not None:
                require_downward_drift(table, answer.chain, answer.vector)
            note = f"Truncated at {bounds}; the errors include the effect of that."
            return attrs.evolve(answer, groups=groups, notes=(*answer.notes, note))

        previous = _Finished(answer.chain.size, answer.groups, answer.edge_probability)
        headrooms = _grown(headrooms, _crowded_variables(table, answer))
        if max(headrooms.values()) > _MOST_HEADROOM:
            _give_up(previous, "", stationary=not absorbing)
        del answer, chain  # frees their memory for the next truncation


def _base_levels(table: Table, least: Mapping[str, int]) -> dict[Variable, int]:
    """For each unbounded variable, the level above which its headroom begins."""
    bases = {}
    for variable in table.unbounded:
        required = least.get(variable.name, variable.low)
        bases[variable] = max(_highest_named_level(table, variable), required)
    return bases


def _highest_named_level(table: Table, variable: Variable) -> int:
    """The highest level at which the model starts, or which a move or a measure names as a threshold."""
    formulas = []
    for move in table.moves:
        formulas += [move.guard, move.rate]
    formulas += table.measures.values()
    formulas = [substitute(formula, table.values) for formula in formulas]

    column = column_of(table, variable)
    levels = [state[column] for state in table.start]
    for part in walk(*formulas):
        if part.op in COMPARISONS and set(variables_in(part)) == {variable}:
            threshold = _threshold(part, variable)
            if threshold is not None:
                levels.append(threshold)
    return int(max(levels))


def _threshold(comparison: Expression, variable: Variable) -> int | None:
    """The level from which a comparison no longer changes, if intervals show one."""

    def is_constant_from(level: int) -> bool:
        low, high = range_within(comparison, {variable: (level, math.inf)})
        return low == high

    return first_level(is_constant_from, variable.low)


def _compile_truncation(inputs: Inputs, truncated: Table) -> CompiledChain:
    """The chain of a truncated table, with the probability of its edge as a further measure."""
    measures = {**truncated.measures, EDGE: mean(truncated.edge)}
    chain = inputs.changed(attrs.evolve(truncated, measures=measures)).compile()
    if chain.size > MAX_TRUNCATION:
        raise LimitError(f"The next has over {MAX_TRUNCATION:,} states, the limit on a truncation.")
    return chain


def _with_edge_taken_out(answer: Answer[Solution]) -> Answer[Solution]:
    """Remove `EDGE` from the answer's groups, in place, and give its largest value as `edge_probability`."""
    probabilities = []
    for group in answer.groups:
        if EDGE in group:
            probabilities.append(group.pop(EDGE).value)
    if not probabilities:  # to take it for 0 would let an unstable model settle
        raise RuntimeError("An analysis must report the measure EDGE of a truncation.")
    return attrs.evolve(answer, edge_probability=max(probabilities))


def _settled_groups(answer: Answer[Solution], previous: _Finished | None, tolerance: Tolerance) -> _Groups | None:
    """The estimates with the effect of the cut in their errors, or None if a larger truncation is needed."""
    edge_is_negligible = answer.edge_probability <= error_model.negligible_edge(tolerance.rtol, tolerance.atol)
    if previous is None or not edge_is_negligible:
        return None
    groups = [_with_changes(group, earlier) for group, earlier in zip(answer.groups, previous.groups)]

    allowed_excess = 1.0
    run_excess = _worst_excess(answer.groups[: answer.judged], tolerance)
    if not run_excess <= 1:
        # The run misses the tolerance by itself, which no larger truncation can mend.
        allowed_excess = _ERROR_GROWTH_FROM_NOISE * run_excess
    if _worst_excess(groups[: answer.judged], tolerance) <= allowed_excess:
        return groups
    return None


def _with_changes(group: Mapping[str, Estimate], earlier: Mapping[str, Estimate]) -> dict[str, Estimate]:
    return {name: error_model.with_truncation_error(estimate, earlier.get(name)) for name, estimate in group.items()}


def _worst_excess(groups: _Groups, tolerance: Tolerance) -> float:
    return max(tolerance.largest_excess(group) for group in groups)


def _crowded_variables(table: Table, answer: Answer[Solution]) -> set[Variable]:
    """The unbounded variables whose upper halves are likely enough to matter: all, where that cannot be told."""
    if answer.vector is None:
        return set(table.unbounded)
    upper_halves = {}
    for variable in table.unbounded:
        bounded = answer.chain.table.variable(variable)
        in_upper_half = 2 * bounded > bounded.low + bounded.high
        upper_halves[variable] = float(answer.vector @ answer.chain.space.evaluate(in_upper_half))
    # The answer has not settled, so the likeliest of them must grow in any case.
    threshold = min(_CROWDED_PROBABILITY, max(upper_halves.values()))
    return {variable for variable, probability in upper_halves.items() if probability >= threshold}


def _grown(headrooms: Mapping[Variable, int], crowded: set[Variable]) -> dict[Variable, int]:
    growth = _GROWTH if len(headrooms) < _MANY_VARIABLES else _GROWTH_OF_MANY
    grown = {}
    for variable, headroom in headrooms.items():
        if variable in crowded:
            grown[variable] = math.ceil(headroom * growth)
        else:
            grown[variable] = headroom + _LEAST_GROWTH
    return grown


def _give_up(last: _Finished, reason: str, *, stationary: bool) -> NoReturn:
    opening = "The"
    if stationary:
        opening = "No stationary distribution could be found, and there may be none: the"
    raise AccuracyError(
        f"{opening} measures had not settled on a truncation of {count(last.size)} states, whose edge has the "
        f"probability {last.edge_probability:.1e}. {reason} Check that the model is stable, bound its variables, or "
        "use `simulate`."
    ) from None
