"""Power series of the measures in one parameter."""

from __future__ import annotations

import functools

from evmarkov.analyses.series.expansion import Expansion
from evmarkov.analyses.series.maclaurin import maclaurin, window_size
from evmarkov.analyses.series.radius import radius_from_spectrum, radius_lower_bound
from evmarkov.analyses.series.result import Series
from evmarkov.analyses.series.warm_start import Guesses, guesses_from
from evmarkov.analyses.shared.arguments import as_points, whole_number
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs, inputs_at
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor import jets
from evmarkov.analyses.shared.taylor.arithmetic import NoSeries
from evmarkov.analyses.shared.taylor.centre import Centre
from evmarkov.analyses.shared.taylor.coefficients import Coefficients, measure_series
from evmarkov.analyses.shared.taylor.recursion import taylor
from evmarkov.analyses.shared.taylor.terms import MAX_ORDER, Terms, estimated_radius
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import as_box
from evmarkov.compiler.states.symmetry import lumped, lumped_volume
from evmarkov.errors import LimitError, ModelError
from evmarkov.language.expressions import Parameter
from evmarkov.language.model import Model
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver

# A state of a lumped chain must be searched for and stored with its transitions, so it costs about as much as this many
# states of a window. The figure is rough, and only picks the faster of two ways to the same coefficients.
_LUMPED_STATE_COST = 100


def series(
    model: Model | Chain,
    parameter: str,
    /,
    *,
    order: int = 20,
    center: float = 0.0,
    solver: str | Solver = "auto",
    radius: bool = False,
    start: Series | None = None,
    symmetry: bool = True,
) -> Series:
    """Expand every long-run measure as a power series in one parameter.

    Where the generator at the centre is triangular, as it often is where a rate is 0, a term costs one pass over the
    states that it can reach, so the chain may be far too large to solve. Elsewhere a term costs one linear solve. For
    a whole curve of a chain that can be solved, `sweep` is the better choice.

    Args:
        model: A `Model`, or a `Chain` compiled from one. Its variables must be bounded.
        parameter: The name of the parameter to expand in.
        order: The highest power, from 0 to 2,000.
        center: The value of the parameter to expand around. The chain must have one closed class there.
        solver: The method for the linear solves: a name, or an object from `ev.solvers`.
        radius: Whether to compute the radius of convergence and a lower bound on it, rather than estimate it from
            the growth of the terms. That needs the whole chain, and rates of the form a + b * parameter.
        start: An earlier series of the same model in the same parameter. If `center` lies within its radius, an
            iterative solver starts each term from it.
        symmetry: Whether states that differ only by interchangeable variables may be lumped.

    Returns:
        A `Series`, which holds the coefficients and their errors, and can be called with values of the parameter.
        A measure that has no power series at the centre is listed in its `reasons`, and fails nothing else.

    Raises:
        UsageError: If an argument is not valid, or the chain has several closed classes at the centre.
        ModelError: If a rate is not analytic in the parameter, or the parameter decides which states there are.
        LimitError: If the order is too high, the terms overflow, or the memory does not suffice.
        AccuracyError: If a term cannot be solved for, or the radius that was asked for cannot be computed.

    Example:
        A machine that fails at rate lam and is repaired at rate 2 is down for a share lam / (2 + lam) of the time.

        >>> import evmarkov as ev
        >>> m = ev.Model("machine")
        >>> down = m.variable("down", 0, 1)
        >>> _ = m.event("fail", {down: 1}, down == 0, m.parameter("lam", 1))
        >>> _ = m.event("repair", {down: 0}, down == 1, 2)
        >>> _ = m.measure("downtime", down)
        >>> expansion = ev.series(m, "lam", order=4)
        >>> expansion.coefficients("downtime").round(6).tolist()
        [0.0, 0.5, -0.25, 0.125, -0.0625]
        >>> round(expansion.radius, 6)
        2.0
    """
    order = whole_number(order, "order", 0)
    linear_solver = find_solver(solver)
    stopwatch = Stopwatch()
    if order > MAX_ORDER:
        raise LimitError(f"order is {order:,}, but the limit on the order of a series is {MAX_ORDER:,}.")
    (center,) = as_points([center], "center")

    inputs, symbol = inputs_at(model, parameter, center)
    # The radius is that of the whole chain, whose lumped chain may lack some of its eigenvalues.
    chain = _compile(inputs, symbol, order, symmetry=symmetry and not radius)
    _require_smooth(chain, symbol)
    observables = Observables(chain.table, varying=[symbol])
    stopwatch.lap("compile")

    guesses = guesses_from(start, chain, symbol, center)
    expander = _Expander(chain, observables, symbol, linear_solver, guesses)
    terms, by_measure = expander.expand(order)
    coefficients = {}
    reasons = {}
    for name, outcome in by_measure.items():
        if isinstance(outcome, Coefficients):
            coefficients[name] = outcome.up_to(order)
        else:
            reasons[name] = str(outcome)

    notes = (*terms.notes, *chain.notes())
    if radius:
        radius_method = "spectral"
        radius_value = radius_from_spectrum(expander.centre, symbol)
        radius_bound = radius_lower_bound(expander.centre, symbol)
    else:
        radius_method = "coefficients"
        radius_value = estimated_radius(terms.norms)
        radius_bound = None

    expansion = Expansion(
        chain=chain,
        observables=observables,
        terms=terms,
        parameter=symbol,
        center=center,
        radius=radius_value,
        symmetry=symmetry,
    )
    return Series(
        model=chain.table.name,
        size=chain.full_size,
        lumped_size=chain.size if chain.table.groups else None,
        solver=terms.solver,
        notes=notes,
        parameter=symbol.name,
        center=center,
        order=order,
        radius=radius_value,
        radius_method=radius_method,
        radius_bound=radius_bound,
        triangular=terms.triangular,
        reasons=reasons,
        coefficients=coefficients,
        expansion=expansion,
        seconds=stopwatch.lap("solve"),
    )


