"""Long-run measures."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from evmarkov.analyses.longrun import proof
from evmarkov.analyses.longrun.laws import Finite, Law
from evmarkov.analyses.longrun.limit import Limit, settled
from evmarkov.analyses.longrun.sensitivity import sensitivities
from evmarkov.analyses.observables import Observables
from evmarkov.analyses.results import Estimate, Result, Stopwatch, Tolerance
from evmarkov.analyses.subject import Subject
from evmarkov.analyses.unbounded.geometric import Geometric
from evmarkov.analyses.unbounded.levels import Levels
from evmarkov.analyses.unbounded.truncation import Attempt, until_settled
from evmarkov.compiler.chain import Chain
from evmarkov.compiler.faults import measure_faults
from evmarkov.errors import AccuracyError, LimitError, UsageError
from evmarkov.language.evaluation import Array
from evmarkov.language.events import Event, name_of
from evmarkov.language.expressions import FALSE, ONE, Expression, substitute, walk
from evmarkov.language.measures import mean
from evmarkov.language.model import Model
from evmarkov.language.parsing import parse_expression
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.qbd import Qbd
from evmarkov.solvers.registry import find_solver


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Stationary(Result):
    """The long-run measures, and the distribution behind them."""

    sensitivities: Mapping[str, Mapping[str, Estimate]] = attrs.Factory(dict)
    """By measure and then by parameter, if they were asked for."""
    _model: Model = attrs.field(alias="definition")
    _law: Law
    _phases: bool
    _solving: Callable[[Mapping[str, Expression]], Mapping[str, Estimate]]  # solves again, for other measures
    _tolerance: Tolerance
    _weight: Expression = ONE  # how much each state counts, beside its probability

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns of `states`."""
        table = self._law.table
        return tuple(v.name for v in (table.variables if self._phases else table.visible))

    @property
    def states(self) -> Array:
        """The states, one row each, in lexicographic order. Raises where they are infinite or too many."""
        return self._listing[0]

    @property
    def distribution(self) -> Array:
        """The probability of each row of `states`."""
        return self._listing[1]

    @property
    def R(self) -> Array:
        """The rate matrix of a `qbd` solution: the probabilities of a block of levels times R are the next block's."""
        if not isinstance(self._law, Geometric):
            raise UsageError(f"Only a qbd solution has a matrix R, and this one is by {self.solver}.")
        return self._law.R.copy()

    def marginal(self, variable: str, /) -> Array:
        """The probability of each value of one variable from its lower bound up, as far as any is left."""
        return self._normalised(self._law.marginal(self._law.table.variable(variable), self._weight))

    def mean(self, expression: Any, /) -> float:
        """The value of anything that `Model.measure` accepts, or of such a formula as text, to the tolerance."""
        given = parse_expression(expression, self._model) if isinstance(expression, str) else expression
        measure = self._model._as_measure(given)
        found = self._estimates({f"`{measure}`": measure}, strict=True)
        if self._tolerance.worst(found)[0] > 1:
            raise AccuracyError(f"With {self.solver}, {self._tolerance.shortfall(found)}. Loosen rtol and atol.")
        return found[f"`{measure}`"].value

    def seen_by(self, event: str | Event, /) -> Stationary:
        """The same result for the states in which an event fires. As a NumPy array, it is their distribution."""
        table, name = self._law.table, name_of(event)
        if table.discrete:
            raise UsageError("seen_by does not apply in discrete time, where an event sees what earlier ones left.")
        flow = table.frequency(name)
        if not self._law.estimates({name: mean(flow)})[name].value > 0:
            raise UsageError(f"{name!r} does not fire in the long run, so it sees nothing. Choose another event.")
        seen = attrs.evolve(self, model=f"{table.name}, seen by {name}", weight=flow, sensitivities={})
        return attrs.evolve(seen, measures=self._tolerance.judged(seen._estimates(table.measures, strict=True)))

    def derivative(self, measure: str, parameter: str, /) -> float:
        """The derivative of a measure in a parameter. Needs `solve(..., sensitivity=True)`."""
        if not self.sensitivities:
            raise UsageError("This result has no derivatives. Solve with sensitivity=True.")
        self[measure]
        return self.sensitivities[measure][self._law.table.parameter(parameter).name].value

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.distribution, dtype)

    @functools.cached_property
    def _listing(self) -> tuple[Array, Array]:
        if not isinstance(self._law, Finite) or self.size is None:
            raise LimitError("This model has infinitely many states, which cannot be listed. Use `marginal` or `mean`.")
        states, shares = self._law.listing(len(self.variables), self._weight)
        return states, self._normalised(shares)

    def _normalised(self, shares: Array) -> Array:
        return shares if self._weight is ONE else shares / shares.sum()

    def _estimates(self, measures: Mapping[str, Expression], *, strict: bool = False) -> Mapping[str, Estimate]:
        """From the distribution at hand, unless it cannot vouch for them. A truncation suits only its own measures."""

        def seen(f: Expression) -> Expression:
            return mean(f * self._weight) / mean(self._weight)

        def seen_variance(f: Expression) -> Expression:
            """About the mean, so that a small variance is not the difference of two large numbers."""
            centre = self._law.estimates({f"`{f}`": seen(f)})[f"`{f}`"]
            deviation = f if centre.status else f - centre.value
            return abs(seen(deviation**2) - seen(deviation) ** 2)

        forms = {"mean": seen, "variance": seen_variance} if self._weight is not ONE else {}
        weighted = {part: forms[part.op](part.args[0]) for part in walk(*measures.values()) if part.op in forms}
        measures = {name: substitute(measure, weighted) for name, measure in measures.items()}
        faults = (fault.condition for name, measure in measures.items() for fault in measure_faults(name, measure))
        if self.size is None and (isinstance(self._law, Finite) or any(fault is not FALSE for fault in faults)):
            return self._solving(measures)
        found = self._law.estimates(measures)
        return self._solving(measures) if strict and self._tolerance.worst(found)[0] > 1 else found


