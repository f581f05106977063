"""Solve on an acyclic chain. Its generator is triangular in the right order, so one substitution is exact."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.compiler.matrices import permuted
from evmarkov.compiler.operators import Side
from evmarkov.compiler.sparse_operator import SparseOperator
from evmarkov.language.evaluation import Array


class Substitution:
    """Solves problems on a chain whose transitions all go forward in `order`, which ends at its one absorbing state."""

    def __init__(self, chain: CompiledChain, order: Array) -> None:
        self._order = order
        self._rates = permuted(chain.operator.rates(), order)
        self._operator = SparseOperator.of_matrix(self._rates)

    def __call__(self, rhs: Array, side: Side) -> Array:
        """The x with x Q + rhs = 0 on the left, or Q x + rhs = 0 on the right, that is 0 in the absorbing state."""
        size = len(rhs)
        ordered_rhs = rhs[self._order]
        ordered_x = np.zeros(size)
        if size > SMALL:
            self._operator.relax(ordered_x, ordered_rhs, side)  # a pass of Gauss-Seidel along the flow substitutes
        elif size > 1:
            ordered_x[:-1] = self._without_compiler(ordered_rhs[:-1], side)

        x = np.empty(size)
        x[self._order] = ordered_x
        return x

    def _without_compiler(self, rhs: Array, side: Side) -> Array:
        """Substitute by SciPy, on all states but the last. On a small chain it is done before a kernel has loaded."""
        from scipy.sparse.linalg import spsolve_triangular

        minus_generator = scipy.sparse.diags_array(self._operator.exit_rates()) - self._rates
        upper = minus_generator[:-1, :-1]
        if side == "left":
            return spsolve_triangular(upper.T.tocsr(), rhs, lower=True)
        return spsolve_triangular(upper.tocsr(), rhs, lower=False)
