"""Moves between lanes and the columns of ordinary arrays."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchep.kernels.lanes.arithmetic import resize
from torchep.kernels.lanes.model import LANES, Lanes, merge, split

_WORD = ir.IntType(32)


def _lanes_of(array: Any) -> Lanes:
    is_complex = isinstance(array.dtype, types.Complex)
    return Lanes(array.dtype.bitwidth // (1 + is_complex), is_complex)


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

    def tail(self) -> tuple[Any, Any]:
        """In an array [rows], the items from `row` on: a pointer to the first, and their count."""
        builder = self.builder
        row = builder.select(builder.icmp_signed("<", self.row, self.last), self.row, self.last)
        return builder.gep(self.data, [row]), builder.add(builder.sub(self.last, row), row.type(1))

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


def _load_tail(builder: Any, source: _Column) -> Any:
    """A short run as one vector. This compiles far sooner than a load for each lane."""
    count, element = 1 + source.kind.is_complex, source.kind.vector.element
    last = builder.gep(source.data, [source.last])
    last = builder.load(builder.bitcast(last, ir.VectorType(element, count).as_pointer()), align=1)
    spare = cgutils.alloca_once(builder, source.run().type.pointee)
    builder.store(_shuffle(builder, last, last, [*range(count)] * LANES), spare)
    cgutils.raw_memcpy(builder, spare, *source.tail(), count * source.kind.bits // 8)
    return builder.load(spare)


def _store_tail(builder: Any, target: _Column, run: Any) -> None:
    spare, (first, items) = cgutils.alloca_once(builder, run.type), target.tail()
    builder.store(run, spare)
    size = (1 + target.kind.is_complex) * target.kind.bits // 8
    cgutils.raw_memcpy(builder, first, spare, items, size)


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

        def from_run(run: Any) -> None:
            for part, slot in enumerate(slots):
                builder.store(_shuffle(builder, run, run, range(part, count * LANES, count)), slot)

        def one_by_one() -> None:
            for pointers, slot in zip(source.pointers(), slots, strict=True):
                vector = kind.vector(ir.Undefined)
                for lane, pointer in enumerate(pointers):
                    vector = builder.insert_element(vector, builder.load(pointer), _WORD(lane))
                builder.store(vector, slot)

        with builder.if_else(source.is_run) as (at_once, otherwise):
            with at_once:
                from_run(builder.load(source.run(), align=1))
            with otherwise:
                if array.ndim == 1:
                    from_run(_load_tail(builder, source))
                else:
                    one_by_one()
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
        order = [part * LANES + lane for lane in range(LANES) for part in range(len(parts))]
        run = _shuffle(builder, parts[0], parts[-1], order)
        with builder.if_else(target.is_run) as (at_once, otherwise):
            with at_once:
                builder.store(run, target.run(), align=1)
            with otherwise:
                if array.ndim == 1:
                    _store_tail(builder, target, run)
                else:
                    for part, pointers in zip(parts, target.pointers(), strict=True):
                        for lane, pointer in enumerate(pointers):
                            builder.store(builder.extract_element(part, _WORD(lane)), pointer)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, value), generate


@intrinsic
def transpose(typing: Any, square: Any) -> Any:
    """Swap the items and the lanes of an array [LANES], in place."""
    kind, half = square.dtype, LANES // 2

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(square)(context, builder, values[0]).data
        places = [builder.gep(data, [_WORD(i)]) for i in range(LANES)]
        items = [split(context, builder, builder.load(x), kind, kind) for x in places]
        zipped = [i + side * LANES for i in range(LANES) for side in (0, 1)]
        parts = []
        for rows in zip(*items, strict=True):
            # Four perfect shuffles move each bit of an item's number into the lane's.
            for _ in range(LANES.bit_length() - 1):
                rows = tuple(
                    _shuffle(builder, rows[i], rows[half + i], zipped[first : first + LANES])
                    for i in range(half)
                    for first in (0, LANES)
                )
            parts.append(rows)
        for place, item in zip(places, zip(*parts, strict=True), strict=True):
            builder.store(merge(builder, list(item)), place)
        return context.get_dummy_value()

    return types.none(square), generate
