"""The faults that a model can have in a state, and the message for each.

The functions here only write down conditions. Whether a reachable state meets one is found out once the states are
known, so a rate may be negative or undefined wherever its event cannot happen.

Throughout, `label` is how a message names the guilty part, as in "shop.py:14: event 'arrive': its condition", and
`where` is the condition under which that part is evaluated. Messages are partial applications of functions of this
module, and not closures, so that a table can be pickled.
"""

from __future__ import annotations

import functools
import math
import textwrap

from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.table import Fault, Values
from evmarkov.language.evaluation import evaluate, evaluate_all, explain_undefined, undefined
from evmarkov.language.events import Event, Outcome
from evmarkov.language.expressions import TRUE, ZERO, Expression, Variable, make, parameters_in, total, walk
from evmarkov.language.operations import OPERATIONS, fractional
from evmarkov.language.rounding import decided_by_rounding, inexact_steps

# How far the probabilities of a choice may be from summing to 1. A choice: far above what rounding leaves, and far
# below a forgotten option or 0.333 written for a third.
_SUM_TOLERANCE = 1e-9

_FORMULA_WIDTH = 80  # characters of a formula that a message quotes


class Dormant(Fault):
    """No fault of the model, but of its states: they were found for other values of the parameters."""


class Tie(Fault):
    """No fault, but worth a note: rounding decides a comparison."""


def event_label(event: Event) -> str:
    """How a message opens: with the file and line of the event's declaration, and its name."""
    return f"{event.place}event {event.name!r}"


def _shortened(formula: Expression) -> str:
    return textwrap.shorten(str(formula), _FORMULA_WIDTH, placeholder=" ...")


def _with_parameters(formula: Expression, values: Values) -> str:
    """A clause such as " with mu=2" for the parameters of a formula, or "" if it has none."""
    settings = [f"{parameter.name}={values[parameter]:g}" for parameter in parameters_in(formula)]
    if not settings:
        return ""
    return f" with {', '.join(settings)}"


def no_value(label: str, part: Expression, where: Expression) -> Fault:
    """The fault that a formula has no value, as when it divides by zero."""
    condition = simplify(where & undefined(part))
    return Fault(condition, functools.partial(_no_value_message, label, part))


def _no_value_message(label: str, part: Expression, values: Values, state: str) -> str:
    parameters = _with_parameters(part, values)
    reason = explain_undefined(part, values)
    return (
        f"{label} has no value in the state {state}{parameters}: {reason}.\n"
        "Mend it, or keep that state out with a condition or with ev.where."
    )


def _number_faults(label: str, part: Expression, where: Expression, most: float, advice: str) -> list[Fault]:
    """The faults that a formula has no value, and that it is not a finite number in 0..most."""
    outside = (part < 0) | (part > most) | (part == math.inf)
    if part.kind == "real":
        outside |= part != part  # true of NaN alone
    message = functools.partial(_bad_number_message, label, part, advice)
    return [no_value(label, part, where), Fault(simplify(where & outside), message)]


def _bad_number_message(label: str, part: Expression, advice: str, values: Values, state: str) -> str:
    number = float(evaluate(part, values))
    parameters = _with_parameters(part, values)
    return f"{label} is {number:.12g} in the state {state}{parameters}.\n{advice}"


def event_faults(event: Event) -> list[Fault]:
    """The faults of an event's condition, and of the probabilities of its outcomes."""
    faults = [no_value(f"{event_label(event)}: its condition", event.condition, TRUE)]
    for outcome in event.outcomes:
        faults += _outcome_faults(event, outcome)
    all_certain = all(outcome.probability.bounds == (1, 1) for outcome in event.outcomes)
    if len(event.outcomes) > 1 or not all_certain:
        faults.append(_sum_fault(event))
    return faults


def _outcome_faults(event: Event, outcome: Outcome) -> list[Fault]:
    function_label = f"{event_label(event)}: its function"
    probability_label = f"{event_label(event)}: the probability `{outcome.probability}`"
    advice = "A probability lies in 0..1. Mend it, or change the parameter."
    possible = event.condition & outcome.case
    return [
        no_value(function_label, outcome.case, event.condition),
        no_value(function_label, outcome.probability, possible),
        *_number_faults(probability_label, outcome.probability, possible, 1 + _SUM_TOLERANCE, advice),
    ]


