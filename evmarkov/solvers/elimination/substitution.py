"""Solves on an acyclic chain, by one sweep."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.compiler.matrices import permuted
from evmarkov.compiler.operators import Side, SparseOperator
from evmarkov.language.evaluation import Array


class Substitution:
    """For a chain whose edges all go forward in `order`, to one absorbing state, where solutions are 0."""

    def __init__(self, chain: CompiledChain, order: Array) -> None:
        self._order = order
        self._rates = permuted(chain.operator.rates(), order)
        self._operator = SparseOperator.of_matrix(self._rates)

    def __call__(self, rhs: Array, side: Side) -> Array:
        from scipy.sparse.linalg import spsolve_triangular

        rhs, x = rhs[self._order], np.zeros(len(rhs))
        if len(rhs) > SMALL:
            self._operator.relax(x, rhs, side)
        elif len(rhs) > 1:
            upper = (scipy.sparse.diags_array(self._operator.exit_rates()) - self._rates)[:-1, :-1]
            x[:-1] = spsolve_triangular((upper.T if side == "left" else upper).tocsr(), rhs[:-1], lower=side == "left")
        result = np.empty(len(x))
        result[self._order] = x
        return result
