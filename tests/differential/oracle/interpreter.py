"""What can happen in a state, by the meaning that the manual gives to events, clocks and slots.

A state is (the variables' values, the clocks' phases). A clock whose time has not begun has the phase None. In discrete
time a phase is the number of slots that remain. evmarkov draws phases in advance, and counts slots upwards.
"""

import functools
import math
from types import SimpleNamespace
from typing import NamedTuple

from .jets import Jet, terms
from .language import Clock

_SUM_SLACK = 1e-9  # probabilities such as 0.1, 0.2 and 0.7 sum to 1 only so nearly


class Fault(Exception):
    """The model has no meaning in a state that it reaches."""


class Transition(NamedTuple):
    weight: float  # a rate, or in discrete time a probability
    target: object
    fired: tuple = ()


def possible(weight):
    return isinstance(weight, Jet) or weight != 0


class Interpreter:
    def __init__(self, model):
        self.model = model
        self.clocks = [event for event in model.events if isinstance(event.rate, Clock)]
        self._places = {event.name: k for k, event in enumerate(self.clocks)}
        self.transitions = functools.cache(self._slot if model.discrete else self._race)
        self.call = functools.cache(self._call)

    def start(self, initial=None):
        """Pairs of a probability and a state, from pairs of a probability and the values of some variables."""
        found = []
        for probability, given in initial or [(1, {})]:
            values = tuple((self.model.initial | given).values())
            found += self._settled(probability, values, (None,) * len(self.clocks))
        return found

    def _call(self, function, values):
        """A function of the state, on the values of the variables."""
        state = SimpleNamespace(**dict(zip(self.model.ranges, values)), **self.model.values)
        try:
            result = function(state)
        except (ArithmeticError, ValueError, LookupError) as error:
            raise Fault(f"{error!r} in {values}") from error
        if isinstance(result, complex) or (isinstance(result, float) and not math.isfinite(result)):
            raise Fault(f"{result} in {values}")
        return result

    def _race(self, state):
        found = []
        for event in self.model.events:
            found += self._alone(event, state)
        return found

    def _alone(self, event, state):
        values, phases = state
        enabled = self.call(event.condition, values)
        if event.name not in self._places:
            return self._fire(event, self._rate(event, values), values, phases) if enabled else []
        if not enabled and event.rate.mode != "always":
            return []
        place = self._places[event.name]
        found = []
        for phase, rate, following, occurs in event.rate.process.moves:
            if phase == phases[place] and possible(rate):
                found += self._tick(event, rate, values, _with(phases, place, following), occurs and enabled)
        return found

    def _slot(self, state):
        paths = {(state, ()): 1}
        for event in self.model.events:
            longer = {}
            for (before, fired), probability in paths.items():
                for turn in self._turn(event, before):
                    key = (turn.target, fired + turn.fired)
                    longer[key] = longer.get(key, 0) + probability * turn.weight
            paths = longer
        return [Transition(probability, *key) for key, probability in paths.items()]

    def _turn(self, event, state):
        """One event's turn in a slot, with probabilities that sum to 1."""
        values, phases = state
        enabled = self.call(event.condition, values)
        clocked = event.name in self._places
        if not enabled and not (clocked and event.rate.mode == "always"):
            return [Transition(1, state)]
        if not clocked:
            chance = self._rate(event, values)
            idle = [Transition(1 - chance, state)] if possible(1 - chance) else []
            return self._fire(event, chance, values, phases) + idle
        place = self._places[event.name]
        lengths = event.rate.process if phases[place] is None else {phases[place]: 1}
        found = []
        for length, chance in lengths.items():
            if possible(chance):
                remaining = _with(phases, place, length - 1 or None)
                found += self._tick(event, chance, values, remaining, length == 1 and enabled)
        return found

    def _tick(self, event, weight, values, phases, fires):
        if fires:
            return self._fire(event, weight, values, phases)
        return [Transition(*pair) for pair in self._settled(weight, values, phases)]

    def _rate(self, event, values):
        rate = self.call(event.rate, values)
        if terms(rate)[0] < 0 or (self.model.discrete and terms(rate)[0] > 1):
            raise Fault(f"{event.name} has the rate {rate} in {values}")
        return rate

    def _fire(self, event, weight, values, phases):
        if not possible(weight):
            return []
        update = self.call(event.update, values)
        outcomes = [(1, update)] if isinstance(update, dict) else update
        shares = [terms(share)[0] for share, _ in outcomes]
        if min(shares) < 0 or abs(sum(shares) - 1) > _SUM_SLACK:
            raise Fault(f"{event.name} has the probabilities {shares} in {values}")
        found = []
        for share, changes in outcomes:
            if possible(share):
                settled = self._settled(weight * share, self._updated(values, changes), phases)
                found += [Transition(*pair, (event.name,)) for pair in settled]
        return found

    def _updated(self, values, changes):
        after = dict(zip(self.model.ranges, values))
        for name, value in changes.items():
            low, high = self.model.ranges[name]
            if value % 1 or not low <= value <= high:
                raise Fault(f"{name} becomes {value} from {values}")
            after[name] = int(value)
        return tuple(after.values())

    def _settled(self, weight, values, phases):
        """Weighted states, in which interrupted clocks have forgotten their time, and running ones have begun one."""
        options = [(weight, phases)]
        for place, event in enumerate(self.clocks):
            running = event.rate.mode == "always" or self.call(event.condition, values)
            if not running and event.rate.mode == "restart":
                options = [(share, _with(own, place, None)) for share, own in options]
            elif running and phases[place] is None and not self.model.discrete:
                firsts = [(k, chance) for k, chance in enumerate(event.rate.process.first) if possible(chance)]
                options = [(share * chance, _with(own, place, k)) for share, own in options for k, chance in firsts]
        return [(share, (values, own)) for share, own in options]


def _with(phases, place, phase):
    return (*phases[:place], phase, *phases[place + 1 :])
