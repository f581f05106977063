"""Formulas in the PRISM language, where whole numbers have 32 bits and each tool rounds in its own way."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np

from evmarkov.compiler.algebra import range_within
from evmarkov.compiler.states.layout import declared, volume
from evmarkov.compiler.states.spaces import Box
from evmarkov.errors import ModelError
from evmarkov.language.evaluation import evaluate_all, operand_kinds
from evmarkov.language.expressions import Expression, Parameter, parameters_in, substitute, variables_in, walk
from evmarkov.language.operations import OPERATIONS
from evmarkov.language.rounding import inexact_steps, near_jump

LARGEST_INT = 2**31 - 1

_EXACT = 2**52  # up to here, the floor of a quotient of doubles is that of the whole numbers
_HALF = float(2**30)
_MOST_VISITED = 1 << 22  # combinations of values, in a search for ties: about a second
_MOST_TIES = 2000  # more would make a formula too deep for the tools' parsers


class Formulas:
    """Writes formulas with these names for variables and parameters, and gathers `comments` for the top of the file."""

    def __init__(self, names: Mapping[str, str], values: Mapping[Parameter, float]) -> None:
        self.names = names
        self.comments: list[str] = []
        self._values = values
        self._texts: dict[Expression, str] = {}
        self._doubles: set[Expression] = set()  # those whose type in PRISM is double

    def condition(self, e: Expression) -> str:
        return self._text(e)

    def number(self, e: Expression) -> str:
        text = self._text(e)
        return f"({text} ? 1 : 0)" if e.kind == "bool" else text

    def whole(self, e: Expression) -> str:
        text = self.number(e)
        return f"floor({text})" if e in self._doubles else text

    def _double(self, e: Expression) -> str:
        text = self.number(e)
        return text if e in self._doubles else f"(1.0 * {text})"

    def _text(self, root: Expression) -> str:
        if root not in self._texts:
            for node in walk(root, stop=self._texts.__contains__):
                if node not in self._texts:
                    self._texts[node] = self._settled(node, self._operation(node)) if node.args else self._leaf(node)
        return self._texts[root]

    def _leaf(self, node: Expression) -> str:
        if node.op == "var":
            return self.names[node.value.name]
        if node.op == "fail":
            return "false"
        if node.kind == "real" or abs(node.value) > LARGEST_INT:
            self._doubles.add(node)
        return self.names[node.value] if node.op == "param" else literal(node.value)

    def _operation(self, node: Expression) -> str:
        template = OPERATIONS[node.op].prism
        overflows = node.kind == "int" and _greatest_on_the_way(node) > LARGEST_INT
        if node.op == "lookup":
            return self._lookup(node, overflows)
        if node.op in ("floor", "floordiv", "mod"):
            return self._rounded_down(node)
        kinds = operand_kinds(node)
        parts = [self._text(a) if kind == "bool" else self.number(a) for a, kind in zip(node.args, kinds)]
        if node.op in ("add", "mul", "pow") and (overflows or node.kind == "real"):
            parts[0] = self._double(node.args[0])
            self._doubles.add(node)
        elif OPERATIONS[node.op].takes == "reals" or (node.kind != "bool" and not self._doubles.isdisjoint(node.args)):
            self._doubles.add(node)
        if node.op == "pow" and parts[0].startswith("(-"):  # Storm would take the sign out of the power
            parts[0] = f"(1 * {parts[0]})"
        if not OPERATIONS[node.op].folds:
            return template.format(*parts)
        opening, joiner, closing = template.format("\0", "\0").split("\0")
        return opening + joiner.join(parts) + closing

    def _lookup(self, node: Expression, overflows: bool) -> str:
        if overflows or node.kind == "real":
            self._doubles.add(node)
        case = functools.partial(OPERATIONS["lookup"].prism.format, index=self.number(node.args[0]))
        return "(" + " + ".join(case(entry=literal(entry), place=k) for k, entry in enumerate(node.value)) + ")"

    def _rounded_down(self, node: Expression) -> str:
        """PRISM's floor gives an int, so a larger result is put together from two."""
        sizes = [self._size(a) for a in node.args]
        if node.operands == "int" and sizes[0] > _EXACT:
            raise ModelError(f"`{node}` divides whole numbers beyond 2**52, which PRISM cannot do exactly.")
        template = OPERATIONS[node.op].prism
        if not LARGEST_INT < sum(sizes) < math.inf:
            if node.op == "mod" and not self._doubles.isdisjoint(node.args):
                self._doubles.add(node)
            return template.format(*map(self.number, node.args))
        self._doubles.add(node)
        inner = "{0}" if node.op == "floor" else "{0} / {1}"
        upper = f"{_HALF} * floor({inner} / {_HALF})"
        in_halves = template.replace(f"floor({inner})", f"({upper} + floor({inner} - {upper}))")
        return in_halves.format(*map(self._double, node.args))

    def _size(self, e: Expression) -> float:
        low, high = range_within(e, {p: (value, value) for p, value in self._values.items()})
        return max(-low, high)

    def _settled(self, node: Expression, text: str) -> str:
        """The text of a step, with Python's result spelled out in the states where rounding decides it."""
        if not OPERATIONS[node.op].steps or not any(step is node for step in inexact_steps(node)):
            return text
        variables = variables_in(node)
        if variables and not any(True for _ in inexact_steps(substitute(node, self._values))):
            return text
        ties = self._ties(node) if volume(variables) <= _MOST_VISITED else None
        if ties is None or sum(map(len, ties.values())) > _MOST_TIES:
            self.comments.append(f"// Where rounding decides {text}, a tool may decide otherwise than evmarkov.")
            return text
        setting = [f"{self.names[p.name]} = {literal(self._values[p])}" for p in parameters_in(node)]
        for result, states in ties.items():
            cases = " | ".join(f"({' & '.join([*state, *setting]) or 'true'})" for state in states)
            text = f"({cases} ? {literal(result if node.op == 'mod' or node.kind == 'bool' else int(result))} : {text})"
        return text

    def _ties(self, step: Expression) -> dict[float, list[list[str]]]:
        """For each result, the states at a jump in which the step has it, as equations."""
        variables = variables_in(step)
        grid = Box(variables, declared(variables), ()).grid()
        found = evaluate_all([near_jump(step), step, *variables], {**grid, **self._values})
        near, results, *columns = np.broadcast_arrays(*map(np.atleast_1d, found))
        ties: dict[float, list[list[str]]] = {}
        for result, *state in zip(*(array[near][: _MOST_TIES + 1].tolist() for array in (results, *columns))):
            if math.isfinite(result):
                equations = [f"{self.names[v.name]} = {literal(x)}" for v, x in zip(variables, state)]
                ties.setdefault(result, []).append(equations)
        return ties


def _greatest_on_the_way(node: Expression) -> float:
    """How large a whole number can get in an operation, its partial sums and products included."""
    sizes = [max(-e.bounds[0], e.bounds[1], 1) for e in node.args]
    if node.op == "lookup":
        return max(map(abs, node.value))
    if node.op in ("add", "mul"):
        return sum(sizes) if node.op == "add" else math.prod(sizes)
    return max(-node.bounds[0], node.bounds[1])


def literal(value: float) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) or abs(value) > LARGEST_INT:
        value = float(np.nan_to_num(float(value), posinf=1e308, neginf=-1e308))  # PRISM has no infinite literal
    return f"({value!r})" if value < 0 else repr(abs(value))
