"""Reads and writes through a table of places.

With places [rows], places[row] names one whole item of an array of lanes. With places
[rows, LANES], places[row] names a single real number for each lane, in a flat array or in an array
of lanes seen as one.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchep.kernels.lanes.model import LANES, Lanes

_WORD = ir.IntType(32)
# Tables are walked in order, so an item can be fetched into the cache this many rows early.
_ROWS_AHEAD = 96
_CACHE_LINE = 64


def _kind(array: Any) -> Lanes:
    return array.dtype if isinstance(array.dtype, Lanes) else Lanes(array.dtype.bitwidth, False)


def _pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    (array_type, places_type), row = signature.args[:2], values[2]
    data = context.make_array(array_type)(context, builder, values[0]).data
    places = context.make_array(places_type)(context, builder, values[1]).data
    entries = [row]
    if places_type.ndim == 2:
        data = builder.bitcast(data, _kind(array_type).vector.element.as_pointer())
        first = builder.mul(row, row.type(LANES))
        entries = [builder.add(first, row.type(lane)) for lane in range(LANES)]
    indices = [builder.load(builder.gep(places, [entry])) for entry in entries]
    return [builder.gep(data, [builder.zext(index, row.type)]) for index in indices]


def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> None:
    rows, row = context.make_array(signature.args[1])(context, builder, values[1]).nitems, values[2]
    later = builder.add(row, row.type(_ROWS_AHEAD))
    later = builder.select(builder.icmp_signed("<", later, rows), later, row)
    _hint(builder, *_pointers(context, builder, signature, [*values[:2], later]))


def _hint(builder: Any, pointer: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for_writing, nearest_cache, is_data = _WORD(1), _WORD(3), _WORD(1)
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    builder.call(hint, [address, for_writing, nearest_cache, is_data])


@intrinsic
def prefetch(typing: Any, array: Any, place: Any) -> Any:
    """Fetch the item at a flat place into the cache. A place outside the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        first = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        for offset in range(0, context.get_abi_sizeof(data.type.pointee), _CACHE_LINE):
            _hint(builder, builder.gep(first, [_WORD(offset)]))
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@intrinsic
def gather(typing: Any, array: Any, places: Any, row: Any) -> Any:
    """What `array` holds at places[row]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, signature, values)
        if places.ndim == 1:
            _prefetch(context, builder, signature, values)
            return builder.load(pointers[0])
        vector = _kind(array).vector(ir.Undefined)
        for lane, pointer in enumerate(pointers):
            vector = builder.insert_element(vector, builder.load(pointer), _WORD(lane))
        return vector

    return _kind(array)(array, places, types.intp), generate


@intrinsic
def scatter(typing: Any, array: Any, places: Any, row: Any, value: Any) -> Any:
    """The inverse of `gather`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, pointer in enumerate(_pointers(context, builder, signature, values)):
            whole = places.ndim == 1
            builder.store(
                values[3] if whole else builder.extract_element(values[3], _WORD(lane)), pointer
            )
        return context.get_dummy_value()

    return types.none(array, places, types.intp, _kind(array)), generate