def solve(
    model: Model | Chain,
    /,
    *,
    solver: str | Solver = "auto",
    rtol: float = 1e-9,
    atol: float = 1e-12,
    prove: bool = False,
    initial: Any = None,
    sensitivity: bool = False,
    symmetry: bool = True,
    phases: bool = False,
) -> Stationary:
    """The long-run value of each measure, with `error <= atol + rtol * abs(value)`.

    Raises `AccuracyError`, with the best result attached, where that cannot be had.

    prove: make each error a proven bound, rounding included. It may be wider than the tolerance.
    initial: matters only with several closed classes. A state such as {"x1": 3}, a list of (probability, state), or a
        vector over the chain's states.
    sensitivity: also find the derivative of each measure in each parameter.
    symmetry: lump interchangeable variables.
    phases: show the phases of clocks, as columns of `states` and as measures.
    """
    tolerance, method, watch = Tolerance(rtol, atol), find_solver(solver), Stopwatch()
    subject = Subject(model, initial)
    if phases:
        hidden = subject.table.variables[len(subject.table.visible) :]
        shown = {f"{v.name}={k}": mean(v == k) for v in hidden for k in range(v.high + 1)}
        subject.table = attrs.evolve(subject.table, measures={**subject.table.measures, **shown})
    if prove and subject.table.unbounded:
        name = subject.table.unbounded[0].name
        raise AccuracyError(
            f"No proof could be had: {name} is unbounded. Give it an upper bound, or do without a proof."
        )
    found = _solved(subject, method, tolerance, watch, symmetry=symmetry, sensitivity=sensitivity)
    result = Stationary(
        **found.fields,
        seconds=watch.lap("solve"),
        definition=subject.model,
        phases=phases,
        solving=functools.partial(_for_measures, subject, method, tolerance, symmetry),
        tolerance=tolerance,
    )
    if tolerance.worst(result.measures)[0] > 1:
        cure = "Loosen rtol and atol" + ("." if isinstance(method, Auto | Qbd) else ", or try the solver auto.")
        message = f"{found.trouble} With {result.solver}, {tolerance.shortfall(result.measures)}. {cure}"
        raise AccuracyError(message.strip(), result)
    if prove and found.proof is not None:
        try:
            proven = found.proof()
            for name in (name for name, e in proven.items() if e.status == "failed"):
                raise AccuracyError(f"the interval for a divisor in {name} holds 0")
        except AccuracyError as error:
            reason = str(error)[0].lower() + str(error)[1:].rstrip(".")
            raise AccuracyError(f"No proof could be had: {reason}. The estimate stands without one.", result) from None
        result = attrs.evolve(result, measures=proven, seconds=watch.lap("solve"))
    return result


