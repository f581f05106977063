"""A model in the PRISM language, which Storm reads too."""

from __future__ import annotations

import contextlib
import functools
import json
import re
from collections.abc import Callable, Iterable, Iterator

from evmarkov.compiler.algebra import bind
from evmarkov.compiler.driver import as_box
from evmarkov.compiler.logic import never
from evmarkov.compiler.states.search import search
from evmarkov.compiler.states.spaces import Space
from evmarkov.compiler.table import State, Table
from evmarkov.errors import LimitError, ModelError
from evmarkov.formats.prism.formulas import LARGEST_INT, Formulas
from evmarkov.language.expressions import ZERO, Expression, any_of, make

Finder = Callable[[Expression], State | None]

# Of PRISM, of its extensions for games and intervals, and of Storm.
_KEYWORDS = """A atLeastOneOf atMostOneOf bool C ceil clock const csg ctmc ctmdp deadlock double dtmc E endinit
endinvariant endmodule endobservables endplayer endrewards endsystem exactlyOneOf F false filter floor formula func G
global I idtmc imdp init int invariant ipomdp label log lts ma max maxmax maxmin mdp min minmax minmin mod module
nondeterministic observable observables of P player Pmax Pmaxmax Pmaxmin Pmin Pminmax Pminmin pomdp popta pow prob
probabilistic pta R rate rewards Rmax Rmaxmax Rmaxmin Rmin Rminmax Rminmin round S smg stochastic system tptg true U W
X"""
_IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_NOT_IN_IDENTIFIERS = re.compile(r"[^A-Za-z0-9_]")


class _Names:
    """PRISM's names for the user's. One that it would not accept is changed, and a comment records that."""

    def __init__(self) -> None:
        self.comments: list[str] = []

    def assign(self, names: Iterable[str], taken: set[str]) -> dict[str, str]:
        """A name of PRISM's for each of these, none of which was `taken` before. They all are afterwards."""
        names = list(names)
        usable = {name for name in names if _IDENTIFIER.fullmatch(name)} - taken - set(_KEYWORDS.split())
        taken |= usable  # first, so that no changed name takes the place of one that needs no change
        chosen = {}
        for name in names:
            if name in usable:
                chosen[name] = name
                continue
            chosen[name] = _claim("_" + _NOT_IN_IDENTIFIERS.sub("_", name), taken)
            self.comments.append(f"// {chosen[name]} stands for {json.dumps(name)}")
        return chosen


def _claim(name: str, taken: set[str]) -> str:
    """The name, with as many underscores after it as make it new."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def as_prism(table: Table) -> str:
    """The text of a PRISM file, in ASCII. The user's names stand in comments as JSON strings."""
    _require_expressible(table)
    find = _finder(table)
    with contextlib.suppress(LimitError):  # too large to check; the moves that are at fault are disabled
        table.check(find)

    naming = _Names()
    own_names = [variable.name for variable in table.variables]
    own_names += [parameter.name for parameter in table.values]
    names = naming.assign(own_names, taken={"model"})
    formulas = Formulas(names, table.values)

    body = [f"const double {names[parameter.name]} = {value!r};" for parameter, value in table.values.items()]
    body += ["", *_module(table, formulas)]
    body += _rewards(table, find, naming, formulas)

    # The heading is made last, since writing the body gathers its comments.
    heading = [f"// {json.dumps(table.name)}, exported by evmarkov", *naming.comments, *formulas.comments]
    for name in sorted(names[parameter.name] for parameter in table.pinned):
        heading.append(f"// The guards hold for this value of {name} alone. For another, export again.")
    model_type = "dtmc" if table.discrete else "ctmc"
    return "\n".join([*heading, "", model_type, "", *body]) + "\n"


def _require_expressible(table: Table) -> None:
    if table.untraced() or any("call" in measure.uses for measure in table.measures.values()):
        raise ModelError("The model holds a Python function that could not be traced, so PRISM cannot express it.")
    if len(table.start) > 1:
        raise ModelError("The model starts in a random phase, and PRISM takes one initial state. Export mtx or npz.")
    for variable in table.variables:
        value_count = variable.high - variable.low + 1
        if max(-variable.low, variable.high + 1, value_count) > LARGEST_INT:
            raise ModelError(
                f"{variable.name} has the range {variable.low}..{variable.high}, and PRISM needs 32-bit bounds. "
                "Give it one."
            )


