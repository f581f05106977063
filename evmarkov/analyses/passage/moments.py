"""The probability and the moments of a passage time, on a finite chain or on cuts of an unbounded one."""

from __future__ import annotations

from typing import NamedTuple

from evmarkov.analyses.passage.absorption import Absorption
from evmarkov.analyses.passage.escape import Escape
from evmarkov.analyses.shared.answers import Answer
from evmarkov.analyses.shared.error_model.passage import GIVEN_START, StartError
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.tolerance import Tolerance
from evmarkov.analyses.shared.unbounded.truncation import EDGE, until_settled
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression
from evmarkov.output.estimates import Estimate
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.problem import Solver

# An escape is looked for if the chance of the edge keeps more than this share from one truncation to the next. It is
# a choice below 1/2, which is what a walk without drift keeps when its range doubles.
_STEADY_SHARE = 0.4


class Question(NamedTuple):
    """How long it takes from the start of `inputs` until `target` holds."""

    inputs: Inputs
    """Unless it holds a compiled chain, its table stops at the target."""
    target: Expression
    solver: Solver
    tolerance: Tolerance
    start_error: StartError = GIVEN_START


def passage_moments(question: Question, stopwatch: Stopwatch) -> Answer[Absorption]:
    """The probability and the moments, as the one group of an answer."""
    first_passage = _FirstPassage(question)

    def run(chain: CompiledChain) -> Answer[Absorption]:
        stopwatch.lap("compile")
        answer = first_passage.solve(chain)
        stopwatch.lap("solve")
        return answer

    return until_settled(question.inputs, run, question.tolerance, absorbing=True)


class _FirstPassage:
    """Solves for the passage time on a finite chain, or on each of a series of growing truncations.

    Paths that reach the edge of a truncation are lost. They count as an error, unless they are seen to escape for good.
    """

    def __init__(self, question: Question) -> None:
        inputs, target, solver, _, self._start_error = question
        self._inputs = inputs
        self._target = target
        self._solver = solver
        self._escape = Escape(inputs, target)
        self._previous_edge_chance = 0.0

    def solve(self, chain: CompiledChain) -> Answer[Absorption]:
        absorption, edge = self._absorption_and_edge(chain)
        edge_chance = absorption.chance_of(edge)
        previous_chance = self._previous_edge_chance
        self._previous_edge_chance = edge_chance

        escaping = None
        if edge_chance > _STEADY_SHARE * previous_chance > 0:
            escaping = edge & self._escape.states(chain, absorption)

        if escaping is not None and escaping.any():
            # The edge is truly hopeless there, and what is uncertain is how its chance would still change.
            measures = absorption.measures()
            lost_probability = abs(edge_chance - previous_chance) + absorption.chance_of(edge & ~escaping)
        else:
            measures = absorption.measures(ignoring=edge)
            lost_probability = edge_chance

        if EDGE in chain.table.measures:
            measures[EDGE] = Estimate(lost_probability, 0)
        return Answer(chain, [measures], absorption.method, absorption)

    def _absorption_and_edge(self, chain: CompiledChain) -> tuple[Absorption, Array]:
        """The absorption in the target, and the states on the edge of the truncation in which paths are lost."""
        table = chain.table
        target = chain.space.evaluate(bind(table.adopt(self._target), table.values))
        absorption = Absorption(chain, self._inputs.start(chain), target, self._solver, start_error=self._start_error)
        edge = chain.space.evaluate(table.edge) & absorption.hopeless
        if not edge.any() or not (absorption.hopeless & ~edge).any():
            return absorption, edge

        # A state may look hopeless only because its way to the target lies beyond the edge.
        up_to_edge = Absorption(
            chain, self._inputs.start(chain), target, self._solver, start_error=self._start_error, edge=edge
        )
        cut_off = absorption.hopeless & ~up_to_edge.hopeless
        if cut_off.any() and not self._escape.is_trap(chain, cut_off):
            return up_to_edge, edge
        return absorption, edge
