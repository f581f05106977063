"""Notes about the call itself, such as a flag that changes nothing."""

from __future__ import annotations

import ast
import unicodedata
import warnings
from collections.abc import Iterable

import click


def note(text: str) -> None:
    """Notes go to stderr, so that stdout holds the result alone."""
    click.echo(f"Note: {text}", err=True)


def unused_measures(chosen: Iterable[str], reason: str, formula: str | None = None) -> list[str]:
    """A note on the measures of --measure, if there are any apart from those that `formula` names."""
    named = set()
    if formula is not None:
        named = _names_in(formula)
    unused = [name for name in chosen if _as_identifier(name) not in named]
    if not unused:
        return []
    return [f"--measure gives no value for {', '.join(map(repr, unused))}: {reason}"]


def _names_in(formula: str) -> set[str]:
    """The names in a formula that is known to parse, whether bare or as m["odd name"]."""
    with warnings.catch_warnings(action="ignore"):  # such as those on escapes in a string
        tree = ast.parse(formula.strip(), mode="eval")
    names = set()
    for node in ast.walk(tree):
        match node:
            case ast.Name(id=name) | ast.Subscript(slice=ast.Constant(value=str() as name)):
                names.add(_as_identifier(name))
    return names


def _as_identifier(name: str) -> str:
    """Python's parser reads the micro sign as the Greek letter, and so on."""
    return unicodedata.normalize("NFKC", name)
