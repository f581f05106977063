"""How fast the chance of going further falls along a stretch of levels: exponentially, or as a power.

If h(phase) exp(t n) is a supermartingale for some t > 0, the walk drifts inwards on average over its phases, and its
chance of rising by x levels is at most exp(-t x) max(h) / min(h). The same with -n shows an escape. Such an h is
found for the worst rates within their bounds, by policy iteration (Howard, 1960), and is then checked.

Where the drift tends to 0, what counts is n times the drift over the variance (Lamperti, 1960).
"""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from evmarkov.analyses.shared.unbounded.ladder.steps import Steps
from evmarkov.compiler.growth import CONSTANT, Order
from evmarkov.language.evaluation import Array

STEEPEST = 64.0
"""The largest exponent that is tried, for a jump of one level. A steeper decay is understated, which is safe."""

# Below this an exponent may be rounding: it is some thousands of roundings of a rate.
_FLATTEST = 1e-12

# Drifts that agree to this share, some hundreds of roundings, count as equal.
_EQUAL_DRIFTS = 1e-13

# These are choices, for speed. An exponent is bracketed by steps of this factor, and then found to 0.1 %.
_BRACKET = 8
_BISECTIONS = 11
_POLICY_ROUNDS = 8
_LARGEST_DENSE = 150


class Decay(NamedTuple):
    """The chance of going x levels further is at most exp(log_spread - exponent * x)."""

    exponent: float
    log_spread: float = 0.0


def decay(steps: Steps, direction: int) -> Decay | None:
    """That upwards (1) or downwards (-1). None unless the walk is shown to drift the other way, or to come to rest."""
    jumps = steps.highest if direction > 0 else -steps.lowest
    if not (jumps > 0).any():
        return Decay(math.inf)
    if is_ring(steps):
        found = _ring_decay(steps, direction)
        return found if found.exponent > _FLATTEST else None
    if not jumps.max() < math.inf:
        return None

    failing = STEEPEST / jumps.max()
    holding = failing
    while (h := _supermartingale(steps, holding * jumps)) is None:
        failing = holding
        holding /= _BRACKET
        if holding < _FLATTEST:
            return None
    for _ in range(_BISECTIONS if holding < failing else 0):
        middle = math.sqrt(holding * failing)
        better = _supermartingale(steps, middle * jumps)
        if better is None:
            failing = middle
        else:
            holding, h = middle, better
    return Decay(holding, math.log(h.max()) - math.log(h.min()))


def rise(steps: Steps) -> Decay:
    """For a walk that may drift outwards, by how much its weight can grow with each level, as a negative decay."""
    worst = Decay(0.0)
    for walk in steps.moving_classes():
        found = _class_rise(walk)
        worst = Decay(min(worst.exponent, found.exponent), max(worst.log_spread, found.log_spread))
    return worst


def _class_rise(walk: Steps) -> Decay:
    """The weight grows as fast as the chance of coming back falls, with the rates that most favour a rise."""
    if is_ring(walk):
        return _ring_decay(walk, 1)
    rates = np.where(walk.highest > 0, walk.most, np.where(walk.highest < 0, walk.least, _middle(walk)))
    if not np.isfinite(rates).all() or not np.isfinite(walk.highest).all():
        return Decay(-math.inf)
    way_back = decay(attrs.evolve(walk, least=rates, most=rates, lowest=walk.highest), -1)
    if way_back is None:
        return Decay(0.0)
    if way_back.exponent >= STEEPEST / max(-walk.highest.min(), 1):
        return Decay(-math.inf)
    return Decay(-way_back.exponent, way_back.log_spread)


def log_stay(steps: Steps) -> float:
    """The logarithm of the longest mean time until the level falls, in units of the inverse order of a phase."""
    falls = steps.highest < 0
    moving = ~steps.resting
    if not moving.any():
        return -math.inf
    weights = np.where(falls, 0.0, 1.0)
    longest = 0.0
    for rates in (steps.least, np.where(falls, steps.least, np.minimum(steps.most, 1 / _FLATTEST))):
        times = _solved(steps, rates, weights - 1)
        longest = max(longest, math.inf if times is None else times.max())
    if longest == math.inf:  # some phases only rise, and so leave a level with their next move
        slowest = np.bincount(steps.sources, steps.least, steps.size)[moving].min()
        longest = steps.size / slowest if slowest > 0 else math.inf
    return math.log(longest)


def _middle(steps: Steps) -> Array:
    return (steps.least + steps.most) / 2


def is_ring(steps: Steps) -> bool:
    """Whether it is a birth-death chain, whose phases differ in the residue of the level alone."""
    unit_jumps = (steps.lowest == steps.highest) & (abs(steps.lowest) == 1)
    return bool(unit_jumps.all()) and len({phase[:-1] for phase in steps.phases}) == 1 and not steps.resting.any()


