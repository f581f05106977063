"""Run every example in the README and the manual, a page at a time, and compare with the output shown."""

import contextlib
import io
import math
import re
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import MODELS, ROOT, cli, long

from evmarkov.cli.commands import evmarkov

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[+-]?\d+)?")
TIMING = re.compile(r'[\d.e-]+ s$|"seconds": \{.*?\}', re.MULTILINE | re.DOTALL)
ELSEWHERE = ("python3 -m venv", ".venv/bin/pip", ".venv/bin/pytest", ".venv/bin/python")  # too long


def shell(line):
    if line.startswith(ELSEWHERE):
        return ""
    command, target = re.fullmatch(r"(?:\.venv/bin/)?(.*?)(?: > ([\w.]+))?", line).groups()
    program, *arguments = shlex.split(command)
    ran = cli(*arguments)
    assert (program, ran.status) == ("evmarkov", 0), (line, ran.err)
    if target:
        Path(target).write_text(ran.out, encoding="utf-8")
    return "" if target else ran.out


def outputs(text):
    """For each block of output, what the example before it printed. A first line `# name.py` makes a block a file."""
    names, printed = {}, None
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "text":
            yield block, printed
        elif language == "sh":
            printed = "".join(shell(part) for line in code.splitlines() for part in line.split(" && "))
        elif file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(code, names)
            printed = out.getvalue()


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    shutil.copytree(MODELS, tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")


@pytest.mark.parametrize(
    "page",
    [long(page) if page.name == "papers.md" else page for page in PAGES if "```" in page.read_text("utf-8")],
    ids=lambda page: page.name,
)
def test_examples(page):
    for block, printed in outputs(page.read_text(encoding="utf-8")):
        shown, printed = (TIMING.sub("", text) for text in (block[2], printed))
        assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
        for a, b in zip(NUMBER.findall(printed), NUMBER.findall(shown)):  # the last digits depend on the processor
            assert math.isclose(float(a), float(b), rel_tol=1e-7, abs_tol=1e-9), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / path).is_file()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / path).read_text("utf-8").lower()
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")


def test_the_windows_commands_are_the_same_commands():
    blocks = BLOCK.findall(PAGES[0].read_text(encoding="utf-8"))
    posix = [code for language, code in blocks if language == "sh" and code.startswith("python3 -m venv")]
    windows = [code for language, code in blocks if language == "powershell"]
    translated = [
        code.replace("python3", "py").replace("/bin/", "/Scripts/").replace("/", "\\").replace(" && ", "\n")
        for code in posix
    ]
    assert len(windows) == 2
    assert windows == translated


@pytest.mark.parametrize("name", evmarkov.commands)
def test_the_example_in_the_help(name):
    (example,) = re.findall(r"^ +(evmarkov .*)$", cli(name, "--help").out, re.MULTILINE)
    shell(example)
