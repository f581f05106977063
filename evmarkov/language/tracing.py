"""Turn the parts of an event, in whichever form they were written, into expressions.

A plain function is traced down every branch, and the result is compared with the function itself in a sample of
states. A function that cannot be traced becomes a "call" node, which is evaluated state by state.
"""

from __future__ import annotations

import functools
import math
import random
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from evmarkov.errors import ModelError, unknown_name
from evmarkov.language.evaluation import evaluate, evaluate_all, undefined
from evmarkov.language.events import Choice, Outcome
from evmarkov.language.expressions import (
    FALSE,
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
from evmarkov.language.freezing import frozen
from evmarkov.language.functions import select
from evmarkov.language.locations import origin, place
from evmarkov.language.screening import habits
from evmarkov.language.symbols import Fork, Path, Raised, Symbol, Untraceable, explore, unwrapped

ORDER = "The order is: name, function, condition, rate."

_SAMPLES = 12
_ROUNDS = 500  # over the samples, for a function that has a source of random numbers in reach


class State:
    """What a function of the state receives: `s.x1` and `s["x1"]` give a variable or a parameter."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getitem__(self, name: str) -> Any:
        name = name.name if isinstance(name, Variable | Parameter) else name
        if name not in self.__dict__:
            for known in self.__dict__:  # Python normalises what follows a dot, such as the micro sign
                if unicodedata.normalize("NFKC", known) == name:
                    return self.__dict__[known]
            raise unknown_name("variable or parameter", name, self.__dict__)
        return self.__dict__[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


@attrs.frozen(eq=False, repr=False)
class Call:
    """The value of a "call" node: one number out of a Python function of the state, or NaN where it raises."""

    function: Callable[[State], Any]
    leaves: tuple[Variable | Parameter, ...]
    reason: str  # why it was not traced
    withheld: tuple[Parameter, ...] = ()  # passed as formulas, since the state space may not depend on their values

    def value(self, *values: float) -> float:
        given = {leaf: int(v) if leaf.kind == "int" else float(v) for leaf, v in zip(self.leaves, values)}
        state = State({leaf.name: v for leaf, v in given.items()} | {p.name: p for p in self.withheld})
        result = as_expression(self.function(state))
        if self.withheld and "param" in result.uses:
            raise ModelError("its result depends on a parameter. Make that an argument of build")
        return float(result.value if result.op == "const" else evaluate(result, given))

    def __call__(self, *values: float) -> float:
        try:
            return self.value(*values)
        except Exception:  # a fault only if it matters in that state; `explain` then finds the words
            return math.nan

    def explain(self, *values: float) -> str:
        try:
            return f"the function returns {self.value(*values)}"
        except Exception as error:
            frame = origin(error)
            at = f" at {place(frame.filename, frame.lineno)[:-2]}" if frame else ""
            return f"the function raises {type(error).__name__}{at}: {str(error).rstrip('.')}"

    def __repr__(self) -> str:
        return "<Python function>"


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
        function = (lambda s: _truth(part(s))) if condition else part
        self._require_repeatable(function, part)
        try:
            traced = self._adopted(_merged(self._explore(function, lambda v: as_expression(unwrapped(v)))))
            self._compare(traced, function, part)
        except Untraceable as reason:
            self._require_repeatable(function, part, 3)
            fixed = frozen(part)
            traced = self._call(
                (lambda s: _truth(fixed(s))) if condition else fixed, str(reason), condition or structural
            )
        return traced != 0 if condition and traced.kind != "bool" else traced

    def outcomes(self, part: Any) -> tuple[Outcome, ...]:
        """An event's function: a dict, an `ev.choice`, or a function of the state that returns one of them."""
        if not callable(part):
            return tuple(self._listed(part))
        weights = {v: math.sqrt(k + 2) for k, v in enumerate(self._variables())}

        def digested(s: State) -> Expression:
            return _digest(tuple(self._listed(part(s))), weights)

        self._require_repeatable(digested, part)
        try:
            outcomes = tuple(_cases(self._explore(part, lambda v: list(self._listed(v))), TRUE))
            self._compare(_digest(outcomes, weights), digested, part)
        except Untraceable as reason:
            self._require_repeatable(digested, part, 3)
            return self._called_outcomes(frozen(part), str(reason))
        return outcomes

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

    def _explore(self, function: Callable[[State], Any], convert: Callable[[Any], Any]) -> Any:
        def run(path: Path) -> Any:
            result = function(State({name: Symbol(leaf, path) for name, leaf in self.leaves.items()}))
            if result is None:
                return Raised("the function returns None. It must `return` its result, and not change the state")
            if isinstance(result, Mapping) and any(isinstance(key, int | Symbol) for key in result):
                raise ModelError('The keys of an update are names: write {"x": s.x + 1}, not {s.x: s.x + 1}.')
            return convert(result)

        return explore(run)

    def _samples(self) -> list[list[float]]:
        """For each variable and parameter, its values in some states: the start, two corners and random ones."""
        draw = random.Random(0)

        def column(v: Variable) -> list[float]:
            high = min(v.high, v.low + 50) if v.high == math.inf else v.high
            return [v.initial, v.low, high] + [draw.randint(v.low, high) for _ in range(_SAMPLES - 3)]

        return [
            column(v) if isinstance(v, Variable) else [self.values[v.name]] * _SAMPLES for v in self.leaves.values()
        ]

    def _sampled(self, function: Callable[[State], Any]) -> list[float]:
        call = Call(function, tuple(self.leaves.values()), "")
        return [call(*row) for row in zip(*self._samples())]

    def _require_repeatable(self, function: Callable[[State], Any], source: Any, rounds: int = 0) -> None:
        """A draw would be made once, and then be taken for the rule. `source` is the function as it was written."""
        rounds = _ROUNDS if "chance" in habits(source) else rounds
        first = self._sampled(function) if rounds else []
        if not all(np.array_equal(first, self._sampled(function), equal_nan=True) for _ in range(rounds)):
            raise ModelError(
                "the function gives different results in the same state. It may not draw random numbers: list the "
                "outcomes with ev.choice([(probability, update), ...]), and give a time as its rate or as a clock."
            )

    def _compare(self, traced: Expression, function: Callable[[State], Any], source: Any) -> None:
        """Catch what a symbol cannot imitate."""
        known, lacking = habits(source), undefined(traced)
        if "identity" in known:
            raise Untraceable("it uses `type`, or `is` on a number")
        if "catching" in known and lacking is not FALSE:
            raise Untraceable("it may catch an exception that a formula would not raise")
        value, missing = evaluate_all(
            [traced, lacking], dict(zip(self.leaves.values(), map(np.array, self._samples())))
        )
        actual = np.array(self._sampled(function) or value, dtype=float)
        if not np.all(np.where(missing, ~np.isfinite(actual), np.isclose(value, actual, rtol=1e-9, atol=1e-300))):
            raise Untraceable("it treats a symbol differently from a number")

    def _call(self, function: Callable[[State], Any], reason: str, structural: bool) -> Expression:
        withheld = tuple(leaf for leaf in self.leaves.values() if structural and isinstance(leaf, Parameter))
        leaves = tuple(self._variables() if structural else self.leaves.values())
        return node("call", leaves, Call(function, leaves, reason, withheld))

    def _called_outcomes(self, function: Callable[[State], Any], reason: str) -> tuple[Outcome, ...]:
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
                {v: self._call(functools.partial(entry, k, v), reason, True) for v in variables},
                self._call(functools.partial(entry, k, None), reason, False) if count > 1 else as_expression(1),
            )
            for k in range(count)
        )


def _truth(value: Any) -> Any:
    """A condition's result as Python's `if` would read it, without forking where it is a condition already."""
    if isinstance(value, Symbol | Expression):
        return value if unwrapped(value).kind == "bool" else value != 0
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