def _ring_decay(steps: Steps, direction: int) -> Decay:
    """By the product formula, which no long period can make ill-conditioned."""
    onwards = steps.lowest == direction
    in_order = np.argsort([phase[-1] for phase in steps.phases])
    forward = np.bincount(steps.sources[onwards], steps.most[onwards], steps.size)[in_order]
    backward = np.bincount(steps.sources[~onwards], steps.least[~onwards], steps.size)[in_order]
    if not backward.all() or not np.isfinite(forward).all():
        return Decay(-math.inf)
    if not forward.all():
        return Decay(STEEPEST, STEEPEST * steps.size)
    logs = np.log(backward) - np.log(forward)
    exponent = float(logs.mean())
    return Decay(exponent, float(np.ptp(np.cumsum(logs - exponent))))


def _supermartingale(steps: Steps, tilts: Array) -> Array | None:
    """The h of the phases that do not rest, where each step multiplies it by exp(tilt). None if there is none."""
    gains = np.expm1(tilts)
    rates = np.where(gains > 0, steps.most, steps.least)
    for _ in range(_POLICY_ROUNDS):
        h = _solved(steps, rates, gains)
        if h is None:
            return None
        with np.errstate(all="ignore"):
            changes = h[steps.targets] - h[steps.sources] + gains * h[steps.targets]
            rates = np.where(changes > 0, steps.most, steps.least)
            drifts = np.bincount(steps.sources, rates * changes, steps.size)
        if np.all(drifts[~steps.resting] < 0):
            return np.asarray(h[~steps.resting])
    return None


def _solved(steps: Steps, rates: Array, gains: Array) -> Array | None:
    """The positive h with sum(rate * ((1 + gain) h(target) - h(source))) = -1, which is 0 where the walk rests."""
    if not np.isfinite(rates).all():
        return None
    rates = np.where(steps.resting[steps.sources], 0, rates)
    loops = steps.sources == steps.targets
    diagonal = np.bincount(steps.sources, np.where(loops, -gains, 1) * rates, steps.size) + steps.resting
    rows = np.concatenate([steps.sources[~loops], np.arange(steps.size)])
    columns = np.concatenate([steps.targets[~loops], np.arange(steps.size)])
    entries = np.concatenate([-(rates * (1 + gains))[~loops], diagonal])
    h = _solution(rows, columns, entries, (~steps.resting).astype(float))
    if h is None or not np.all(h[~steps.resting] > 0):
        return None
    return np.where(steps.resting, 0, h)


def _solution(rows: Array, columns: Array, entries: Array, rhs: Array) -> Array | None:
    """That of a linear system, or None if it is singular."""
    size = len(rhs)
    try:
        if size <= _LARGEST_DENSE:
            x = np.linalg.solve(np.bincount(rows * size + columns, entries, size * size).reshape(size, size), rhs)
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", scipy.sparse.linalg.MatrixRankWarning)
                x = scipy.sparse.linalg.spsolve(scipy.sparse.csc_array((entries, (rows, columns))), rhs)
    except np.linalg.LinAlgError:
        return None
    return np.asarray(x) if np.isfinite(x).all() else None


def equilibrium(walk: Steps, rates: Array) -> Array | None:
    """That of the phases at these rates, if it is unique."""
    first = np.zeros(walk.size)
    first[0] = 1
    # The balance of the first phase follows from the others, so the sum of all is added to it.
    rows = np.concatenate([walk.targets, walk.sources, np.zeros(walk.size, int)])
    columns = np.concatenate([walk.sources, walk.sources, np.arange(walk.size)])
    between = np.where(walk.sources == walk.targets, 0, rates)
    return _solution(rows, columns, np.concatenate([between, -between, np.ones(walk.size)]), first)


def critical_powers(walk: Steps) -> tuple[float, float] | None:
    """Bounds on the s for which the visits to level n fall as n^-s, for one closed class whose drift tends to 0."""
    limits = np.reshape([flow.terms.get(CONSTANT, (0.0, 0.0)) for flow in walk.flows], (-1, 2))
    is_settled = np.array_equal(*limits.T) and np.array_equal(walk.lowest, walk.highest)
    if not is_settled or any(order.rate for order in walk.orders):
        return None
    rates = limits[:, 0]
    shares = equilibrium(walk, rates)
    if shares is None:
        return None
    velocities = np.bincount(walk.sources, rates * walk.lowest, walk.size)
    speed = shares[walk.sources] @ (rates * abs(walk.lowest))
    if not abs(shares @ velocities) < _EQUAL_DRIFTS * speed:
        return None

    # With the offset of its phase added, the level is a martingale at the limiting rates.
    between = np.where(walk.sources == walk.targets, 0, rates)
    rows = np.concatenate([walk.sources, walk.sources, np.arange(walk.size)])
    columns = np.concatenate([walk.targets, walk.sources, np.full(walk.size, shares.argmax())])
    offsets = _solution(rows, columns, np.concatenate([between, -between, np.ones(walk.size)]), -velocities)
    if offsets is None:
        return None
    jumps = walk.lowest + offsets[walk.targets] - offsets[walk.sources]
    variance = shares[walk.sources] @ (rates * jumps**2)
    if not variance > _EQUAL_DRIFTS * speed:
        return None

    weights = -2 * shares[walk.sources] * jumps / variance
    counts = weights != 0
    excesses = np.array([walk.stretch.relative(flow.without(CONSTANT), Order(0, -1)) for flow in walk.flows])
    terms = np.sort(weights[counts, None] * excesses[counts], axis=1)
    return float(terms[:, 0].sum()), float(terms[:, 1].sum())
