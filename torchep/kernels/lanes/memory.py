"""Arrays of lanes."""

import mmap
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from torchep.kernels.lanes.model import LANES, Lanes

_WORD = ir.IntType(32)
# NumPy asks for huge pages from this size on.
_LARGE_BYTES = 2**22


def _size(kind: Lanes) -> int:
    return LANES * kind.bits // 8 * (1 + kind.is_complex)


def _view(
    context: Any, builder: Any, signature: Any, owner: Any, data: Any, extents: list[Any]
) -> Any:
    """An array of the signature's return type at `data`, which keeps its first argument alive."""
    view = context.make_array(signature.return_type)(context, builder)
    size = context.get_constant(types.intp, context.get_abi_sizeof(view.data.type.pointee))
    strides = [size]
    for extent in reversed(extents[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    context.populate_array(
        view,
        data=builder.bitcast(data, view.data.type),
        shape=extents,
        strides=strides,
        itemsize=size,
        meminfo=context.make_array(signature.args[0])(context, builder, owner).meminfo,
    )
    context.nrt.incref(builder, signature.args[0], owner)
    return view._getvalue()


@intrinsic
def numbers(typing: Any, array: Any) -> Any:
    """An array [count] of real lanes, seen as an ordinary one [count, LANES]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        extents = [source.nitems, source.nitems.type(LANES)]
        return _view(context, builder, signature, values[0], source.data, extents)

    return types.Array(array.dtype.scalar, 2, "C")(array), generate


@intrinsic
def _aligned_view(typing: Any, memory: Any, shape: Any, like: Any) -> Any:
    result, alignment = types.Array(like, len(shape), "C"), _size(like.real)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(memory)(context, builder, values[0]).data
        word, extents = context.get_value_type(types.intp), cgutils.unpack_tuple(builder, values[1])
        gap = builder.and_(builder.neg(builder.ptrtoint(data, word)), word(alignment - 1))
        return _view(context, builder, signature, values[0], builder.gep(data, [gap]), extents)

    return result(memory, types.UniTuple(types.intp, len(shape)), like), generate


@intrinsic
def _ask_for_huge_pages(typing: Any, memory: Any) -> Any:
    """Where the system has them, they spare a large array most page faults and TLB misses."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if (advice := getattr(mmap, "MADV_HUGEPAGE", None)) is not None:
            array = context.make_array(memory)(context, builder, values[0])
            size, word = array.nitems, array.nitems.type
            page = builder.and_(builder.ptrtoint(array.data, word), word(-mmap.PAGESIZE))
            kind = ir.FunctionType(_WORD, [word, word, _WORD])
            madvise = cgutils.get_or_insert_function(builder.module, kind, "madvise")
            with builder.if_then(builder.icmp_signed(">=", size, word(_LARGE_BYTES))):
                builder.call(madvise, [page, size, _WORD(advice)])
        return context.get_dummy_value()

    return types.none(memory), generate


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
        memory = np.empty((count + 1) * size, np.uint8)
        _ask_for_huge_pages(memory)
        memory[:] = 0
        return _aligned_view(memory, shape, like)

    return allocate
