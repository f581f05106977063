"""Questions about the measures as functions of a parameter."""

import math

from ..formulas import LARGEST_PARAMETER
from ..oracle import jets
from ..oracle.chains import NoOpinion
from ..oracle.interpreter import Fault
from ..verdicts import Answer, Case
from .settings import at_points, require, some_parameter

_CHECKED_POINTS = 6  # of a sweep; each costs the oracle a solve
_PEAK = "exp(-400"  # the text by which a narrow peak is known


def _along(oracle, name, points):
    """The measures at each of some numbered values of the parameter."""
    found = {}
    for k, value in points.items():
        try:
            measures = oracle.but(values={name: value}).measures()
        except Fault:
            measures = dict.fromkeys(oracle.model.measures, math.nan)
        found |= {(k, measure): exact for measure, exact in measures.items()}
    return found


def _coefficients(oracle, name, centre):
    try:
        return oracle.coefficients(name, centre)
    except Fault:
        raise NoOpinion from None


def sweep(drawn, oracle, choose):
    name = some_parameter(drawn, choose)
    low, high = choose.one_of([(0, LARGEST_PARAMETER), (0, 1), (0.5, 2.5), (1, 3)])
    count = choose.one_of([3, 11, 21, 41])
    grid = [low + (high - low) * k / (count - 1) for k in range(count)]
    places = {0, count - 1, *(choose.below(count) for _ in range(_CHECKED_POINTS - 2))}
    if _PEAK in drawn.twin:  # a few points would miss it
        places = range(count)
    return Case(
        f"ev.sweep(model, {{{name!r}: [{low} + {high - low} * k / {count - 1} for k in range({count})]}})",
        lambda oracle: _along(oracle, name, {k: grid[k] for k in sorted(places)}),
        at_points,
    )


def sensitivity(drawn, oracle, choose):
    some_parameter(drawn, choose)

    def expect(oracle):
        found = {}
        for name, value in drawn.values.items():
            found |= {(measure, name): terms[1] for measure, terms in _coefficients(oracle, name, value).items()}
        return found

    def read(result):
        return {(measure, name): e for measure, row in result.sensitivities.items() for name, e in row.items()}

    # Derivatives have an error, but no tolerance.
    return Case("ev.solve(model, sensitivity=True)", expect, _unless_declined(read), atol=math.inf)


def coefficients(drawn, oracle, choose):
    require(drawn.bounded)
    name = some_parameter(drawn, choose)
    centre = choose.one_of([0.0, drawn.values[name], 0.8])

    def expect(oracle):
        series = _coefficients(oracle, name, centre)
        return {(measure, n): term for measure, terms in series.items() for n, term in enumerate(terms)}

    def read(result):
        found = {}
        for measure in drawn.measures:
            if measure in result.reasons:
                answers = [Answer(math.nan, status="failed", reason=result.reasons[measure])] * jets.TERMS
            else:
                answers = map(Answer, result.coefficients(measure).tolist(), result.error(measure).tolist())
            found |= {(measure, n): answer for n, answer in enumerate(answers)}
        return found

    call = f"ev.series(model, {name!r}, center={centre}, order={jets.TERMS - 1})"
    return Case(call, expect, read, atol=math.inf)


def values(drawn, oracle, choose):
    require(drawn.bounded)
    name = some_parameter(drawn, choose)
    centre = choose.one_of([0.0, drawn.values[name], 0.8])
    require(len(oracle.but(values={name: centre}).chain.classes) == 1)
    at = min(centre + choose.one_of([0.05, 0.01, 0.4, 2]), LARGEST_PARAMETER)
    return Case(
        f"ev.series(model, {name!r}, center={centre})([{at}])",
        lambda oracle: _along(oracle, name, {0: at}),
        at_points,
        rtol=1e-6,
    )


def _unless_declined(read):
    """A derivative that is called undefined is declined: the status does not say that the measure has a kink."""

    def declined(result):
        return {
            name: Answer(math.nan, status="failed", reason=answer.reason) if answer.status == "undefined" else answer
            for name, answer in read(result).items()
        }

    return declined
