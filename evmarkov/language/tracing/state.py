"""The argument that a function of the state receives, and a record of the names that it reads there."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from evmarkov.errors import unknown_name
from evmarkov.language.expressions import Parameter, Variable

Leaf = Variable | Parameter


class State:
    """What a function of the state receives: `s.x1` and `s["x1"]` give a variable or a parameter.

    The values are its attributes. It has no others, since any name may be a variable's.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getitem__(self, name: str | Leaf) -> Any:
        name = key_name(name)
        values = self.__dict__
        if name in values:
            return values[name]
        for declared_name, value in values.items():
            if _as_identifier(declared_name) == name:
                return value
        raise unknown_name("variable or parameter", name, values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Python and libraries ask for special methods, and expect this answer
            raise AttributeError(name)
        return self[name]


StateFunction = Callable[[State], Any]


def variables_among(leaves: Iterable[Leaf]) -> list[Variable]:
    return [leaf for leaf in leaves if isinstance(leaf, Variable)]


def parameters_among(leaves: Iterable[Leaf]) -> list[Parameter]:
    return [leaf for leaf in leaves if isinstance(leaf, Parameter)]


def key_name(key: str | Leaf) -> str:
    """The name that a key stands for: a variable or a parameter may be given in place of its name."""
    if isinstance(key, Variable | Parameter):
        return key.name
    return key


def recording(function: StateFunction, names_read: set[str]) -> StateFunction:
    """Wrap a function so that each name that it reads from the state is added to `names_read`."""

    class Watched(State):
        """Holds `names_read` in a closure, because an attribute would pass for a variable."""

        def __getitem__(self, name: str | Leaf) -> Any:
            names_read.add(_as_identifier(key_name(name)))
            return super().__getitem__(name)

        def __getattribute__(self, name: str) -> Any:
            names_read.add(_as_identifier(name))
            return super().__getattribute__(name)

    return lambda state: function(Watched(vars(state)))


def was_read(leaf: Leaf, names_read: set[str]) -> bool:
    """Whether a variable or a parameter is among the names that `recording` has collected."""
    return _as_identifier(leaf.name) in names_read


def _as_identifier(name: object) -> str:
    """A name as Python spells it after a dot, where the micro sign, for example, becomes the Greek letter mu."""
    return unicodedata.normalize("NFKC", str(name))
