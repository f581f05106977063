"""A chain at the centre of a series: how its generator changes with the parameter, and how to solve for a term."""

from __future__ import annotations

import functools

import attrs
import numpy as np

from evmarkov.analyses.shared.chain import facade_of
from evmarkov.analyses.shared.limiting.distribution import LimitingDistribution, describe_classes
from evmarkov.analyses.shared.limiting.equilibrium import hitting_times, shortened
from evmarkov.analyses.shared.limiting.product_form import product_form
from evmarkov.analyses.shared.taylor import jets
from evmarkov.analyses.shared.taylor.arithmetic import Jet, NoSeries
from evmarkov.compiler import graphs, vectors
from evmarkov.compiler.algebra import affine_parts, separate, simplify
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.kernels.cache import SMALL
from evmarkov.compiler.operators import Operator, SparseOperator, entries_by_move
from evmarkov.compiler.table import Values
from evmarkov.errors import AccuracyError, ModelError, UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import ZERO, Expression, Parameter, parameters_in, variables_in
from evmarkov.runtime.floats import EPSILON
from evmarkov.runtime.resources import count, require_memory
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.elimination.substitution import Substitution
from evmarkov.solvers.problem import Problem, Solver
from evmarkov.solvers.registry import require_able, run_solver


@attrs.frozen(eq=False)
class Change:
    """Q gains weights[k] * t**k times the operator, for each k from 1."""

    weights: Array
    operator: Operator
    magnitude: Operator  # with the absolute rates, which do not cancel where a choice moves from one option to another


def changes(chain: CompiledChain, parameter: Parameter, order: int) -> list[Change]:
    """The Taylor series of the generator, with as few operators as the rates allow."""
    table = chain.table
    own = {parameter: jets.variable_jet(table.values[parameter], order)}
    by_factor: dict[Expression, list[Expression]] = {}
    tangled: dict[int, Expression] = {}
    for number, move in enumerate(table.moves):
        affine = affine_parts(move.rate, parameter)
        terms = {parameter: affine[1]} if affine else separate(move.rate)
        terms = {f: k for f, k in terms.items() if k is not ZERO and parameter in set(parameters_in(f))}
        if any("var" in factor.uses for factor in terms):
            tangled[number] = move.rate
        else:
            for factor, coefficient in terms.items():
                by_factor.setdefault(factor, [ZERO] * len(table.moves))[number] = coefficient
    weights: dict[Expression, Array] = {}
    for factor, rates in by_factor.items():
        try:
            weights[factor] = _rate_series(factor, own, table.values, order)
        except ModelError:  # the states in which these moves are enabled may not use that part of their rates
            tangled.update((number, table.moves[number].rate) for number, k in enumerate(rates) if k is not ZERO)
    found = []
    for factor, series in weights.items():
        rates = [ZERO if number in tangled else rate for number, rate in enumerate(by_factor[factor])]
        operator = chain.operator_of(rates)
        signed = any(rate.bounds[0] < 0 for rate in rates)
        magnitude = chain.operator_of([simplify(abs(rate)) for rate in rates]) if signed else operator
        found.append(Change(series, operator, magnitude))
    if tangled:
        edges = chain.space.edges
        require_memory(8 * (2 * order + 3) * len(edges.targets), f"The series of {count(len(edges.targets))} rates")
        data = np.zeros((order + 1, len(edges.targets)))
        for number, (entries, sources) in entries_by_move(edges, list(tangled)).items():
            columns = chain.space.columns(variables_in(tangled[number]), sources)
            data[:, entries] = _rate_series(tangled[number], own, table.at(columns), order) if len(entries) else 0
        codes, unit = np.arange(data.shape[1], dtype=np.int32), np.eye(order + 1)
        with_rates = functools.partial(SparseOperator, edges.starts, edges.targets, codes)
        found += [Change(unit[k], with_rates(data[k]), with_rates(abs(data[k]))) for k in range(1, order + 1)]
    return found


