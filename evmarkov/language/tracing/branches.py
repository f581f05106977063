"""Run a function on symbols down every branch, and join the results.

The runs form a tree. Its inner nodes are `Fork`s, and each of its ends is a result or a `Raised`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import attrs

from evmarkov.errors import EvmarkovError, ModelError
from evmarkov.language.events import Outcome
from evmarkov.language.expressions import TRUE, Expression, make, node, substitute
from evmarkov.language.functions import select
from evmarkov.language.tracing.state import Leaf, State, StateFunction
from evmarkov.language.tracing.symbols import MAX_BRANCHES, Observations, Path, Symbol, Untraceable

Result = TypeVar("Result")


@attrs.frozen
class Raised:
    """The end of a branch on which the function raises. It is a fault only if a reachable state takes that branch."""

    message: str


@attrs.frozen(eq=False)
class Fork(Generic[Result]):
    """A point where the function needed the value of the formula `tested`, and what followed for each value."""

    tested: Expression
    branches: dict[int, Fork[Result] | Raised | Result] = attrs.Factory(dict)


def explore(
    function: StateFunction,
    leaves: Mapping[str, Leaf],
    convert: Callable[[Any], Result],
    observations: Observations,
) -> Fork[Result] | Raised | Result:
    """The tree of a function's branches, found depth first by one run for each.

    `convert` takes the symbols out of a result while its run lasts. `observations` is filled in on the way.
    """
    root: dict[int | None, Any] = {}  # holds the tree under the key None, so that its top is a branch like any other
    prefixes: list[list[int]] = [[]]
    runs = 0
    while prefixes:
        path = Path(prefixes.pop(), observations)
        end = _run(function, leaves, convert, path)
        prefixes.extend(path.alternatives)
        runs += 1
        if runs + len(prefixes) > MAX_BRANCHES:
            raise Untraceable(f"it has more than {MAX_BRANCHES:,} branches, the limit on traced branches")
        _insert(root, path, end)
    return root[None]


def _run(
    function: StateFunction, leaves: Mapping[str, Leaf], convert: Callable[[Any], Result], path: Path
) -> Result | Raised:
    """Call the function once, along one path."""
    symbols = {name: Symbol(leaf, path) for name, leaf in leaves.items()}
    try:
        result = function(State(symbols))
        if result is None:
            return Raised("the function returns None. It must `return` its result, and not change the state")
        if isinstance(result, Mapping) and any(isinstance(key, int | Symbol) for key in result):
            raise ModelError('The keys of an update are names: write {"x": s.x + 1}, not {s.x: s.x + 1}.')
        return convert(result)
    except EvmarkovError:
        raise
    except (LookupError, ZeroDivisionError, ValueError) as error:  # often on a branch that no state takes
        return Raised(f"the function raises {type(error).__name__}: {error}")
    except Exception as error:  # it may well work on numbers
        raise Untraceable(f"tracing it raised {type(error).__name__}: {error}") from None
    finally:
        path.running = False


def _insert(root: dict[int | None, Any], path: Path, end: object) -> None:
    """Add the forks of a finished path to the tree, and put its end beneath the last of them."""
    branches: dict[Any, Any] = root
    key = None
    for tested, value in path.decisions.items():
        fork = branches.setdefault(key, Fork(tested))
        if not isinstance(fork, Fork) or fork.tested is not tested:
            raise Untraceable("it does not do the same on every call")
        branches = fork.branches
        key = value
    branches[key] = end


def joined_formula(tree: Fork[Expression] | Raised | Expression) -> Expression:
    """A tree with formulas at its ends, as one formula."""
    if isinstance(tree, Raised):
        return node("fail", value=tree.message)
    if not isinstance(tree, Fork):
        return tree
    if tree.tested.kind == "bool":
        then = joined_formula(tree.branches[True])
        otherwise = joined_formula(tree.branches[False])
        return make("where", tree.tested, then, otherwise)

    index = tree.tested - min(tree.branches)
    entries = []
    for value in sorted(tree.branches):
        entry = joined_formula(tree.branches[value])
        entries.append(substitute(entry, {tree.tested: value}))
    return select(index, *entries)


def joined_outcomes(tree: Fork[list[Outcome]] | Raised | list[Outcome], case: Expression = TRUE) -> Iterator[Outcome]:
    """A tree with lists of outcomes at its ends, as outcomes that each apply in the case that leads to them."""
    if isinstance(tree, Raised):
        failure = node("fail", value=tree.message)
        yield Outcome({}, probability=failure, case=case)
    elif isinstance(tree, Fork):
        for value, branch in tree.branches.items():
            yield from joined_outcomes(branch, case & _has_value(tree.tested, value))
    else:
        for outcome in tree:
            yield attrs.evolve(outcome, case=case & outcome.case)


def _has_value(tested: Expression, value: int) -> Expression:
    if tested.kind != "bool":
        return tested == value
    if value:
        return tested
    return ~tested
