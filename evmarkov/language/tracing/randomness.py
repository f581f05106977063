"""Refuse a function that draws random numbers. Its draw would be made once, and then be taken for the rule."""

from __future__ import annotations

import random
from typing import Any

import numpy as np

from evmarkov.errors import ModelError
from evmarkov.language.tracing.dependencies import Dependencies
from evmarkov.language.tracing.state import State, StateFunction

GENERATOR_TYPES = (random.Random, np.random.Generator, np.random.RandomState)


def not_repeatable() -> ModelError:
    """The error for a function whose result depends on more than the state."""
    return ModelError(
        "the function gives different results in the same state. It may not draw random numbers: list the "
        "outcomes with ev.choice([(probability, update), ...]), and give a time as its rate or as a clock."
    )


class WithoutDraws:
    """Wraps a function, and raises wherever it draws a random number, however rarely that would show in its result."""

    def __init__(self, function: StateFunction, dependencies: Dependencies) -> None:
        self.function = function
        values = dependencies.values.values()
        self.generators = [value for value in values if isinstance(value, GENERATOR_TYPES)]

    def __call__(self, state: State) -> Any:
        before = self._positions()
        result = self.function(state)
        after = self._positions()
        if after != before:
            # A function that seeds its generator first is repeatable, and leaves it at the same position again.
            self.function(state)
            if self._positions() != after:
                raise not_repeatable()
        return result

    def _positions(self) -> list[object]:
        """Of the global generators of Python and NumPy, and of those that the function can get at."""
        generators = (random, np.random, *self.generators)
        return [_position(generator) for generator in generators]


def _position(generator: Any) -> object:
    """The internal state of a generator, in a form that `==` can compare."""
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if hasattr(generator, "get_state"):  # NumPy's `RandomState`, or its module
        _, key, *rest = generator.get_state()
        return key.tobytes(), rest
    if isinstance(generator, random.SystemRandom):  # it has no state
        return None
    return generator.getstate()
