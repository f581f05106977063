"""The source of every random choice: a seed, a record that is replayed, or Hypothesis.

Choices are recorded in a tree with a branch for each part of the model. The choice 0 is always the simplest, and a
choice that a record lacks is 0. So a record shrinks by losing branches, and the other parts stay as they were.
"""

import copy
import random


class Chooser:
    """Makes the choices of one part. `source(n)` gives a number below n; without a source, `record` is replayed."""

    def __init__(self, source=None, record=None):
        self._source = source
        self._replayed = record or {}
        self.record = {}

    @classmethod
    def seeded(cls, seed):
        return cls(random.Random(seed).randrange)

    def part(self, name):
        """The chooser of a part of this one."""
        chooser = Chooser(self._source, self._replayed.get(name))
        self.record[name] = chooser.record
        return chooser

    def below(self, count):
        made = self.record.setdefault("", [])
        replayed = self._replayed.get("", [])
        if self._source:
            value = self._source(count)
        elif len(made) < len(replayed):
            value = replayed[len(made)] % count
        else:
            value = 0
        made.append(value)
        return value

    def between(self, low, high):
        return low + self.below(high - low + 1)

    def one_of(self, options):
        return options[self.below(len(options))]

    def percent(self, chance):
        """True so many times in a hundred."""
        return self.below(100) >= 100 - chance

    def weighted(self, weights):
        """A key of the dict, with a chance in proportion to its whole weight."""
        place = self.below(sum(weights.values()))
        for option, weight in weights.items():
            place -= weight
            if place < 0:
                return option


def shrink(record, attempt):
    """A simpler record that still fails. `attempt(record)` gives the choices that it used if it fails, or None."""
    tried = set()
    improved = True
    while improved:
        improved = False
        for place in list(_places(record)):
            for candidate in _simpler(record, place):
                if repr(candidate) in tried:
                    continue
                tried.add(repr(candidate))
                used = attempt(candidate)
                if used is not None and _complexity(used) < _complexity(record):
                    record = used
                    improved = True
                    break
    return record


def _places(record, place=()):
    yield place
    for name, branch in record.items():
        if name:
            yield from _places(branch, (*place, name))


def _simpler(record, place):
    """Records in which the branch at this place is gone, gives way to one of its own, or has a choice of 0."""
    branch = record
    for name in place:
        branch = branch.get(name, {})
    if not any(_complexity(branch)):
        return
    yield _replaced(record, place, {})
    for name, inner in branch.items():
        if name and any(_complexity(inner)):
            yield _replaced(record, place, inner)
    values = branch.get("", [])
    for k, value in enumerate(values):
        if value:
            yield _replaced(record, place, {**branch, "": [*values[:k], 0, *values[k + 1 :]]})


def _replaced(record, place, branch):
    if not place:
        return copy.deepcopy(branch)
    return {**record, place[0]: _replaced(record[place[0]], place[1:], branch)}


def _complexity(record):
    """The number of choices that are not 0, and their sum."""
    values = record.get("", [])
    count = sum(value > 0 for value in values)
    total = sum(values)
    for name, branch in record.items():
        if name:
            inner_count, inner_total = _complexity(branch)
            count += inner_count
            total += inner_total
    return count, total
