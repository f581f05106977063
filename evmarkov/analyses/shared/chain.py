"""`ev.Chain`: the face that a compiled chain shows to users and to plug-ins. It checks arguments, and hands on."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
import scipy.sparse

from evmarkov.analyses.shared.embedding import embed
from evmarkov.compiler import driver, splitting
from evmarkov.compiler.chain import CompiledChain, jump_chain, of_generator
from evmarkov.compiler.matrices import with_diagonal
from evmarkov.compiler.operators import Side
from evmarkov.errors import UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.model import Model
from evmarkov.runtime.resources import count


class Chain:
    """A Markov chain with generator Q, which in discrete time is P - I. Made by `ev.compile` or `from_generator`.

    Solvers see it through `multiply`, `relax`, `diagonal` and `generator`, whichever way it is stored.
    """

    def __init__(self, compiled: CompiledChain) -> None:
        self.compiled = compiled  # for the package's own use, and no part of the public interface

    @classmethod
    def from_generator(cls, generator: Any, /) -> Chain:
        """The chain of a matrix. Its one variable is `state`, from 0, and it starts in the state 0.

        generator: a square matrix, dense or sparse, whose rows sum to 0 and whose other entries are not negative.

        >>> import evmarkov as ev
        >>> chain = ev.Chain.from_generator([[-1, 1], [3, -3]])
        >>> ev.solve(chain).distribution.round(9).tolist()
        [0.75, 0.25]
        """
        return facade_of(of_generator(generator))

    @property
    def size(self) -> int:
        """The number of reachable states."""
        return self.compiled.size

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns of `states`."""
        return tuple(variable.name for variable in self.compiled.table.variables)

    @property
    def states(self) -> Array:
        """The reachable states, one row each, in the order of the chain's matrices."""
        return self.compiled.states

    @property
    def storage(self) -> str:
        """'box' (generated kernels, no matrix) or 'sparse' (a stored matrix)."""
        return self.compiled.storage

    def multiply(self, x: Array, /, *, side: Side = "left") -> Array:
        """A product with the generator, for which no matrix is built.

        x: a vector with an entry for each state.
        side: "left" for x Q, or "right" for Q x.

        >>> import evmarkov as ev
        >>> chain = ev.Chain.from_generator([[-1, 1], [3, -3]])
        >>> chain.multiply([1, 0]).tolist()
        [-1.0, 1.0]
        >>> chain.multiply([1, 0], side="right").tolist()
        [-1.0, 3.0]
        """
        return self.compiled.operator.multiply(self._vector(x), _checked_side(side))

    def relax(
        self, x: Array, rhs: Array | None = None, /, *, side: Side = "left", omega: float = 1.0, sweeps: int = 1
    ) -> None:
        """Gauss-Seidel passes over the equations x Q + rhs = 0, in place.

        x: a contiguous NumPy array of floats, which is overwritten.
        rhs: a vector, or None for zeros.
        side: "left", or "right" for Q x + rhs = 0.
        omega: the relaxation factor. Above 1 this is successive over-relaxation.
        sweeps: the number of passes.

        >>> import numpy as np
        >>> import evmarkov as ev
        >>> chain = ev.Chain.from_generator([[-1, 1], [3, -3]])
        >>> x = np.ones(2)
        >>> chain.relax(x, sweeps=2)
        >>> (x / x.sum()).round(9).tolist()
        [0.75, 0.25]
        """
        if self._vector(x) is not x:
            raise UsageError("relax overwrites x, so x must be a contiguous, writeable NumPy array of floats.")
        if rhs is not None:
            rhs = self._vector(rhs)
        self.compiled.operator.relax(x, rhs, _checked_side(side), omega, sweeps)

    def diagonal(self) -> Array:
        """The diagonal of Q: minus the rate of leaving each state.

        >>> import evmarkov as ev
        >>> chain = ev.Chain.from_generator([[-1, 1], [3, -3]])
        >>> chain.diagonal().tolist()
        [-1.0, -3.0]
        """
        return -self.compiled.operator.exit_rates()

    def generator(self) -> scipy.sparse.csr_array:
        """Q as a sparse matrix, in the order of `states`. Its rows sum to 0.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> up = m.variable("up", 0, 1)
        >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
        >>> _ = m.event("fail", {up: 0}, up == 1, 1)
        >>> ev.compile(m).generator().toarray().tolist()
        [[-3.0, 3.0], [1.0, -1.0]]
        """
        return self.compiled.generator()

    def split(self, parameter: str, /) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """The sparse matrices (Q0, Q1) with Q = Q0 + parameter * Q1.

        parameter: its name. A rate that is not affine in it raises `ModelError`.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> up = m.variable("up", 0, 1)
        >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
        >>> _ = m.event("fail", {up: 0}, up == 1, 1)
        >>> q0, q1 = ev.compile(m).split("mu")
        >>> q1.toarray().tolist()
        [[-1.0, 1.0], [0.0, 0.0]]
        """
        constants, slopes = splitting.affine_rates(self.compiled, parameter)
        q0 = with_diagonal(self.compiled.matrix_of(constants))
        q1 = with_diagonal(self.compiled.matrix_of(slopes))
        return q0, q1

    def triangular_order(self, parameter: str, /) -> Array | None:
        """A permutation p of the states for which Q0[p][:, p] is upper triangular, or None if there is none.

        parameter: its name. Q0 is the generator where it is 0.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> up = m.variable("up", 0, 1)
        >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
        >>> _ = m.event("fail", {up: 0}, up == 1, 1)
        >>> ev.compile(m).triangular_order("mu").tolist()
        [1, 0]
        """
        return splitting.triangular_order(self.compiled, parameter)

    def closed_classes(self) -> list[Array]:
        """The sets of states that the chain never leaves at these parameter values, as arrays of their numbers.

        >>> import evmarkov as ev
        >>> chain = ev.Chain.from_generator([[-2, 1, 1], [0, 0, 0], [0, 0, 0]])
        >>> sorted(states.tolist() for states in chain.closed_classes())
        [[1], [2]]
        """
        return self.compiled.closed_classes()

    def with_parameters(self, /, **values: Any) -> Chain:
        """The same states and kernels with other parameter values.

        Where the states were found for the old value of a threshold in a rate, and the new one needs others, they are
        found again.

        **values: the new value of each parameter that changes, by its name.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> up = m.variable("up", 0, 1)
        >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
        >>> _ = m.event("fail", {up: 0}, up == 1, 1)
        >>> ev.compile(m).with_parameters(mu=5).diagonal().tolist()
        [-5.0, -1.0]
        """
        return facade_of(driver.with_parameters(self.compiled, values))

    def embed(self, condition: Any, /) -> Chain:
        """The chain watched only while a condition holds. Its stationary distribution is the conditional one.

        It is a fixed matrix, so it has no series, sweep or derivative.

        condition: on the state, as text, an expression or a function. Every closed class must meet it.

        >>> import evmarkov as ev
        >>> cycle = ev.Chain.from_generator([[-1, 1, 0], [0, -2, 2], [3, 0, -3]])
        >>> cycle.embed("state < 2").generator().toarray().round(9).tolist()
        [[-1.0, 1.0], [2.0, -2.0]]
        """
        return facade_of(embed(self.compiled, condition))

    def jump_chain(self) -> Chain:
        """The discrete-time chain of the states that it visits, one jump a slot. It is a fixed matrix.

        >>> import evmarkov as ev
        >>> chain = ev.Chain.from_generator([[-1, 1], [3, -3]])
        >>> ev.solve(chain.jump_chain()).distribution.round(9).tolist()
        [0.5, 0.5]
        """
        return facade_of(jump_chain(self.compiled))

    def __repr__(self) -> str:
        return f"<Chain {self.compiled.table.name!r}: {count(self.size)} states, {self.storage} storage>"

    def _vector(self, x: Array) -> Array:
        """Kernels check no bounds, so nothing else may reach them."""
        vector = np.require(x, float, ["C", "W", "A"])
        if vector.shape != (self.size,):
            raise UsageError(f"The chain has {self.size:,} states, but the vector has shape {vector.shape}.")
        return vector


