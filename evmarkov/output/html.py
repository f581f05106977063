"""Lay blocks out as HTML, for notebooks."""

from __future__ import annotations

import html

from evmarkov.analyses.results import Result
from evmarkov.language.model import Model
from evmarkov.output.blocks import Grid, blocks

_MOST_ROWS = 60


def as_html(subject: Result | Model) -> str:
    parts = [*blocks(subject), *(subject.notes if isinstance(subject, Result) else ())]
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
