"""MATLAB's formats 5 to 7: numeric and sparse arrays, also inside structs and cells.

`scipy.io.loadmat` is not used: it trusts type codes and sizes, so one damaged byte can crash the
interpreter. The layout is that of MathWorks' "MAT-File Format", chapter 1.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchep.files.variables import (
    MAX_CELLS,
    MAX_NESTING,
    Variable,
    check_loadable,
    from_compressed_columns,
    unread,
)

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _SPARSE, _SINGLE, _UINT64, _OPAQUE = 1, 2, 3, 5, 7, 15, 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEADER_BYTES = 128


class _Elements:
    """A cursor over tagged data elements."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order = data, order

    def take(self) -> tuple[int, memoryview]:
        """Return the type code and the content of the next element."""
        if len(self.data) < 8:
            raise ValueError("the file ends inside a variable; truncated?")
        code, size = struct.unpack_from(f"{self.order}II", self.data)
        start, end = 8, 8 + size + (0 if code == _COMPRESSED else -size % 8)
        if code >> 16:  # Up to four bytes share the tag's eight.
            code, size, start, end = code & 0xFFFF, min(code >> 16, 4), 4, 8
        if start + size > len(self.data):
            held = len(self.data) - start
            raise ValueError(f"an element claims {size:,} bytes, but {held:,} follow; truncated?")
        content, self.data = self.data[start : start + size], self.data[end:]
        return code, content

    def numbers(self) -> np.ndarray:
        """Return the next element as a flat array."""
        code, content = self.take()
        if code not in _TYPES:
            raise ValueError(f"an array has the unknown type code {code}; damaged?")
        return np.frombuffer(content, self.order + _TYPES[code])

    def text(self) -> str:
        """Return the next element as a name."""
        return bytes(self.take()[1]).decode(errors="replace")

    def header(self) -> tuple[int, tuple[int, ...], str]:
        """Return the flags, shape and name of a matrix. Objects have no shape."""
        flags = int(self.numbers()[0])
        if flags & 0xFF > _UINT64:
            return flags, (), self.text() if flags & 0xFF == _OPAQUE else ""
        shape = tuple(self.numbers()[:64].tolist())
        if min(shape) < 0:
            raise ValueError(f"an array claims shape {shape}; damaged?")
        return flags, shape, self.text()


def matlab5_variables(path: Path) -> list[Variable]:
    """Describe the numeric arrays. Inner ones are named `struct.field` and `cell{2}`."""
    data = np.memmap(path, np.uint8, "r").data
    order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    elements = _Elements(data[_HEADER_BYTES:], order)
    variables: list[Variable] = []
    while elements.data:
        code, content = elements.take()
        if code == _COMPRESSED:
            start = memoryview(zlib.decompressobj().decompress(content[: 2**16], 4096))[8:]
            variables += _describe(start, partial(_inflate, content, order), order)
        elif code == _MATRIX:
            variables += _describe(content, content.toreadonly, order)
        else:
            raise ValueError(f"a variable has the unknown type code {code}; damaged?")
    return variables


def _inflate(content: memoryview, order: str) -> memoryview:
    size = 8 + struct.unpack(f"{order}II", zlib.decompressobj().decompress(content[: 2**16], 8))[1]
    check_loadable((size,), 1)
    stream = zlib.decompressobj()
    # Room for padding, so that the stream reaches its checksum.
    matrix = stream.decompress(content, size + 8)
    if not stream.eof and len(matrix) != size:
        raise ValueError("a compressed variable is truncated or damaged")
    return _Elements(memoryview(matrix), order).take()[1]


def _describe(
    start: memoryview, whole: Callable[[], memoryview], order: str, place: str = "", depth: int = 0
) -> list[Variable]:
    """Describe a matrix from its first bytes; `place` is its name inside structs and cells."""
    if not start:
        return []
    elements = _Elements(start, order)
    flags, shape, name = elements.header()
    name, kind, size = place or name, flags & 0xFF, math.prod(shape)
    if _SPARSE <= kind <= _UINT64 and name:
        return [Variable(name, shape, lambda: _load(_Elements(whole(), order)))]
    if kind in (_OBJECT, _OPAQUE):
        system_or_class = elements.text()
        return [unread(name, elements.text() if kind == _OPAQUE else system_or_class)]
    if kind not in (_CELL, _STRUCT) or depth == MAX_NESTING:
        return []
    in_cell = kind == _CELL or size != 1
    try:
        if size <= MAX_CELLS:
            return [
                variable._replace(in_cell=in_cell or variable.in_cell)
                for suffix, content in _children(_Elements(whole(), order))
                for variable in _describe(
                    content, content.toreadonly, order, name + suffix, depth + 1
                )
            ]
    except ValueError:  # It may be too large to unpack, and need not be what is asked for.
        if not in_cell:
            raise
    return [unread(name, "large cell array" if kind == _CELL else "large struct array")]


def _children(elements: _Elements) -> Iterator[tuple[str, memoryview]]:
    """Yield the elements of a cell or the fields of a struct, with the ends of their names."""
    flags, shape, _ = elements.header()
    fields = [""]
    if flags & 0xFF == _STRUCT:
        width, names = max(int(elements.numbers()[0]), 1), bytes(elements.take()[1])
        padded = (names[first : first + width] for first in range(0, len(names), width))
        fields = ["." + each.partition(b"\0")[0].decode(errors="replace") for each in padded]
    for index in range(1, math.prod(shape) + 1):
        for field in fields:
            is_single = field and math.prod(shape) == 1
            yield field if is_single else f"{{{index}}}{field}", elements.take()[1]


def _load(elements: _Elements) -> Any:
    flags, shape, _ = elements.header()
    if flags & 0xFF == _SPARSE:
        rows, starts = elements.numbers(), elements.numbers()
        if flags & _LOGICAL_FLAG:  # MATLAB tags these bytes as doubles, and all are true.
            return from_compressed_columns(np.ones(rows.size), rows, starts, shape)
        return from_compressed_columns(_values(elements, flags), rows, starts, shape)
    values = _values(elements, flags)
    if values.size != math.prod(shape):
        raise ValueError(f"an array claims shape {shape}, but holds {values.size:,} values")
    return values.reshape(shape, order="F")


def _values(elements: _Elements, flags: int) -> np.ndarray:
    real = elements.numbers()
    if not flags & _COMPLEX_FLAG:
        return real
    check_loadable(real.shape, 16)
    values = real.astype(np.complex64 if flags & 0xFF == _SINGLE else np.complex128)
    values.imag = elements.numbers().reshape(real.shape)
    return values
