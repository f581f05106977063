"""Turn the parts of a declaration, in whichever form they were written, into formulas.

A number or a formula is only checked. A Python function is traced, and if that fails it becomes a "call" node.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from evmarkov.errors import ModelError, unknown_name
from evmarkov.language.events import Choice, Outcome
from evmarkov.language.expressions import Expression, Parameter, Variable, as_expression, make, substitute, walk
from evmarkov.language.tracing.branches import explore, joined_formula, joined_outcomes
from evmarkov.language.tracing.calls import call_node, called_outcomes
from evmarkov.language.tracing.hazards import Hazard
from evmarkov.language.tracing.samples import (
    checksum,
    checksum_weights,
    require_agreement,
    require_repeatable,
    sample_states,
)
from evmarkov.language.tracing.state import (
    Leaf,
    State,
    StateFunction,
    key_name,
    parameters_among,
    variables_among,
    was_read,
)
from evmarkov.language.tracing.symbols import Symbol, Untraceable, as_condition, unwrapped
from evmarkov.language.tracing.user_function import UserFunction

ARGUMENT_ORDER = "The order is: name, function, condition, rate."

# How often a function that can get at random numbers is run again on the samples. With 12 samples, a draw that changes
# the result once in 1,000 calls goes unseen with probability exp(-6). `WithoutDraws` looks for rarer ones.
_REPEATS_IF_RANDOM = 500

# The same for any function that cannot be traced: enough to see that it counts its calls or reads the time.
_REPEATS_IF_UNTRACED = 3


@attrs.frozen
class Scope:
    """The variables and parameters of a model, as a declaration sees them.

    leaves: the variables and then the parameters, by name.
    parameter_values: the values at which a function is tried.
    """

    leaves: Mapping[str, Leaf]
    parameter_values: Mapping[str, float]

    def expression(self, part: Any, *, condition: bool = False, new_value: bool = False) -> Expression:
        """A number, a formula or a function of the state, as a formula in this model's own names.

        condition: the result is a truth value.
        new_value: the result is assigned to a variable. So it is a whole number, and depends on no parameter.
        """
        if callable(part):
            formula = self._function_as_formula(UserFunction(part), condition=condition, new_value=new_value)
            if condition:
                return as_condition(formula)
            return formula

        formula = self._in_own_names(as_expression(part))
        if condition and formula.kind != "bool":
            raise ModelError(f"`{formula}` is a number, not a condition. Write a comparison, such as {formula} > 0.")
        return formula

    def outcomes(self, part: Any) -> tuple[Outcome, ...]:
        """An event's function: a dict, an `ev.choice`, or a function of the state that returns one of them."""
        if callable(part):
            return self._function_as_outcomes(UserFunction(part))
        return tuple(self._list_outcomes(part))

    def _function_as_formula(self, function: UserFunction, *, condition: bool, new_value: bool) -> Expression:
        def adapted(form: StateFunction) -> StateFunction:
            if condition:
                return lambda state: _truth(form(state))
            return form

        samples = sample_states(self.leaves.values(), self.parameter_values)
        on_numbers = adapted(function.recorded)
        if Hazard.DRAWS in function.hazards:
            require_repeatable(on_numbers, samples, _REPEATS_IF_RANDOM)

        try:
            tree = explore(adapted(function.for_tracing()), self.leaves, _as_formula, function.observations)
            formula = self._in_own_names(joined_formula(tree))
            as_used = _as_whole_number(formula) if new_value else formula
            function.require_faithful_trace([as_used])
            require_agreement(formula, on_numbers, function.states_to_compare(samples))
            return formula
        except Untraceable as reason:
            require_repeatable(on_numbers, samples, _REPEATS_IF_UNTRACED)
            parameters = parameters_among(self.leaves.values())
            if new_value:
                parameters = []
            elif condition:
                # The states that are reached may depend on any parameter in a condition. So pass only those it reads.
                parameters = [parameter for parameter in parameters if was_read(parameter, function.names_read)]
            kept = adapted(function.for_calls(samples))
            return call_node(kept, parameters, str(reason), function.frozen, samples)

    def _function_as_outcomes(self, function: UserFunction) -> tuple[Outcome, ...]:
        samples = sample_states(self.leaves.values(), self.parameter_values)
        weights = checksum_weights(variables_among(self.leaves.values()))

        def on_numbers(state: State) -> Expression:
            result = function.recorded(state)
            return checksum(self._list_outcomes(result), weights)

        if Hazard.DRAWS in function.hazards:
            require_repeatable(on_numbers, samples, _REPEATS_IF_RANDOM)

        try:
            tree = explore(function.for_tracing(), self.leaves, self._list_outcomes, function.observations)
            outcomes = tuple(joined_outcomes(tree))
            function.require_faithful_trace(_formulas_in(outcomes))
            require_agreement(checksum(outcomes, weights), on_numbers, function.states_to_compare(samples))
            return outcomes
        except Untraceable as reason:
            require_repeatable(on_numbers, samples, _REPEATS_IF_UNTRACED)
            kept = function.for_calls(samples)

            def outcomes_in(state: State) -> list[Outcome]:
                return self._list_outcomes(kept(state))

            return called_outcomes(outcomes_in, str(reason), function.frozen, samples)

    def _list_outcomes(self, result: object) -> list[Outcome]:
        """The outcomes of a dict of new values, or of an `ev.choice`."""
        if isinstance(result, Choice):
            return self._choice_outcomes(result)
        if isinstance(result, Mapping):
            return [Outcome(self._update(result))]

        advice = ARGUMENT_ORDER
        if isinstance(result, list):
            advice = "Put a list of (probability, update) in ev.choice."
        raise ModelError(
            f"An event's function gives the new values as a dict, as in {{x: x + 1}}, but this one is "
            f"{unwrapped(result)!r}. {advice}"
        )

    def _choice_outcomes(self, choice: Choice) -> list[Outcome]:
        """An option may have several outcomes itself, and their probabilities are then multiplied by its own."""
        outcomes = []
        for probability, update in choice.options:
            probability = self.expression(unwrapped(probability))
            for outcome in self.outcomes(update):
                outcomes.append(attrs.evolve(outcome, probability=probability * outcome.probability))
        return outcomes

    def _update(self, new_values: Mapping[Any, Any]) -> dict[Variable, Expression]:
        """A dict of new values as the user wrote it, with variables as its keys and formulas as its values."""
        variables = {variable.name: variable for variable in variables_among(self.leaves.values())}
        update: dict[Variable, Expression] = {}
        for key, value in new_values.items():
            name = key_name(key)
            if not isinstance(name, str) or name not in variables:
                raise unknown_name("variable", name, variables)
            variable = variables[name]
            if variable in update:
                raise ModelError(f"The function sets {name} twice. Give it one new value.")
            update[variable] = self.expression(unwrapped(value), new_value=True)
        return update

    def _in_own_names(self, formula: Expression) -> Expression:
        """Variables and parameters are known by name, so that those of a copy or a sibling of this model serve too."""
        replacements = {}
        for part in walk(formula):
            if isinstance(part, Variable | Parameter) and self.leaves.get(part.name) is not part:
                replacements[part] = State(self.leaves)[part.name]  # raises for a name that this model lacks
        if not replacements:
            return formula
        return substitute(formula, replacements)


def _as_formula(result: object) -> Expression:
    return as_expression(unwrapped(result))


def _truth(result: object) -> Expression | bool | None:
    """A condition's result as Python's `if` would read it, but without a fork. None stays, to be reported."""
    if isinstance(result, Symbol):
        return result.truth()
    if isinstance(result, Expression):
        return as_condition(result)
    if result is None:
        return None
    return bool(result)


def _as_whole_number(new_value: Expression) -> Expression:
    """A new value must be whole, so that its last bit matters as it does beneath a floor."""
    return make("floor", new_value)


def _formulas_in(outcomes: tuple[Outcome, ...]) -> list[Expression]:
    formulas: list[Expression] = []
    for outcome in outcomes:
        formulas += map(_as_whole_number, outcome.update.values())
        formulas += [outcome.case, outcome.probability]
    return formulas
