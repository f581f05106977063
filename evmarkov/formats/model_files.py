"""Load a model file: ordinary Python that defines `build(...)` or `model`."""

from __future__ import annotations

import codecs
import contextlib
import importlib.machinery
import importlib.util
import inspect
import itertools
import os
import sys
import threading
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from evmarkov.errors import EvmarkovError, ModelError, UsageError, unknown_name
from evmarkov.language.expressions import is_list, plain_number
from evmarkov.language.model import Model, parameter_families, record_build
from evmarkov.runtime.user_code import origin, place

_loading = threading.RLock()  # loading changes sys.path and sys.modules for a moment
_numbers = itertools.count()
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def load(path: str | os.PathLike[str], /, **settings: Any) -> Model:
    """Run a model file and return its model. Each keyword sets an argument of `build` or a parameter.

    A model file is a program, and runs with your rights.
    """
    return load_with(path, settings, {})


def load_with(path: str | os.PathLike[str], settings: Mapping[str, Any], fallback: Mapping[str, Any]) -> Model:
    """As `load`. `fallback` has values for arguments of `build` that are not set; its other names are ignored."""
    file = _existing(Path(path))
    with _loading, _beside(file), _users_faults(file):
        module = types.ModuleType(f"_evmarkov_model_{next(_numbers)}")
        module.__file__ = str(file)
        sys.modules[module.__name__] = module  # dataclasses look a class's module up
        exec(compile(read_source(file), str(file), "exec", dont_inherit=True), vars(module))
        build = getattr(module, "build", None)
        arguments = _arguments(build, {**fallback, **settings}, file) if callable(build) else {}
        model = build(**arguments) if callable(build) else getattr(module, "model", None)
    if not isinstance(model, Model):
        problem = f"build returned {model!r}. End it with `return m`" if callable(build) else "there is no model"
        raise ModelError(
            f"{place(str(file), None)}{problem}. A file defines build(...) -> Model, or a variable named `model`."
        )
    parameters = {name: value for name, value in settings.items() if name not in arguments}
    known = [*(_named(build) if callable(build) else ()), *model.parameter_values, *parameter_families(model)]
    for name in parameters:
        if name not in known:
            raise unknown_name("argument of build or parameter", name, known)
    model = model.with_parameters(**parameters)
    arguments_of_build = _named(build) if callable(build) else ()
    record_build(model, arguments_of_build, lambda changes: load_with(file, {**settings, **changes}, fallback))
    return model


def shipped_models() -> dict[str, Path]:
    """The example models: inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def read_source(file: Path) -> str:
    """The text of a Python file, also with a byte-order mark or in UTF-16, as Windows tools save it."""
    try:
        data = file.read_bytes()
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return data.decode("utf-16")
        if b"\0" in data[:2]:
            return data.decode("utf-16-le" if data[0] else "utf-16-be")
        return importlib.util.decode_source(data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
    except OSError as error:
        raise UsageError(f"{file} cannot be read: {error.strerror}.") from None
    except (UnicodeDecodeError, SyntaxError):
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise ModelError(f"{place(str(file), line)}this is not UTF-8 text. Save the file as UTF-8.") from None


def _existing(path: Path) -> Path:
    if path.is_file():
        return path.absolute()
    if path.is_dir():
        raise UsageError(f"{path} is a folder. Name the model file in it.")
    cure = "Check the path, or see `evmarkov example` for models to start from."
    if path.stem in shipped_models():
        cure = f"For the shipped model of that name, run: evmarkov example {path.stem} > {path.stem}.py"
    raise UsageError(f"There is no file {path}. {cure}")


def _named(build: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    accepted = inspect.signature(build).parameters.values()
    return {p.name: p for p in accepted if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def _arguments(build: Callable[..., Any], settings: Mapping[str, Any], file: Path) -> dict[str, Any]:
    arguments = {}
    for name, accepted in _named(build).items():
        if name in settings:
            arguments[name] = _structural(settings[name], accepted)
        elif accepted.default is accepted.empty:
            raise UsageError(f"build in {file.name} needs a value for {name}. Set one, as in --set {name}=5.")
    return arguments


def _structural(value: Any, accepted: inspect.Parameter) -> Any:
    """NumPy values as Python's own, words as switches where one is declared, and 3.0 as 3 unless a float is."""
    if is_list(value):
        return [_structural(entry, accepted) for entry in value]
    if isinstance(value, str) and (isinstance(accepted.default, bool) or accepted.annotation in (bool, "bool")):
        if value.lower() not in _SWITCHES:
            raise UsageError(f"{accepted.name} is {value!r}, but build takes true or false for it.")
        return _SWITCHES[value.lower()]
    number = plain_number(value)
    if not isinstance(number, float):
        return value if number is None else number
    if isinstance(accepted.default, float) or accepted.annotation in (float, "float"):
        return number
    if not number.is_integer() and accepted.annotation in (int, "int"):
        raise UsageError(f"{accepted.name} is {number}, but build takes a whole number for it.")
    return int(number) if number.is_integer() else number


class _SiblingLoader(importlib.machinery.SourceFileLoader):
    """Reads a file beside the model the way the model itself is read, and leaves no bytecode that could go stale."""

    def get_code(self, fullname: str) -> types.CodeType:
        return compile(read_source(Path(self.path)), self.path, "exec", dont_inherit=True)


@contextlib.contextmanager
def _beside(file: Path) -> Iterator[None]:
    """Let the file import its neighbours, and forget them afterwards: another folder may use the same names."""
    folder, before = str(file.parent), set(sys.modules)
    sys.path.insert(0, folder)
    extensions = (importlib.machinery.ExtensionFileLoader, importlib.machinery.EXTENSION_SUFFIXES)
    sys.path_importer_cache[folder] = importlib.machinery.FileFinder(folder, (_SiblingLoader, [".py"]), extensions)
    try:
        yield
    finally:
        sys.path.remove(folder)
        sys.path_importer_cache.pop(folder, None)
        for name in set(sys.modules) - before:
            source = getattr(sys.modules[name], "__file__", None) or ""
            top = name.partition(".")[0]
            if source == str(file) or source.startswith(
                (os.path.join(folder, f"{top}."), os.path.join(folder, top, ""))
            ):
                del sys.modules[name]


@contextlib.contextmanager
def _users_faults(file: Path) -> Iterator[None]:
    """Report an exception in the user's code by the user's line alone."""
    try:
        yield
    except SyntaxError as error:
        text = f"\n    {error.text.strip()}" if error.text else ""
        raise ModelError(f"{place(error.filename or str(file), error.lineno)}SyntaxError: {error.msg}{text}") from None
    except (Exception, SystemExit) as error:
        frame = origin(error)
        at = place(frame.filename, frame.lineno) if frame else ""
        if isinstance(error, EvmarkovError) and (not at or str(error).startswith(at)):
            raise
        kind = "" if isinstance(error, EvmarkovError) else f"{type(error).__name__}: "
        line = f"\n    {frame.line}" if frame and frame.line and frame.line.isprintable() else ""
        raise ModelError(f"{at or place(str(file), None)}{kind}{error}{line}") from None
