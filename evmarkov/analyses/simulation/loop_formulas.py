"""The formulas that an event loop evaluates in each state."""

from __future__ import annotations

from typing import NamedTuple

from evmarkov.compiler.algebra import bind, simplify
from evmarkov.compiler.logic import never
from evmarkov.compiler.table import Move, Table
from evmarkov.language.expressions import ZERO, Expression, any_of, make


class LoopFormulas(NamedTuple):
    """All that the three kinds of event loop are made from."""

    moves: list[Move]
    flows: list[Expression]
    """The rate at which each move changes the state."""
    stop: Expression
    """The loop returns in a state where this holds."""
    functions: list[Expression]
    """Those whose time integrals are wanted. The first is 1, whose integral is the time."""

    def new_values(self) -> list[Expression]:
        """The right-hand sides of all updates."""
        return [value for move in self.moves for value in move.update.values()]

    def roots(self) -> list[Expression]:
        """Every formula."""
        return [self.stop, *self.flows, *self.functions, *self.new_values()]


def changing_moves(table: Table) -> tuple[list[Move], list[Expression]]:
    """The moves that can change the state, and the rate at which each does.

    That rate is 0 where a move would leave the state as it is. So a state is absorbing exactly if the rates sum to 0.
    """
    moves = [move for move in table.moves if move.update]
    conditions = [_changes_state(move) for move in moves]
    flows = [make("where", changes & move.guard, move.rate, ZERO) for move, changes in zip(moves, conditions)]
    return moves, flows


def _changes_state(move: Move) -> Expression:
    return simplify(any_of(new_value != variable for variable, new_value in move.update.items()))


def fault_condition(table: Table) -> Expression:
    """The condition that a state has one of the faults that cannot be ruled out."""
    conditions = (bind(fault.condition, table.values) for fault in table.faults)
    return any_of(condition for condition in conditions if not never(condition))
