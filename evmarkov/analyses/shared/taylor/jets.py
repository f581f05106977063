"""Evaluate an expression on power series instead of numbers (automatic differentiation in Taylor mode)."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np

from evmarkov.analyses.shared.taylor import arithmetic
from evmarkov.analyses.shared.taylor.arithmetic import Jet, NoSeries
from evmarkov.analyses.shared.taylor.germs import Germ, constant_germ, non_polynomial
from evmarkov.analyses.shared.taylor.piecewise import errors_at_centre, piecewise
from evmarkov.analyses.shared.taylor.smooth import SMOOTH, smooth
from evmarkov.compiler.table import Values
from evmarkov.language.evaluation import Array, evaluate
from evmarkov.language.expressions import Expression, Parameter, walk

Jets = Mapping[Expression, Jet] | Mapping[Parameter, Jet]


def parameter_jet(centre: float, order: int) -> Jet:
    """The series of the parameter itself, which is centre + t."""
    terms = np.zeros(order + 1)
    if centre == 0:
        terms[0] = 1.0
        return Jet(terms, shift=1)
    terms[0] = centre
    if order >= 1:
        terms[1] = 1.0
    return Jet(terms)


def is_smooth(root: Expression, parameter: Expression) -> bool:
    """Whether the parameter enters through analytic operations only, so that no kink lies away from a centre."""
    varying = {parameter}
    for node in walk(root):
        if varying.isdisjoint(node.args):
            continue
        has_fixed_branch = node.op == "where" and node.args[0] not in varying
        if node.op not in SMOOTH and not has_fixed_branch:
            return False
        varying.add(node)
    return True


def expand(
    root: Expression,
    jets: Jets,
    values: Values,
    order: int,
    errors: Mapping[Expression, float] | None = None,
) -> Jet:
    """The series of `root` up to `order`. Raises `NoSeries` if in some state it has none.

    `jets` are the series of the nodes that vary, and `errors` are those of their constant coefficients. `values` are
    the other leaves, each a number or a column over states.
    """
    if errors is None:
        errors = {}
    germ = _Evaluator(root, jets, values, order, errors).run()
    if germ.faulty.any():
        raise NoSeries(germ.fault[germ.faulty].flat[0])
    return germ.jet


class _Evaluator:
    """Finds the germ of each node of a formula from those of its arguments. `expand` explains the inputs."""

    def __init__(
        self, root: Expression, jets: Jets, values: Values, order: int, errors: Mapping[Expression, float]
    ) -> None:
        self.root = root
        self.jets = jets
        self.values = values
        self.errors = errors
        self.length = order + 1
        self.state_axes = max((np.ndim(value) for value in values.values()), default=0)
        # Only nodes that vary get a germ here. The others are evaluated as plain numbers.
        self.germs: dict[Expression, Germ] = {}
        for node, jet in jets.items():
            self.germs[node] = self._leaf_germ(node, jet)

    def run(self) -> Germ:
        """The germ of the root."""
        # A branch that is not taken may overflow or divide by 0. Where that matters, it becomes a fault.
        with np.errstate(all="ignore"):
            for node in walk(self.root, stop=self.jets.__contains__):
                varies = any(argument in self.germs for argument in node.args)
                if varies and node not in self.germs:
                    self.germs[node] = self._apply(node)
            return self._germ_of(self.root)

    def _leaf_germ(self, node: Expression, jet: Jet) -> Germ:
        if self.state_axes:
            jet = Jet(jet.coefficients()[: self.length, None])
        degree = 1 if isinstance(node, Parameter) else math.inf
        return Germ(jet, np.array(degree))

    def _germ_of(self, node: Expression) -> Germ:
        if node in self.germs:
            return self.germs[node]
        value = np.array(evaluate(node, self.values), float, ndmin=self.state_axes)
        return constant_germ(value, self.length)

    def _apply(self, node: Expression) -> Germ:
        """The germ of an operation."""
        arguments = [self._germ_of(argument) for argument in node.args]
        try:
            if node.op in SMOOTH:
                return smooth(node, arguments)
            errors = [self._errors_at_centre[argument] for argument in node.args]
            return piecewise(node, arguments, errors, self.length)
        except NoSeries as reason:
            # The node may lie in a branch that is not taken, so this becomes a fault in all states.
            not_a_number = np.full((1,) * self.state_axes, math.nan)
            germ = non_polynomial(arithmetic.constant(not_a_number, self.length), arguments)
            return germ.with_fault(np.array(True), str(reason))

    @functools.cached_property
    def _errors_at_centre(self) -> dict[Expression, Array]:
        """The error of each node's value. Only a formula with a piecewise operation pays for it."""
        at_centre = {node: jet.coefficients()[0] for node, jet in self.jets.items()}
        return errors_at_centre(self.root, {**self.values, **at_centre}, self.errors)
