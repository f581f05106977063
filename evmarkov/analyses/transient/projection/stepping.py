"""Steps of the uniformized chain on a region, which drop the states that have next to no probability."""

from __future__ import annotations

import numpy as np

from evmarkov.analyses.transient.projection.core import Core, core_of, is_worth_sorting, waste
from evmarkov.analyses.transient.projection.region import TARGET, Region
from evmarkov.compiler.kernels import window_kernels
from evmarkov.compiler.kernels.cache import compiled
from evmarkov.compiler.operators import staying
from evmarkov.language.evaluation import Array

# The rows of `vectors`, after those for x at even and at odd steps.
_DROPPED = 2
_FINAL = 3
_INTEGRAL = 4

_STATES_PER_CALL = 1 << 24  # over all steps of one call of the kernel, so that Ctrl-C is heard
_STEPS_PER_CALL = 256  # so that a core is soon seen to be out of date


class Steps:
    """One run of steps from the vector x, whose entry for the target is 0.

    `weights` has a row for each step: the chance that it is reached, its weight at the end, and that in the integral.
    A state is dropped in a step if its probability, times the first of these, is below `threshold`.
    """

    def __init__(
        self, region: Region, core: Core, x: Array, rate: float, threshold: float, weights: Array, wasted: float
    ) -> None:
        """No state of the core may be faster than the rate. `wasted` is the work that a better one would have saved."""
        self.step = 0
        self.core = core
        self.wasted = wasted
        self.totals = np.zeros((len(weights), 2))  # for each step, what enters the target and the sum of x
        self._region = region
        self._rate = rate
        self._threshold = threshold
        self._weights = weights
        self._waste = 0.0  # of one step, when it was last looked at
        self._position = 1  # the state at which the present step goes on
        self._vectors = np.zeros((_INTEGRAL + 1, len(region.exits)))
        self._vectors[0, : len(x)] = x
        self._touched = np.zeros(len(region.exits), bool)
        self._touched[1 : core.size + 1] = True
        # In discrete time, rounding may take a sum of probabilities above 1.
        self._fastest = np.finfo(float).max if region.table.discrete else rate

    @property
    def finished(self) -> bool:
        return self.step == len(self._weights)

    @property
    def dropped(self) -> Array:
        """The probability that was dropped in each state."""
        return self._vectors[_DROPPED, : self._region.size]

    @property
    def final(self) -> Array:
        return self._vectors[_FINAL, : self._region.size]

    @property
    def integral(self) -> Array:
        return self._vectors[_INTEGRAL, : self._region.size]

    @property
    def touched(self) -> Array:
        """A mask of the states that were kept in some step."""
        return self._touched[: self._region.size]

    def advance(self, *, by_kernel: bool) -> float | None:
        """Take some steps. If a state that must be kept is too fast for them, returns its exit rate.

        Once `by_kernel` has been given, it must be given in every later call.
        """
        region = self._region
        obstacle = self._by_kernel() if by_kernel else self._by_numpy()
        if obstacle is None:
            return None
        if np.isfinite(region.exits[obstacle]):
            return float(region.exits[obstacle])

        # All others on the frontier are expanded with it, since they will soon be needed too.
        frontier = np.flatnonzero(region.unexpanded())
        region.expand(frontier[self._vectors[: _DROPPED + 1, frontier].any(axis=0)])
        self._make_room()
        return None

    @property
    def wants_new_core(self) -> bool:
        return self._position == 1 and not self.finished and is_worth_sorting(self._region, self.wasted)

    def renew_core(self) -> Array:
        """Make the states that are likely now the core. Returns the old number of each state of the region."""
        region = self._region
        self._vectors[1 - self.step % 2] = 0  # the old core has left its last step there
        in_core = self._is_likely() & (region.exits[: region.size] <= self._fastest)
        expanded = np.flatnonzero(~region.unexpanded())
        old_numbers = region.keep(expanded[expanded != TARGET], in_core)
        self._vectors = self._vectors.take(old_numbers, axis=1)
        self._touched = self._touched[old_numbers]
        self._make_room()
        self.core = core_of(region, int(in_core.sum()))
        self._touched[1 : self.core.size + 1] = True
        self.wasted = 0.0
        return old_numbers

    def _is_likely(self) -> Array:
        """A mask of the states that are above the threshold in this step."""
        return self._vectors[self.step % 2, : self._region.size] >= self._threshold

    def _make_room(self) -> None:
        more = len(self._region.exits) - len(self._touched)
        if more > 0:
            self._vectors = np.pad(self._vectors, ((0, 0), (0, more)))
            self._touched = np.pad(self._touched, (0, more))

    def _by_kernel(self) -> int | None:
        """Some steps, or less if a state is in the way. Its number is then returned."""
        region = self._region
        step_count = min(1 + _STATES_PER_CALL // region.size, _STEPS_PER_CALL)
        if self._position > 1:
            step_count = 1  # the core is judged and renewed between two steps
        first = self.step
        last = min(first + step_count, len(self._weights))
        if self._position == 1:
            self._waste = waste(self._is_likely(), self.core)
        graph = (region.spans, region.targets, region.rates, region.exits, region.size, *self.core)
        settings = (1 / self._rate, float(self._fastest), self._threshold, self._weights)
        outputs = (self._vectors, self._touched, self.totals)
        kernel = compiled(window_kernels.steps, reorder=True)
        self.step, self._position = kernel(*graph, *settings, *outputs, first, last, self._position)
        self.wasted += (self.step - first) * self._waste
        if self.step == last:
            return None
        return self._position

    def _by_numpy(self) -> int | None:
        """One step, or none if a state is in the way. Its number is then returned."""
        region = self._region
        reached, final_weight, integral_weight = self._weights[self.step]
        x = self._vectors[self.step % 2, : region.size]
        rows = np.flatnonzero(x >= self._threshold / reached)
        exits = region.exits[rows]
        if exits.max(initial=0) > self._fastest:
            return int(rows[exits.argmax()])

        kept = x[rows]
        x[rows] = 0
        self.dropped[:] += reached * x
        x[:] = 0
        self._touched[rows] = True
        self.final[rows] += final_weight * kept
        self.integral[rows] += integral_weight * kept

        entries, lengths = region.entries(rows)
        flows = np.repeat(kept / self._rate, lengths) * region.rates[entries]
        y = self._vectors[1 - self.step % 2, : region.size]
        y[:] = np.bincount(region.targets[entries], flows, minlength=region.size)
        y[rows] += kept * staying(exits, self._rate)
        self.totals[self.step] = y[TARGET], kept.sum()
        y[TARGET] = 0
        self.step += 1
        return None
