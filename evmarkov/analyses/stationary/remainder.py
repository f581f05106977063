"""A bound on what a sum over the blocks of a matrix-geometric distribution leaves out.

Let y = x (I - R)^-1 and z = y (I - R)^-1. Then z R = z - y, which is at most r z for r = max(1 - y / z). So the blocks
after one with the probabilities x, which are at most z, have at most z r, z r^2, and so on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from evmarkov.analyses.shared.error_model import geometric as error_model
from evmarkov.analyses.shared.unbounded.enclosing import FARTHEST, Encloser, log_sum
from evmarkov.analyses.shared.unbounded.levels import Levels
from evmarkov.compiler.growth import CONSTANT, Stretch
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, Variable
from evmarkov.language.library_intervals import total_exp


class Remainder:
    """`phases` has the other variables' values in a block, and `from_here_on` multiplies by (I - R)^-1."""

    def __init__(
        self, levels: Levels, phases: Mapping[Variable, Array], from_here_on: Callable[[Array], Array]
    ) -> None:
        self._levels = levels
        self._from_here_on = from_here_on
        self._enclose = Encloser(levels.variable, list(phases))
        self._phases = set(zip(*(column.tolist() for column in phases.values()))) or {()}
        self._shape = np.ones(len(levels.blocks[0]))

    def bound(self, function: Expression, block: int, probabilities: Array) -> float:
        """On the sum of |function| times the probability, over the blocks after this one. It may be infinite."""
        log_total, decay = self._decay(probabilities)
        first = max(self._levels.first + self._levels.height * (block + 1), 1)
        is_sampled = "call" in function.uses
        if not is_sampled and self._log_sum(function, Stretch(FARTHEST, math.inf), decay) == math.inf:
            return math.inf

        terms: list[float] = []
        start = first
        while start < FARTHEST:
            log_weight = log_total - decay * (start - first)
            if is_sampled and log_weight < error_model.LOG_NOTHING:
                return total_exp(np.logaddexp.reduce([-math.inf, *terms]))
            rest = self._log_sum(function, Stretch(start, math.inf), decay)
            if rest < math.inf:
                return total_exp(np.logaddexp.reduce([*terms, log_weight + rest]))
            terms.append(log_weight + self._log_sum(function, Stretch(start, 2 * start - 1), decay))
            start *= 2
        return math.inf

    def _decay(self, probabilities: Array) -> tuple[float, float]:
        """The logarithm of a bound on the probability of the next level, and by how much that falls with each level."""
        total = max(float(probabilities.sum()), error_model.LEAST_PROBABILITY)
        if total > error_model.UNDERFLOW:  # below that the ratios have lost their digits, and the last good ones serve
            self._shape = probabilities / total
        y = self._from_here_on(self._shape)
        z = self._from_here_on(y)
        ratio = float((1 - y[z > 0] / z[z > 0]).max(initial=0))
        return math.log(total * max(z.sum(), 1)), -math.log(max(ratio, error_model.LEAST_RATIO)) / self._levels.height

    def _log_sum(self, function: Expression, stretch: Stretch, decay: float) -> float:
        growths = {self._enclose(function, phase, stretch) for phase in self._phases}
        return max(log_sum(stretch, growth, decay, CONSTANT) for growth in growths)
