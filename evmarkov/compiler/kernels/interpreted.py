"""Run a kernel as plain Python, for NUMBA_DISABLE_JIT.

Kernels count on the arithmetic of the machine. Integers of any width are widened to 64 bits and wrap around there. And
nothing raises, since both sides of a choice are computed. Operators and casts become calls that do the same.
"""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

Operator = Callable[[Any, Any], Any]

# By the name of the syntax node: the operator, its form in an augmented assignment, and NumPy's, which never raises.
_OPERATORS: dict[str, tuple[Operator, Operator, Operator]] = {
    "Add": (operator.add, operator.iadd, np.add),
    "Sub": (operator.sub, operator.isub, np.subtract),
    "Mult": (operator.mul, operator.imul, np.multiply),
    "Div": (operator.truediv, operator.itruediv, np.true_divide),
    "FloorDiv": (operator.floordiv, operator.ifloordiv, np.floor_divide),
    "Mod": (operator.mod, operator.imod, np.remainder),
    "Pow": (operator.pow, operator.ipow, np.float_power),
    "LShift": (operator.lshift, operator.ilshift, np.left_shift),
}
_CASTS = {"u", "int", "np.int64", "np.uint64"}  # as kernels spell them
_INTEGERS = (int, np.integer, np.bool_)
_WORD = 1 << 64


def interpreted(source: str, name: str) -> Callable[..., Any]:
    """The function `name` of `source`, computing what its compiled form does."""
    tree = ast.fix_missing_locations(_MachineArithmetic().visit(ast.parse(source)))
    names: dict[str, Any] = {"np": np, "_operate": _operate, "_cast": _cast}
    exec(compile(tree, "<kernel>", "exec", dont_inherit=True), names)
    function = names[name]

    def run(*args: Any) -> Any:
        with np.errstate(all="ignore"):
            result = function(*args)
        if isinstance(result, np.generic):
            return result.item()
        return result

    return run


def _operate(name: str, in_place: bool, left: Any, right: Any) -> Any:
    plain, augmented, in_numpy = _OPERATORS[name]
    function = augmented if in_place else plain
    unsigned = type(left) is np.uint64 and type(right) is np.uint64
    if not unsigned and isinstance(left, _INTEGERS) and isinstance(right, _INTEGERS):
        left = int(left)
        right = int(right)
        if name == "Pow" and right >= 0:
            return _signed(pow(left, right, _WORD))
    try:
        result = function(left, right)
    except ArithmeticError:
        return in_numpy(left, right)
    if type(result) is int:
        return _signed(result)
    if isinstance(result, complex):  # a root of a negative number
        return math.nan
    return result


def _cast(kind: type, value: Any) -> Any:
    if not math.isfinite(value):  # the machine gives some number, which no kernel uses
        return kind(0)
    if kind is np.uint64:
        return kind(int(value) % _WORD)
    return kind(_signed(int(value)))


def _signed(whole: int) -> int:
    """Wrapped around into the range of an int64."""
    return (whole + _WORD // 2) % _WORD - _WORD // 2


class _MachineArithmetic(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        name = type(node.op).__name__
        if name not in _OPERATORS:
            return node
        return _call("_operate", ast.Constant(name), ast.Constant(False), node.left, node.right)

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        self.generic_visit(node)
        name = type(node.op).__name__
        if name not in _OPERATORS or not isinstance(node.target, ast.Name):  # an array's entry keeps its type anyway
            return node
        before = ast.Name(node.target.id, ast.Load())
        return ast.Assign([node.target], _call("_operate", ast.Constant(name), ast.Constant(True), before, node.value))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if ast.unparse(node.func) not in _CASTS:
            return node
        return _call("_cast", node.func, *node.args)


def _call(function: str, *args: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(args), [])