class _Found(NamedTuple):
    fields: dict[str, Any]  # of the result
    trouble: str = ""
    proof: Callable[[], dict[str, Estimate]] | None = None


def _solved(
    subject: Subject, method: Solver, tolerance: Tolerance, watch: Stopwatch, *, symmetry: bool, sensitivity: bool
) -> _Found:
    return _geometric(subject, method, watch, wanted=not sensitivity) or _by_vector(
        subject, method, tolerance, watch, sensitivity=sensitivity, symmetry=symmetry and not sensitivity
    )


def _for_measures(
    subject: Subject, method: Solver, tolerance: Tolerance, symmetry: bool, measures: Mapping[str, Expression]
) -> Mapping[str, Estimate]:
    found = _solved(subject.measuring(measures), method, tolerance, Stopwatch(), symmetry=symmetry, sensitivity=False)
    return found.fields["measures"]


def _geometric(subject: Subject, method: Solver, watch: Stopwatch, *, wanted: bool) -> _Found | None:
    """The solution by `qbd`, if that applies and is asked for. An unstable model is refused whatever the solver."""
    levels = Levels.find(subject)
    watch.lap("compile")
    drifts = None if levels is None else levels.require_stable()
    if levels is not None and drifts is not None and drifts[1] and wanted and isinstance(method, Auto | Qbd):
        try:
            law = Geometric(subject.table, levels, drifts)
        except AccuracyError:
            if isinstance(method, Qbd):
                raise
        else:
            if law.classes == 1:  # the chance of each class is not what the lowest levels alone suggest
                measures = law.estimates(subject.table.measures)
                fields = {"model": subject.table.name, "size": None, "solver": "qbd", "measures": measures, "law": law}
                return _Found(fields | {"notes": law.rounding_notes()})
    if isinstance(method, Qbd):
        raise UsageError(
            "qbd takes a model with one unbounded variable, which no rate or condition depends on at high levels, and "
            "gives no sensitivities. Use the solver auto."
        )
    return None


def _by_vector(
    subject: Subject, method: Solver, tolerance: Tolerance, watch: Stopwatch, *, sensitivity: bool, symmetry: bool
) -> _Found:
    # With a truncation, most of the tolerance is kept for its effect.
    aim = Tolerance(tolerance.rtol / 4, tolerance.atol / 4) if subject.table.unbounded else tolerance

    def run(chain: Chain) -> Attempt:
        watch.lap("compile")
        limit = Limit(chain, subject.start(chain), method, tolerance.rtol)
        observables = Observables(chain._table)
        solved = settled(limit, observables, aim)
        slopes = sensitivities(chain, method, solved.found.vector) if sensitivity and solved.trouble is None else {}
        watch.lap("solve")
        groups = [solved.estimates, *(slopes[name] for name in subject.table.measures if slopes)]
        return Attempt(
            chain, groups, limit.method, limit.notes, (limit, observables, solved), solved.found.vector, judged=1
        )

    found = until_settled(subject, run, tolerance, symmetry=symmetry)
    limit, observables, solved = found.extra
    fields = {
        "measures": found.groups[0],
        "sensitivities": dict(zip(subject.table.measures, found.groups[1:])),
        "law": Finite(subject.table, found.chain, solved.found),
    }
    return _Found(found.heading() | fields, solved.trouble or "", lambda: proof.prove(limit, observables, solved))
