"""Expressions as lines of Python for numba, each placed in the outermost loop that can hold it.

No name or text of the user's reaches the generated code: variables, parameters and tables are numbered.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

from evmarkov.language.expressions import ASSOCIATIVE, COMPARISONS, Expression, walk
from evmarkov.language.printing import SYMBOLS

PRELUDE = """u = np.uint64  # an unsigned index spares the test for a negative one


def pick(condition, a, b):
    return a if condition else b
"""

_CASTS = {"bool": "np.bool_", "int": "np.int64", "real": "np.float64"}
_RANKS = {"bool": 0, "int": 1, "real": 2}
_LONGEST_LINE = 16
_MOST_NODES = 1500


def compiles_quickly(*roots: Expression) -> bool:
    """Whether these can be compiled, and in seconds."""
    return not any("call" in root.uses for root in roots) and sum(1 for _ in walk(*roots)) <= _MOST_NODES


class Emitter:
    """Collects statements in `blocks`: block 0 runs once, and block k inside the k-th loop."""

    def __init__(self, parameters: Sequence[Expression], depth: int = 1) -> None:
        self.blocks: list[list[str]] = [[] for _ in range(depth + 1)]
        self.tables: dict[tuple[str, tuple[float, ...]], str] = {}
        self._parameters = {p: k for k, p in enumerate(parameters)}
        self._known: dict[Expression, tuple[str, int]] = {}
        self._numbers = itertools.count()

    def define(self, names: Mapping[Expression, tuple[str, int]]) -> None:
        """Give leaves a name in the code, and the level of the block where they get their value."""
        self._known.update(names)

    def take(self, level: int) -> list[str]:
        """The statements of a block, which is then forgotten so that another loop can stand at that level."""
        lines, self.blocks[level] = self.blocks[level], []
        self._known = {n: known for n, known in self._known.items() if known[1] != level or n.op == "var"}
        return lines

    def level(self, e: Expression) -> int:
        return max((self._known[n][1] for n in walk(e) if n.op == "var"), default=0)

    def assign(self, text: str, level: int) -> str:
        name = f"t{next(self._numbers)}"
        self.blocks[level].append(f"{name} = {text}")
        return name

    def __call__(self, root: Expression, kind: str | None = None) -> str:
        """The name or literal that holds the value of `root`."""
        for node in walk(root, stop=self._known.__contains__):
            if node not in self._known:
                self._known[node] = self._emit(node)
        return self._as(root, kind or root.kind)

    def _as(self, node: Expression, kind: str) -> str:
        if node.op == "const":
            return _literal({"bool": bool, "int": int, "real": float}[kind](node.value))
        name = self._known[node][0]
        return name if node.kind == kind else f"{_CASTS[kind]}({name})"

    def _emit(self, node: Expression) -> tuple[str, int]:
        if node.op == "const":
            return _literal(node.value), 0
        if node in self._parameters:
            return self.assign(f"p[{self._parameters[node]}]", 0), 0
        if node.op in ASSOCIATIVE:
            return self._chained(node)
        level = max((self._known[a][1] for a in node.args), default=0)
        return self.assign(self._text(node), level), level

    def _chained(self, node: Expression) -> tuple[str, int]:
        """Combine the arguments of the outer loops first, in those loops."""
        partial: list[str] = []
        level = 0
        for level, group in itertools.groupby(sorted(node.args, key=self._level_of), self._level_of):
            names = [self._as(a, node.kind) for a in group]
            for k in range(0, len(names), _LONGEST_LINE):
                partial += names[k : k + _LONGEST_LINE]
                if len(partial) > 1:
                    joined = f" {SYMBOLS[node.op]} ".join(partial) if node.op in SYMBOLS else ", ".join(partial)
                    partial = [self.assign(joined if node.op in SYMBOLS else f"{node.op}({joined})", level)]
        return partial[0], level

    def _level_of(self, node: Expression) -> int:
        return self._known[node][1]

    def _text(self, node: Expression) -> str:
        op, args = node.op, node.args
        if op == "fail":
            return "False"
        if op == "where":
            return f"pick({self._as(args[0], 'bool')}, {self._as(args[1], node.kind)}, {self._as(args[2], node.kind)})"
        if op == "lookup":
            table = self.tables.setdefault((node.kind, node.value), f"TABLE{len(self.tables)}")
            return f"{table}[u(min(max({self._as(args[0], 'int')}, 0), {len(node.value) - 1}))]"
        if op == "floor":
            real = args[0].kind == "real"
            return (
                f"{_CASTS[node.kind]}(np.floor({self._as(args[0], 'real')}))" if real else self._as(args[0], node.kind)
            )
        kind = max(["int", *(a.kind for a in args)], key=_RANKS.__getitem__) if op in COMPARISONS else node.kind
        names = [self._as(a, kind) for a in args]
        if op == "pow" and args[1].op == "const" and args[1].value == 2:
            return f"{names[0]} * {names[0]}"
        if op in SYMBOLS:
            return f"{names[0]} {SYMBOLS[op]} {names[1]}"
        return {"neg": "-{}", "not": "not {}", "abs": "abs({})", "exp": "np.exp({})", "log": "np.log({})"}[op].format(
            *names
        )

    def module(self, *functions: Iterable[str]) -> str:
        """The text of a whole file: the tables, the helpers and these functions."""
        tables = [
            f"{name} = np.array([{', '.join(map(_literal, values))}], {_CASTS[kind]})\n"
            for (kind, values), name in self.tables.items()
        ]
        return "".join(tables) + "\n\n".join([PRELUDE, *("\n".join(lines) + "\n" for lines in functions)])


def _literal(value: float) -> str:
    text = repr(value) if math.isfinite(value) else repr(value).replace("inf", "np.inf").replace("nan", "np.nan")
    return f"({text})" if text.startswith("-") else text


def indented(lines: Iterable[str], depth: int = 1) -> list[str]:
    return ["    " * depth + line for line in lines]
