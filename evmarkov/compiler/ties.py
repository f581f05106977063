"""Notes on the comparisons that rounding decides, such as 0.1 * 3 <= 0.3, which Python finds false."""

from __future__ import annotations

import contextlib
import itertools

from evmarkov.compiler import faults
from evmarkov.compiler.table import FindState, Table
from evmarkov.errors import LimitError
from evmarkov.language.expressions import TRUE

_MOST_NOTES = 3  # more would repeat the same advice


def rounding_notes(table: Table, find: FindState) -> tuple[str, ...]:
    """A note for each of the first few such comparisons in an event or a measure for which `find` has a state."""
    ties = list(table.ties)
    for name, measure in table.measures.items():
        if name.isprintable():  # the package gives its own measures names that no user can
            ties += faults.ties(f"measure {name!r}", measure, TRUE)

    notes = []
    with contextlib.suppress(LimitError):  # too many states to look through for the sake of a note
        for tie, state in itertools.islice(table.witnesses(ties, find), _MOST_NOTES):
            note = table.explain(tie, state)
            if note not in notes:
                notes.append(note)
    return tuple(notes)
