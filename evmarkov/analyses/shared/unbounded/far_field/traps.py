"""Tell the probes that have found a far mode or an escape from those that noise or a kink has merely stalled.

The mean drift of the large variables is measured, with its standard error, at a stencil of points round the probe. It
is a *trap* if some mixture of those drifts surely lowers no large variable and raises one. Then no weighted sum of them
falls throughout the stencil. That is so near any equilibrium of the drift, and along any escape.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evmarkov.analyses.shared.unbounded.far_field.dynamics import Dynamics, Inside, Steps
from evmarkov.analyses.shared.unbounded.far_field.probes import Probes, advance
from evmarkov.analyses.shared.unbounded.far_field.programmes import minimise
from evmarkov.language.evaluation import Array

# All of these steer a search, and are choices.

# The probes' ends are grouped, and so many of the groups are examined, the most popular first.
_MOST_EXAMINED = 6

# The stencil scales one large variable, or all, by these. The near points place a sharp mode, and the far ones
# reach a mode that a noisy probe has missed.
_FACTORS = (1 / 1.5, 1 / 1.04, 1.04, 1.5)

_PARTICLES = 48

# The moves in a run, of which the first quarter warm up. What a short run finds, a longer one must find too.
_RUNS = (32, 96)

# The stencil's points times the particles times the cost of a state may be this much.
_WORK = 1_500_000

# A bounded variable with up to so many values gets a control variate for each value.
_FEW_VALUES = 8

# A control is the expected change of a small variable over a run. A slight one may show a slow phase that is out of
# balance, or merely moves too rare to have been seen. So the fit is made without those below each of these sizes, and
# the lower drift is taken.
_LEAST_CONTROLS = (1e-8, 0.05)

# A drift counts as positive if it is so many standard errors above 0.
_STANDARD_ERRORS = 4

# A drift below this share of the variable's rises and falls together is rounding, or the tolerance of the programme.
_NO_DRIFT = 1e-6


class Trap(NamedTuple):
    """A place beyond the cut from which the drift does not lead back."""

    state: Array
    escaping: Array
    """By variable, whether it still rises at the highest level tried. If none does, this is a mode."""
    around: Array
    """Some states near it."""


def traps(dynamics: Dynamics, probes: Probes, inside: Inside) -> Iterator[Trap]:
    """The traps at which probes have ended."""
    heights = probes.particles[:, 0] - dynamics.low
    in_cut = inside(probes.particles.reshape(-1, heights.shape[1]).astype(np.int64)).reshape(len(heights), -1)
    candidates = np.flatnonzero(probes.settled & probes.large.any(axis=1) & ~in_cut.any(axis=1))

    places = {}
    for probe in candidates.tolist():
        octaves = np.rint(np.log2(np.maximum(heights[probe], 1)))
        places[probe] = tuple(np.where(probes.large[probe], octaves, -1))
    popularity = Counter(places.values())
    examples = {place: probe for probe, place in places.items()}
    for place, _ in popularity.most_common(_MOST_EXAMINED):
        large = probes.large[examples[place]]
        centre = heights[examples[place], large]
        trap = _examined(dynamics, probes, large, centre)
        if trap is None or inside(trap.around.astype(np.int64)).any():
            continue
        # Noise may have held the probe up on its way out.
        onwards = _examined(dynamics, probes, large, centre * (probes.ceiling / centre.max()))
        yield onwards if onwards is not None and onwards.escaping.any() else trap


def _examined(dynamics: Dynamics, probes: Probes, large: Array, centre: Array) -> Trap | None:
    """The trap round these heights of the large variables, if there is one."""
    stencil = _stencil(centre)

    # Other probes with the same large variables lend their particles, so that slow phases are all represented.
    random = np.random.default_rng(0)
    pool = probes.particles[np.all(probes.large == large, axis=1)].reshape(-1, len(large))
    count = _PARTICLES
    if dynamics.untraced or len(stencil) * count * dynamics.cost > _WORK:
        count //= 2
    particles = np.tile(pool[random.choice(len(pool), count)], (len(stencil), 1, 1))
    particles[:, :, large] = (dynamics.low[large] + stencil)[:, np.newaxis]
    for moves in _RUNS:
        drifts, errors, particles = _induced_drifts(dynamics, particles, large, moves, random)
        surely = drifts - _STANDARD_ERRORS * errors
        known = np.isfinite(surely).all(axis=1)
        mixture = _outward_mixture(surely[known]) if known.any() else None
        if mixture is None:
            return None

    escaping = np.zeros(len(large), bool)
    escaping[large] = (centre > probes.ceiling / 4) & (mixture @ surely[known] > _NO_DRIFT)
    around = particles[0]
    if not escaping.any():
        around[:, large] = dynamics.low[large] + np.rint(_equilibrium(stencil[known], drifts[known], centre))
    return Trap(np.rint(np.median(around, axis=0)), escaping, around)


def _stencil(centre: Array) -> Array:
    """The centre, and points round it."""
    directions = np.vstack([np.eye(len(centre)), np.ones((int(len(centre) > 1), len(centre)))])
    scaled = [centre * factor**directions for factor in _FACTORS]
    return np.rint(np.vstack([centre, *scaled]))


def _induced_drifts(
    dynamics: Dynamics, particles: Array, large: Array, moves: int, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """By point, the mean drifts of the large variables and their standard errors; and the particles afterwards.

    Each variable's unit is the greatest sum of its rises and falls. In equilibrium every function of the small
    variables has the mean drift 0. Those drifts are control variates, which removes both the noise and the bias of so
    short a run wherever the flows in and out of the small variables decide the answer, as in a network of queues.
    """
    points, count, size = particles.shape
    rows = particles.reshape(-1, size)
    held = np.broadcast_to(large & ~dynamics.periodic, rows.shape)
    times = np.zeros(len(rows))
    sums: Array = np.zeros(())
    for move in range(moves):
        steps = dynamics.at(rows)
        holds, moved = advance(steps, rows, held, random)
        if move >= moves // 4:
            jumps = steps.jumps[:, :, large]
            rates = [steps.mean(jumps), steps.mean(np.abs(jumps)), *_controls(dynamics, steps, rows, large)]
            sums = sums + np.hstack(rates) * holds[:, np.newaxis]
            times += holds
        rows = moved

    means = (sums / times[:, np.newaxis]).reshape(points, count, -1)
    durations = np.median(times.reshape(points, count), axis=1)
    larges = np.count_nonzero(large)
    drifts = np.full((points, larges), np.nan)
    errors = np.full((points, larges), np.nan)
    units = np.zeros(larges)
    for point, sample in enumerate(means):
        sample = sample[np.isfinite(sample).all(axis=1)]
        if len(sample) > count // 2:
            controls = sample[:, 2 * larges :] * durations[point]
            fits = np.array([_intercepts(sample[:, :larges], controls, least) for least in _LEAST_CONTROLS])
            lower = np.argmin(fits[:, 0] - _STANDARD_ERRORS * fits[:, 1], axis=0)
            drifts[point], errors[point] = fits[lower, :, np.arange(larges)].T
            units = np.maximum(units, sample[:, larges : 2 * larges].mean(axis=0))
    units[units == 0] = 1
    return drifts / units, errors / units, rows.reshape(particles.shape)


def _controls(dynamics: Dynamics, steps: Steps, rows: Array, large: Array) -> list[Array]:
    """The drifts of the small variables, and of whether each phase has each of its values."""
    controls = [steps.mean(steps.jumps[:, :, ~large])]
    spans = dynamics.high - dynamics.low
    for column in np.flatnonzero((spans > 1) & (spans < _FEW_VALUES)):
        values = np.arange(dynamics.low[column] + 2, dynamics.high[column] + 1)
        before = rows[:, column, np.newaxis, np.newaxis]
        after = before + steps.jumps[:, :, column, np.newaxis]
        controls.append(steps.mean((after == values) * 1.0 - (before == values)))
    return controls


def _intercepts(responses: Array, controls: Array, least: float) -> tuple[Array, Array]:
    """By least squares, the responses where the controls are 0, and the standard errors of that.

    If the controls are never near 0, the particles are far from their equilibrium, and the errors are huge.
    """
    columns = np.column_stack([np.ones(len(responses)), responses])
    rank = 0
    if controls.size and np.isfinite(controls).all():
        basis, sizes, _ = np.linalg.svd(controls, full_matrices=False)
        rank = int(np.count_nonzero(sizes > least * np.sqrt(len(controls))))
        columns = columns - basis[:, :rank] @ (basis[:, :rank].T @ columns)
    ones = columns[:, 0]
    weight = ones @ ones
    freedom = len(ones) - rank - 1
    if weight < _NO_DRIFT or freedom < len(ones) // 4:
        return np.zeros(responses.shape[1]), np.full(responses.shape[1], np.inf)
    intercepts = ones @ columns[:, 1:] / weight
    residuals = columns[:, 1:] - np.outer(ones, intercepts)
    return intercepts, np.sqrt((residuals**2).sum(axis=0) / freedom / weight)


def _outward_mixture(drifts: Array) -> Array | None:
    """Weights for the points with which no variable falls and some rise, if there are such."""
    points, size = drifts.shape
    rows = np.vstack([-drifts.T, np.ones(points)])
    limits = np.concatenate([np.full(size, _NO_DRIFT**2), [1]])
    mixture = minimise(-drifts.sum(axis=1), rows, limits, (0, None))
    if mixture is None or np.max(mixture @ drifts) <= 10 * _NO_DRIFT:
        return None
    return mixture


def _equilibrium(stencil: Array, drifts: Array, centre: Array) -> Array:
    """Where the drift vanishes, interpolated from the nearest points that allow it. Failing that, the centre."""
    distances = (np.log(stencil / centre) ** 2).sum(axis=1)
    ones = np.ones(len(stencil))
    rows = np.vstack([drifts.T, -drifts.T, ones, -ones])
    limits = np.concatenate([np.zeros(2 * len(centre)), [1, -1]])
    mixture = minimise(distances, rows, limits, (0, None))
    if mixture is None:
        return centre
    return mixture @ stencil
