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


class _Names:
    """PRISM's names for the user's. One that it would not accept is changed, and a comment records that."""

    def __init__(self) -> None:
        self.comments: list[str] = []

    def assign(self, names: Iterable[str], taken: set[str]) -> dict[str, str]:
        names = list(names)
        usable = {n for n in names if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", n)} - taken - set(_KEYWORDS.split())
        taken |= usable
        chosen = {name: name for name in names}
        for name in (name for name in names if name not in usable):
            chosen[name] = self.unused("_" + re.sub(r"[^A-Za-z0-9_]", "_", name), taken)
            self.comments.append(f"// {chosen[name]} stands for {json.dumps(name)}")
        return chosen

    @staticmethod
    def unused(name: str, taken: set[str]) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name


def as_prism(table: Table) -> str:
    _require_expressible(table)
    find = _finder(table)
    with contextlib.suppress(LimitError):  # too large to check; the moves that are at fault are disabled
        table.check(find)
    naming = _Names()
    names = naming.assign([v.name for v in table.variables] + [p.name for p in table.values], {"model"})
    formulas = Formulas(names, table.values)
    body = [f"const double {names[p.name]} = {value!r};" for p, value in table.values.items()]
    body += ["", "module model"]
    for v, initial in zip(table.variables, next(iter(table.start))):
        high = max(v.high, v.low + 1)  # PRISM takes no range of one value
        body.append(f"  {names[v.name]} : [{v.low}..{high}] init {initial};")
    body += _slot(table, formulas) if table.discrete else _commands(table, formulas)
    body += ["endmodule", *_rewards(table, find, naming, formulas)]
    heading = [f"// {json.dumps(table.name)}, exported by evmarkov", *naming.comments, *formulas.comments]
    for name in sorted(names[p.name] for p in table.pinned):
        heading.append(f"// The guards hold for this value of {name} alone. For another, export again.")
    return "\n".join([*heading, "", "dtmc" if table.discrete else "ctmc", "", *body]) + "\n"


def _require_expressible(table: Table) -> None:
    if table.untraced() or any("call" in measure.uses for measure in table.measures.values()):
        raise ModelError("The model holds a Python function that could not be traced, so PRISM cannot express it.")
    if len(table.start) > 1:
        raise ModelError("The model starts in a random phase, and PRISM takes one initial state. Export mtx or npz.")
    for v in table.variables:
        if max(-v.low, v.high + 1, v.high - v.low + 1) > LARGEST_INT:
            raise ModelError(f"{v.name} has the range {v.low}..{v.high}, and PRISM needs 32-bit bounds. Give it one.")


def _finder(table: Table) -> Finder:
    """Finds a reachable state that meets a condition. The states are listed only if the formulas leave that open."""
    space = functools.cache(lambda: as_box(table) or search(table))
    return lambda condition: None if never(condition) else space().find(condition)


def _commands(table: Table, formulas: Formulas) -> list[str]:
    lines, guards = [], []
    for move in table.moves:
        guard = move.guard if move.rate.bounds[0] > 0 else move.guard & (move.rate > 0)  # PRISM takes no rate of 0
        rate, update = formulas.number(move.rate), _update(move.update.items(), formulas)
        lines.append(f"  [] {formulas.condition(guard)} -> {rate} : {update}; // {json.dumps(move.event)}")
        guards.append(guard)
    stuck = ~any_of(guards)
    if not never(bind(stuck, table.values)):  # Storm would leave out the rewards of a deadlock
        lines.append(f"  [] {formulas.condition(stuck)} -> 1 : true; // an absorbing state stays put")
    return lines


def _slot(table: Table, formulas: Formulas) -> list[str]:
    """One command for the whole slot, since PRISM would choose among several at random."""
    options = []
    for move in table.moves:
        guarded = [(v, make("where", move.guard, value, v)) for v, value in move.update.items()]
        options.append(f"  {formulas.number(move.flow)} : {_update(guarded, formulas)}")
    return ["  [] true ->", "\n  + ".join(options) + ";"]


def _update(changes: Iterable[tuple[Expression, Expression]], formulas: Formulas) -> str:
    return " & ".join(f"({formulas.whole(v)}' = {formulas.whole(value)})" for v, value in changes) or "true"


def _rewards(table: Table, find: Finder, naming: _Names, formulas: Formulas) -> Iterator[str]:
    """A structure for each mean and throughput. PRISM takes no negative reward, so such a one becomes two."""
    taken: set[str] = set()
    for name, safe in naming.assign(table.measures, taken).items():
        measure = table.measures[name]
        if measure.op not in ("mean", "throughput"):
            continue
        reward = measure.args[0] if measure.op == "mean" else table.frequency(measure.value)
        parts = {safe: reward}
        if measure.op == "mean" and _may_be_negative(bind(reward, table.values), find):
            plus, minus = (naming.unused(f"{safe}_{side}", taken) for side in ("plus", "minus"))
            parts = {plus: make("max", reward, ZERO), minus: make("max", -reward, ZERO)}
            naming.comments.append(f"// {json.dumps(name)} can be negative: it is the reward {plus} less {minus}")
        for label, part in parts.items():
            yield from ["", f'rewards "{label}"', f"  true : {formulas.number(part)};", "endrewards"]


def _may_be_negative(reward: Expression, find: Finder) -> bool:
    try:
        return find(reward < 0) is not None
    except LimitError:
        return True
