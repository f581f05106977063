"""Each public function says what every option means, and has an example that runs as it stands."""

import doctest
import inspect
import re

import pytest

import evmarkov as ev

# The classes that users call. The others are what the analyses return or raise.
CONSTRUCTED = [ev.Model, *(getattr(ev.solvers, name) for name in ev.solvers.__all__ if name != "Solver")]


def public_methods(kind):
    for name, member in vars(kind).items():
        if name.startswith("_") and name != "__call__":
            continue
        if name in ("solve", "refusal"):  # the `Solver` protocol, whose class has the example
            continue
        if inspect.isfunction(member) or isinstance(member, classmethod):
            yield f"{kind.__name__}.{name}", getattr(kind, name)


def public_functions():
    for module in (ev, ev.solvers):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing) or thing in CONSTRUCTED:
                yield name, thing
            if inspect.isclass(thing):
                yield from public_methods(thing)


FUNCTIONS = dict(public_functions())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_option_is_explained(name):
    function = FUNCTIONS[name]
    options = set(inspect.signature(function).parameters) - {"self"}
    explained = set(re.findall(r"^\s*\*{0,2}(\w+): ", inspect.getdoc(function), re.MULTILINE))
    assert options - explained == set()


@pytest.mark.parametrize("name", [*FUNCTIONS, "Solver"])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(FUNCTIONS.get(name, ev.solvers.Solver))
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner().run(example, out=report.append)
    assert any(step.want for step in example.examples), "it has no example that shows a result"
    assert outcome.failed == 0, "".join(report)