def _finder(table: Table) -> Finder:
    """Finds a reachable state that meets a condition. The states are listed only if the formulas leave that open."""

    @functools.cache
    def space() -> Space:
        return as_box(table) or search(table)

    def find(condition: Expression) -> State | None:
        if never(condition):
            return None
        return space().find(condition)

    return find


def _module(table: Table, formulas: Formulas) -> list[str]:
    lines = ["module model"]
    start = next(iter(table.start))
    for variable, initial in zip(table.variables, start):
        high = max(variable.high, variable.low + 1)  # PRISM takes no range of one value
        lines.append(f"  {formulas.names[variable.name]} : [{variable.low}..{high}] init {initial};")
    if table.discrete:
        lines += _slot(table, formulas)
    else:
        lines += _commands(table, formulas)
    lines.append("endmodule")
    return lines


def _commands(table: Table, formulas: Formulas) -> list[str]:
    """One command for each move."""
    lines = []
    guards = []
    for move in table.moves:
        guard = move.guard
        least_rate, _ = move.rate.bounds
        if not least_rate > 0:  # PRISM takes no rate of 0
            guard = guard & (move.rate > 0)
        rate = formulas.number(move.rate)
        update = _update(move.update.items(), formulas)
        lines.append(f"  [] {formulas.condition(guard)} -> {rate} : {update}; // {json.dumps(move.event)}")
        guards.append(guard)
    stuck = ~any_of(guards)
    if not never(bind(stuck, table.values)):  # Storm would leave out the rewards of a deadlock
        lines.append(f"  [] {formulas.condition(stuck)} -> 1 : true; // an absorbing state stays put")
    return lines


def _slot(table: Table, formulas: Formulas) -> list[str]:
    """One command for the whole slot, since PRISM would choose among several at random."""
    outcomes = []
    for move in table.moves:
        # Where its guard fails a move has the probability 0, but its update must still stay within the ranges.
        guarded = [(variable, make("where", move.guard, value, variable)) for variable, value in move.update.items()]
        outcomes.append(f"  {formulas.number(move.flow)} : {_update(guarded, formulas)}")
    return ["  [] true ->", "\n  + ".join(outcomes) + ";"]


def _update(changes: Iterable[tuple[Expression, Expression]], formulas: Formulas) -> str:
    assignments = [f"({formulas.whole(variable)}' = {formulas.whole(value)})" for variable, value in changes]
    if not assignments:
        return "true"
    return " & ".join(assignments)


def _rewards(table: Table, find: Finder, naming: _Names, formulas: Formulas) -> Iterator[str]:
    """A structure for each mean and throughput. PRISM takes no negative reward, so such a one becomes two."""
    taken: set[str] = set()  # labels have a namespace of their own
    for name, label in naming.assign(table.measures, taken).items():
        measure = table.measures[name]
        if measure.op == "throughput":
            yield from _reward_structure(label, table.frequency(measure.value), formulas)
        if measure.op != "mean":
            continue
        (reward,) = measure.args
        if not _may_be_negative(bind(reward, table.values), find):
            yield from _reward_structure(label, reward, formulas)
            continue
        plus = _claim(f"{label}_plus", taken)
        minus = _claim(f"{label}_minus", taken)
        naming.comments.append(f"// {json.dumps(name)} can be negative: it is the reward {plus} less {minus}")
        yield from _reward_structure(plus, make("max", reward, ZERO), formulas)
        yield from _reward_structure(minus, make("max", -reward, ZERO), formulas)


def _reward_structure(label: str, reward: Expression, formulas: Formulas) -> list[str]:
    return ["", f'rewards "{label}"', f"  true : {formulas.number(reward)};", "endrewards"]


def _may_be_negative(reward: Expression, find: Finder) -> bool:
    try:
        return find(reward < 0) is not None
    except LimitError:  # two rewards are right in any case
        return True
