"""The moves of a table as numbers: the rate and the jump of each, in any state, however far out."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array, operand_kinds
from evmarkov.language.expressions import Expression, variables_in, walk
from evmarkov.language.operations import OPERATIONS

Inside = Callable[[Array], Array]
"""Says of each row of whole numbers whether that state lies in the cut."""

# The table of operations computes these entry by entry, for the sake of the last bit.
_FASTER: dict[str, Callable[..., Array]] = {"exp": np.exp, "log": np.log, "pow": np.float_power}


class Steps(NamedTuple):
    """What can happen in each of some states."""

    flows: Array
    """By state and move, the rate. It is 0 where the move is disabled, and in all of a state that is not `valid`."""
    jumps: Array
    """By state, move and variable, the change."""
    valid: Array
    """By state, whether every enabled move has a finite jump and a finite rate that is not negative."""

    def mean(self, changes: Array) -> Array:
        """By state, the drift of some functions, given their changes by state, move and function."""
        return np.matmul(self.flows[:, np.newaxis, :], changes)[:, 0, :]


class Dynamics:
    """The moves that change the state, at the table's values of the parameters.

    States are rows of floats here, since whole numbers would wrap round in a product of far levels.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.variables = table.variables
        self.low = np.array([variable.low for variable in table.variables], float)
        self.high = np.array([variable.high for variable in table.variables], float)
        self.unbounded = self.high == math.inf

        moves = [move for move in table.moves if move.update]
        self.flows = [simplify(bind(move.flow, table.values)) for move in moves]
        self.fixed_jumps = np.zeros((len(moves), len(table.variables)))
        self.varying_jumps: dict[tuple[int, int], Expression] = {}
        for row, move in enumerate(moves):
            for column, variable in enumerate(table.variables):
                if variable not in move.update:
                    continue
                jump = simplify(bind(move.update[variable] - variable, table.values))
                if jump.op == "const":
                    self.fixed_jumps[row, column] = jump.value
                else:
                    self.varying_jumps[row, column] = jump

        self.nodes = list(walk(*self.flows, *self.varying_jumps.values()))
        self.untraced = any(node.op == "call" for node in self.nodes)
        cycling = set(variables_in(*[node for node in self.nodes if node.op == "mod"]))
        self.periodic = np.array([variable in cycling for variable in table.variables])
        """By variable, whether the moves depend on a remainder of it, so that no one level is typical."""
        self._operations = [(node, _operation(node)) for node in self.nodes if node.op != "var"]

    @property
    def cost(self) -> int:
        """About how many numbers it takes to evaluate one state."""
        return len(self.nodes) + self.fixed_jumps.size

    def at(self, rows: Array) -> Steps:
        """The steps from each of these states."""
        values: dict[Expression, Any] = dict(zip(self.variables, np.ascontiguousarray(rows.T, float)))
        for node, operation in self._operations:
            values[node] = operation(*[values[arg] for arg in node.args])

        flows = np.empty((len(rows), len(self.flows)))
        for move, flow in enumerate(self.flows):
            flows[:, move] = values[flow]
        valid = np.all((flows >= 0) & (flows < math.inf), axis=1)

        jumps = np.broadcast_to(self.fixed_jumps, (len(rows), *self.fixed_jumps.shape))
        if self.varying_jumps:
            jumps = jumps.copy()
            for (move, column), jump in self.varying_jumps.items():
                change = np.where(flows[:, move] > 0, values[jump], 0)
                is_finite = np.isfinite(change)
                valid &= is_finite
                jumps[:, move, column] = np.where(is_finite, change, 0)
        flows[~valid] = 0
        return Steps(flows, jumps, valid)


def _operation(node: Expression) -> Callable[..., Any]:
    """The function from the values of a node's arguments to its own. Numbers are floats, and conditions are bools."""
    if node.op in ("const", "fail"):
        constant = np.float64(node.value) if node.op == "const" else np.float64(0)
        return lambda *_: constant
    if node.op == "call":
        return functools.partial(_call, node)

    row = OPERATIONS[node.op]
    function = _FASTER.get(node.op, row.array)
    if node.op == "lookup":
        function = functools.partial(function, np.array(node.value, float))
    converts = any(arg.kind == "bool" and kind != "bool" for arg, kind in zip(node.args, operand_kinds(node)))

    def apply(*operands: Any) -> Any:
        if converts:
            operands = tuple(np.asarray(operand, float) for operand in operands)
        if row.folds:
            return functools.reduce(function, operands)
        return function(*operands)

    return apply


def _call(node: Expression, *operands: Any) -> Array:
    """An untraced function, which expects whole numbers for the variables."""
    arguments = []
    for arg, operand in zip(node.args, operands):
        arguments.append(np.asarray(operand).astype(float if arg.kind == "real" else np.int64))
    return np.asarray(node.value.everywhere(*arguments), float)
