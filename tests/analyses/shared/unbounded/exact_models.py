"""Unbounded models, and their long run found without evmarkov."""

import decimal
import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import evmarkov as ev

INF = math.inf


def birth_death(up, down, jump=1, initial=0):
    model = ev.Model("birth and death")
    n = model.variable("n", 0, INF, initial)
    model.event("arrive", {n: n + jump}, True, up(n))
    model.event("serve", {n: n - 1}, n > 0, down(n))
    model.measure("mean", n)
    model.measure("variance", ev.variance(n))
    return model


def birth_death_law(up, down, top):
    """The probabilities of 0..top by the product formula, in 50 digits and with no underflow on the way."""
    with decimal.localcontext(prec=50):
        weights = [Decimal(1)]
        for n in range(top):
            weights.append(weights[-1] * Decimal(up(n)) / Decimal(down(n + 1)))
        total = sum(weights)
        assert weights[-1] / total < 1e-30
        return np.array([float(weight / total) for weight in weights])


def moment(law, order=1):
    return math.fsum(law * np.arange(len(law), dtype=float) ** order)


def variance(law):
    return math.fsum(law * (np.arange(len(law)) - moment(law)) ** 2)


def within(n, first, end):
    """1 from `first` to before `end`, and else 0, for a variable or for numbers."""
    return 1 * ((n >= first) & (n < end))


class Walk(NamedTuple):
    """A walk from the origin on the variables x, y and z, or the first of them. No move leaves their ranges."""

    tops: tuple
    moves: list
    """Each a jump, and a rate: a number, or a function that takes variables and arrays alike."""

    def model(self, initial=(0, 0, 0)):
        model = ev.Model("walk")
        variables = [model.variable(name, 0, top, start) for name, top, start in zip("xyz", self.tops, initial)]
        for number, (jump, rate) in enumerate(self.moves):
            update = {}
            guard = True
            for variable, step, top in zip(variables, jump, self.tops):
                if step:
                    update[variable] = variable + step
                if step < 0:
                    guard = (variable >= -step) & guard
                if step > 0 and top < INF:
                    guard = (variable <= top - step) & guard
            model.event(f"move{number}", update, guard, rate(*variables) if callable(rate) else rate)
        for variable in variables:
            model.measure(variable.name, variable)
        return model

    def generator(self, shape):
        """That of the walk within a box, whose states are numbered as NumPy does."""
        points = np.indices(shape).reshape(len(shape), -1)
        size = points.shape[1]
        rates = scipy.sparse.csr_array((size, size))
        for jump, rate in self.moves:
            targets = points + np.array(jump)[:, None]
            sources = np.flatnonzero(((targets >= 0) & (targets < np.array(shape)[:, None])).all(axis=0))
            values = np.ones(len(sources)) * (rate(*points[:, sources]) if callable(rate) else rate)
            columns = np.ravel_multi_index(targets[:, sources], shape)
            rates = rates + scipy.sparse.csr_array((values, (sources, columns)), (size, size))
        return (rates - scipy.sparse.diags_array(rates.sum(axis=1))).tocsr()

    def marginals(self, shape):
        """The stationary law of each variable, by SciPy on a box whose open sides hold no probability to speak of."""
        transposed = self.generator(shape).T.tocsc()
        rest = scipy.sparse.linalg.spsolve(transposed[1:, 1:], -transposed[1:, [0]].toarray().ravel())
        weights = np.append(1, rest).reshape(shape)
        axes = set(range(len(shape)))
        laws = [weights.sum(axis=tuple(axes - {axis})) / weights.sum() for axis in sorted(axes)]
        assert all(law[-1] < 1e-18 for law, top in zip(laws, self.tops) if top == INF)
        return laws


def tandem(arrival, first, second):
    return Walk((INF, INF), [((1, 0), arrival), ((-1, 1), first), ((0, -1), second)])


def geometric(load):
    """The law of an M/M/1 queue, as far as floats can tell."""
    return (1 - load) * load ** np.arange(int(-200 / math.log(load)))


def assert_within_error(result, exact, rtol=1e-9, atol=1e-12):
    """Each measure is within its reported error of the exact value, and that error within the tolerance."""
    for name, value in exact.items():
        rounding = 1e-13 * abs(value)  # of the exact value
        assert abs(result[name] - value) <= result.error(name) + rounding, name
        assert result.error(name) <= atol + rtol * abs(result[name]), name
