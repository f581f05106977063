"""Run a generated kernel as plain Python. That tests the generator, though not what the compiler makes of its text."""

import ast
import functools
import operator

import numpy as np


def _recur(x, row, low, high, step, chain, terms):
    """What the intrinsic of this name computes, one state at a time."""
    for c in range(low, high)[::step]:
        total = sum(weight * vector[place + c] for weight, vector, place in terms)
        x[row + c] = total if chain is None else total + chain * x[row + c - step]


def _without_raising(plain, ufunc):
    """A kernel computes both sides of a choice, so a division by zero must give a value, as it does in NumPy."""

    def operation(a, b):
        try:
            value = plain(a, b)
        except ArithmeticError:
            return ufunc(a, b)
        return np.nan if isinstance(value, complex) else value

    return operation


_PARTIAL = {
    "Div": _without_raising(operator.truediv, np.true_divide),
    "FloorDiv": _without_raising(operator.floordiv, np.floor_divide),
    "Mod": _without_raising(operator.mod, np.mod),
    "Pow": _without_raising(operator.pow, np.float_power),
}


class _Total(ast.NodeTransformer):
    def visit_BinOp(self, node):
        self.generic_visit(node)
        name = type(node.op).__name__
        if name not in _PARTIAL:
            return node
        function = ast.copy_location(ast.Name(name, ast.Load()), node)
        return ast.copy_location(ast.Call(function, [node.left, node.right], []), node)


@functools.lru_cache(maxsize=64)
def as_plain_python(source, name):
    tree = ast.parse(source)
    tree.body = [_Total().visit(node) for node in tree.body if getattr(node, "name", None) != "recur"]
    names = {"np": np, "recur": _recur, **_PARTIAL}
    exec(compile(tree, "<kernel>", "exec"), names)
    names["recur"] = _recur
    return np.errstate(all="ignore")(names[name])
