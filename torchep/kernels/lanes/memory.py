"""Arrays of lanes, and moves between lanes and ordinary arrays."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from torchep.kernels.lanes.arithmetic import resize
from torchep.kernels.lanes.model import LANES, Lanes, merge, split


def _lanes_of(array: Any) -> Lanes:
    is_complex = isinstance(array.dtype, types.Complex)
    return Lanes(array.dtype.bitwidth // (1 + is_complex), is_complex)


def _size(kind: Lanes) -> int:
    return LANES * kind.bits // 8 * (1 + kind.is_complex)


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[list[Any]]:
    """For each part and lane, a pointer to array[min(row + lane, last row), column]."""
    kind = _lanes_of(signature.args[0])
    array = context.make_array(signature.args[0])(context, builder, values[0])
    rows, columns = cgutils.unpack_tuple(builder, array.shape)
    row, column = values[1:3]
    last = builder.sub(rows, rows.type(1))
    addresses: list[list[Any]] = [[] for _ in range(1 + kind.is_complex)]
    for lane in range(LANES):
        own = builder.add(row, row.type(lane))
        own = builder.select(builder.icmp_signed("<", own, last), own, last)
        item = builder.gep(array.data, [builder.add(builder.mul(own, columns), column)])
        number = builder.bitcast(item, kind.vector.element.as_pointer())
        for part, pointers in enumerate(addresses):
            pointers.append(builder.gep(number, [row.type(part)]))
    return addresses


def _is_matrix(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 2 and array.layout == "C"


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row : row + LANES, column]. Lanes past the last row repeat it."""
    if not _is_matrix(array):
        return None
    kind = _lanes_of(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = []
        for pointers in _addresses(context, builder, signature, values):
            vector = kind.vector(ir.Undefined)
            for lane, pointer in enumerate(pointers):
                vector = builder.insert_element(vector, builder.load(pointer), ir.IntType(32)(lane))
            parts.append(vector)
        return merge(builder, parts)

    return kind(array, types.intp, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """The inverse of `load`, rounding to the array's precision."""
    if not _is_matrix(array) or _lanes_of(array).is_complex != value.is_complex:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = split(context, builder, values[3], value, value)
        addresses = _addresses(context, builder, signature, values)
        for part, pointers in zip(parts, addresses, strict=True):
            vector = resize(builder, part, _lanes_of(array))
            for lane, pointer in enumerate(pointers):
                builder.store(builder.extract_element(vector, ir.IntType(32)(lane)), pointer)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, value), generate


@intrinsic
def _aligned_view(typing: Any, memory: Any, shape: Any, like: Any) -> Any:
    result, size = types.Array(like, len(shape), "C"), _size(like)
    alignment = _size(like.real)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(memory)(context, builder, values[0])
        view = context.make_array(result)(context, builder)
        word = context.get_value_type(types.intp)
        gap = builder.and_(builder.neg(builder.ptrtoint(source.data, word)), word(alignment - 1))
        extents = cgutils.unpack_tuple(builder, values[1])
        strides = [word(size)]
        for extent in reversed(extents[1:]):
            strides.insert(0, builder.mul(strides[0], extent))
        context.populate_array(
            view,
            data=builder.bitcast(builder.gep(source.data, [gap]), view.data.type),
            shape=extents,
            strides=strides,
            itemsize=word(size),
            meminfo=source.meminfo,
        )
        context.nrt.incref(builder, memory, values[0])
        return view._getvalue()

    return result(memory, types.UniTuple(types.intp, len(shape)), like), generate


def zeros(shape: tuple[int, ...], like: Any) -> Any:
    """A zeroed array whose items are lanes of the same type as `like`."""
    raise TypeError("zeros can be called inside a kernel only")


@overload(zeros)
def _zeros(shape: Any, like: Any) -> Any:
    size = _size(like)

    def allocate(shape: Any, like: Any) -> Any:
        count = 1
        for extent in shape:
            count *= extent
        return _aligned_view(np.zeros((count + 1) * size, np.uint8), shape, like)

    return allocate
