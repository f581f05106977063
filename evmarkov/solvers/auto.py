"""Choose a method by the size and shape of the chain, and move on to the next when one fails."""

from __future__ import annotations

from typing import ClassVar

import attrs

from evmarkov.errors import AccuracyError, LimitError
from evmarkov.language.evaluation import Array
from evmarkov.solvers.costs import elimination_seconds, iteration_seconds, multilevel_seconds
from evmarkov.solvers.elimination.gth import MAX_DENSE_STATES, EndlessTimeError, Gth
from evmarkov.solvers.iterative.bicgstab import BiCGStab
from evmarkov.solvers.iterative.gmres import Gmres
from evmarkov.solvers.iterative.multilevel import Multilevel
from evmarkov.solvers.problem import ChainLike, Problem, Solver
from evmarkov.solvers.state import state_of

# These are all choices. Larger values favour elimination, which may be slow. Smaller ones favour iteration, which may
# stall and loses tiny probabilities.
_ELIMINATION_PREFERENCE = 2  # elimination comes first unless it is expected to take this many times as long
_LAST_RESORT_SECONDS = 600  # the longest elimination that is tried when every iteration has failed

# The estimates come from the ranges of the variables. Once `gth` has ordered the states it knows its cost better, and
# gives up if that is over `max_seconds`. These say how far it may exceed the estimate.
_GRACE_SECONDS = 0.2
_OVERRUN = 5
_SHARED_OVERRUN = 2  # where many solves share it, measured against the far longer time of all their iterations
_LONGEST_ESTIMATE_SECONDS = 100


@attrs.frozen
class Auto:
    """The default solver: `gth` where that is affordable, and else `bicgstab` or `multilevel`.

    Choose it unless you want to compare methods. It solves every kind of problem, at the cost of the method that it
    picks, and `plan` tells which that is. If a method stalls, the next takes over, and the result has a note that says
    so. It raises `LimitError` if no method fits in memory, and the last method's `AccuracyError` if they all fail.

    >>> import evmarkov as ev
    >>> m = ev.Model("queue")
    >>> n = m.variable("n", 0, 2)
    >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
    >>> _ = m.event("serve", {n: n - 1}, n > 0, 2)
    >>> result = ev.solve(m, solver=ev.solvers.Auto())
    >>> result.solver
    'gth'
    >>> result.distribution.round(4).tolist()  # 4/7, 2/7 and 1/7
    [0.5714, 0.2857, 0.1429]
    """

    name: ClassVar[str] = "auto"

    def refusal(self, chain: ChainLike) -> str | None:
        """Why it cannot take this chain, or None."""
        methods, _ = self.plan(chain)
        if methods:
            return None
        return BiCGStab().refusal(chain)  # of the planned methods, this one needs the least memory

    def plan(self, chain: ChainLike) -> tuple[list[Solver], str]:
        """Return the methods that it would try, in order, and why the first comes first. Nothing is solved.

        Methods that would not fit in memory are left out, so the list may be empty.

        chain: the `ev.Chain` to plan for.

        >>> import evmarkov as ev
        >>> m = ev.Model("queue")
        >>> n = m.variable("n", 0, 2)
        >>> _ = m.event("arrive", {n: n + 1}, n < 2, 1)
        >>> _ = m.event("serve", {n: n - 1}, n > 0, 2)
        >>> methods, reason = ev.solvers.Auto().plan(ev.compile(m))
        >>> [method.name for method in methods]
        ['gth']
        >>> reason
        'the chain is small, and elimination gets every probability right'
        """
        if chain.size <= MAX_DENSE_STATES:
            return [Gth()], "the chain is small, and elimination gets every probability right"

        methods, reason = _ranked_by_time(chain)
        fitting = [method for method in methods if method.refusal(chain) is None]
        if not fitting or fitting[0] != methods[0]:
            reason = "faster methods would not fit in memory"
        return fitting, reason

    def solve(self, problem: Problem) -> Array:
        """A solution of the problem, by the first method of the plan that does not fail."""
        methods = remaining_methods(problem, self)
        while True:
            try:
                x = methods[0].solve(problem)
            except AccuracyError as failure:
                if isinstance(failure, EndlessTimeError) or not drop_present_method(problem, str(failure)):
                    raise
            else:
                state_of(problem).method_used = methods[0].name
                return x


def _ranked_by_time(chain: ChainLike) -> tuple[list[Solver], str]:
    """The methods for a large chain, whether or not they fit in memory, and why the first comes first."""
    elimination_time = elimination_seconds(chain)
    krylov_time = iteration_seconds(chain)
    multilevel_time = multilevel_seconds(chain)
    iteration_time = min(krylov_time, multilevel_time)

    methods: list[Solver]
    if multilevel_time < krylov_time:
        methods = [Multilevel(), BiCGStab(), Gmres()]
        reason = "a long variable makes the chain mix slowly, and elimination would cost more"
    else:
        methods = [BiCGStab(), Multilevel(), Gmres()]
        reason = "elimination would cost more than iteration"

    if elimination_time < _LAST_RESORT_SECONDS:
        methods.append(Gth(max_seconds=_LAST_RESORT_SECONDS))

    if elimination_time < _ELIMINATION_PREFERENCE * iteration_time:
        estimate = min(elimination_time, iteration_time, _LONGEST_ESTIMATE_SECONDS)
        methods.insert(0, Gth(max_seconds=_GRACE_SECONDS + _OVERRUN * estimate))
        reason = "few states cut the chain in two, so elimination is cheap"
    return methods, reason


def remaining_methods(problem: Problem, planner: Auto | None = None) -> list[Solver]:
    """The methods that have not yet failed on the problem's chain, the present one first.

    The list is that of `state_of(problem)`, and not a copy. If there is none yet, `planner` makes it.
    """
    state = state_of(problem)
    if state.methods is None:
        if planner is None:
            planner = Auto()
        state.methods, _ = planner.plan(problem.chain)
    if not state.methods:
        raise LimitError(f"No solver can take this chain: {BiCGStab().refusal(problem.chain)}.")
    return state.methods


def expect_solves(problem: Problem, solves: int) -> None:
    """Announce so many problems on this chain. Together they may pay for a factorisation that one would not."""
    methods = remaining_methods(problem)
    chain = problem.chain
    if isinstance(methods[0], Gth):
        return
    if state_of(problem).notes:  # a method has failed, and it may have been elimination
        return
    if Gth().refusal(chain) is not None:
        return

    iteration_time = solves * min(iteration_seconds(chain), multilevel_seconds(chain))
    if elimination_seconds(chain) < iteration_time:
        methods.insert(0, Gth(max_seconds=_GRACE_SECONDS + _SHARED_OVERRUN * iteration_time))


def drop_present_method(problem: Problem, reason: str) -> bool:
    """Drop the present method and note the reason. Returns False, and changes nothing, if it is the last."""
    methods = remaining_methods(problem)
    if len(methods) == 1:
        return False
    del methods[0]
    state_of(problem).notes.append(f"{reason} Moved on to {methods[0].name}.")
    return True
