"""Prove that some states of a cut lie in a region of the whole model from which the target cannot be reached."""

from __future__ import annotations

import itertools
import math

import numpy as np

from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.chain import CompiledChain
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Table
from evmarkov.language.evaluation import Array
from evmarkov.language.expressions import Expression, all_of, substitute


def is_trap(table: Table, target: Expression, chain: CompiledChain, rows: Array) -> bool:
    """Whether a region around these states, with no top, is proven to have no way out and no way to the target."""
    inside = _region_around(table, chain, rows)
    outside_or_target = ~inside | bind(target, table.values)
    for move in table.moves:
        leaves = inside & move.guard & substitute(outside_or_target, move.update)
        if not never(simplify(leaves)):
            return False
    return True


def _region_around(table: Table, chain: CompiledChain, rows: Array) -> Expression:
    """Each bounded variable has a value that it has in these states, and each other one at least its least."""
    conditions = []
    for variable in table.variables:
        values = np.unique(chain.space.evaluate(chain.table.variable(variable), rows)).tolist()
        conditions.append(variable >= values[0])
        if variable.high == math.inf:
            continue
        conditions.append(variable <= values[-1])
        for below, above in itertools.pairwise(values):
            if above > below + 1:
                conditions.append((variable <= below) | (variable >= above))
    return all_of(conditions)
