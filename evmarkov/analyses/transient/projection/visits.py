"""What is done with the states that the probability visits: look for faults, and weigh what is dropped."""

from __future__ import annotations

import attrs
import numpy as np

from evmarkov.analyses.transient.projection.omission import Omission
from evmarkov.analyses.transient.projection.region import LARGEST_VALUE
from evmarkov.compiler.algebra import bind
from evmarkov.compiler.states.spaces import Space
from evmarkov.compiler.table import Table
from evmarkov.compiler.ties import rounding_notes
from evmarkov.errors import AccuracyError
from evmarkov.language.evaluation import Array


class Visits:
    """Every state that it is shown must be one that the chain can reach."""

    def __init__(self, table: Table, omission: Omission) -> None:
        self.omission = omission
        self.notes: tuple[str, ...] = ()  # on rounding ties
        self.highest = dict.fromkeys(table.unbounded, -np.inf)  # the greatest value of each unbounded variable
        faults = [attrs.evolve(fault, condition=bind(fault.condition, table.values)) for fault in table.faults]
        self._table = attrs.evolve(table, faults=tuple(faults))

    def check(self, space: Space) -> None:
        """Raise `ModelError` for a fault in one of these states, and `AccuracyError` if one is too high to count."""
        if space.size == 0:
            return
        self._table.check(space.find)
        self.notes = max(self.notes, rounding_notes(self._table, space.find), key=len)
        for variable, column in space.columns(list(self.highest)).items():
            self.highest[variable] = max(self.highest[variable], float(column.max()))
            if self.highest[variable] >= LARGEST_VALUE:
                raise AccuracyError(
                    f"{variable.name} may pass {LARGEST_VALUE:.1e}, beyond which it cannot be counted exactly. Ask for "
                    "an earlier time, or give it an upper bound."
                )

    def no_losses(self) -> Array:
        return np.zeros(self.omission.weight_count)

    def losses(self, space: Space, dropped: Array) -> Array:
        """The sums of the probability that is dropped in these states against each of the omission's weights."""
        with np.errstate(over="ignore"):
            return (self.omission.weights(space) * dropped).sum(axis=1)
