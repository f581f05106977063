"""A model in the PRISM language, which Storm reads too."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable

import attrs

from evmarkov.compiler.table import Move, Table
from evmarkov.errors import ModelError
from evmarkov.language.expressions import COMPARISONS, Expression, make, walk

_KEYWORDS = """A bool C clock const ctmc ctmdp double dtmc E endinit endinvariant endmodule endobservables endplayer
endrewards endsystem F false filter formula func G global I init int invariant label log ma max mdp min mod module
nondeterministic observable observables of P player Pmax Pmin pomdp popta pow prob probabilistic pta R rate rewards Rmax
Rmin round S smg stochastic system true U W X ceil floor deadlock"""
_JOINERS = {
    "add": "+", "mul": "*", "div": "/", "and": "&", "or": "|", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=",
    "ne": "!=",
}  # fmt: skip
_FORMS = {
    "neg": "(-{0})", "not": "(!{0})", "floordiv": "floor({0} / {1})", "mod": "({0} - {1} * floor({0} / {1}))",
    "pow": "pow({0}, {1})", "abs": "max({0}, -{0})", "floor": "floor({0})", "exp": f"pow({math.e!r}, {{0}})",
    "log": f"log({{0}}, {math.e!r})",
}  # fmt: skip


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
            safe = "_" + re.sub(r"[^A-Za-z0-9_]", "_", name)
            while safe in taken:
                safe += "_"
            taken.add(safe)
            chosen[name] = safe
            self.comments.append(f"// {safe} stands for {json.dumps(name)}")
        return chosen


def as_prism(table: Table) -> str:
    if table.untraced() or any("call" in measure.uses for measure in table.measures.values()):
        raise ModelError("The model holds a Python function that could not be traced, so PRISM cannot express it.")
    if len(table.start) > 1:
        raise ModelError("The model starts in a random phase, and PRISM takes one initial state. Export mtx or npz.")
    for v in table.variables:
        if max(-v.low, v.high) >= 2**31:
            raise ModelError(f"{v.name} has the range {v.low}..{v.high}, and PRISM needs 32-bit bounds. Give it one.")
    naming, taken = _Names(), {"model"}
    names = naming.assign([v.name for v in table.variables] + [p.name for p in table.values], taken)
    rewards = naming.assign(table.measures, set())
    lines = [
        f"// {json.dumps(table.name)}, exported by evmarkov",
        *naming.comments,
        "",
        "dtmc" if table.discrete else "ctmc",
        "",
    ]
    lines += [f"const double {names[p.name]} = {value!r};" for p, value in table.values.items()]
    lines += ["", "module model"]
    lines += [
        f"  {names[v.name]} : [{v.low}..{v.high}] init {x};" for v, x in zip(table.variables, next(iter(table.start)))
    ]
    lines += _slot(table, names) if table.discrete else [_command(move, names) for move in table.moves]
    lines += ["endmodule"]
    for name, measure in table.measures.items():
        if measure.op in ("mean", "throughput"):
            reward = measure.args[0] if measure.op == "mean" else table.frequency(measure.value)
            lines += ["", f'rewards "{rewards[name]}"', f"  true : {_text(reward, names, 'real')};", "endrewards"]
    return "\n".join(lines) + "\n"


def _command(move: Move, names: dict[str, str]) -> str:
    guard, rate = _text(move.guard, names, "bool"), _text(move.rate, names, "real")
    return f"  [] {guard} -> {rate} : {_update(move, names)}; // {json.dumps(move.event)}"


def _slot(table: Table, names: dict[str, str]) -> list[str]:
    """One command for the whole slot, since PRISM would choose among several at random."""
    guarded = (
        attrs.evolve(m, update={v: make("where", m.guard, e, v) for v, e in m.update.items()}) for m in table.moves
    )
    return [
        "  [] true ->",
        "\n  + ".join(f"  {_text(m.flow, names, 'real')} : {_update(m, names)}" for m in guarded) + ";",
    ]


def _update(move: Move, names: dict[str, str]) -> str:
    return (
        " & ".join(f"({names[v.name]}' = {_text(value, names, 'int')})" for v, value in move.update.items()) or "true"
    )


def _text(root: Expression, names: dict[str, str], kind: str) -> str:
    texts: dict[Expression, str] = {}

    def number(e: Expression) -> str:
        return f"({texts[e]} ? 1 : 0)" if e.kind == "bool" else texts[e]

    for node in walk(root):
        op, args = node.op, node.args
        logical = node.kind == "bool" and op not in COMPARISONS
        parts = [texts[a] if logical else number(a) for a in args]
        if op == "const":
            value = str(node.value).lower().replace("inf", "1e308").replace("nan", "0")
            texts[node] = f"({value})" if node.value < 0 else value
        elif op in ("var", "param", "fail"):
            texts[node] = "false" if op == "fail" else names[node.value if op == "param" else node.value.name]
        elif op == "where":
            texts[node] = f"({texts[args[0]]} ? {parts[1]} : {parts[2]})"
        elif op == "lookup":
            cases = (
                f"({parts[0]} = {k} ? {entry!r} : 0)" for k, entry in enumerate(node.value) if math.isfinite(entry)
            )
            texts[node] = f"({' + '.join(cases)})"
        elif op in ("min", "max"):
            texts[node] = f"{op}({', '.join(parts)})"
        elif op in _JOINERS:
            texts[node] = f"({f' {_JOINERS[op]} '.join(parts)})"
        else:
            texts[node] = _FORMS[op].format(
                *([f"(1.0 * {parts[0]})", parts[1]] if op == "pow" and node.kind == "real" else parts)
            )
    if kind == "bool":
        return texts[root]
    return f"floor({texts[root]})" if kind == "int" and root.kind == "real" else number(root)
