"""Lay blocks out as HTML, for notebooks."""

from __future__ import annotations

from evmarkov.output.blocks import Grid, blocks
from evmarkov.output.records import Definition, Document

_MOST_ROWS = 60  # as pandas shows by default


def as_html(shown: Document | Definition) -> str:
    """Paragraphs and tables. All text is escaped, since names are the user's."""
    parts = []
    for block in blocks(shown):
        if isinstance(block, str):
            parts.append(_paragraph(block))
        else:
            parts.append(_table(block))
    if isinstance(shown, Document):
        parts.extend(_paragraph(note) for note in shown.notes)
    body = "\n".join(parts)
    # Without these classes, $x$ in a name would be set as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def _escaped(text: str) -> str:
    import html  # only a notebook needs it, and once loaded it would hide a user's html.py from a model file

    return html.escape(text).replace("\n", "<br>")


def _paragraph(text: str) -> str:
    return f"<p>{_escaped(text)}</p>"


def _table(grid: Grid) -> str:
    rows = grid.rows
    if len(rows) > _MOST_ROWS:
        half = _MOST_ROWS // 2
        ellipsis = ["..."] * len(grid.header)
        rows = [*rows[:half], ellipsis, *rows[-half:]]
    header = _row("th", grid.header)
    body = "".join(_row("td", row) for row in rows)
    return f"<table>\n{header}{body}</table>"


def _row(tag: str, texts: list[str]) -> str:
    cells = "".join(f'<{tag} style="text-align: left">{_escaped(text)}</{tag}>' for text in texts)
    return f"<tr>{cells}</tr>\n"