# By the `id` of the compiled chain, which its facade keeps alive. A field on the compiled chain would make a
# reference cycle, and its matrix would then wait for the garbage collector.
_facades: weakref.WeakValueDictionary[int, Chain] = weakref.WeakValueDictionary()


def facade_of(compiled: CompiledChain) -> Chain:
    """The same object as long as anyone holds it, so a plug-in is given the very chain that the user passed in."""
    return _facades.setdefault(id(compiled), Chain(compiled))


def compiled_behind(chain: Chain) -> CompiledChain:
    """Unwrap a user's chain, and have `facade_of` give that one back. It may be a copy that was never registered."""
    _facades[id(chain.compiled)] = chain
    return chain.compiled


def compile(model: Model, /, *, storage: str = "auto") -> Chain:
    """Check a model and find its reachable states. Every analysis takes the `Chain` in place of the model.

    A fault in a reachable state raises `ModelError`, and a chain that would not fit in memory `LimitError`.

    model: one whose variables are all bounded.
    storage: "box" (generated kernels and no matrix, for a model that reaches every combination of its variables'
        values), "sparse" (a stored matrix), or "auto", which takes the box where it is possible and pays.

    >>> import evmarkov as ev
    >>> m = ev.Model("machine")
    >>> up = m.variable("up", 0, 1)
    >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
    >>> _ = m.event("fail", {up: 0}, up == 1, 1)
    >>> ev.compile(m)
    <Chain 'machine': 2 states, sparse storage>
    """
    if not isinstance(model, Model):
        raise UsageError(f"Expected a Model, but got {model!r}. For a file, call ev.load(path) first.")
    return facade_of(driver.compile_model(model, storage))


def _checked_side(side: Side) -> Side:
    if side not in ("left", "right"):
        raise UsageError(f"side is {side!r}, but must be 'left' or 'right'.")
    return side
