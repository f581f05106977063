"""One function as the user wrote it: what is known about it, and the forms in which it is run."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from evmarkov.language.expressions import Expression
from evmarkov.language.rounding import beneath_steps
from evmarkov.language.tracing.calls import States
from evmarkov.language.tracing.cleanup import Cleanup
from evmarkov.language.tracing.dependencies import Dependencies
from evmarkov.language.tracing.freezing import Frozen
from evmarkov.language.tracing.hazards import Hazard, find_hazards, state_attributes
from evmarkov.language.tracing.randomness import WithoutDraws
from evmarkov.language.tracing.samples import values_in, with_all_values
from evmarkov.language.tracing.state import State, StateFunction, recording, variables_among, was_read
from evmarkov.language.tracing.symbols import Observations, Untraceable


class UserFunction:
    """A function of the state while it is being declared.

    hazards: what its code shows that a trace might miss.
    observations: what it did while it was traced.
    names_read: the variables and parameters that its code names, or that it has read in any run so far.
    recorded: the function, wrapped so that it adds to `names_read`.
    """

    def __init__(self, function: StateFunction) -> None:
        self._function = function
        self._dependencies = Dependencies(function)
        self.hazards = find_hazards(self._dependencies)
        self.observations = Observations()
        self.names_read = state_attributes(self._dependencies)
        self.recorded = recording(function, self.names_read)

    @functools.cached_property
    def frozen(self) -> Frozen:
        """Made on demand, since a function that is traced needs no copy."""
        return Frozen(self._function)

    def for_tracing(self) -> StateFunction:
        """The form to run on symbols. It leaves none of them behind."""
        function = self._without_draws(self.recorded)
        if Hazard.STORES not in self.hazards:
            return function
        cleanup = Cleanup(self._function)

        def with_cleanup(state: State) -> Any:
            try:
                return function(state)
            finally:
                cleanup.remove_symbols(symbol_hashed=self.observations.symbol_hashed)

        return with_cleanup

    def for_calls(self, samples: States) -> StateFunction:
        """The form to keep in the model, and to run state by state."""
        values_in(self.frozen.exempt_own_writes, samples)
        return self._without_draws(self.frozen)

    def _without_draws(self, function: StateFunction) -> StateFunction:
        if Hazard.DRAWS in self.hazards:
            return WithoutDraws(function, self._dependencies)
        return function

    def require_faithful_trace(self, formulas: Sequence[Expression]) -> None:
        """Raise `Untraceable` if the function may do something that the formulas of its trace do not."""
        if Hazard.TESTS_IDENTITY in self.hazards:
            raise Untraceable("it uses `type`, or `is` on a number")
        if Hazard.CATCHES in self.hazards and self.observations.may_raise:
            raise Untraceable("it may catch an exception that a formula would not raise")

        # Rounding in another way is harmless, except where a comparison, a floor or the like makes a jump of it.
        decisive = beneath_steps(*formulas)
        if self.observations.exact_arithmetic and decisive:
            raise Untraceable(
                "it decides by exact arithmetic on fractions or huge numbers, which a formula would round"
            )
        if Hazard.COMPENSATED_SUM in self.hazards and any(map(_rounds_more_than_once, decisive)):
            raise Untraceable("it decides by a `sum` of reals, which this version of Python rounds unlike +")

    def states_to_compare(self, samples: States) -> States:
        """The samples, or all values of the variables that it reads if a symbol may have passed for something else."""
        may_have_cast = Hazard.CASTS in self.hazards and self.observations.symbol_in_array
        if Hazard.USES_LIBRARY not in self.hazards and not may_have_cast:
            return samples
        variables = [variable for variable in variables_among(samples) if was_read(variable, self.names_read)]
        return with_all_values(samples, variables)


def _rounds_more_than_once(formula: Expression) -> bool:
    """Whether it is a sum of three or more terms. With two, compensation changes nothing."""
    return formula.op == "add" and len(formula.args) > 2
