"""Look beyond a truncation for levels at which an unbounded variable drifts upwards.

A queue can be all but trapped at low levels and still escape in the end, if its drift turns upwards far out. No
truncation shows that. This check samples a few far levels, so it proves nothing about those in between.
"""

from __future__ import annotations

import numpy as np

from evmarkov.analyses.shared.unbounded.levels import levels_of
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.table import Table
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Variable

# The drift is sampled at 4, 16, ..., 4**12 times the height of the truncation. A choice.
_SAMPLE_RATIO = 4
_SAMPLES = 12

# The other variables are distributed as at the highest level that is reached with more than this probability. A choice:
# lower levels feel the boundary, and higher ones feel the cut and have less accurate probabilities.
_TAIL_PROBABILITY = 1e-6


def require_downward_drift(table: Table, truncation: CompiledChain, distribution: Array) -> None:
    """Raise if an unbounded variable of `table` drifts upwards at a sampled level beyond the truncation."""
    for variable in table.unbounded:
        heights = levels_of(truncation, variable) - variable.low
        by_height = np.bincount(heights, distribution)
        tail = by_height[::-1].cumsum()[::-1]  # the probability of each level or a higher one
        if tail[-1] == 0 and truncation.class_labels is not None:
            continue  # the chain ends in a closed class below the cut

        tail_height = max(np.count_nonzero(tail > _TAIL_PROBABILITY) - 1, 1)
        rows = np.flatnonzero(heights == tail_height)
        columns = {
            other: truncation.space.evaluate(truncation.table.variable(other), rows) for other in table.variables
        }
        far_levels = variable.low + len(tail) * _SAMPLE_RATIO ** np.arange(1, _SAMPLES + 1)
        _check_levels(table, variable, far_levels, columns, distribution[rows])


def _check_levels(
    table: Table, variable: Variable, levels: Array, columns: dict[Variable, Array], weights: Array
) -> None:
    """Average the drift over the states in `columns`, with the variable moved to each of the levels."""
    drift = table.drift(variable)
    for level in levels:
        drift_by_state = evaluate(drift, table.at(columns | {variable: level}))
        if np.broadcast_to(drift_by_state, len(weights)) @ weights > 0:
            name = variable.name
            raise AccuracyError(
                f"No stationary distribution could be found: around {name} = {level:,} the drift of {name} is "
                "upwards, so it may escape for good. Check the rates at high levels, or give it an upper bound."
            )
