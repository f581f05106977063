"""Power series of the measures in one parameter."""

from __future__ import annotations

import functools

from evmarkov.analyses.series import radius as radii
from evmarkov.analyses.series.maclaurin import maclaurin, window_size
from evmarkov.analyses.series.result import Series, earlier_terms
from evmarkov.analyses.shared.arguments import as_points, whole_number
from evmarkov.analyses.shared.chain import Chain
from evmarkov.analyses.shared.inputs import Inputs, inputs_at
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor import jets
from evmarkov.analyses.shared.taylor.arithmetic import NoSeries
from evmarkov.analyses.shared.taylor.coefficients import Coefficients, measure_series
from evmarkov.analyses.shared.taylor.perturbation import Centre
from evmarkov.analyses.shared.taylor.recursion import shifted, taylor
from evmarkov.analyses.shared.taylor.terms import MAX_ORDER, Terms, estimated_radius
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.driver import as_box
from evmarkov.compiler.states.symmetry import lumped, lumped_volume
from evmarkov.errors import LimitError, ModelError
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Parameter
from evmarkov.language.model import Model
from evmarkov.runtime.stopwatch import Stopwatch
from evmarkov.solvers.auto import Auto
from evmarkov.solvers.problem import Solver
from evmarkov.solvers.registry import find_solver

_BOX_GAIN = 100  # a state of a window costs about this much less than one of a lumped chain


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
    """Expand every measure in one parameter, around a centre at which the chain has one closed class.

    With `radius`, the radius of convergence is computed rather than estimated. `start` is an earlier expansion of the
    same model, from which an iterative solver then starts each term.
    """
    order, method, stopwatch = whole_number(order, "order", 0), find_solver(solver), Stopwatch()
    if order > MAX_ORDER:
        raise LimitError(f"order is {order:,}, but the limit on the order of a series is {MAX_ORDER:,}.")
    (center,) = as_points([center], "center")
    inputs, variable = inputs_at(model, parameter, center)
    chain = _compiled(inputs, variable, order, symmetry and not radius)
    _require_smooth(chain, variable)
    observables = Observables(chain.table, varying=[variable])
    stopwatch.lap("compile")
    earlier = earlier_terms(start, chain, variable, center)

    def guess(n: int) -> Array | None:
        return shifted(earlier, center - start.center, n) if start else None

    at_centre = functools.cache(lambda: Centre(chain, method, guess(0)))

    def expand(order: int) -> tuple[Terms, dict[str, Coefficients | NoSeries]]:
        terms = maclaurin(chain, observables, variable, order) if isinstance(method, Auto) else None
        terms = terms or taylor(at_centre(), observables, variable, order, guess)
        return terms, measure_series(terms, observables, variable)

    terms, found = expand(order)
    lost = max((order + 1 - len(c.values) for c in found.values() if isinstance(c, Coefficients)), default=0)
    if lost:  # to ratios of series that start with zeros
        terms, found = expand(order + lost)
    kept = {
        name: Coefficients(*(a[: order + 1] for a in c)) for name, c in found.items() if isinstance(c, Coefficients)
    }
    return Series(
        model=chain.table.name,
        size=chain.full_size,
        lumped_size=chain.size if chain.table.groups else None,
        solver=terms.solver,
        notes=(*terms.notes, *chain.notes()),
        parameter=variable.name,
        center=center,
        order=order,
        radius=radii.spectral_radius(at_centre(), variable) if radius else estimated_radius(terms.norms),
        radius_method="spectral" if radius else "coefficients",
        radius_bound=radii.lower_bound(at_centre(), variable) if radius else None,
        triangular=terms.triangular,
        reasons={name: str(reason) for name, reason in found.items() if name not in kept},
        series=kept,
        terms=terms,
        observables=observables,
        chain=chain,
        symmetry=symmetry,
        seconds=stopwatch.lap("solve"),
    )


def _compiled(inputs: Inputs, parameter: Parameter, order: int, symmetry: bool) -> CompiledChain:
    """Lumped where there is symmetry, unless sweeping a window of the whole box costs less."""
    table = (
        lumped(inputs.table, [parameter])
        if symmetry and not inputs.chain and not inputs.table.unbounded
        else inputs.table
    )
    if not table.groups:
        return inputs.compile()
    box = as_box(inputs.table)
    window = None if box is None else window_size(CompiledChain(inputs.table, box, inputs.model), parameter, order)
    return inputs.compile(
        symmetry=window is None or window > _BOX_GAIN * lumped_volume(table, table.groups), varying=[parameter]
    )


def _require_smooth(chain: CompiledChain, parameter: Parameter) -> None:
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
