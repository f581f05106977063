"""The faults that a model can have in a state, and the words for each."""

from __future__ import annotations

import functools
import math
import textwrap

from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.table import Fault, Values
from evmarkov.language.evaluation import evaluate, evaluate_all, explain_undefined, undefined
from evmarkov.language.events import Event
from evmarkov.language.expressions import TRUE, ZERO, Expression, Variable, make, parameters_in, total, walk
from evmarkov.language.operations import OPERATIONS, fractional
from evmarkov.language.rounding import decided_by_rounding, inexact_steps

_SUM_TOLERANCE = 1e-9


class Dormant(Fault):
    """No fault of the model, but of its states: they were found for other values of the parameters."""


class Tie(Fault):
    """No fault, but worth a note: rounding decides a comparison."""


def _subject(event: Event) -> str:
    return f"{event.place}event {event.name!r}"


def _setting(e: Expression, values: Values) -> str:
    used = ", ".join(f"{p.name}={values[p]:g}" for p in parameters_in(e))
    return f" with {used}" if used else ""


def _no_value(subject: str, part: Expression, values: Values, state: str) -> str:
    return (
        f"{subject} has no value in the state {state}{_setting(part, values)}: {explain_undefined(part, values)}.\n"
        "Mend it, or keep that state out with a condition or with ev.where."
    )


def no_value(subject: str, part: Expression, where: Expression) -> Fault:
    return Fault(simplify(where & undefined(part)), functools.partial(_no_value, subject, part))


def _out_of_bounds(subject: str, part: Expression, rule: str, values: Values, state: str) -> str:
    return f"{subject} is {float(evaluate(part, values)):.12g} in the state {state}{_setting(part, values)}.\n{rule}"


def number_faults(subject: str, part: Expression, where: Expression, most: float, rule: str) -> list[Fault]:
    """`part` must be a finite number in 0..most."""
    outside = (part < 0) | (part > most) | (part == math.inf) | ((part != part) if part.kind == "real" else False)
    words = functools.partial(_out_of_bounds, subject, part, rule)
    return [no_value(subject, part, where), Fault(simplify(where & outside), words)]


def event_faults(event: Event) -> list[Fault]:
    """Faults of the condition and of the probabilities of an `ev.choice`."""
    subject, enabled = _subject(event), event.condition
    faults = [no_value(f"{subject}: its condition", enabled, TRUE)]
    for outcome in event.outcomes:
        faults.append(no_value(f"{subject}: its function", outcome.case, enabled))
        faults.append(no_value(f"{subject}: its function", outcome.probability, enabled & outcome.case))
        rule = "A probability lies in 0..1. Mend it, or change the parameter."
        label = f"{subject}: the probability `{outcome.probability}`"
        faults += number_faults(label, outcome.probability, enabled & outcome.case, 1 + _SUM_TOLERANCE, rule)
    if any(outcome.probability.bounds != (1, 1) for outcome in event.outcomes) or len(event.outcomes) > 1:
        whole = total(make("where", outcome.case, outcome.probability, ZERO) for outcome in event.outcomes)
        rule = "They must sum to 1. For 'nothing happens', add an option with the update {}."
        words = functools.partial(_out_of_bounds, f"{subject}: the sum of the probabilities", whole, rule)
        faults.append(Fault(simplify(enabled & (abs(whole - 1) > _SUM_TOLERANCE)), words))
    return faults


def rate_faults(event: Event, rate: Expression, discrete: bool) -> list[Fault]:
    rule = "In discrete time a rate is a probability, in 0..1." if discrete else "A rate is finite and not negative."
    rule += " Mend the rate, or keep that state out with the condition."
    rule += " What happens at once belongs in the function of the event that causes it." * (rate.bounds[0] == math.inf)
    label = f"{_subject(event)}: its rate `{textwrap.shorten(str(rate), 80, placeholder=' ...')}`"
    return number_faults(label, rate, event.condition, 1 if discrete else math.inf, rule)


def invalid_update(variable: Variable, value: Expression) -> Expression:
    return simplify(undefined(value) | fractional(value) | (value < variable.low) | (value > variable.high))


def update_words(event: Event, variable: Variable, value: Expression, values: Values, state: str) -> str:
    if evaluate(undefined(value), values):
        return _no_value(f"{_subject(event)}: the new {variable.name}", value, values, state)
    result, now = evaluate(value, values).item(), values[variable]
    opening = f"{_subject(event)} takes {variable.name} to {result:.15g} from the state {state}"
    if result % 1:
        return f"{opening}, but variables are whole numbers.\nUse // or ev.floor."
    guard = f"{variable.name} {'<' if result > now else '>'} {now}"
    hint = " A condition on a parameter does not limit the states." if "param" in event.condition.uses else ""
    return (
        f"{opening}, but its range is {variable.low}..{variable.high}.\n"
        f"Add a condition such as {guard}, or widen the range.{hint}"
    )


def dormant(event: Event, condition: Expression) -> Dormant:
    return Dormant(condition, functools.partial(_awake, _subject(event)))


def _awake(subject: str, values: Values, state: str) -> str:
    return f"{subject} can now happen in the state {state}, where it could not when the states were found."


def ties(subject: str, part: Expression, where: Expression) -> list[Fault]:
    """One for each comparison, floor, // or % in a formula that rounding may decide."""
    return [
        Tie(where & decided_by_rounding(step), functools.partial(_tie_words, subject, step))
        for step in inexact_steps(part)
    ]


def event_ties(event: Event) -> list[Fault]:
    found = ties(_subject(event), event.condition, TRUE)
    parts = [event.rate] if isinstance(event.rate, Expression) else []
    for outcome in event.outcomes:
        parts += [outcome.case, outcome.probability, *outcome.update.values()]
    return found + [tie for part in parts for tie in ties(_subject(event), part, event.condition)]


def _tie_words(subject: str, step: Expression, values: Values, state: str) -> str:
    result, *args = (value.item() for value in evaluate_all([step, *step.args], values))
    text = OPERATIONS[step.op].text
    computed = f"{text}({args[0]!r})" if len(args) == 1 else f"{args[0]!r} {text} {args[1]!r}"
    return (
        f"{subject}: rounding decides `{textwrap.shorten(str(step), 80, placeholder=' ...')}` in the state {state}. "
        f"As in Python, {computed} is {result!r}. To settle it, scale the formula to whole numbers."
    )


def measure_faults(name: str, measure: Expression) -> list[Fault]:
    """A formula under a mean must have a value in every state. One that is the same in all is judged as a result."""
    inner = [part.args[0] for part in walk(measure) if part.op in ("mean", "variance") and "var" in part.args[0].uses]
    return [no_value(f"measure {name!r}", part, TRUE) for part in inner]