class _Expander:
    """Expands the measures of a compiled chain, over a window where it can and by linear solves elsewhere."""

    def __init__(
        self, chain: CompiledChain, observables: Observables, parameter: Parameter, solver: Solver, guesses: Guesses
    ) -> None:
        self.chain = chain
        self.observables = observables
        self.parameter = parameter
        self.solver = solver
        self.guesses = guesses

    @functools.cached_property
    def centre(self) -> Centre:
        """The whole chain, solved at the centre. A window does without it."""
        return Centre(self.chain, self.solver, self.guesses.term(0))

    def expand(self, order: int) -> tuple[Terms, dict[str, Coefficients | NoSeries]]:
        """The terms, and for each measure its coefficients up to at least `order`, or why it has none."""
        terms = self._terms(order)
        by_measure = measure_series(terms, self.observables, self.parameter)

        # A ratio of series that start with zeros loses a coefficient for each zero that cancels.
        lengths = [len(outcome.values) for outcome in by_measure.values() if isinstance(outcome, Coefficients)]
        lost = order + 1 - min(lengths, default=order + 1)
        if lost > 0:
            terms = self._terms(order + lost)
            by_measure = measure_series(terms, self.observables, self.parameter)
        return terms, by_measure

    def _terms(self, order: int) -> Terms:
        if isinstance(self.solver, Auto):
            terms = maclaurin(self.chain, self.observables, self.parameter, order)
            if terms is not None:
                return terms
        return taylor(self.centre, self.observables, self.parameter, order, self.guesses.term)


def _compile(inputs: Inputs, parameter: Parameter, order: int, *, symmetry: bool) -> CompiledChain:
    """The chain at the centre. It is lumped where there is symmetry, unless a window of the whole box costs less."""
    table = inputs.table
    if symmetry and inputs.chain is None and not table.unbounded:
        table = lumped(table, [parameter])
    if not table.groups:
        return inputs.compile()

    window_states = None
    box = as_box(inputs.table)
    if box is not None:
        whole_chain = CompiledChain(inputs.table, box, inputs.model)
        window_states = window_size(whole_chain, parameter, order)

    if window_states is None:
        lump = True
    else:
        lump = window_states > _LUMPED_STATE_COST * lumped_volume(table, table.groups)
    return inputs.compile(symmetry=lump, varying=[parameter])


def _require_smooth(chain: CompiledChain, parameter: Parameter) -> None:
    """Refuse a model that has a kink or a step in the parameter anywhere, since no series would show where."""
    for move in chain.table.moves:
        if not jets.is_smooth(move.rate, parameter):
            raise ModelError(
                f"event {move.event!r}: its rate `{move.rate}` is not an analytic formula in {parameter.name}, so a "
                "series would hold only up to an unknown point. Use `sweep` instead."
            )
    if parameter in chain.table.pinned:
        raise ModelError(
            f"{parameter.name} is a threshold that decides which states the chain has, so a series would hold only up "
            "to an unknown point. Use `sweep` instead."
        )
