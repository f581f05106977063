"""Turn the parts of an event, in whichever form they were written, into expressions.

A plain function is traced down every branch, and its code is read for what a symbol would not notice. Where that leaves
a doubt, the formula is compared with the function in every state; elsewhere in a few, as a second line of defence. A
function that cannot be traced becomes a "call" node, which is evaluated state by state.
"""

from __future__ import annotations

import functools
import itertools
import math
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from evmarkov.errors import ModelError, unknown_name
from evmarkov.language.evaluation import evaluate_all, undefined
from evmarkov.language.events import Choice, Outcome
from evmarkov.language.expressions import (
    ONE,
    TRUE,
    Expression,
    Parameter,
    Variable,
    as_expression,
    make,
    node,
    substitute,
    walk,
)
from evmarkov.language.functions import select
from evmarkov.language.rounding import beneath_steps
from evmarkov.language.tracing.calls import Call, State, recording, was_read
from evmarkov.language.tracing.cleanup import Leftovers
from evmarkov.language.tracing.dependencies import Reach
from evmarkov.language.tracing.freezing import Frozen
from evmarkov.language.tracing.hazards import DRAWS, Habit, WithoutDraws, habits, names_after_dot
from evmarkov.language.tracing.symbols import Findings, Fork, Path, Raised, Symbol, Untraceable, explore, unwrapped

ORDER = "The order is: name, function, condition, rate."

_SAMPLES = 12
_MOST_COMPARED = 20_000  # states: about a second with pandas
_ROUNDS = 500  # over the samples, for a function that has a source of random numbers in reach
_ROUNDS_UNTRACED = 3  # enough to see a counter or a clock

Function = Callable[[State], Any]


class _Written:
    """A function as the user wrote it, and what has been found out about it."""

    def __init__(self, function: Function) -> None:
        self.function = function
        self.reach = Reach(function)
        self.habits = habits(self.reach)
        self.read = names_after_dot(self.reach)  # and every other name that it reads in a trial
        self.findings = Findings()
        self.for_trial = recording(function, self.read)

    def for_tracing(self) -> Function:
        function = self._without_draws(self.for_trial)
        if Habit.STORING not in self.habits:
            return function
        leftovers = Leftovers(self.function)

        def tidy(state: State) -> Any:
            try:
                return function(state)
            finally:
                leftovers.remove(hashed=self.findings.hashed)

        return tidy

    @functools.cached_property
    def frozen(self) -> Frozen:
        return Frozen(self.function)

    def for_keeps(self) -> Function:
        return self._without_draws(self.frozen)

    def _without_draws(self, function: Function) -> Function:
        return WithoutDraws(function, self.reach) if Habit.CHANCE in self.habits else function