def _rate_series(rate: Expression, own: dict[Parameter, Jet], values: Values, order: int) -> Array:
    try:
        series = jets.expand(rate, own, values, order).coefficients()[: order + 1]
        if len(series) <= order or not np.isfinite(series).all():
            raise NoSeries("it is not analytic there")
    except NoSeries as reason:
        raise ModelError(f"The rate `{rate}` has no power series at this centre: {reason}. Choose another.") from None
    return series


class Centre:
    """A chain with one closed class: its stationary vector `limit`, and solutions of x Q + rhs = 0 that sum to 0."""

    def __init__(self, chain: CompiledChain, solver: Solver, guess: Array | None = None) -> None:
        require_memory(8 * 14 * chain.size, f"A series over all of {count(chain.size)} states")
        self.chain, self.solver = chain, solver
        labels = chain.class_labels
        if labels is not None and labels.max() > 0:
            raise UsageError(
                describe_classes(chain, chain.closed_classes())
                + " With more than one at the centre the perturbation is singular, and has no series of this kind. "
                "Choose a centre where the rates that join them are positive."
            )
        closed = np.flatnonzero(labels == 0) if labels is not None else np.arange(min(chain.size, 2))
        absorbing = int(closed[0]) if len(closed) == 1 else None
        self.order = None if absorbing is None else graphs.topological_order(chain.operator.rates())
        guess = product_form(chain) if guess is None and labels is None and chain.size > SMALL else guess
        limit = LimitingDistribution(chain, {int(closed[0]): 1.0}, solver, 1e-11, guess)
        found, trouble = limit.settle(lambda found: found.distance() / 1e-12)
        if trouble is not None and found.distance() > 1e-8:
            raise AccuracyError(f"The chain could not be solved at the centre. {trouble}".strip())
        self.limit, self.error = found.vector, found.distance()
        self.likely = int(self.limit.argmax())
        # Where the whole chain was solved for its limit, the terms share that factorisation.
        base = limit.parts[0][1].problem if labels is None else Problem(chain=facade_of(chain))
        self.problem = attrs.evolve(base, absorbing=absorbing, likely=self.likely, reduction=1e-13)
        self.substitutes = self.order is not None and isinstance(solver, Auto)
        if not self.substitutes and chain.size > 1:
            require_able(solver, self.problem.chain)

    @property
    def method(self) -> str:
        automatic = "substitution" if self.substitutes else self.problem.state.method_used or "gth"
        return automatic if isinstance(self.solver, Auto) else self.solver.name

    @functools.cached_property
    def mixing_time(self) -> float:
        times = hitting_times(self.problem, self.limit, self.likely)
        return float(times.max() - vectors.dot(self.limit, times)) + 1 / self.chain.operator.exit_rates().max()

    @functools.cached_property
    def _substitution(self) -> Substitution:
        assert self.order is not None
        return Substitution(self.chain, self.order)

    def solve(self, rhs: Array, guess: Array | None = None) -> tuple[Array, float]:
        """The solution, and an estimate of the sum of the absolute errors of its entries."""
        if not rhs.any():
            return np.zeros(len(rhs)), 0.0
        if self.substitutes:
            x = self._substitution(rhs, "left")
            x[self.likely] = -x.sum()
            return x, 4 * EPSILON * vectors.absolute_sum(x)
        vectors.update(rhs, 1, -rhs.sum(), self.limit)
        problem, size = shortened(attrs.evolve(self.problem, rhs=rhs), guess), vectors.absolute_sum(rhs)
        x, complaint = run_solver(self.solver, problem)
        left = vectors.absolute_sum(problem.residual(x))
        vectors.update(x, 1, -x.sum(), self.limit)
        error = self.mixing_time * (left + EPSILON * size) + EPSILON * vectors.absolute_sum(x)
        if error > 1e-4 * vectors.absolute_sum(x):
            raise AccuracyError(f"{complaint or ''} {self.method} could not solve for a term of the series.".strip())
        return x, error
