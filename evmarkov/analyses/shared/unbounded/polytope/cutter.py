"""Cut along a level of probability, and deepen that. What lies further out is left to `far_field`."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.analyses.shared.unbounded.cut import Cut, Fate, Outlet, Shortfall
from evmarkov.analyses.shared.unbounded.far_field import verdicts
from evmarkov.analyses.shared.unbounded.memory import CURE, Budget, require_room
from evmarkov.analyses.shared.unbounded.polytope.assumptions import assumptions
from evmarkov.analyses.shared.unbounded.polytope.corners import conditions, first_changes, leaps
from evmarkov.analyses.shared.unbounded.polytope.exploring import Explorer, representatives
from evmarkov.analyses.shared.unbounded.polytope.shape import Polytope
from evmarkov.analyses.shared.unbounded.polytope.shells import Shells
from evmarkov.analyses.shared.unbounded.polytope.sounding import Sounding
from evmarkov.analyses.shared.unbounded.polytope.thresholds import thresholds
from evmarkov.analyses.shared.unbounded.refusals import Unanswerable
from evmarkov.compiler.table import State
from evmarkov.errors import AccuracyError, LimitError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Variable
from evmarkov.runtime.resources import count

# All of these are choices that steer the work.
_HEAVY = 4.0  # exits at less depth than this show too little of the weights to extrapolate
_VOLUME_GROWTH = 4.0  # of a cut with such exits
_LEAST_GROWTH = 2.0
_STALLED = 0.02  # so little gain in both the size and the depth, as under a power tail, calls for that growth too
_FURTHEST_EXTRAPOLATION = 2.5  # times the known depth
_SPARE_DEPTH = 1.0  # since one cut too many costs more than a slightly deeper one
_BOUNDARY_LAYER = 1.0  # the depth within which blocked moves distort the weights
_BEYOND_SADDLE = 8.0
_ROOM_BEYOND = 1.25  # a cut goes so many times as far as a threshold, and some levels more
_LEVELS_BEYOND = 8
_PILE_GROWTH = 3  # of a cut, towards a phase whose weight lies against the exits
_MOST_RISES = 3  # of the closed classes with the cut, beyond all thresholds

# While the weight lies against the exits, far states are probed once a cut has so many states.
_PROBED_FROM = 20_000

# Unless they show a mode nearby, a cut that will do is about four times as deep, and so wide in two directions.
_LEAST_FURTHER_GROWTH = 16

# A variable that jumps far can have a high cut with few states. This ends its growth well within the exact integers.
_HIGHEST_TOP = 2.0**50

# Floats end at a depth of about 708, and a cut must go some way beyond a saddle.
_DEEPEST_SADDLE = 650


class PolytopeCutter:
    """Its cuts hold the states that are reached within a polytope."""

    def __init__(self, inputs: Inputs, least: Mapping[str, int], budget: Budget | None = None) -> None:
        self._inputs = inputs
        self._budget = budget
        self._table = inputs.table
        self._unlumped = attrs.evolve(self._table, groups=())
        self._is_unbounded = np.array([variable.high == math.inf for variable in self._table.variables])
        self._seeds = np.array(list(self._table.start), np.int64)
        self._weights: Array | None = None  # those of the seeds
        self._anchors = self._seeds[:, self._is_unbounded]  # points that every cut holds
        self._lows = np.array([[variable.low for variable in self._table.unbounded]])
        self._required = np.array([least.get(variable.name, variable.low) for variable in self._table.unbounded], float)
        self._polytope = Polytope.around(self._anchors).reaching(self._required)
        self.has_saddle = False
        self._was_irreducible = False
        self._depth = 0.0  # that which the polytope was aimed at
        self._previous_depth = 0.0  # that of the exits of the cut before
        self._lowest = self._lows[0]  # the least value of each variable in its closed classes
        self._rises = np.zeros(len(self._required), int)  # in how many cuts in a row that has been the highest, and new

    def _inside(self, states: Array) -> Array:
        return self._polytope.holds(states[:, self._is_unbounded])

    def cut(self) -> tuple[Cut, list[Outlet]]:
        if not abs(self._polytope.tops).max() < _HIGHEST_TOP:
            raise AccuracyError(f"The next cut would be too high to count exactly. {CURE}")
        cut = self._explored()
        if self._was_irreducible and cut.chain.class_labels is not None:
            cut = self._without_traps(cut)
        self._was_irreducible = cut.chain.class_labels is None
        escape = self._escape(cut)
        if escape is not None and not self._polytope.holds(self._lows):
            # A class in which the paths may end instead lies at low levels.
            self._anchors = np.vstack([self._anchors, self._lows])
            self._polytope = self._polytope.including(self._anchors)
            return self.cut()
        labels = cut.labels[cut.exits.sources]
        return cut, [self._outlet(cut, label, escape) for label in np.unique(labels).tolist()]

    def _explored(self) -> Cut:
        return Explorer(self._inputs, self._inside, self._polytope.tops, self._budget).cut(self._seeds, self._weights)

    def _without_traps(self, cut: Cut) -> Cut:
        """Lower and slanting faces can close a class that the model does not have. Drop them, if that opens it."""
        polytope = self._polytope
        self._polytope = polytope.downward_closed(self._lows[0])
        with contextlib.suppress(LimitError):
            relaxed = self._explored()
            if relaxed.chain.class_labels is None:
                return relaxed
        self._polytope = polytope
        return cut

    def _escape(self, cut: Cut) -> verdicts.Escape | None:
        """The proof that some exits may lead away for good. It is not sought where there can be no other end."""
        has_one_end = cut.chain.class_labels is None and self._polytope.holds(self._lows)
        if has_one_end or not len(cut.exits.sources) or self._instability is not None:
            return None
        return verdicts.escape(self._unlumped, cut.exits.targets)

    def _outlet(self, cut: Cut, label: int, escape: verdicts.Escape | None) -> Outlet:
        exits = cut.exits.chosen(cut.labels[cut.exits.sources] == label)
        shells = Shells(self._table, cut, self._polytope, np.flatnonzero(cut.labels == label), exits)
        if self._instability is not None:
            shells = attrs.evolve(shells, fate=Fate.LINGERS_OR_ESCAPES, reason=self._instability)
        elif escape is not None and (escape.return_chance(exits.targets) < 1).any():
            shells = attrs.evolve(shells, fate=Fate.ESCAPES, reason=escape.description, escape=escape)
            label = -1  # no class with such exits is recurrent, even if the cut closes it
        return Outlet(exits, label, shells)

    @functools.cached_property
    def _instability(self) -> str | None:
        return verdicts.instability(self._unlumped, self._seeds)

    def grow(self, cut: Cut, outlets: Sequence[Outlet], shortfall: Shortfall) -> None:
        sounding = Sounding(cut, self._is_unbounded, shortfall.weights, shortfall.noise)
        if shortfall.states is not None:
            self._anchors = np.vstack([self._anchors, shortfall.states[:, self._is_unbounded]])
        self._require_rest(cut, sounding)
        if sounding.known >= _HEAVY and len(piles := sounding.piles(outlets)):
            self._spread(cut, sounding, piles)
            return
        has_stalled = abs(cut.chain.size - len(self._seeds)) < _STALLED * cut.chain.size
        if sounding.known >= _HEAVY and not (has_stalled and sounding.known < self._previous_depth + _STALLED):
            self._deepen(cut, sounding, self._next_depth(sounding.known, shortfall.excess))
            return
        self._require_hope(cut, shortfall.weights)
        growth = _VOLUME_GROWTH ** (1 / max(len(self._required), 2))
        depth = max(sounding.known, _HEAVY)
        heavy = sounding.points[sounding.depths <= depth]
        if cut.chain.size < _LEAST_GROWTH * len(self._seeds):  # weight that travels along a face has little width
            heavy = np.vstack([heavy, self._anchors])
        self._adopt(self._polytope.widened(heavy, sounding.targets(depth), growth), cut, sounding)

    def _deepen(self, cut: Cut, sounding: Sounding, wanted: float) -> None:
        points, depths, known = sounding.points, sounding.depths, sounding.known
        require_room(cut, wanted / max(known, self._depth), "The next cut")
        self._adopt(self._polytope.deepened(points, depths, known - _BOUNDARY_LAYER, wanted), cut, sounding)
        self._depth = wanted

    def _adopt(self, polytope: Polytope, cut: Cut, sounding: Sounding) -> None:
        """Go on to a polytope. It is made to hold the likeliest exits, so that the cuts cannot stand still."""
        shallowest = sounding.targets(sounding.known + _BOUNDARY_LAYER)
        kept = np.vstack([self._anchors, shallowest, sounding.ends()])
        self._polytope = polytope.including(kept).reaching(self._required)
        self._seeds = cut.chain.states
        self._weights = sounding.weights
        self._previous_depth = sounding.known

    def _next_depth(self, known: float, excess: float) -> float:
        """The last cut costs most. So it is aimed at from as small a one as can show the way."""
        reached = max(known, self._depth)
        # The number of states at a depth, and the size of a measure there, grow as powers of the depth.
        power = len(self._required) + 1
        needed = reached + math.log(excess) + power * math.log1p(math.log(excess) / reached) + _SPARE_DEPTH
        furthest = _FURTHEST_EXTRAPOLATION * known
        if needed <= furthest:
            return needed
        return max(min(furthest, needed / _FURTHEST_EXTRAPOLATION + 2 * _HEAVY), self._depth + _SPARE_DEPTH)

    def _require_rest(self, cut: Cut, sounding: Sounding) -> None:
        """Raise if the closed classes move on with each cut, as those of a record or a rare count do."""
        lowest = sounding.points[cut.reached & (cut.labels >= 0)].min(axis=0)
        has_risen = (lowest > self._lowest) & (lowest >= sounding.points.max(axis=0))
        self._lowest = lowest
        self._rises = (self._rises + 1) * has_risen
        if self._rises.max() < _MOST_RISES or self._table.untraced():  # which shows no thresholds
            return
        column = int(self._rises.argmax())
        required = self._levels_required(cut.chain.space.state(int(sounding.weights.argmax())), {})
        if required[column] <= lowest[column] and not len(self._corners(cut, verdicts.UNPROVEN)):
            name = self._table.unbounded[column].name
            raise Unanswerable(
                f"It seems that {name} grows for good: in every cut it ends at its highest value. {CURE}"
            )

    def _require_hope(self, cut: Cut, weights: Array) -> None:
        """Raise if the weight lies against the exits, and no cut that fits in memory would change that."""
        if cut.chain.size < _PROBED_FROM:
            return
        verdict = self._inward(cut, weights)
        if not verdict.cover:
            what = f"On {count(cut.chain.size)} states the probability still lies against the edge. A cut that might do"
            require_room(cut, _LEAST_FURTHER_GROWTH, what)

    def _inward(self, cut: Cut, weights: Array) -> verdicts.Inward:
        """What is known of the far states. Raises if they seem to lead away for good."""

        def inside(states: Array) -> Array:
            return self._inside(representatives(self._table, states))

        verdict = verdicts.inward(self._unlumped, cut.chain.states, weights / weights.sum(), inside)
        if not verdict.plausible:
            raise Unanswerable(f"No cut can be trusted, since {verdict.doubt}. Check the rates at high levels. {CURE}")
        return verdict

    def confirm(self, cut: Cut, outlets: Sequence[Outlet], weights: Array, noise: float) -> tuple[str, ...] | None:
        note = f"Truncated at {cut.description}; the errors include the effect of that."
        if not weights.any():
            return (note,)
        sounding = Sounding(cut, self._is_unbounded, weights, noise)
        if all(outlet.beyond.is_proven for outlet in outlets):
            return (note,)

        piles = sounding.piles(outlets)
        if len(piles):
            self._spread(cut, sounding, piles)
            return None

        rises = sounding.first_rises(outlets)
        if len(rises):
            self._require_rest(cut, sounding)
            self._anchors = np.vstack([self._anchors, rises])
            self._adopt(self._polytope, cut, sounding)
            return None

        # Probes would find the escape that is proven, and take it for a doubt.
        escapes = any(outlet.beyond.fate is Fate.ESCAPES for outlet in outlets)
        verdict = verdicts.UNPROVEN if escapes else self._inward(cut, weights)
        if not verdict.proven:
            self._required = self._levels_required(cut.chain.space.state(int(weights.argmax())), verdict.cover)
        corners = _with_room(self._corners(cut, verdict), self._lows)
        self._anchors = np.vstack([self._anchors, corners])
        if len(corners) or np.any(self._required > np.ceil(self._polytope.tops)):
            self._adopt(self._polytope, cut, sounding)
            return None

        # The change between two cuts shows the effect on a second mode only if both hold its saddle.
        saddle = 0 if escapes else sounding.saddle()
        is_held = saddle <= min(self._previous_depth, sounding.known) - _BOUNDARY_LAYER
        if saddle and not (is_held and self.has_saddle):  # the errors of this cut did not yet allow for one
            self.has_saddle = True
            if saddle > _DEEPEST_SADDLE:
                raise Unanswerable(f"Two modes lie so far apart that the states between them underflow. {CURE}")
            self._deepen(cut, sounding, max(saddle + _BEYOND_SADDLE, max(sounding.known, self._depth) + _HEAVY))
            return None
        return note, *assumptions(self._table, is_proven=verdict.proven)

    def _spread(self, cut: Cut, sounding: Sounding, piles: Array) -> None:
        """Draw the cut out beyond these points. They may be too light to shape the later ones, which must hold them."""
        self._anchors = np.vstack([self._anchors, piles])
        centre = sounding.points[[sounding.weights.argmax()]]
        self._adopt(self._polytope.widened(np.vstack([centre, piles]), piles, _PILE_GROWTH), cut, sounding)

    def _corners(self, cut: Cut, verdict: verdicts.Inward) -> Array:
        """Points outside the cut at which a condition first changes. With a proof, only some conditions matter."""
        watched = leaps(self._table) if verdict.proven else conditions(self._table)
        found = first_changes(self._table, watched, cut, verdicts.corners(self._unlumped), self._inside)
        return found[:, self._is_unbounded]

    def _levels_required(self, likeliest: State, cover: Mapping[Variable, int]) -> Array:
        """How far each variable must go, to hold the thresholds of the formulas and the far modes that were found."""
        levels = thresholds(self._unlumped, likeliest)
        required = self._required.copy()
        for column, variable in enumerate(self._table.unbounded):
            beyond = _with_room(np.array(levels[variable]), np.array(variable.low))
            required[column] = max(required[column], beyond, cover.get(variable, variable.low))
        return required


def _with_room(levels: Array, lows: Array) -> Array:
    """Levels some way beyond those of thresholds. One at the boundary stays where it is."""
    heights = levels - lows
    return np.where(heights > 1, lows + np.floor(_ROOM_BEYOND * heights) + _LEVELS_BEYOND, levels)


def first_cut(inputs: Inputs) -> Cut:
    """Some hundreds of states around the start, for a look at what the events do."""
    is_unbounded = [variable.high == math.inf for variable in inputs.table.variables]
    start = np.array(list(inputs.table.start), np.int64)
    polytope = Polytope.around(start[:, is_unbounded])
    return Explorer(inputs, lambda states: polytope.holds(states[:, is_unbounded]), polytope.tops).cut(start)
