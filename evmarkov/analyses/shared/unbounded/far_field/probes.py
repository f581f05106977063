"""Follow the mean drift from far starts, to where it comes to rest or leaves for good.

Far out, a *large* variable changes by a tiny share of itself while the phases and the short queues come to their
equilibrium. So a *probe* holds the large variables still, and a few *particles* make the model's own moves in the rest:
the induced chain of Malyshev and Menshikov. Each large variable then steps, on a logarithmic scale, the way that its
mean drift over the particles points. A step grows while that sign lasts and shrinks when it turns, which copes with
rates of any size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.unbounded.far_field.dynamics import Dynamics, Steps
from evmarkov.analyses.shared.unbounded.far_field.programmes import distinct_rows, minimise
from evmarkov.language.evaluation import Array

# All of these steer a search, and are choices.

# The highest level tried. No chain gets there in practice, and its sums are still exact in floats.
_CEILING = 1e12

# An untraced function may loop up to a variable's value, so it is tried at no more than so many times the cut's size.
_UNTRACED_REACH = 256

# A variable is large from twice this height on, and until it falls below it.
_SMALL = 6

_PROBES = 96
_FEWEST_PROBES = 12
_PARTICLES = 6

# Probes times the cost of a state may be this much. It keeps a model with thousands of moves to about a second.
_WORK = 60_000

# A probe at full stride comes down from the ceiling in 55 rounds, which leaves as many again to settle.
_ROUNDS = 130
_LONGEST_STRIDE = 0.5
_SHORTEST_STRIDE = 0.004
_LENGTHEN = 1.3
_SHORTEN = 0.55

# A probe has settled if over the last rounds no large variable has changed by a factor of more than exp(this).
_LAST_ROUNDS = 20
_SETTLED = 1.5

# Where the particles cannot move, they are held for so many times as long as it takes for any move to happen.
_LONGEST_HOLD = 1e9


class Probes(NamedTuple):
    """Where the probes have ended."""

    particles: Array
    """By probe, particle and variable, the value."""
    large: Array
    """By probe and variable, whether it is held still."""
    settled: Array
    """By probe, whether it has stopped travelling."""
    ceiling: float
    """The height above its least value at which a variable was stopped."""


def follow(dynamics: Dynamics, states: Array, suspects: Array) -> Probes:
    """Start probes at the `suspects`, and at states of the cut with some variables blown up, and let them run."""
    random = np.random.default_rng(0)
    ceiling = _CEILING
    count = int(np.clip(_WORK // dynamics.cost, _FEWEST_PROBES, _PROBES))
    if dynamics.untraced:
        ceiling = _UNTRACED_REACH * max(float((states - dynamics.low)[:, dynamics.unbounded].max()), 4 * _SMALL)
        count = 2 * _FEWEST_PROBES
    particles = _starts(dynamics, states, count, ceiling, random)
    free = _can_grow(dynamics, np.vstack([states[:: 1 + len(states) // count], particles[:, 0]]))
    particles = _starts(dynamics, states, count, ceiling, random, free)
    suspects = suspects[np.all((suspects <= states.max(axis=0)) | free, axis=1)][: count // 4]
    particles = np.concatenate([particles, np.repeat(suspects[:, np.newaxis], _PARTICLES, axis=1)])

    heights = np.minimum(particles[:, 0] - dynamics.low, ceiling)
    large = free & (heights >= 2 * _SMALL)
    strides = np.full(heights.shape, _LONGEST_STRIDE / 8)
    signs = np.zeros(heights.shape)
    history = []
    for _ in range(_ROUNDS):
        particles = np.where(large[:, np.newaxis], (dynamics.low + np.rint(heights))[:, np.newaxis], particles)
        rows = particles.reshape(-1, particles.shape[2])
        steps = dynamics.at(rows)
        holds, moved = advance(steps, rows, np.repeat(large, _PARTICLES, axis=0), random)
        changes = (steps.mean(steps.jumps) * holds[:, np.newaxis]).reshape(particles.shape).sum(axis=1)
        particles = moved.reshape(particles.shape)

        new_signs = np.sign(np.nan_to_num(changes))
        strides *= np.where(new_signs == signs, _LENGTHEN, _SHORTEN)
        strides = np.clip(strides, _SHORTEST_STRIDE, _LONGEST_STRIDE)
        signs = new_signs
        means = particles.mean(axis=1) - dynamics.low
        heights = np.minimum(np.where(large, heights * np.exp(signs * strides), means), ceiling)
        large = _regrouped(particles, large, heights, free)
        history.append(np.log(np.maximum(heights, 2 * _SMALL)))

    settled = np.ptp(history[-_LAST_ROUNDS:], axis=0)[:, free].max(axis=1, initial=0) < _SETTLED
    still = ~steps.flows.reshape(len(particles), -1).any(axis=1)
    return Probes(particles, large, settled & ~still, ceiling)


def advance(steps: Steps, rows: Array, large: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """One move of the induced chain from each row: the mean time until it happens, and the rows after it."""
    small = ~large
    matters = np.matmul(np.abs(steps.jumps), small[:, :, np.newaxis].astype(float))[:, :, 0] > 0
    cumulative = np.cumsum(steps.flows * matters, axis=1)
    rates = cumulative[:, -1]
    chosen = np.argmax(cumulative > (random.random(len(rows)) * rates)[:, np.newaxis], axis=1)
    jumps = steps.jumps[np.arange(len(rows)), chosen]
    moved = rows + jumps * (small & (rates > 0)[:, np.newaxis])

    slowest = steps.flows.sum(axis=1) / _LONGEST_HOLD
    holds = np.where(rates > 0, 1 / rates, np.where(slowest > 0, 1 / slowest, 0))
    return holds, moved


def _regrouped(particles: Array, large: Array, heights: Array, free: Array) -> Array:
    """Which variables are large now. Where one has become so, all particles become the one in which it is highest.

    The phases of the others might not go with a large value.
    """
    promoted = free & ~large & (heights >= 2 * _SMALL)
    for probe, column in zip(*np.nonzero(promoted)):
        particles[probe] = particles[probe, np.argmax(particles[probe, :, column])]
    return promoted | (large & (heights >= _SMALL))


def _starts(
    dynamics: Dynamics,
    states: Array,
    count: int,
    ceiling: float,
    random: np.random.Generator,
    free: Array | None = None,
) -> Array:
    """Particles at states of the cut, in which some `free` variables that are at least 2 there are made large."""
    if free is None:
        free = dynamics.unbounded
    columns = np.flatnonzero(free)
    heights = states - dynamics.low
    particles = np.empty((count, _PARTICLES, len(free)))
    for probe in range(count):
        size = 1 + probe % max(len(columns), 1)
        chosen = random.permutation(columns)[:size]
        others = np.setdiff1d(columns, chosen)
        # The states in which most of the chosen are past their boundary, and the others are small, come first.
        fitness = 2 * np.minimum(heights[:, chosen], 2).sum(axis=1) - (heights[:, others] > _SMALL).any(axis=1)
        particles[probe] = states[random.choice(np.flatnonzero(fitness == fitness.max()), _PARTICLES)]

        # Most modes lie within a few decades of the cut, so the exponents crowd there.
        shares = random.random(len(chosen)) ** 2
        if random.random() < 0.5:
            shares[:] = random.random()
        levels = 2 * _SMALL * (ceiling / (2 * _SMALL)) ** shares * random.uniform(1, 2, len(chosen))
        particles[probe][:, chosen] = dynamics.low[chosen] + np.rint(np.minimum(levels, ceiling))
    return particles


def _can_grow(dynamics: Dynamics, rows: Array) -> Array:
    """By variable, whether it is unbounded and in no weighted sum that no move raises, such as a conserved total.

    Blowing up any other would give states that cannot be reached. The moves are those of fixed jumps, and the others as
    they are in `rows`.
    """
    steps = dynamics.at(rows)
    varying = {move for move, _ in dynamics.varying_jumps}
    jumps = [steps.jumps[steps.flows > 0]]
    for move, fixed in enumerate(dynamics.fixed_jumps):
        if move not in varying:
            jumps.append(fixed[np.newaxis])
        elif not steps.flows[:, move].any():
            return dynamics.unbounded
    seen = np.vstack(jumps)
    seen = seen[distinct_rows(seen)]

    # The unknowns are the weights, and for each a mark of at most 1 that is no more than the weight.
    size = seen.shape[1]
    rows = np.block([[seen, np.zeros_like(seen)], [-np.eye(size), np.eye(size)]])
    costs = np.concatenate([np.zeros(size), -np.ones(size)])
    solution = minimise(costs, rows, np.zeros(len(rows)), [(0, None)] * size + [(0, 1)] * size)
    if solution is None:
        return dynamics.unbounded
    return dynamics.unbounded & (solution[size:] < 0.5)
