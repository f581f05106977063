"""Evaluate an expression on power series instead of numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from evmarkov.language.evaluation import Array, evaluate, operate
from evmarkov.language.expressions import Expression, walk
from evmarkov.language.operations import COMPARISONS

SMOOTH = frozenset({"add", "neg", "mul", "div", "pow", "exp", "log"})


class NoSeries(Exception):
    """The expression has no power series at this point. The message says why."""


class Unresolved(NoSeries):
    """More terms of the arguments might settle it."""


class Jet(NamedTuple):
    """t**shift * (terms[0] + terms[1] t + ...), known as far as `terms` goes. A further axis runs over states."""

    terms: Array
    shift: int = 0

    def coefficients(self) -> Array:
        """From t**0 on."""
        jet = _stripped(self) if self.shift < 0 else self
        if jet.shift < 0:
            raise (NoSeries if len(jet.terms) else Unresolved)("it is infinite at the centre")
        return _padded(jet, 0)


def variable_jet(centre: float, order: int) -> Jet:
    """The parameter itself."""
    terms = np.zeros(order + 1)
    terms[:2] = ([centre, 1.0] if centre else [1.0, 0.0])[: order + 1]
    return Jet(terms, 0 if centre else 1)


def is_smooth(root: Expression, parameter: Expression) -> bool:
    """Whether the parameter enters through analytic operations only, so that no kink lies away from a centre."""
    varies = {parameter}
    for node in walk(root):
        touched = [k for k, a in enumerate(node.args) if a in varies]
        if touched and not (node.op in SMOOTH or (node.op == "where" and 0 not in touched)):
            return False
        varies |= {node} if touched else set()
    return True


def expand(root: Expression, jets: Mapping[Any, Jet], values: Mapping[Any, Any], order: int) -> Jet:
    """The series of `root`, given those of some nodes and plain values of the other leaves."""
    done: dict[Expression, Jet] = dict(jets)
    states = max((np.ndim(v) for v in values.values()), default=0)

    def jet(node: Expression) -> Jet:
        if node in done:
            terms, shift = done[node]
            return Jet(terms.reshape(len(terms), -1) if states else terms, shift)
        return _constant(np.array(evaluate(node, values), float, ndmin=states), order)

    with np.errstate(all="ignore"):
        for node in walk(root, stop=jets.__contains__):
            if node not in done and any(a in done for a in node.args):
                done[node] = _operation(node, [jet(a) for a in node.args], [a in done for a in node.args], order)
        return jet(root)


def _constant(value: Array, order: int) -> Jet:
    terms = np.zeros((order + 1, *np.shape(value)))
    terms[0] = value
    return Jet(terms)


def _operation(node: Expression, args: list[Jet], varies: list[bool], order: int) -> Jet:
    op = node.op
    if op == "add":
        shift, parts = _aligned(args)
        return Jet(np.sum(np.broadcast_arrays(*parts), axis=0), shift)
    if op == "neg":
        return Jet(-args[0].terms, args[0].shift)
    if op == "mul":
        product = args[0]
        for factor in args[1:]:
            product = _times(product, factor)
        return product
    if op == "div":
        return _times(args[0], _power(args[1], -1, node.args[1]))
    if op == "pow" and not varies[1] and np.ptp(args[1].terms[0]) == 0:
        return _power(args[0], float(args[1].terms[0].flat[0]), node.args[0])
    if op == "pow":
        return _exp(_times(args[1], _log(args[0])))
    if op in ("exp", "log"):
        return {"exp": _exp, "log": _log}[op](args[0])
    return _piecewise(node, args, order)


def _piecewise(node: Expression, args: list[Jet], order: int) -> Jet:
    """Follow the branch that holds at the centre."""
    length = min(len(a.coefficients()) for a in args)
    parts = np.broadcast_arrays(*(a.coefficients()[:length] for a in args))
    op, heads = node.op, [part[0] for part in parts]
    value = np.asarray(
        operate(node, [head.astype(bool) if a.kind == "bool" else head for head, a in zip(heads, node.args)])
    )
    if op == "where":
        return Jet(np.where(heads[0] != 0, parts[1], parts[2]))
    if op in ("min", "max"):
        chosen = parts[0]
        for part in parts[1:]:
            chosen = np.where(part[0] == value, part, chosen)
        result, kink = chosen, any(((part[0] == value) & (part != chosen)).any() for part in parts)
    elif op == "abs":
        result, kink = parts[0] * np.sign(heads[0]), ((heads[0] == 0) & (parts[0] != 0)).any()
    else:
        edge = parts[0] - parts[1] if op in COMPARISONS else parts[0] - _constant(np.floor(heads[0]), length - 1).terms
        result, kink = (
            _constant(value, order).terms,
            ((edge[0] == 0) & (edge != 0)).any() or op in ("mod", "floordiv", "call"),
        )
    if kink:
        raise NoSeries(f"`{node}` is not smooth at the centre")
    return Jet(result)


def _padded(jet: Jet, shift: int) -> Array:
    return np.concatenate([np.zeros((jet.shift - shift, *jet.terms.shape[1:])), jet.terms])


def _aligned(jets: list[Jet]) -> tuple[int, list[Array]]:
    shift, end = min(jet.shift for jet in jets), min(jet.shift + len(jet.terms) for jet in jets)
    return shift, [_padded(jet, shift)[: end - shift] for jet in jets]


def _stripped(jet: Jet) -> Jet:
    nonzero = np.flatnonzero(jet.terms.any(axis=tuple(range(1, jet.terms.ndim))))
    zeros = int(nonzero[0]) if nonzero.size else len(jet.terms)
    return Jet(jet.terms[zeros:], jet.shift + zeros)


def _times(a: Jet, b: Jet) -> Jet:
    length = min(len(a.terms), len(b.terms))
    x, y = np.broadcast_arrays(a.terms[:length], b.terms[:length])
    product = np.zeros(x.shape)
    for k in range(length):
        if x[k].any():
            product[k:] += x[k] * y[: length - k]
    return Jet(product, a.shift + b.shift)


def _power(base: Jet, exponent: float, written: Expression) -> Jet:
    if exponent in (1, 2, 3, 4):
        return base if exponent == 1 else _times(base, _power(base, exponent - 1, written))
    a, shift = _stripped(base)
    if not len(a):
        raise Unresolved(f"`{written}` is 0 in every term computed")
    if shift and exponent % 1:
        raise NoSeries(f"`{written}` is 0 at the centre, so this grows like a root of the distance from there")
    result = np.empty(a.shape)
    result[0] = a[0] ** exponent
    for n in range(1, len(a)):
        weights = (exponent + 1) * np.arange(1, n + 1) / n - 1
        result[n] = np.einsum("k,k...,k...->...", weights, a[1 : n + 1], result[:n][::-1]) / a[0]
    return Jet(result, int(shift * exponent))


def _exp(jet: Jet) -> Jet:
    a = jet.coefficients()
    result = np.empty(a.shape)
    result[0] = np.exp(a[0])
    for n in range(1, len(a)):
        result[n] = np.einsum("k,k...,k...->...", np.arange(1, n + 1) / n, a[1 : n + 1], result[:n][::-1])
    return Jet(result)


def _log(jet: Jet) -> Jet:
    a = jet.coefficients()
    if a.ndim == 1 and not a[0] > 0:
        raise NoSeries("it takes the logarithm of something that is not positive at the centre")
    result = np.empty(a.shape)
    result[0] = np.log(a[0])
    for n in range(1, len(a)):
        result[n] = (a[n] - np.einsum("k,k...,k...->...", np.arange(1, n) / n, result[1:n], a[1:n][::-1])) / a[0]
    return Jet(result)
