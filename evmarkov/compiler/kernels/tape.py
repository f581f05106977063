"""Expressions as a list of operations for one ready kernel, where generating code for them would take minutes."""

from __future__ import annotations

import functools
import itertools
import math
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from evmarkov.compiler.kernels import tape_kernels
from evmarkov.compiler.kernels.cache import Kernel, module_text
from evmarkov.compiler.kernels.prelude import with_prelude
from evmarkov.compiler.table import Move
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ZERO, Expression, Parameter, Variable, walk
from evmarkov.language.operations import FOLDS, OPERATIONS

_EXACT = 2**53
_NUMBERS = {op: tape_kernels.LOOKUP if op == "lookup" else k for k, op in enumerate(OPERATIONS)}


def fits_tape(*roots: Expression) -> bool:
    """A register is a float, so whole numbers must be small enough to be exact in one."""
    whole = (end for node in walk(*roots) if node.kind == "int" for end in node.bounds)
    return not any("call" in root.uses for root in roots) and not any(_EXACT < abs(end) < math.inf for end in whole)


@functools.cache
def tape_kernel(function: Callable[..., Any]) -> Kernel:
    """The kernel for a function that calls `tape_kernels.run`, whose text takes the place of the import."""
    modules = dict.fromkeys([tape_kernels, sys.modules[function.__module__]])
    text = re.sub(r"^from evmarkov.*", "", "\n".join(map(module_text, modules)), flags=re.MULTILINE)
    return Kernel(with_prelude(_execute_source() + text), function.__name__, exact=True)


def _execute_source() -> str:
    """The function that does one operation on registers. They hold reals, so a condition is 0 or 1."""
    lines = ["def execute(op, a, b, c):"]
    for op, row in OPERATIONS.items():
        if op != "lookup":
            operands = ["(a != 0)", "(b != 0)"] if row.takes == "conditions" else ["a", "b", "c"]
            lines += [f"    if op == {_NUMBERS[op]}:", f"        return np.float64({row.code.format(*operands)})"]
    return "\n".join([*lines, "    return np.nan", "", "", ""])


class Tape:
    """The registers are the variables, the constants, and then one for each row of `code`. `tape[e]` is that of e."""

    def __init__(
        self, variables: Sequence[Variable], roots: Iterable[Expression], values: Mapping[Parameter, float]
    ) -> None:
        nodes = list(walk(ZERO, *roots))
        self._places: dict[Expression, int] = {v: k for k, v in enumerate(variables)}
        self._leaves = [0.0] * len(variables)
        self._rows: list[tuple[int, ...]] = []
        self._readers: dict[int, list[int]] = {}
        for node in nodes:
            if node.op in ("const", "param", "fail", "lookup"):
                self._places[node] = len(self._leaves)
                self._leaves += _held(node, values)
        for node in nodes:
            if node.args:
                self._places[node] = self._compute(node)

    def __getitem__(self, e: Expression) -> int:
        return self._places[e]

    def arrays(self) -> tuple[Array, Array]:
        """The code and the registers."""
        code = np.array(self._rows, np.int32).reshape(-1, 4)
        return code, np.append(np.array(self._leaves, float), np.zeros(len(code)))

    def updates(self, moves: Iterable[Move]) -> tuple[Array, Array]:
        """Where each move's rows start, and the rows (variable, register of its new value)."""
        rows = [[(self[v], self[value]) for v, value in move.update.items()] for move in moves]
        return np.cumsum([0, *map(len, rows)]), np.array(list(itertools.chain(*rows)), np.int64).reshape(-1, 2)

    def tree(self, op: str, registers: Sequence[int]) -> list[int]:
        """Combine registers in pairs, so that a change of one costs few operations. Entry j joins 2 j and 2 j + 1."""
        tree = [0] * len(registers) + list(registers)
        for j in reversed(range(1, len(registers))):
            tree[j] = self._operation(op, tree[2 * j], tree[2 * j + 1])
        return tree

    def affected(self, variables: Iterable[Variable]) -> list[int]:
        """The registers that change with these variables, in an order in which they can be computed."""
        found = [self[v] for v in variables]
        seen = set(found)
        for register in found:
            fresh = set(self._readers.get(register, ())) - seen
            seen |= fresh
            found += fresh
        return sorted(found)

    def _compute(self, node: Expression) -> int:
        op, args = node.op, [self[a] for a in node.args]
        if op in ("add", "mul") and node.kind == "real":  # in the order written, since each step rounds
            return functools.reduce(functools.partial(self._operation, op), args)
        if op in FOLDS:
            return self.tree(op, args)[1]
        if op == "lookup":
            return self._operation(op, args[0], table=(self[node], len(node.value)))
        return self._operation(op, *args)

    def _operation(self, op: str, *args: int, table: tuple[int, ...] = ()) -> int:
        """An argument that is left out is 0."""
        register = len(self._leaves) + len(self._rows)
        self._rows.append((_NUMBERS[op], *args, *table, self[ZERO], self[ZERO])[:4])
        for arg in args:
            self._readers.setdefault(arg, []).append(register)
        return register


def _held(node: Expression, values: Mapping[Parameter, float]) -> Sequence[float]:
    if isinstance(node, Parameter):
        return [values[node]]
    return node.value if node.op == "lookup" else [node.value if node.op == "const" else 0.0]
