"""Lay blocks out as plain text."""

from __future__ import annotations

from evmarkov.output.blocks import Grid, blocks
from evmarkov.output.records import Definition, Document

_GAP = 2  # spaces between columns
_UNSPLIT_COLUMNS = 3  # a measure, its value and its error stay on one line, however long


def as_text(shown: Document | Definition, width: int = 120, *, notes: bool = True) -> str:
    """Paragraphs and tables, for a terminal of this width."""
    paragraphs = []
    for block in blocks(shown):
        if isinstance(block, str):
            paragraphs.append(block)
        else:
            paragraphs.extend(_laid_out(block, width))
    if notes and isinstance(shown, Document):
        paragraphs.extend(shown.notes)
    return "\n\n".join(paragraphs)


def _laid_out(grid: Grid, width: int) -> list[str]:
    """The grid, in as many pieces as it takes to fit the width."""
    rows = [grid.header, *grid.rows]
    widths = [max(map(len, column)) + _GAP for column in zip(*rows)]
    pieces = []
    for columns in _column_groups(widths, grid.keys, width):
        lines = []
        for row in rows:
            cells = [row[column].ljust(widths[column]) for column in columns]
            lines.append("".join(cells).rstrip())
        pieces.append("\n".join(lines))
    return pieces


def _column_groups(widths: list[int], keys: int, width: int) -> list[list[int]]:
    """The numbers of the columns in each piece. Each has the first `keys` columns, and at least one more if it can."""
    key_columns = list(range(keys))
    may_split = len(widths) > _UNSPLIT_COLUMNS
    groups = [list(key_columns)]
    for column in range(keys, len(widths)):
        used = sum(widths[earlier] for earlier in groups[-1])
        has_values = len(groups[-1]) > keys
        if may_split and has_values and used + widths[column] > width:
            groups.append(list(key_columns))
        groups[-1].append(column)
    return groups
