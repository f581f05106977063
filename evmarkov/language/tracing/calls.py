"""A function of the state that is run state by state, since it could not be traced."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from evmarkov.errors import ModelError, unknown_name
from evmarkov.language.evaluation import Array, evaluate, explain_undefined, undefined
from evmarkov.language.expressions import Parameter, Variable, as_expression
from evmarkov.language.tracing.freezing import Frozen, changed_since
from evmarkov.runtime.user_code import origin, place

_OTHER_MACHINE = 1e-12  # relative; a worker's libraries may round otherwise than the caller's


class State:
    """What a function of the state receives: `s.x1` and `s["x1"]` give a variable or a parameter."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getitem__(self, name: str) -> Any:
        name = name.name if isinstance(name, Variable | Parameter) else name
        if name not in self.__dict__:
            for known in self.__dict__:
                if _spelled(known) == name:
                    return self.__dict__[known]
            raise unknown_name("variable or parameter", name, self.__dict__)
        return self.__dict__[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


def recording(function: Callable[[State], Any], names: set[str]) -> Callable[[State], Any]:
    """The function, which now adds to `names` each one that it reads from the state."""

    class Watched(State):
        def __getitem__(self, name: str) -> Any:
            names.add(_spelled(name.name if isinstance(name, Variable | Parameter) else name))
            return super().__getitem__(name)

        def __getattribute__(self, name: str) -> Any:
            names.add(_spelled(name))
            return super().__getattribute__(name)

    return lambda state: function(Watched(vars(state)))


def was_read(name: str, names: set[str]) -> bool:
    return _spelled(name) in names


def _spelled(name: object) -> str:
    """As Python has it after a dot, where the micro sign, for one, is a mu."""
    return unicodedata.normalize("NFKC", str(name))


@attrs.frozen(eq=False, repr=False)
class Call:
    """The value of a "call" node: one number out of a Python function of the state, or NaN where it raises."""

    function: Callable[[State], Any]
    leaves: tuple[Variable | Parameter, ...]
    reason: str  # why it was not traced
    withheld: tuple[Parameter, ...] = ()  # passed as formulas, since the state space may not depend on their values
    source: Frozen | None = None
    declared: dict[tuple[float, ...], float] = attrs.Factory(dict)  # its values in some states, when it was declared

    def require_as_declared(self) -> None:
        """A net for changes that cannot be watched, such as those within a library's object."""
        if self.source is not None:
            self.source.require_unchanged()
        now = [self(*state) for state in self.declared]
        if not np.allclose(now, list(self.declared.values()), rtol=_OTHER_MACHINE, atol=0, equal_nan=True):
            raise changed_since("something")

    def everywhere(self, *columns: Array) -> Array:
        """The value in each of some states."""
        if self.source is not None:
            self.source.require_unchanged()
        return np.vectorize(self, otypes=[float])(*columns)

    def value(self, *values: float) -> float:
        given = {leaf: int(v) if leaf.kind == "int" else float(v) for leaf, v in zip(self.leaves, values)}
        state = State({leaf.name: v for leaf, v in given.items()} | {p.name: p for p in self.withheld})
        result = as_expression(self.function(state))
        if self.withheld and "param" in result.uses:
            raise ModelError("its result depends on a parameter. Make that an argument of build")
        if result.op == "const":
            return float(result.value)
        if evaluate(undefined(result), given):
            raise ModelError(explain_undefined(result, given))
        return float(evaluate(result, given))

    def __call__(self, *values: float) -> float:
        try:
            return self.value(*values)
        except Exception:  # a fault only if it matters in that state; `explain` then finds the words
            return math.nan

    def explain(self, *values: float) -> str:
        try:
            return f"the function returns {self.value(*values)}"
        except Exception as error:
            frame = origin(error)
            at = f" at {place(frame.filename, frame.lineno)[:-2]}" if frame else ""
            return f"the function raises {type(error).__name__}{at}: {str(error).rstrip('.')}"

    def __repr__(self) -> str:
        return "<Python function>"