def _sum_fault(event: Event) -> Fault:
    """The fault that the probabilities of an event's outcomes do not sum to 1."""
    probability_sum = total(make("where", outcome.case, outcome.probability, ZERO) for outcome in event.outcomes)
    is_off = abs(probability_sum - 1) > _SUM_TOLERANCE
    label = f"{event_label(event)}: the sum of the probabilities"
    advice = "They must sum to 1. For 'nothing happens', add an option with the update {}."
    message = functools.partial(_bad_number_message, label, probability_sum, advice)
    return Fault(simplify(event.condition & is_off), message)


def rate_faults(event: Event, rate: Expression, discrete: bool) -> list[Fault]:
    """The faults of an event's rate, which in discrete time is a probability."""
    most: float
    if discrete:
        most = 1
        advice = "In discrete time a rate is a probability, in 0..1."
    else:
        most = math.inf
        advice = "A rate is finite and not negative."
    advice += " Mend the rate, or keep that state out with the condition."
    if rate.bounds[0] == math.inf:
        advice += " What happens at once belongs in the function of the event that causes it."
    label = f"{event_label(event)}: its rate `{_shortened(rate)}`"
    return _number_faults(label, rate, event.condition, most, advice)


def invalid_update(variable: Variable, value: Expression) -> Expression:
    """The condition that a variable's new value is not a whole number in its range."""
    not_whole = undefined(value) | fractional(value)
    return simplify(not_whole | (value < variable.low) | (value > variable.high))


def update_fault(event: Event, variable: Variable, value: Expression, condition: Expression) -> Fault:
    """The fault of an update, under a condition that implies `invalid_update(variable, value)`."""
    return Fault(condition, functools.partial(_update_message, event, variable, value))


def _update_message(event: Event, variable: Variable, value: Expression, values: Values, state: str) -> str:
    if evaluate(undefined(value), values):
        return _no_value_message(f"{event_label(event)}: the new {variable.name}", value, values, state)

    new = evaluate(value, values).item()
    opening = f"{event_label(event)} takes {variable.name} to {new:.15g} from the state {state}"
    if new % 1 != 0:
        return f"{opening}, but variables are whole numbers.\nUse // or ev.floor."

    old = values[variable]
    comparison = "<" if new > old else ">"
    message = (
        f"{opening}, but its range is {variable.low}..{variable.high}.\n"
        f"Add a condition such as {variable.name} {comparison} {old}, or widen the range."
    )
    if "param" in event.condition.uses:
        message += " A condition on a parameter does not limit the states."
    return message


def dormant(event: Event, condition: Expression) -> Dormant:
    """The record that an event happens under a condition, in states where the table has no move for it."""
    return Dormant(condition, functools.partial(_dormant_message, event_label(event)))


def _dormant_message(label: str, values: Values, state: str) -> str:
    return f"{label} can now happen in the state {state}, where it could not when the states were found."


def ties(label: str, part: Expression, where: Expression) -> list[Fault]:
    """A `Tie` for each comparison, floor, // or % in a formula that rounding may decide."""
    formula_ties: list[Fault] = []
    for step in inexact_steps(part):
        message = functools.partial(_tie_message, label, step)
        formula_ties.append(Tie(where & decided_by_rounding(step), message))
    return formula_ties


def event_ties(event: Event) -> list[Fault]:
    """The ties in an event's condition, and those in its rate and outcomes where the condition holds."""
    parts = []
    if isinstance(event.rate, Expression):
        parts.append(event.rate)
    for outcome in event.outcomes:
        parts += [outcome.case, outcome.probability, *outcome.update.values()]

    label = event_label(event)
    all_ties = ties(label, event.condition, TRUE)
    for part in parts:
        all_ties += ties(label, part, event.condition)
    return all_ties


def _tie_message(label: str, step: Expression, values: Values, state: str) -> str:
    result, *operands = [value.item() for value in evaluate_all([step, *step.args], values)]
    symbol = OPERATIONS[step.op].text
    computed = f"{symbol}({operands[0]!r})"
    if len(operands) > 1:
        computed = f"{operands[0]!r} {symbol} {operands[1]!r}"
    return (
        f"{label}: rounding decides `{_shortened(step)}` in the state {state}. "
        f"As in Python, {computed} is {result!r}. To settle it, scale the formula to whole numbers."
    )


def measure_faults(name: str, measure: Expression) -> list[Fault]:
    """A formula under a mean must have a value in every state. One that is the same in all is judged as a result."""
    faults = []
    for part in walk(measure):
        if part.op in ("mean", "variance") and "var" in part.args[0].uses:
            faults.append(no_value(f"measure {name!r}", part.args[0], TRUE))
    return faults
