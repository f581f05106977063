"""Choose a method by size and structure, and move on when one fails."""

from __future__ import annotations

from typing import ClassVar

import attrs

from evmarkov.errors import AccuracyError, LimitError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import elimination_seconds, iteration_seconds, multilevel_seconds
from evmarkov.solvers.elimination.gth import DENSE, Gth
from evmarkov.solvers.iterative.bicgstab import BiCGStab
from evmarkov.solvers.iterative.gmres import Gmres
from evmarkov.solvers.iterative.multilevel import Multilevel
from evmarkov.solvers.problem import ChainLike, Problem, Solver

_LAST_RESORT = 600  # seconds of elimination


@attrs.frozen
class Auto:
    """`gth` where it is affordable, else `bicgstab` or `multilevel`. If one stalls, the next takes over."""

    name: ClassVar[str] = "auto"

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        return None if self.plan(chain)[0] else BiCGStab().refusal(chain)

    def plan(self, chain: ChainLike) -> tuple[list[Solver], str]:
        """The methods that it would try, in order, and why the first comes first."""
        if chain.size <= DENSE:
            return [Gth()], "the chain is small, and elimination gets every probability right"
        eliminating, iterating = elimination_seconds(chain), iteration_seconds(chain)
        methods: list[Solver] = [BiCGStab(), Multilevel(), Gmres()]
        methods += [Gth(max_seconds=_LAST_RESORT)] * (eliminating < _LAST_RESORT)
        reason = "elimination would cost more than iteration"
        if multilevel_seconds(chain) < iterating:
            methods[:2], iterating = methods[1::-1], multilevel_seconds(chain)
            reason = "a long variable makes the chain mix slowly, and elimination would cost more"
        if eliminating < 2 * iterating:
            methods.insert(0, Gth(max_seconds=0.2 + 5 * min(eliminating, iterating, 100)))
            reason = "few states cut the chain in two, so elimination is cheap"
        able = [method for method in methods if method.refusal(chain) is None]
        return able, reason if able[:1] == methods[:1] else "faster methods would not fit in memory"

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem."""
        methods = remaining_methods(problem, self)
        while True:
            try:
                x = methods[0].solve(problem)
            except AccuracyError as failure:
                if not move_on(problem, str(failure)):
                    raise
            else:
                problem.state.method_used = methods[0].name
                return x


def remaining_methods(problem: Problem, planner: Auto | None = None) -> list[Solver]:
    """The methods that have not yet failed on this chain. The list is the state's own, and changes with it."""
    state = problem.state
    if state.methods is None:
        state.methods, _ = (planner or Auto()).plan(problem.chain)
    if not state.methods:
        raise LimitError(f"No solver can take this chain: {BiCGStab().refusal(problem.chain)}.")
    return state.methods


def expect_solves(problem: Problem, solves: int) -> None:
    """So many problems on this chain will follow, which may pay for a factorisation that one would not."""
    methods, chain = remaining_methods(problem), problem.chain
    if not isinstance(methods[0], Gth) and not problem.state.notes and Gth().refusal(chain) is None:
        iterating = solves * min(iteration_seconds(chain), multilevel_seconds(chain))
        if elimination_seconds(chain) < iterating:
            methods.insert(0, Gth(max_seconds=0.2 + 2 * iterating))


def move_on(problem: Problem, reason: str) -> bool:
    """Drop the present method, unless it is the last."""
    methods = remaining_methods(problem)
    if len(methods) == 1:
        return False
    del methods[0]
    problem.state.notes.append(f"{reason} Moved on to {methods[0].name}.")
    return True
