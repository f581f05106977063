"""The loop of the methods that repeat one fixed step: the power method, Jacobi's and Gauss-Seidel."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from evmarkov.compiler import vectors
from evmarkov.language.evaluation import Array
from evmarkov.solvers.iterative.stopping import StoppingRule
from evmarkov.solvers.problem import Problem

Step = Callable[[Array], None]
"""Improves a vector in place, by one pass over the states."""

# A check copies the vector and takes two norms, which costs about as much as a step. With this many steps to a check
# that cost is small, and so is the number of steps made in vain at the end.
_STEPS_PER_CHECK = 16


def iterate(name: str, problem: Problem, step: Step, max_passes: int) -> Array:
    """Repeat a step until the change that it makes has shrunk as the problem asks. `name` is for messages."""
    x = problem.start()
    rule = StoppingRule(name, problem, max_passes)
    previous = np.empty(problem.chain.size)
    while True:
        for _ in range(_STEPS_PER_CHECK - 1):
            step(x)
        previous[:] = x
        step(x)
        change = vectors.update(previous, 1, -1, x)  # the norm of previous - x
        if rule.finished(change, vectors.norm(x), x, _STEPS_PER_CHECK):
            return x
        if problem.rhs is None:
            x /= x.sum()  # any multiple solves the problem, so nothing else keeps the scale from drifting
