"""Choose a method by size and structure, and move on when one fails."""

from __future__ import annotations

from typing import ClassVar

import attrs

from evmarkov.compiler.chain import Chain
from evmarkov.errors import AccuracyError, LimitError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.bicgstab import BiCGStab
from evmarkov.solvers.elimination_cost import elimination_seconds, iteration_seconds, multilevel_seconds
from evmarkov.solvers.gmres import Gmres
from evmarkov.solvers.gth import DENSE, Gth
from evmarkov.solvers.multilevel import Multilevel
from evmarkov.solvers.problem import Problem, Solver

_LAST_RESORT = 600  # seconds of elimination


@attrs.frozen
class Auto:
    """`gth` where it is affordable, else `bicgstab` or `multilevel`. If one stalls, the next takes over."""

    name: ClassVar[str] = "auto"

    def refusal(self, chain: Chain) -> str | None:
        """Why it cannot take this chain, or None."""
        return None if self.plan(chain)[0] else BiCGStab().refusal(chain)

    def plan(self, chain: Chain) -> tuple[list[Solver], str]:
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
        methods = self._remaining(problem)
        while True:
            try:
                x = methods[0].solve(problem)
            except AccuracyError as failure:
                if not self._move_on(problem, str(failure)):
                    raise
            else:
                problem.cache["used"] = methods[0].name
                return x

    def _remaining(self, problem: Problem) -> list[Solver]:
        """The methods that have not yet failed on this chain."""
        if "methods" not in problem.cache:
            problem.cache["methods"] = self.plan(problem.chain)[0]
        if not problem.cache["methods"]:
            raise LimitError(f"No solver can take this chain: {BiCGStab().refusal(problem.chain)}.")
        return problem.cache["methods"]

    def _expect(self, problem: Problem, solves: int) -> None:
        """So many problems on this chain will follow, which may pay for a factorisation that one would not."""
        methods, chain = self._remaining(problem), problem.chain
        if not isinstance(methods[0], Gth) and "notes" not in problem.cache and Gth().refusal(chain) is None:
            iterating = solves * min(iteration_seconds(chain), multilevel_seconds(chain))
            if elimination_seconds(chain) < iterating:
                methods.insert(0, Gth(max_seconds=0.2 + 2 * iterating))

    def _move_on(self, problem: Problem, reason: str) -> bool:
        """Drop the present method, unless it is the last."""
        methods = self._remaining(problem)
        if len(methods) == 1:
            return False
        del methods[0]
        problem.cache.setdefault("notes", []).append(f"{reason} Moved on to {methods[0].name}.")
        return True
