"""Lay blocks out as plain text."""

from __future__ import annotations

from collections.abc import Iterator

from evmarkov.output.blocks import Grid, blocks
from evmarkov.output.records import Definition, Document

_GAP = 2


def as_text(shown: Document | Definition, width: int = 120, *, notes: bool = True) -> str:
    parts = [part for block in blocks(shown) for part in ([block] if isinstance(block, str) else _tables(block, width))]
    return "\n\n".join(parts + (list(shown.notes) if notes and isinstance(shown, Document) else []))


def _tables(grid: Grid, width: int) -> Iterator[str]:
    """The grid, in as many pieces as it takes to fit the width."""
    lines = [grid.header, *grid.rows]
    widths = [max(len(line[k]) for line in lines) + _GAP for k in range(len(grid.header))]
    keys = list(range(grid.keys))
    pieces: list[list[int]] = [[]]
    for k in range(grid.keys, len(widths)):
        if pieces[-1] and len(widths) > 3 and sum(widths[j] for j in [*keys, *pieces[-1], k]) > width:
            pieces.append([])
        pieces[-1].append(k)
    for piece in pieces:
        yield "\n".join("".join(line[k].ljust(widths[k]) for k in keys + piece).rstrip() for line in lines)
