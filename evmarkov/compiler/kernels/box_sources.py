"""The text of the kernels that are generated for a box: products, Gauss-Seidel, measures and series terms."""

from __future__ import annotations

from collections.abc import Sequence

from evmarkov.compiler.kernels.loops import Linear, Nest, Read, Run, Term
from evmarkov.compiler.states.layout import Layout
from evmarkov.compiler.states.shifts import Shift
from evmarkov.language.expressions import ONE, ZERO, Expression, make, variables_in
from evmarkov.language.rounding import last_bit_decides, may_cancel

Rated = Sequence[tuple[Shift, Expression]]


def needs_exact(shifts: Rated, functions: Sequence[Expression] = ()) -> bool:
    """Whether a kernel must do without fused and regrouped arithmetic, lest a condition or a rate's sign change."""
    rates = [rate for _, rate in shifts]
    return last_bit_decides(*rates, *(shift.rest for shift, _ in shifts), *functions) or may_cancel(*rates)


def _terms(nest: Nest, shifts: Rated) -> tuple[list[Term], list[Term]]:
    """The terms for the states that a state is entered from, and for those that it leads to."""
    into, out_of = ([nest.term(s, rate, arriving=arriving) for s, rate in shifts] for arriving in (True, False))
    return into, out_of


def _inverse(exit_rate: Expression) -> Expression:
    return make("where", exit_rate > 0, 1 / exit_rate, ZERO) if exit_rate is not ZERO else ZERO


def multiply_source(layout: Layout, shifts: Rated, parameters: Sequence[Expression], side: str) -> str:
    nest = Nest(layout, parameters, exact=needs_exact(shifts))
    into, out_of = _terms(nest, shifts)
    terms = into if side == "left" else out_of

    def formula(run: Run) -> Linear:
        own = f"(keep - scale * {nest.emit(nest.sum_of_weights(out_of, run), 'real')})"
        staying = f"pick(abs{own} >= 1e-15 * keep, {own}, 0.0)"  # as in operators.staying
        return Linear(nest.reads("x", terms, run), "scale", [Read(staying, "x", nest.row)])

    return nest.module("multiply(x, y, keep, scale, p, first, last)", nest.fill("y", terms + out_of, formula))


def exits_source(layout: Layout, shifts: Rated, parameters: Sequence[Expression]) -> str:
    nest = Nest(layout, parameters, exact=needs_exact(shifts))
    _, out_of = _terms(nest, shifts)
    row = nest.along(
        nest.runs(out_of), lambda run: [f"{nest.entry('y')} = {nest.emit(nest.sum_of_weights(out_of, run), 'real')}"]
    )
    return nest.module("exits(y, p, first, last)", row)


def relax_source(layout: Layout, shifts: Rated, parameters: Sequence[Expression], side: str) -> str:
    """Gauss-Seidel: forwards on the left side, backwards on the right. With `loaded` 0, `b` is one row of zeros."""
    nest = Nest(layout, parameters, exact=needs_exact(shifts))
    into, out_of = _terms(nest, shifts)
    terms, step = (into, 1) if side == "left" else (out_of, -1)
    load = nest.emit.assign(f"loaded * {nest.row}", nest.depth - 1)

    def formula(run: Run) -> Linear:
        scale = f"(omega * {nest.emit(_inverse(nest.sum_of_weights(out_of, run)), 'real')})"
        known = Linear([Read("1.0", "b", load)], scale, [Read("(1.0 - omega)", "x", nest.row)])
        return nest.substitution("x", terms, run, known, step)

    row = nest.fill("x", terms + out_of, formula, step)
    return nest.module("relax(x, b, loaded, omega, p, first, last)", row, terms + out_of, backwards=step < 0)


class _RowSums:
    """Statements that add x * f to `out[c0, k]` for each function f. A factor that is constant along a row waits."""

    def __init__(self, nest: Nest, functions: Sequence[Expression], slab: str = "c0") -> None:
        self.nest = nest
        self.factors = [self._split(f) for f in functions]
        self.names = {inner: f"s{k}" for k, inner in enumerate(dict.fromkeys(inner for _, inner in self.factors))}
        self.slab = f"u({slab})" if nest.depth > 1 else "0"

    def _split(self, f: Expression) -> tuple[Expression, Expression]:
        parts = f.args if f.op in ("and", "mul") else (f,)
        varies = [any(v is self.nest.inner for v in variables_in(part)) for part in parts]
        outer, inner = ([part for part, flag in zip(parts, varies) if flag == wanted] for wanted in (False, True))
        return make("mul", *outer), (make(f.op, *inner) if len(inner) > 1 else make("mul", *inner))

    def before(self) -> list[str]:
        return [f"{name} = 0.0" for name in self.names.values()]

    def add(self, value: str) -> list[str]:
        return [
            f"{name} += {value}" + ("" if f is ONE else f" * {self.nest.emit(f, 'real')}")
            for f, name in self.names.items()
        ]

    def after(self) -> list[str]:
        return [
            f"out[{self.slab}, {k}] += {self.nest.emit(outer, 'real')} * {self.names[inner]}"
            for k, (outer, inner) in enumerate(self.factors)
        ]


def moments_source(layout: Layout, functions: Sequence[Expression], parameters: Sequence[Expression]) -> str:
    nest = Nest(layout, parameters, exact=needs_exact([], functions))
    sums = _RowSums(nest, functions)
    row = sums.before() + nest.along(nest.runs([]), lambda _: sums.add(nest.entry("x"))) + sums.after()
    return nest.module("moments(x, p, out, first, last)", row)


def series_source(
    layout: Layout, q0: Rated, q1: Rated, functions: Sequence[Expression], parameters: Sequence[Expression]
) -> str:
    """One term of the series: solve new Q0 + old Q1 = 0 by substitution, leaving 0 in the absorbing state.

    `out` gets the sums of new * f, then the sum of |new| and the number of entries that are not 0. `new` may be `old`.
    """
    nest = Nest(layout, parameters, exact=needs_exact([*q0, *q1], functions), windowed=True)
    (into0, out_of0), (into1, out_of1) = _terms(nest, q0), _terms(nest, q1)
    sums = _RowSums(nest, functions, "c0 - origin")

    def formula(run: Run) -> Linear:
        leaving = Read(nest.emit(-nest.sum_of_weights(out_of1, run), "real"), "old", nest.row)
        inverse = nest.emit(_inverse(nest.sum_of_weights(out_of0, run)), "real")
        return nest.substitution("new", into0, run, Linear([leaving, *nest.reads("old", into1, run)], inverse), 1)

    def summing(_: Run) -> list[str]:
        return [f"v = {nest.entry('new')}", "size += abs(v)", "filled += v != 0", *sums.add("v")]

    row = nest.fill("new", into0 + out_of0 + into1 + out_of1, formula)
    row += ["size = 0.0", "filled = 0", *sums.before(), *nest.along(nest.runs([]), summing), *sums.after()]
    row += [f"out[{sums.slab}, {len(functions) + k}] += {v}" for k, v in enumerate(["size", "filled"])]
    return nest.module("term(old, new, p, out, start, base, strides, origin, first, last)", row)
