"""The evidence for `error_model.measures`: reported errors against exact ones. `pytest -s` prints the ratios."""

import itertools
import random
from decimal import Decimal, localcontext

import numpy as np
import pytest

import evmarkov as ev
from evmarkov.analyses.shared.observables import Observables
from evmarkov.compiler.lowering import lower

# Each is given three means, and the functions exp, log and sqrt for their type.
FORMULAS = {
    "sum": lambda a, b, c, library: a + b,
    "cancelling sum": lambda a, b, c, library: a + b - c,
    "product": lambda a, b, c, library: a * b * c,
    "quotient": lambda a, b, c, library: a / b,
    "power": lambda a, b, c, library: a**b,
    "exp": lambda a, b, c, library: library.exp(a),
    "log": lambda a, b, c, library: library.log(a),
    "sqrt": lambda a, b, c, library: library.sqrt(a),
}


class DecimalLibrary:
    exp = Decimal.exp
    log = Decimal.ln
    sqrt = Decimal.sqrt


def observables_of_formulas():
    model = ev.Model("means")
    means = [ev.mean(model.variable(name, 0, 100)) for name in "abc"]
    for name, formula in FORMULAS.items():
        model.measure(name.replace(" ", "_"), formula(*means, ev))
    observables = Observables(lower(model))
    assert [str(function) for function in observables.functions] == list("abc")
    return observables


@pytest.mark.parametrize("error", [0, 1e-15, 1e-6])
def test_the_error_covers_every_corner(error):
    """Each formula is monotone in each mean, so its extremes are at the corners. With the error 0 it tests rounding."""
    observables = observables_of_formulas()
    draw = random.Random(0)
    worst = 0
    for _ in range(60):
        means = [draw.uniform(0.1, 9), draw.uniform(0.1, 9)]
        means.append(sum(means))
        estimates = observables.estimates(np.array(means), np.full(3, float(error)), {})
        with localcontext(prec=50):
            ends = [{Decimal(mean - error), Decimal(mean + error)} for mean in means]
            for corner in itertools.product(*ends):
                for formula, estimate in zip(FORMULAS.values(), estimates.values()):
                    true_error = abs(formula(*corner, DecimalLibrary) - Decimal(estimate.value))
                    worst = max(worst, float(true_error) / estimate.error)
    print(f"worst ratio: {worst:.12g}")
    assert worst <= 1
