"""Load a model file: ordinary Python that defines `build(...)` or `model`."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from evmarkov.errors import ModelError, UsageError, unknown_name
from evmarkov.formats.python_files import running
from evmarkov.language.expressions import is_list, plain_number
from evmarkov.language.model import Model, parameter_families, record_build
from evmarkov.runtime.user_code import place

_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def load(path: str | os.PathLike[str], /, **settings: Any) -> Model:
    """Run a model file and return its model. A fault in the file raises `ModelError`, with its line.

    A model file is a program, and runs with your rights.

    path: a Python file that defines `build(...)`, which returns a `Model`, or a variable named `model`.
    **settings: each sets an argument of `build`, or else a parameter.

    >>> import pathlib
    >>> import evmarkov as ev
    >>> _ = pathlib.Path("stock.py").write_text('''
    ... import evmarkov as ev
    ... def build(C=3):
    ...     m = ev.Model("stock")
    ...     n = m.variable("n", 0, C)
    ...     m.event("make", {n: n + 1}, n < C, m.parameter("lam", 2))
    ...     m.event("sell", {n: n - 1}, n > 0, 1)
    ...     m.measure("stock", n)
    ...     return m
    ... ''')
    >>> round(ev.solve(ev.load("stock.py", C=10, lam=1))["stock"], 9)
    5.0
    """
    return load_with(path, settings, {})


def load_with(path: str | os.PathLike[str], settings: Mapping[str, Any], fallback: Mapping[str, Any]) -> Model:
    """As `load`. `fallback` has values for arguments of `build` that are not set; its other names are ignored."""
    file = _existing(Path(path))
    with running(file) as module:
        build = getattr(module, "build", None)
        if callable(build):
            declared = _declared_arguments(build)
            model = build(**_argument_values(declared, {**fallback, **settings}, file))
        else:
            declared = {}
            model = getattr(module, "model", None)

    if not isinstance(model, Model):
        if callable(build):
            problem = f"build returned {model!r}. End it with `return m`"
        else:
            problem = "there is no model"
        raise ModelError(
            f"{place(str(file), None)}{problem}. A file defines build(...) -> Model, or a variable named `model`."
        )

    parameters = {name: value for name, value in settings.items() if name not in declared}
    known = [*declared, *model.parameter_values, *parameter_families(model)]
    for name in parameters:
        if name not in known:
            raise unknown_name("argument of build or parameter", name, known)
    model = model.with_parameters(**parameters)
    record_build(model, declared, lambda changes: load_with(file, {**settings, **changes}, fallback))
    return model


def shipped_models() -> dict[str, Path]:
    """The example models: inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    folder = package / "models"
    if not folder.is_dir():
        folder = package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def _existing(path: Path) -> Path:
    if path.is_file():
        return path.absolute()
    if path.is_dir():
        raise UsageError(f"{path} is a folder. Name the model file in it.")
    cure = "Check the path, or see `evmarkov example` for models to start from."
    if path.stem in shipped_models():
        cure = f"For the shipped model of that name, run: evmarkov example {path.stem} > {path.stem}.py"
    raise UsageError(f"There is no file {path}. {cure}")


def _declared_arguments(build: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Those that can be given by name."""
    declared = {}
    for name, argument in inspect.signature(build).parameters.items():
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            declared[name] = argument
    return declared


def _argument_values(
    declared: Mapping[str, inspect.Parameter], settings: Mapping[str, Any], file: Path
) -> dict[str, Any]:
    values = {}
    for name, argument in declared.items():
        if name in settings:
            values[name] = _converted(settings[name], argument)
        elif argument.default is argument.empty:
            raise UsageError(f"build in {file.name} needs a value for {name}. Set one, as in --set {name}=5.")
    return values


def _converted(value: Any, argument: inspect.Parameter) -> Any:
    """NumPy values as Python's own, words as switches where one is declared, and 3.0 as 3 unless a float is."""
    if is_list(value):
        return [_converted(entry, argument) for entry in value]
    if isinstance(value, str) and _takes(argument, bool):
        if value.lower() not in _SWITCHES:
            raise UsageError(f"{argument.name} is {value!r}, but build takes true or false for it.")
        return _SWITCHES[value.lower()]
    number = plain_number(value)
    if number is None:
        return value
    if not isinstance(number, float) or _takes(argument, float):
        return number
    if number.is_integer():
        return int(number)
    if _is_annotated(argument, int):  # a default such as rate=1 does not forbid 1.5
        raise UsageError(f"{argument.name} is {number}, but build takes a whole number for it.")
    return number


def _takes(argument: inspect.Parameter, kind: type) -> bool:
    return isinstance(argument.default, kind) or _is_annotated(argument, kind)


def _is_annotated(argument: inspect.Parameter, kind: type) -> bool:
    """Under `from __future__ import annotations` an annotation is text."""
    return argument.annotation in (kind, kind.__name__)
