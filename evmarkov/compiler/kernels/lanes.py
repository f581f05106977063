"""A linear recurrence along a row, several states at a time. This text becomes part of the kernels that use it.

The compiler cannot vectorise a pass by itself, since each state waits for the one before. This relies on numba's
internals. Where it fails to compile, `cache.py` puts the text of `plain_lanes.py` in its place.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic(prefer_literal=True)
def recur(_: Any, x: Any, row: Any, low: Any, high: Any, step: Any, chain: Any, terms: Any) -> Any:
    """For c in low..high - 1, upwards or with `step` -1 downwards, and `terms` (weight, vector, place), set

        x[row + c] = the sum of weight * vector[place + c], + chain * x[row + c - step].

    `chain` may be None. No term may read what was written in the three steps before.
    """

    def generate(context: Any, build: Any, signature: Any, args: Any) -> Any:
        word, whole, fused = ir.IntType(32), ir.IntType(64), ("contract",)
        upwards, chained = step.literal_value > 0, chain != types.none

        def start(kind: Any, array: Any, place: Any) -> Any:
            return build.gep(context.make_array(kind)(context, build, array).data, [place])

        def moved(vector: Any, lanes: Any) -> Any:
            """These lanes of a vector. One that it does not have is 0."""
            width = vector.type.count
            mask = ir.VectorType(word, width)([k if 0 <= k < width else width for k in lanes])
            return build.shuffle_vector(vector, vector.type(None), mask)

        def spread(number: Any, width: int) -> Any:
            return moved(build.insert_element(ir.VectorType(number.type, width)(None), number, word(0)), [0] * width)

        def added(a: Any, b: Any, c: Any) -> Any:
            return build.fadd(build.fmul(a, b, flags=fused), c, flags=fused)

        def block(c: Any, width: int) -> None:
            def at(first: Any) -> Any:
                return build.bitcast(build.gep(first, [c]), ir.VectorType(ir.DoubleType(), width).as_pointer())

            (weight, values), *others = ((spread(w, width), build.load(at(first), align=8)) for w, first in sources)
            total = build.fmul(weight, values, flags=fused)
            for weight, values in others:
                total = added(weight, values, total)
            if chained:  # a prefix scan: each round doubles how far back a lane has looked
                factor, back = spread(args[5], width), 1 if upwards else -1
                powers = moved(factor, [0 if k == (0 if upwards else width - 1) else -1 for k in range(width)])
                while abs(back) < width:
                    total, powers = (added(factor, moved(v, range(-back, width - back)), v) for v in (total, powers))
                    factor, back = build.fmul(factor, factor), 2 * back
                total = added(powers, spread(build.load(previous), width), total)
                build.store(build.extract_element(total, word(width - 1 if upwards else 0)), previous)
            build.store(total, at(target), align=8)

        target, left = start(x, args[0], args[1]), build.sub(args[3], args[2])
        parts = (cgutils.unpack_tuple(build, term) for term in cgutils.unpack_tuple(build, args[6]))
        sources = [(weight, start(kind[1], *where)) for kind, (weight, *where) in zip(terms, parts)]
        with build.if_then(build.icmp_signed(">", left, whole(0)), likely=True):
            if chained:
                before = build.sub(args[2], whole(1)) if upwards else args[3]
                previous = cgutils.alloca_once_value(build, build.load(build.gep(target, [before])))
            for width in (4, 2, 1):
                with cgutils.for_range(build, build.udiv(left, whole(width))) as loop:
                    ahead = build.sub(left, build.mul(loop.index, whole(width)))
                    block(
                        build.sub(args[3], ahead) if upwards else build.add(args[2], build.sub(ahead, whole(width))),
                        width,
                    )
                left = build.urem(left, whole(width))
        return context.get_dummy_value()

    return types.none(x, types.int64, types.int64, types.int64, step, chain, terms), generate
