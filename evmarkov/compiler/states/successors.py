"""The successors of a batch of states: by NumPy, which starts at once, or by a compiled kernel."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from evmarkov.compiler.algebra import simplify
from evmarkov.compiler.kernels import tape_kernels
from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.emitter import Emitter, compiles_quickly, indented
from evmarkov.compiler.kernels.tape import Tape, fits_tape, tape_kernel
from evmarkov.compiler.states.keys import Packing
from evmarkov.compiler.states.layout import smallest_type
from evmarkov.compiler.table import Move
from evmarkov.language.evaluation import Array, evaluate_all

_MOVES_PER_FUNCTION = 32  # the compiler's time grows faster than the length of a function


class Successors:
    """Called with keys, gives for each state the number of its transitions, and for each of those its key and move."""

    def __init__(self, moves: Sequence[Move], packing: Packing) -> None:
        self.moves = {number: move for number, move in enumerate(moves) if move.update}
        self.packing = packing
        self.move_type: Any = smallest_type(0, len(moves))

    def __call__(self, keys: Array) -> tuple[Array, Array, Array]:
        columns = self.packing.unpack(keys)
        sources, found = [np.empty(0, int)], [keys[:0]]
        moves: list[Array] = [np.empty(0, self.move_type)]
        guards = evaluate_all((move.guard for move in self.moves.values()), columns)
        for (number, move), guard in zip(self.moves.items(), guards):
            rows = np.flatnonzero(np.broadcast_to(guard, len(keys)))
            if rows.size:
                old = {v: column[rows] for v, column in columns.items()}
                new = dict(zip(move.update, evaluate_all(move.update.values(), old)))
                sources.append(rows)
                found.append(self.packing.pack(old | new, rows.size))
                moves.append(np.full(rows.size, number, self.move_type))
        source = np.concatenate(sources)
        order = np.argsort(source, kind="stable")
        return np.bincount(source, minlength=len(keys)), np.concatenate(found)[order], np.concatenate(moves)[order]


class CompiledSuccessors(Successors):
    def __init__(self, moves: Sequence[Move], packing: Packing) -> None:
        super().__init__(moves, packing)
        roots = [e for move in self.moves.values() for e in (move.guard, *move.update.values())]
        taped = not compiles_quickly(*roots) and fits_tape(*roots)
        if taped:
            self.kernel = self._taped(Tape(list(packing.fields), roots, {}))
        else:
            self.kernel = Kernel(self._source(), "successors", exact=True)

    def __call__(self, keys: Array) -> tuple[Array, Array, Array]:
        room = len(keys) * len(self.moves) + 1
        counts, found = np.empty(len(keys), np.int32), np.empty((room, self.packing.words), np.int64)
        moves: Array = np.empty(room, self.move_type)
        used = self.kernel(keys, counts, found, moves)
        return counts, found[:used], moves[:used].copy()

    def _taped(self, tape: Tape) -> Callable[..., int]:
        guards = np.array([tape[move.guard] for move in self.moves.values()], np.int64)
        fields = np.array([(f.word, f.shift, f.mask, f.axis.first, f.axis.sign) for f in self.packing.fields.values()])
        moves = (guards, *tape.updates(self.moves.values()), np.array(list(self.moves), np.int64))
        return functools.partial(tape_kernel(tape_kernels.successors), *tape.arrays(), *moves, fields)

    def _source(self) -> str:
        emit = Emitter(())
        words = ", ".join(f"k{w}" for w in range(self.packing.words))
        emit.define({v: (f"x{k}", 1) for k, v in enumerate(self.packing.fields)})
        unpack = [
            f"x{k} = {f.axis.first} {'-' if f.axis.descending else '+'} ((k{f.word} >> {f.shift}) & {f.mask})"
            for k, f in enumerate(self.packing.fields.values())
        ]
        numbers = list(self.moves)
        parts: list[list[str]] = []
        for first in range(0, len(numbers), _MOVES_PER_FUNCTION):
            for number in numbers[first : first + _MOVES_PER_FUNCTION]:
                self._emit_move(emit, number)
            body = [*emit.take(0), *unpack, *emit.take(1), "return n"]
            parts.append([f"def moves{len(parts)}({words}, found, moves, n):", *indented(body)])
        loop = [f"k{w} = keys[u(i), {w}]" for w in range(self.packing.words)] + ["before = n"]
        loop += [f"n = moves{k}({words}, found, moves, n)" for k in range(len(parts))] + ["counts[u(i)] = n - before"]
        body = ["n = 0", "for i in range(len(keys)):", *indented(loop), "return n"]
        return emit.module(*parts, ["def successors(keys, counts, found, moves):", *indented(body)])

    def _emit_move(self, emit: Emitter, number: int) -> None:
        """Write the target whether or not the move is enabled, and keep it only if it is: no branch."""
        move = self.moves[number]
        words = [[f"k{w}"] for w in range(self.packing.words)]
        for v, value in move.update.items():
            field = self.packing.fields[v]
            words[field.word].append(f"{emit(simplify(value - v), 'int')} * {field.axis.sign << field.shift}")
        enabled = emit(move.guard, "int")
        emit.blocks[1] += [f"found[u(n), {w}] = {' + '.join(terms)}" for w, terms in enumerate(words)]
        emit.blocks[1] += [f"moves[u(n)] = {number}", f"n += {enabled}"]