@attrs.frozen
class Scope:
    """The variables and parameters of a model, as a declaration sees them."""

    leaves: Mapping[str, Variable | Parameter]
    values: Mapping[str, float]

    def expression(self, part: Any, *, condition: bool = False, structural: bool = False) -> Expression:
        """A number, an expression or a function of the state, as an expression in this model's own names."""
        if not callable(part):
            result = self._adopted(as_expression(part))
            if condition and result.kind != "bool":
                raise ModelError(f"`{result}` is a number, not a condition. Write a comparison, such as {result} > 0.")
            return result
        written = _Written(part)

        def read_as_asked(function: Function) -> Function:
            return (lambda s: _truth(function(s))) if condition else function

        if Habit.CHANCE in written.habits:
            self._require_repeatable(read_as_asked(written.for_trial), _ROUNDS)
        try:
            tree = self._explore(read_as_asked(written.for_tracing()), _as_formula, written.findings)
            traced = self._adopted(_merged(tree))
            _screen(written, [make("floor", traced) if structural else traced])
            self._compare(traced, read_as_asked(written.for_trial), self._test_states(written))
        except Untraceable as reason:
            self._require_repeatable(read_as_asked(written.for_trial), _ROUNDS_UNTRACED)
            passed = [] if structural else self._parameters()
            if condition:  # one that it does not read must not count, since the states may depend on those it does
                passed = [p for p in passed if was_read(p.name, written.read)]
            traced = self._call(read_as_asked(self._kept(written)), str(reason), passed, written.frozen)
        return traced != 0 if condition and traced.kind != "bool" else traced

    def outcomes(self, part: Any) -> tuple[Outcome, ...]:
        """An event's function: a dict, an `ev.choice`, or a function of the state that returns one of them."""
        if not callable(part):
            return tuple(self._listed(part))
        written = _Written(part)
        weights = {v: math.sqrt(k + 2) for k, v in enumerate(self._variables())}

        def digested(s: State) -> Expression:
            return _digest(tuple(self._listed(written.for_trial(s))), weights)

        if Habit.CHANCE in written.habits:
            self._require_repeatable(digested, _ROUNDS)
        try:
            tree = self._explore(written.for_tracing(), lambda v: list(self._listed(v)), written.findings)
            outcomes = tuple(_cases(tree, TRUE))
            updates = [make("floor", value) for outcome in outcomes for value in outcome.update.values()]
            _screen(written, updates + [part for outcome in outcomes for part in (outcome.case, outcome.probability)])
            self._compare(_digest(outcomes, weights), digested, self._test_states(written))
        except Untraceable as reason:
            self._require_repeatable(digested, _ROUNDS_UNTRACED)
            return self._called_outcomes(self._kept(written), str(reason), written.frozen)
        return outcomes

    def _kept(self, written: _Written) -> Function:
        """The function to run state by state."""
        self._sampled(written.frozen.probe)
        return written.for_keeps()

    def _parameters(self) -> list[Parameter]:
        return [leaf for leaf in self.leaves.values() if isinstance(leaf, Parameter)]

    def _variables(self) -> list[Variable]:
        return [leaf for leaf in self.leaves.values() if isinstance(leaf, Variable)]

    def _adopted(self, e: Expression) -> Expression:
        """Variables and parameters are known by name, so those of a copy or a sibling of this model serve too."""
        named = [n for n in walk(e) if isinstance(n, Variable | Parameter) and self.leaves.get(n.name) is not n]
        return substitute(e, {n: State(self.leaves)[n.name] for n in named}) if named else e

    def _listed(self, function: Any) -> Iterator[Outcome]:
        if isinstance(function, Choice):
            for probability, option in function.options:
                weight = self.expression(unwrapped(probability))
                for outcome in self.outcomes(option):
                    yield attrs.evolve(outcome, probability=weight * outcome.probability)
            return
        if not isinstance(function, Mapping):
            cure = "Put a list of (probability, update) in ev.choice." if isinstance(function, list) else ORDER
            raise ModelError(
                f"An event's function gives the new values as a dict, as in {{x: x + 1}}, but this one is "
                f"{unwrapped(function)!r}. {cure}"
            )
        variables = {v.name: v for v in self._variables()}
        update: dict[Variable, Expression] = {}
        for key, value in function.items():
            name = key.name if isinstance(key, Variable | Parameter) else key
            if not isinstance(name, str) or name not in variables:
                raise unknown_name("variable", name, variables)
            if variables[name] in update:
                raise ModelError(f"The function sets {name} twice. Give it one new value.")
            update[variables[name]] = self.expression(unwrapped(value), structural=True)
        yield Outcome(update)

    def _explore(self, function: Function, convert: Callable[[Any], Any], findings: Findings) -> Any:
        def run(path: Path) -> Any:
            result = function(State({name: Symbol(leaf, path) for name, leaf in self.leaves.items()}))
            if result is None:
                return Raised("the function returns None. It must `return` its result, and not change the state")
            if isinstance(result, Mapping) and any(isinstance(key, int | Symbol) for key in result):
                raise ModelError('The keys of an update are names: write {"x": s.x + 1}, not {s.x: s.x + 1}.')
            return convert(result)

        return explore(run, findings)

    def _samples(self) -> list[list[float]]:
        """For each variable and parameter, its values in some states: the start, two corners and random ones."""
        draw = random.Random(0)

        def column(v: Variable) -> list[float]:
            high = min(v.high, v.low + 50) if v.high == math.inf else v.high
            return [v.initial, v.low, high] + [draw.randint(v.low, high) for _ in range(_SAMPLES - 3)]

        return [
            column(v) if isinstance(v, Variable) else [self.values[v.name]] * _SAMPLES for v in self.leaves.values()
        ]

    def _test_states(self, written: _Written) -> list[list[float]]:
        """As `_samples`. Where a symbol may have passed for something else, all values of what the function reads."""
        samples = self._samples()
        casts = Habit.CASTING in written.habits and written.findings.arrayed
        if Habit.FOREIGN not in written.habits and not casts:
            return samples
        read = [v for v in self._variables() if was_read(v.name, written.read)]
        if math.prod(v.high - v.low + 1 for v in read) > _MOST_COMPARED:
            raise Untraceable("it hands the state to a library, and the states are too many to check what that does")
        rows = list(itertools.product(*(range(v.low, v.high + 1) for v in read)))
        columns: dict[Expression, Sequence[float]] = dict(zip(read, zip(*rows)))
        return [own + list(columns.get(leaf, own[:1] * len(rows))) for leaf, own in zip(self.leaves.values(), samples)]

    def _sampled(self, function: Function, states: list[list[float]] | None = None) -> list[float]:
        call = Call(function, tuple(self.leaves.values()), "")
        return [call(*row) for row in zip(*(states or self._samples()))]

    def _require_repeatable(self, function: Function, rounds: int) -> None:
        """A draw would be made once, and then be taken for the rule."""
        first = self._sampled(function)
        if not all(np.array_equal(first, self._sampled(function), equal_nan=True) for _ in range(rounds)):
            raise ModelError(DRAWS)

    def _compare(self, traced: Expression, function: Function, states: list[list[float]]) -> None:
        value, missing = evaluate_all(
            [traced, undefined(traced)], dict(zip(self.leaves.values(), map(np.array, states)))
        )
        actual = np.array(self._sampled(function, states) or value, dtype=float)
        if not np.all(np.where(missing, ~np.isfinite(actual), np.isclose(value, actual, rtol=1e-9, atol=1e-300))):
            raise Untraceable("it treats a symbol differently from a number")

    def _call(self, function: Function, reason: str, passed: Sequence[Parameter], source: Frozen) -> Expression:
        """The node that runs a function on the values of the variables, and of these parameters."""
        withheld = tuple(p for p in self._parameters() if p not in set(passed))
        leaves: tuple[Variable | Parameter, ...] = (*self._variables(), *passed)
        call = Call(function, leaves, reason, withheld, source)
        samples = dict(zip(self.leaves.values(), self._samples()))
        call.declared.update((state, call(*state)) for state in zip(*(samples[leaf] for leaf in leaves)))
        return node("call", leaves, call)

    def _called_outcomes(self, function: Function, reason: str, source: Frozen) -> tuple[Outcome, ...]:
        """One outcome for each option of the longest `ev.choice` seen in the samples. A longer one is a fault later."""
        variables = self._variables()

        latest: dict[tuple[float, ...], list[Outcome]] = {}  # each state is asked about once for every variable

        def options(*values: float) -> list[Outcome]:
            if len(latest) > 1 << 17:
                latest.clear()
            if values not in latest:
                state = State({**self.leaves, **{v.name: x for v, x in zip(variables, values)}})
                latest[values] = list(self._listed(function(state)))
            return latest[values]

        def entry(k: int, variable: Variable | None, s: State) -> Any:
            listed = options(*(s[v.name] for v in variables))
            if len(listed) > count:
                raise ModelError("its ev.choice changes in length. Give it the same number of options in every state")
            outcome = listed[k] if k < len(listed) else Outcome({}, as_expression(0))
            return outcome.probability if variable is None else outcome.update.get(variable, s[variable.name])

        count = 1
        for row in zip(*self._samples()):
            try:
                count = max(count, len(options(*row[: len(variables)])))
            except Exception:  # the event may be disabled in this state
                continue
        return tuple(
            Outcome(
                {v: self._call(functools.partial(entry, k, v), reason, [], source) for v in variables},
                self._call(functools.partial(entry, k, None), reason, self._parameters(), source) if count > 1 else ONE,
            )
            for k in range(count)
        )


