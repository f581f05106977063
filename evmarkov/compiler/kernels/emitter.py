"""Expressions as lines of Python for numba, each placed in the outermost loop that can hold it.

No name or text of the user's reaches the generated code: variables, parameters and tables are numbered.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

from evmarkov.compiler.kernels.prelude import with_prelude
from evmarkov.language.evaluation import operand_kinds
from evmarkov.language.expressions import LARGEST_INTEGER, Expression, constant, walk
from evmarkov.language.operations import FOLDS, operation

_CASTS = {"bool": "np.bool_", "int": "np.int64", "real": "np.float64"}
_LONGEST_LINE = 16
_MOST_NODES = 1500


def compiles_quickly(*roots: Expression) -> bool:
    """Whether these can be compiled, and in seconds."""
    return not any("call" in root.uses for root in roots) and sum(1 for _ in walk(*roots)) <= _MOST_NODES


class Emitter:
    """Collects statements in `blocks`: block 0 runs once, and block k inside the k-th loop.

    If `exact`, the code gives Python's result to the last bit, provided that its `Kernel` is `exact` too. If not, it
    may regroup real sums and products.
    """

    def __init__(self, parameters: Sequence[Expression], depth: int = 1, *, exact: bool = True) -> None:
        self.exact = exact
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
            return _literal(constant(node.value, kind).value)
        name = self._known[node][0]
        return name if node.kind == kind else _converted(name, node.kind, kind)

    def _emit(self, node: Expression) -> tuple[str, int]:
        if node.op == "const":
            return _literal(node.value), 0
        if node in self._parameters:
            return self.assign(f"p[{self._parameters[node]}]", 0), 0
        if node.op in FOLDS:
            return self._fold(node)
        level = max((self._known[a][1] for a in node.args), default=0)
        return self.assign(self._text(node), level), level

    def _fold(self, node: Expression) -> tuple[str, int]:
        """Combine the arguments of the outer loops in those loops. Where order matters, only the first ones can be."""
        template = operation(node.op, node.operands).code
        as_written = self.exact and node.kind == "real" and node.op in ("add", "mul")
        first, *others = node.args if as_written else sorted(node.args, key=self._level_of)
        text, level, length = self._as(first, node.operands), self._level_of(first), 1
        for arg in others:
            if length > 1 and (self._level_of(arg) > level or length == _LONGEST_LINE):
                text, length = self.assign(text, level), 1
            text = template.format(text, self._as(arg, node.operands))
            level = max(level, self._level_of(arg))
            length += 1
        return self.assign(text, level), level

    def _level_of(self, node: Expression) -> int:
        return self._known[node][1]

    def _text(self, node: Expression) -> str:
        if node.op == "fail":
            return "False"
        names = [self._as(a, kind) for a, kind in zip(node.args, operand_kinds(node))]
        if node.op == "pow" and node.args[1].op == "const" and node.args[1].value == 2:
            return self._square(node, *names)
        if node.op == "lookup":
            names.insert(0, self.tables.setdefault((node.kind, node.value), f"TABLE{len(self.tables)}"))
        text = operation(node.op, node.operands).code.format(*names)
        return _converted(text, "real", "int") if (node.op, node.kind) == ("floor", "int") else text

    def _square(self, node: Expression, base: str, two: str) -> str:
        """A product is much faster than a power, and gives the same bits where the base has at most 24."""
        product = f"{base} * {base}"
        if not self.exact or node.kind != "real":
            return product
        return f"{product} if {base} == np.float32({base}) else {operation('pow', 'real').code.format(base, two)}"

    def module(self, *functions: Iterable[str]) -> str:
        """The text of a whole file: the tables, the helpers and these functions."""
        tables = [
            f"{name} = np.array([{', '.join(map(_literal, values))}], {_CASTS[kind]})\n"
            for (kind, values), name in self.tables.items()
        ]
        return with_prelude("\n\n".join(["".join(tables), *("\n".join(lines) + "\n" for lines in functions)]))


def _converted(text: str, source: str, target: str) -> str:
    if (source, target) == ("real", "int"):  # LLVM may do anything after converting a real that does not fit
        text = f"pick(abs({text}) <= {float(LARGEST_INTEGER)}, {text}, 0.0)"
    return f"{_CASTS[target]}({text})"


def _literal(value: float) -> str:
    text = repr(value) if math.isfinite(value) else repr(value).replace("inf", "np.inf").replace("nan", "np.nan")
    return f"({text})" if text.startswith("-") else text


def indented(lines: Iterable[str], depth: int = 1) -> list[str]:
    return ["    " * depth + line for line in lines]
