"""Lanes that hold neighbouring items of one frame, and what works across them."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchep.kernels.lanes.model import LANES, Lanes, merge, split

_WORD = ir.IntType(32)


def _kind(number: Any) -> Lanes:
    is_complex = isinstance(number, types.Complex)
    return Lanes(number.bitwidth // (1 + is_complex), is_complex)


def _shuffled(builder: Any, vector: Any, order: range) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_WORD, len(order))(list(order)))


def _pointer(context: Any, builder: Any, array: Any, values: Any) -> Any:
    kind, data = _kind(array.dtype), context.make_array(array)(context, builder, values[0]).data
    numbers = ir.VectorType(kind.vector.element, LANES * (1 + kind.is_complex))
    return builder.bitcast(builder.gep(data, [values[1]]), numbers.as_pointer())


@intrinsic
def read(typing: Any, array: Any, first: Any) -> Any:
    """The `LANES` items of a flat array from `first` on."""
    kind = _kind(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = builder.load(_pointer(context, builder, array, values), align=4)
        if not kind.is_complex:
            return numbers
        return merge(builder, [_shuffled(builder, numbers, range(i, 2 * LANES, 2)) for i in (0, 1)])

    return kind(array, types.intp), generate


@intrinsic
def write(typing: Any, array: Any, first: Any, value: Any) -> Any:
    """The inverse of `read`, for real values."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, array, values), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _kind(array.dtype).real), generate


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """A real or complex number in every lane."""
    kind = _kind(number)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.extract_value(values[0], i) for i in (0, 1)] if kind.is_complex else values
        return merge(builder, [split(context, builder, x, kind.scalar, kind)[0] for x in parts])

    return kind(number), generate


def _reduction(combine: Any) -> Any:
    def typer(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            (vector,) = values
            while (half := vector.type.count // 2) > 0:
                halves = (_shuffled(builder, vector, range(i, i + half)) for i in (0, half))
                vector = combine(builder, *halves)
            return builder.extract_element(vector, _WORD(0))

        return value.scalar(value), generate

    return intrinsic(typer)


# The sum and the largest of the lanes of a real value.
sum_across = _reduction(lambda builder, a, b: builder.fadd(a, b))
max_across = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """How many bits of an integer are set."""
    return types.int64(types.int64), lambda _, builder, __, x: builder.ctpop(x[0])


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, x: builder.cttz(x[0], ir.IntType(1)(1))


@intrinsic
def midway(typing: Any, low: Any, high: Any) -> Any:
    """The float with as many others down to `low` as up to `high`, which are both positive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(low.bitwidth)
        total = builder.add(*(builder.bitcast(x, word) for x in values))
        return builder.bitcast(builder.lshr(total, word(1)), values[0].type)

    return low(low, low), generate