def _screen(written: _Written, formulas: Sequence[Expression]) -> None:
    """Raise `Untraceable` where the function may do something that its formulas do not."""
    if Habit.IDENTITY in written.habits:
        raise Untraceable("it uses `type`, or `is` on a number")
    if Habit.CATCHING in written.habits and written.findings.partial:
        raise Untraceable("it may catch an exception that a formula would not raise")
    decisive = beneath_steps(*formulas)
    if written.findings.rational and decisive:
        raise Untraceable("it decides by exact arithmetic on fractions or huge numbers, which a formula would round")
    if Habit.COMPENSATING in written.habits and any(e.op == "add" and len(e.args) > 2 for e in decisive):
        raise Untraceable("it decides by a `sum` of reals, which this version of Python rounds unlike +")


def _as_formula(value: Any) -> Expression:
    return as_expression(unwrapped(value))


def _truth(value: Any) -> Any:
    """A condition's result as Python's `if` would read it, without forking where it is a condition already."""
    if isinstance(value, Symbol):
        return value.truth()
    if isinstance(value, Expression):
        return value if value.kind == "bool" else value != 0
    return value if value is None else bool(value)


def _merged(tree: Any) -> Expression:
    """A tree of forks with expressions at its ends, as one expression."""
    if isinstance(tree, Raised):
        return node("fail", value=tree.message)
    if not isinstance(tree, Fork):
        return tree
    if tree.subject.kind == "bool":
        return make("where", tree.subject, _merged(tree.branches[True]), _merged(tree.branches[False]))
    first = min(tree.branches)
    entries = (substitute(_merged(tree.branches[k]), {tree.subject: k}) for k in sorted(tree.branches))
    return select(tree.subject - first, *entries)


def _cases(tree: Any, case: Expression) -> Iterator[Outcome]:
    """A tree of forks with lists of outcomes at its ends, as outcomes that each apply in their own case."""
    if isinstance(tree, Raised):
        yield Outcome({}, node("fail", value=tree.message), case)
    elif isinstance(tree, Fork):
        for value, branch in tree.branches.items():
            taken = (tree.subject if value else ~tree.subject) if tree.subject.kind == "bool" else tree.subject == value
            yield from _cases(branch, case & taken)
    else:
        yield from (attrs.evolve(outcome, case=case & outcome.case) for outcome in tree)


def _digest(outcomes: tuple[Outcome, ...], weights: Mapping[Variable, float]) -> Expression:
    """One number for all that an event's function does in a state, to compare two forms of it."""
    terms = (
        make(
            "where",
            o.case,
            o.probability * (1 + sum(weights[v] * (e - v) for v, e in o.update.items())),
            as_expression(0),
        )
        for o in outcomes
    )
    return make("add", *terms)
