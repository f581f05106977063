"""Find a solver by its name, built in or registered by another package, and run one without trusting it."""

from __future__ import annotations

import importlib.metadata
from collections.abc import Callable
from typing import NamedTuple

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


class SolverAnswer(NamedTuple):
    """What a solver gave. The vector is finite and fits the chain, but its accuracy is not known."""

    vector: Array
    complaint: str | None
    """Why the solver gave up, if it did. The vector is then its best."""


def find_solver(solver: str | Solver) -> Solver:
    """The solver that a user means by a name, a class or an object. Raises `UsageError` if there is none."""
    candidate: object = solver
    if isinstance(solver, str):
        if solver in BUILT_IN:
            return BUILT_IN[solver]()
        candidate = _load_plug_in(solver)
    if isinstance(candidate, type):
        candidate = candidate()
    if not isinstance(candidate, Solver):
        raise UsageError(f"{candidate!r} is not a solver. One has a `name`, `refusal(chain)` and `solve(problem)`.")
    return candidate


def _load_plug_in(name: str) -> object:
    """Whatever an installed package has registered under this name."""
    entries = {entry.name: entry for entry in importlib.metadata.entry_points(group="evmarkov.solvers")}
    if name not in entries:
        raise unknown_name("solver", name, [*BUILT_IN, *entries])
    try:
        return entries[name].load()
    except Exception as error:
        raise UsageError(f"The solver {name!r} does not load: {error!r}. Mend or remove its package.") from error


def require_no_refusal(solver: Solver, chain: ChainLike) -> None:
    """Raise `LimitError` if the solver refuses the chain."""
    reason = solver.refusal(chain)
    if not reason:
        return
    if isinstance(solver, Auto):
        advice = "Try a smaller model, `series` or `simulate`."
    else:
        advice = "Try the solver auto."
    raise LimitError(f"{solver.name} cannot take this chain of {count(chain.size)} states: {reason}. {advice}")


def run_solver(solver: Solver, problem: Problem) -> SolverAnswer:
    """Run a solver. Raises `AccuracyError` if it leaves no usable vector, not even an inaccurate one."""
    complaint = None
    try:
        with np.errstate(all="ignore"):  # an overflow shows in the vector, which is checked
            answer = solver.solve(problem)
    except AccuracyError as failure:
        if not isinstance(failure.result, np.ndarray):
            raise
        answer = failure.result
        complaint = str(failure)

    x = _checked_vector(answer, solver, problem.chain.size)
    if problem.absorbing is not None:
        x[problem.absorbing] = 0
    return SolverAnswer(x, complaint)


def _checked_vector(answer: object, solver: Solver, size: int) -> Array:
    """A solver's answer as a vector that kernels can work on in place. It is copied only if it must be."""
    if isinstance(answer, np.ndarray | list):
        x = np.require(answer, float, ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"])
        if x.shape == (size,) and np.isfinite(x.sum()):
            return x
    raise AccuracyError(f"{solver.name} did not return {size:,} finite numbers. Try the solver auto.")
