"""Arrays of lanes, and moves between lanes and ordinary arrays."""

import mmap
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from torchep.kernels.lanes.arithmetic import resize
from torchep.kernels.lanes.model import LANES, Lanes, merge, split

_WORD = ir.IntType(32)
# NumPy asks for huge pages from this size on.
_LARGE_BYTES = 2**22


def _lanes_of(array: Any) -> Lanes:
    is_complex = isinstance(array.dtype, types.Complex)
    return Lanes(array.dtype.bitwidth // (1 + is_complex), is_complex)


def _size(kind: Lanes) -> int:
    return LANES * kind.bits // 8 * (1 + kind.is_complex)


class _Column:
    """Where array[row : row + LANES, column] lies. An array [rows] is a single column."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder, self.kind = builder, _lanes_of(signature.args[0])
        array = context.make_array(signature.args[0])(context, builder, values[0])
        row, column = values[1:3]
        rows, self.columns = [*cgutils.unpack_tuple(builder, array.shape), row.type(1)][:2]
        self.data, self.row, self.column = array.data, row, column
        self.last = builder.sub(rows, row.type(1))
        whole = builder.icmp_signed("<=", builder.add(row, row.type(LANES)), rows)
        self.is_run = builder.and_(whole, builder.icmp_signed("==", self.columns, row.type(1)))

    def run(self) -> Any:
        """A pointer to all the numbers as one vector, if they lie side by side."""
        vector = ir.VectorType(self.kind.vector.element, LANES * (1 + self.kind.is_complex))
        return self.builder.bitcast(self.builder.gep(self.data, [self.row]), vector.as_pointer())

    def pointers(self) -> list[list[Any]]:
        """For each part and lane, a pointer to its number. Lanes past the last row repeat it."""
        builder, word = self.builder, self.row.type
        start = builder.gep(self.data, [self.column])
        parts: list[list[Any]] = [[] for _ in range(1 + self.kind.is_complex)]
        for lane in range(LANES):
            own = builder.add(self.row, word(lane))
            own = builder.select(builder.icmp_signed("<", own, self.last), own, self.last)
            item = builder.gep(start, [builder.mul(own, self.columns)])
            number = builder.bitcast(item, self.kind.vector.element.as_pointer())
            for part, pointers in enumerate(parts):
                pointers.append(builder.gep(number, [word(part)]))
        return parts


def _shuffle(builder: Any, a: Any, b: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_WORD, len(order))(list(order)))


def _has_columns(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim in (1, 2) and array.layout == "C"


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row : row + LANES, column]. Lanes past the last row repeat it."""
    if not _has_columns(array):
        return None
    kind = _lanes_of(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, count = _Column(context, builder, signature, values), 1 + kind.is_complex
        slots = [cgutils.alloca_once(builder, kind.vector) for _ in range(count)]
        with builder.if_else(source.is_run) as (at_once, one_by_one):
            with at_once:
                run = builder.load(source.run(), align=1)
                for part, slot in enumerate(slots):
                    order = range(part, count * LANES, count)
                    builder.store(_shuffle(builder, run, run, order), slot)
            with one_by_one:
                for pointers, slot in zip(source.pointers(), slots, strict=True):
                    vector = kind.vector(ir.Undefined)
                    for lane, pointer in enumerate(pointers):
                        vector = builder.insert_element(vector, builder.load(pointer), _WORD(lane))
                    builder.store(vector, slot)
        return merge(builder, [builder.load(slot) for slot in slots])

    return kind(array, types.intp, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """The inverse of `load`, rounding to the array's precision."""
    if not _has_columns(array) or _lanes_of(array).is_complex != value.is_complex:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target = _Column(context, builder, signature, values)
        parts = split(context, builder, values[3], value, value)
        parts = [resize(builder, part, target.kind) for part in parts]
        with builder.if_else(target.is_run) as (at_once, one_by_one):
            with at_once:
                order = [part * LANES + lane for lane in range(LANES) for part in range(len(parts))]
                builder.store(_shuffle(builder, parts[0], parts[-1], order), target.run(), align=1)
            with one_by_one:
                for part, pointers in zip(parts, target.pointers(), strict=True):
                    for lane, pointer in enumerate(pointers):
                        builder.store(builder.extract_element(part, _WORD(lane)), pointer)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, value), generate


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
