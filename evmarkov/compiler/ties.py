"""Notes on the comparisons that rounding decides, such as 0.1 * 3 <= 0.3, which Python finds false."""

from __future__ import annotations

import contextlib
import itertools

from evmarkov.compiler import faults
from evmarkov.compiler.states.spaces import Space
from evmarkov.compiler.table import Table
from evmarkov.errors import LimitError
from evmarkov.language.expressions import TRUE

_MOST_NOTES = 3  # more would repeat the same advice


def rounding_notes(table: Table, space: Space) -> tuple[str, ...]:
    ties = list(table.ties)
    for name, measure in table.measures.items():
        if name.isprintable():  # the others are the package's own
            ties += faults.ties(f"measure {name!r}", measure, TRUE)
    notes = []
    with contextlib.suppress(LimitError):  # too many states to look through for the sake of a note
        for tie, state in itertools.islice(table.witnesses(ties, space.find), _MOST_NOTES):
            notes.append(table.explain(tie, state))
    return tuple(dict.fromkeys(notes))
