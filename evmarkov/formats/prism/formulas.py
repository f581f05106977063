"""Formulas in the PRISM language, where whole numbers have 32 bits and each tool rounds in its own way."""

from __future__ import annotations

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
_SPLIT = float(2**30)  # a number too large for an int is a multiple of this and a remainder, and each of those fits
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

    def condition(self, formula: Expression) -> str:
        """For a place where PRISM takes a bool."""
        return self._text(formula)

    def number(self, formula: Expression) -> str:
        """For a place where PRISM takes an int or a double. A condition counts as 1 or 0."""
        text = self._text(formula)
        if formula.kind == "bool":
            return f"({text} ? 1 : 0)"
        return text

    def whole(self, formula: Expression) -> str:
        """For a place where PRISM takes an int."""
        text = self.number(formula)
        if formula in self._doubles:
            return f"floor({text})"
        return text

    def _double(self, formula: Expression) -> str:
        text = self.number(formula)
        if formula in self._doubles:
            return text
        return f"(1.0 * {text})"

    def _text(self, root: Expression) -> str:
        """From the leaves up, since a formula may be deeper than Python's recursion."""
        if root in self._texts:
            return self._texts[root]
        for node in walk(root, stop=self._texts.__contains__):
            if node in self._texts:
                continue
            if node.args:
                self._texts[node] = self._with_ties_settled(node, self._operation(node))
            else:
                self._texts[node] = self._leaf(node)
        return self._texts[root]

    def _leaf(self, node: Expression) -> str:
        if node.op == "var":
            return self.names[node.value.name]
        if node.op == "fail":
            return "false"
        if node.kind == "real" or abs(node.value) > LARGEST_INT:
            self._doubles.add(node)
        if node.op == "param":
            return self.names[node.value]
        return literal(node.value)

    def _operation(self, node: Expression) -> str:
        if node.op in ("floor", "floordiv", "mod"):
            return self._rounded_down(node)
        if node.op == "lookup":
            return self._lookup(node)

        operation = OPERATIONS[node.op]
        operands = []
        for argument, kind in zip(node.args, operand_kinds(node)):
            if kind == "bool":
                operands.append(self.condition(argument))
            else:
                operands.append(self.number(argument))

        has_double = not self._doubles.isdisjoint(node.args)
        if node.op in ("add", "mul", "pow") and _needs_double(node):
            operands[0] = self._double(node.args[0])  # the steps run from the left, so this makes all of them double
            self._doubles.add(node)
        elif operation.takes == "reals" or (has_double and node.kind != "bool"):
            self._doubles.add(node)
        if node.op == "pow" and operands[0].startswith("(-"):  # Storm would take the sign out of the power
            operands[0] = f"(1 * {operands[0]})"

        if not operation.folds:
            return operation.prism.format(*operands)
        # The template is for two operands. What stands between those goes between all of them.
        opening, joiner, closing = operation.prism.format("\0", "\0").split("\0")
        return opening + joiner.join(operands) + closing

    def _lookup(self, node: Expression) -> str:
        """PRISM has no lists, so this is a sum with a term for each entry."""
        if _needs_double(node):
            self._doubles.add(node)
        template = OPERATIONS["lookup"].prism
        index = self.number(node.args[0])
        terms = [template.format(index=index, entry=literal(entry), place=k) for k, entry in enumerate(node.value)]
        return f"({' + '.join(terms)})"

    def _rounded_down(self, node: Expression) -> str:
        """PRISM's floor gives an int, so a larger result is put together from two."""
        sizes = [self._size(argument) for argument in node.args]
        if node.operands == "int" and sizes[0] > _EXACT:
            raise ModelError(f"`{node}` divides whole numbers beyond 2**52, which PRISM cannot do exactly.")
        template = OPERATIONS[node.op].prism
        if not LARGEST_INT < sum(sizes) < math.inf:
            if node.op == "mod" and not self._doubles.isdisjoint(node.args):
                self._doubles.add(node)
            return template.format(*map(self.number, node.args))
        self._doubles.add(node)
        inner = "{0}" if node.op == "floor" else "{0} / {1}"
        multiple = f"{_SPLIT} * floor({inner} / {_SPLIT})"
        in_two_parts = template.replace(f"floor({inner})", f"({multiple} + floor({inner} - {multiple}))")
        return in_two_parts.format(*map(self._double, node.args))

    def _size(self, formula: Expression) -> float:
        """A bound on its absolute value, at the exported values of the parameters."""
        fixed = {parameter: (value, value) for parameter, value in self._values.items()}
        low, high = range_within(formula, fixed)
        return max(-low, high)

    def _with_ties_settled(self, node: Expression, text: str) -> str:
        """The text of a step, with Python's result spelled out in the states where rounding decides it."""
        if not self._may_tie(node):
            return text
        ties = self._ties(node)
        if ties is None:
            self.comments.append(f"// Where rounding decides {text}, a tool may decide otherwise than evmarkov.")
            return text
        # The user may change a constant in the file, and the ties hold only for these values.
        setting = []
        for parameter in parameters_in(node):
            setting.append(f"{self.names[parameter.name]} = {literal(self._values[parameter])}")
        for result, states in ties.items():
            if node.op != "mod" and node.kind != "bool":
                result = int(result)
            cases = [" & ".join([*state, *setting]) or "true" for state in states]
            condition = " | ".join(f"({case})" for case in cases)
            text = f"({condition} ? {literal(result)} : {text})"
        return text

    def _may_tie(self, node: Expression) -> bool:
        """Whether it is a step, such as a comparison or a floor, of arithmetic that rounds."""
        if not OPERATIONS[node.op].steps or not any(step is node for step in inexact_steps(node)):
            return False
        if not variables_in(node):
            return True
        return bool(list(inexact_steps(substitute(node, self._values))))

    def _ties(self, step: Expression) -> dict[float, list[list[str]]] | None:
        """For each result, the states at a jump in which the step has it, as equations. None if there are too many."""
        variables = variables_in(step)
        if volume(variables) > _MOST_VISITED:
            return None
        grid = Box(variables, declared(variables), ()).grid()
        evaluated = evaluate_all([near_jump(step), step, *variables], {**grid, **self._values})
        near, *columns = np.broadcast_arrays(*map(np.atleast_1d, evaluated))
        at_jumps = [column[near][: _MOST_TIES + 1].tolist() for column in columns]
        ties: dict[float, list[list[str]]] = {}
        for result, *state in zip(*at_jumps):
            if not math.isfinite(result):
                continue
            equations = []
            for variable, value in zip(variables, state):
                equations.append(f"{self.names[variable.name]} = {literal(value)}")
            ties.setdefault(result, []).append(equations)
        if sum(map(len, ties.values())) > _MOST_TIES:
            return None
        return ties


def _needs_double(node: Expression) -> bool:
    """Whether it is real, or a whole number that could overflow PRISM's int."""
    if node.kind == "int":
        return _greatest_on_the_way(node) > LARGEST_INT
    return node.kind == "real"


def _greatest_on_the_way(node: Expression) -> float:
    """How large a whole number can get in an operation, its partial sums and products included."""
    if node.op == "lookup":
        return max(map(abs, node.value))
    sizes = [max(_magnitude(argument), 1) for argument in node.args]
    if node.op == "add":
        return sum(sizes)
    if node.op == "mul":
        return math.prod(sizes)
    return _magnitude(node)


def _magnitude(node: Expression) -> float:
    low, high = node.bounds
    return max(-low, high)


def literal(value: float) -> str:
    """A bool or a number, as PRISM reads it anywhere in a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) or abs(value) > LARGEST_INT:
        value = float(np.nan_to_num(float(value), posinf=1e308, neginf=-1e308))  # PRISM has no infinite literal
    if value < 0:
        return f"({value!r})"
    return repr(abs(value))  # -0.0 loses its sign
