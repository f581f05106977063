"""Solvers by name: the built-in ones, and those that other packages register."""

from __future__ import annotations

import importlib.metadata
from collections.abc import Callable
from typing import Any

import numpy as np

from evmarkov.errors import AccuracyError, LimitError, UsageError, unknown_name
from evmarkov.language.evaluation import Array
from evmarkov.runtime.resources import count
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.direct import Direct
from evmarkov.solvers.elimination.gth import Gth
from evmarkov.solvers.elimination.qbd import Qbd
from evmarkov.solvers.iterative.bicgstab import BiCGStab
from evmarkov.solvers.iterative.gauss_seidel import GaussSeidel
from evmarkov.solvers.iterative.gmres import Gmres
from evmarkov.solvers.iterative.jacobi import Jacobi
from evmarkov.solvers.iterative.multilevel import Multilevel
from evmarkov.solvers.iterative.power import Power
from evmarkov.solvers.problem import ChainLike, Problem, Solver

BUILT_IN: dict[str, Callable[[], Solver]] = {
    kind.name: kind for kind in (Auto, Gth, Direct, Power, Jacobi, GaussSeidel, Gmres, BiCGStab, Multilevel, Qbd)
}


def find_solver(solver: str | Solver) -> Solver:
    found: Any = solver
    if isinstance(solver, str) and solver in BUILT_IN:
        return BUILT_IN[solver]()
    if isinstance(solver, str):
        plugged = {entry.name: entry for entry in importlib.metadata.entry_points(group="evmarkov.solvers")}
        if solver not in plugged:
            raise unknown_name("solver", solver, [*BUILT_IN, *plugged])
        try:
            found = plugged[solver].load()
        except Exception as error:
            raise UsageError(f"The solver {solver!r} does not load: {error!r}. Mend or remove its package.") from error
    found = found() if isinstance(found, type) else found
    if not isinstance(found, Solver):
        raise UsageError(f"{found!r} is not a solver. One has a `name`, `refusal(chain)` and `solve(problem)`.")
    return found


def require_able(solver: Solver, chain: ChainLike) -> None:
    if reason := solver.refusal(chain):
        raise LimitError(
            f"{solver.name} cannot take this chain of {count(chain.size)} states: {reason}. Try "
            + ("a smaller model, `series` or `simulate`." if isinstance(solver, Auto) else "the solver auto.")
        )


def run_solver(solver: Solver, problem: Problem) -> tuple[Array, str | None]:
    """A solver's vector, which is finite and fits the chain but is not yet trusted, and its complaint if it gave up."""
    complaint = None
    try:
        with np.errstate(all="ignore"):
            answer = solver.solve(problem)
    except AccuracyError as failure:
        if not isinstance(failure.result, np.ndarray):
            raise
        answer, complaint = failure.result, str(failure)
    x = np.require(answer, float, ["C", "W", "A"]) if isinstance(answer, np.ndarray | list) else np.empty(0)
    if x.shape != (problem.chain.size,) or not np.isfinite(x.sum()):
        raise AccuracyError(f"{solver.name} did not return {problem.chain.size:,} finite numbers. Try the solver auto.")
    if problem.absorbing is not None:
        x[problem.absorbing] = 0
    return x, complaint
