"""Lay blocks out as HTML, for notebooks."""

from __future__ import annotations

import html

from evmarkov.output.blocks import Grid, blocks
from evmarkov.output.records import Definition, Document

_MOST_ROWS = 60


def as_html(shown: Document | Definition) -> str:
    parts = [*blocks(shown), *(shown.notes if isinstance(shown, Document) else ())]
    body = "\n".join(f"<p>{_text(part)}</p>" if isinstance(part, str) else _table(part) for part in parts)
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'  # or $x$ in a name would be set as a formula


def _text(text: str) -> str:
    return html.escape(text).replace("\n", "<br>")


def _table(grid: Grid) -> str:
    rows = grid.rows
    if len(rows) > _MOST_ROWS:
        rows = [*rows[: _MOST_ROWS // 2], ["..."] * len(grid.header), *rows[-_MOST_ROWS // 2 :]]
    lines = [("th", grid.header), *(("td", row) for row in rows)]
    cells = ("".join(f'<{tag} style="text-align: left">{_text(cell)}</{tag}>' for cell in row) for tag, row in lines)
    return "<table>\n" + "".join(f"<tr>{row}</tr>\n" for row in cells) + "</table>"
