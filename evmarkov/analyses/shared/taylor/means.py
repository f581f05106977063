"""The series of the means of functions of the state, gathered from the terms as those are solved for.

Coefficient n of the mean of f is p_n f. A function from which the parameter cannot be taken out, such as exp(mu * x),
is *inseparable*. It has a series f_0 + f_1 t + ... in each state, and coefficient n of its mean is the sum over m of
p_m f_(n-m).
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from evmarkov.analyses.shared.error_model import series as error_model
from evmarkov.analyses.shared.observables import Observables
from evmarkov.analyses.shared.taylor import jets
from evmarkov.analyses.shared.taylor.arithmetic import NoSeries
from evmarkov.analyses.shared.taylor.centre import Centre
from evmarkov.compiler.chain import CompiledChain
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, Parameter, parameters_in, variables_in
from evmarkov.runtime.resources import count, require_memory

# An allowance for the series in every state that are alive at once while an inseparable function is expanded.
_WORK_SERIES = 5


class MeanSeries:
    """Takes the terms in order, through `add`.

    Attributes:
        values: The parameters at the centre, with those that the observables add.
        coefficients: Entry (n, k) is coefficient n of the mean of function k.
    """

    def __init__(self, centre: Centre, observables: Observables, parameter: Parameter, order: int) -> None:
        chain = centre.chain
        functions = observables.functions
        self._centre = centre
        self.values = observables.values(chain.space.state(centre.likely), chain.table)
        self.coefficients = np.zeros((order + 1, len(functions)))
        self._moments = chain.moments(functions, self.values)
        self._count_nonzero = chain.moments([function != 0 for function in functions], self.values)

        self._separable: list[int] = []
        self._inseparable: dict[int, Array] = {}  # by column, the function's series in every state
        for column, function in enumerate(functions):
            if parameter in set(parameters_in(function)):
                self._inseparable[column] = _series_by_state(chain, function, parameter, self.values, order)
            else:
                self._separable.append(column)

        # A coefficient is exactly 0 if its function is 0 in all the states that the terms have reached so far.
        self._exactly_zero = np.zeros(self.coefficients.shape, bool)
        # The closed class counts as reached, even where a probability has underflowed to 0.
        if chain.class_labels is None:
            self._reached = np.ones(chain.size, bool)
        else:
            self._reached = chain.class_labels == 0

    def add(self, n: int, term: Array) -> None:
        """Add what term n gives to the coefficients."""
        self.coefficients[n, self._separable] = self._moments(term)[self._separable]
        remaining = len(self.coefficients) - n
        for column, series in self._inseparable.items():
            self.coefficients[n:, column] += series[:remaining] @ term

        # Of the later terms, only those from substitution have zeros that are exact.
        if n == 0 or self._centre.substitutes:
            self._reached |= term != 0
            is_zero = self.coefficients[n] == 0
            if is_zero.any():
                nonzero_states = self._count_nonzero(self._reached.astype(float))
                self._exactly_zero[n] = is_zero & (nonzero_states == 0)

    def errors(self, terms: error_model.TermErrors, low: Array, high: Array) -> Array:
        """The errors of the coefficients, for functions that lie between `low` and `high`."""
        errors = error_model.mean_errors(terms, low, high)
        exact = self._exactly_zero.copy()
        for column, series in self._inseparable.items():
            largest = abs(series).max(axis=1)
            errors[:, column] = error_model.inseparable_mean_errors(terms, largest)
            # A function that is 0 at the centre need not be 0 beside it.
            contributes = series[:, self._reached].any(axis=1)
            exact[:, column] &= ~np.logical_or.accumulate(contributes)
        errors[exact] = 0

        # A chain that ends in one absorbing state has an exact stationary vector.
        if self._centre.problem.absorbing is not None and not self._inseparable:
            errors[0] = 0
        return errors


def _series_by_state(
    chain: CompiledChain, function: Expression, parameter: Parameter, values: Mapping[Parameter, float], order: int
) -> Array:
    """The coefficients of a function, with a row for each power and a column for each state.

    Those that do not exist are NaN, so that only the measures that use this function are left without a series.
    """
    require_memory(
        8 * _WORK_SERIES * (order + 1) * chain.size, f"The series of `{function}` in {count(chain.size)} states"
    )
    columns = chain.space.columns(variables_in(function))
    series = np.full((order + 1, chain.size), np.nan)
    parameter_jet = jets.parameter_jet(values[parameter], order)
    try:
        jet = jets.expand(function, {parameter: parameter_jet}, {**values, **columns}, order)
        coefficients = jet.coefficients()[: order + 1]
    except NoSeries:
        return series

    if coefficients.ndim == 1:  # the same in all states
        coefficients = coefficients[:, None]
    series[: len(coefficients)] = coefficients
    return series
