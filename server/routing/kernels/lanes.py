"""The inner step of tree evaluation, written in LLVM IR because numba's loops do not keep it in vector
registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 32
_BITS, _VALUES = ir.VectorType(ir.IntType(32), LANES), ir.VectorType(ir.FloatType(), LANES)


@intrinsic  # type: ignore[untyped-decorator]
def apply_splits(
    _: Any, reachable: Any, values: Any, splits: Any, thresholds: Any, first: Any, end: Any
) -> Any:
    """For compiled code, on contiguous arrays. It sets every bit of `reachable[:LANES]`, and then does this:

    for (reading, kept), threshold in zip(splits[first:end], thresholds[first:end]):
        reachable[values[reading] > threshold] &= kept
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, readings, split_data, threshold_data = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[:4], arguments[:4], strict=True)
        )
        index, everything = arguments[4].type, _BITS([-1] * LANES)

        def item(data: Any, place: Any) -> Any:
            return builder.load(builder.gep(data, [place]))

        def in_every_lane(value: Any, vector: Any) -> Any:
            single = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
            return builder.shuffle_vector(single, single, _BITS([0] * LANES))

        bits = cgutils.alloca_once_value(builder, everything)
        with cgutils.for_range(builder, arguments[5], start=arguments[4]) as loop:
            pair = builder.mul(loop.index, index(2))
            reading, kept = item(split_data, pair), item(split_data, builder.add(pair, index(1)))
            row = builder.gep(builder.bitcast(readings, _VALUES.as_pointer()), [builder.zext(reading, index)])
            threshold = in_every_lane(item(threshold_data, loop.index), _VALUES)
            goes_right = builder.fcmp_ordered(">", builder.load(row, align=4), threshold)
            mask = builder.select(goes_right, in_every_lane(kept, _BITS), everything)
            builder.store(builder.and_(builder.load(bits), mask), bits)
        builder.store(builder.load(bits), builder.bitcast(out, _BITS.as_pointer()), align=4)
        return context.get_dummy_value()

    arrays = types.uint32[::1], types.float32[:, ::1], types.uint32[:, ::1], types.float32[::1]
    return types.void(*arrays, types.intp, types.intp), generate
