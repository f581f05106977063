"""Quasi-birth-death processes, by logarithmic reduction."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count, report, require_memory
from evmarkov.solvers.elimination.dense_gth import Underflow, fundamental, product
from evmarkov.solvers.problem import ChainLike, Problem

_DOUBLINGS = 64


@attrs.frozen
class Qbd:
    """The matrix-geometric solution of a model with one unbounded variable and a repeating structure.

    It needs no truncation. The cost is about a hundred products of matrices with one row for each phase, however
    high the load. `auto` takes it wherever it applies.
    """

    name: ClassVar[str] = "qbd"

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return "it is for one unbounded variable that no rate or condition depends on at high levels"

    def solve(self, problem: Problem) -> Array:
        """Raises: a finite problem is not for this method."""
        raise AccuracyError(f"qbd cannot solve a finite chain: {self.refusal(problem.chain)}.")


def first_passages(up: Array, local: Array, down: Array) -> tuple[Array, Array]:
    """G, the phase in which the next block down is first entered, and R, with up + R A + R^2 down = 0.

    A is `local` with the diagonal. Latouche and Ramaswami (1993), with Ye's (2002) inverses that do not subtract: each
    round watches the process only in every other one of the blocks that the round before watched.
    """
    require_memory(8 * 14 * len(up) ** 2, f"A repeating block of {count(len(up))} states")
    try:
        rise, fall = np.hsplit(_flushed(fundamental(local, (up + down).sum(axis=1), np.hstack([up, down]))), 2)
        passages, unreturned = fall.copy(), rise
        for _ in range(_DOUBLINGS):
            if unreturned.sum(axis=1).max() < 1e-18:
                passages /= passages.sum(axis=1, keepdims=True)
                times = fundamental(local + product(up, passages), down.sum(axis=1), np.eye(len(up)))
                return passages, product(up, times)
            back, twice = (
                product(rise, fall) + product(fall, rise),
                np.hstack([product(rise, rise), product(fall, fall)]),
            )
            rise, fall = np.hsplit(_flushed(fundamental(back, twice.sum(axis=1), twice)), 2)
            passages += product(unreturned, fall)
            unreturned = _flushed(product(unreturned, rise))
            report("reducing the levels")
    except Underflow:
        pass
    raise AccuracyError("qbd found phases from which the unbounded variable never comes down.")


def _flushed(matrix: Array) -> Array:
    matrix[matrix < 1e-150] = 0  # products of these would be subnormal, which is very slow
    return matrix
