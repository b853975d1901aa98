"""MATLAB's formats 5 to 7: numeric and sparse arrays, also as fields of a struct.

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

from torchep.files.variables import Variable, check_loadable, from_compressed_columns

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
_STRUCT, _SPARSE, _SINGLE, _UINT64 = 2, 5, 7, 15
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEADER_BYTES = 128
_MAX_NESTING = 8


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

    def header(self) -> tuple[int, tuple[int, ...], str]:
        """Return the flags, shape and name of a matrix. Objects have no shape."""
        flags = int(self.numbers()[0])
        if flags & 0xFF > _UINT64:
            return flags, (), ""
        shape = tuple(self.numbers()[:64].tolist())
        if min(shape) < 0:
            raise ValueError(f"an array claims shape {shape}; damaged?")
        return flags, shape, bytes(self.take()[1]).decode(errors="replace")


def matlab5_variables(path: Path) -> list[Variable]:
    """Describe the numeric arrays of the file. A struct's fields are named `struct.field`."""
    data = np.memmap(path, np.uint8, "r").data
    order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    elements = _Elements(data[_HEADER_BYTES:], order)
    variables: list[Variable] = []
    while elements.data:
        code, content = elements.take()
        if code == _COMPRESSED:
            start = memoryview(zlib.decompressobj().decompress(content[: 2**16], 4096))[8:]
            variables += _describe(start, partial(_inflate, content, order), order, ())
        elif code == _MATRIX:
            variables += _describe(content, content.toreadonly, order, ())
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
    start: memoryview, whole: Callable[[], memoryview], order: str, names: tuple[str, ...]
) -> Iterator[Variable]:
    """Describe a matrix from its first bytes; `names` is its place inside structs."""
    if not start:
        return
    flags, shape, name = _Elements(start, order).header()
    names = names or (name,)
    if _SPARSE <= flags & 0xFF <= _UINT64 and names[0]:
        yield Variable(".".join(names), shape, lambda: _load(_Elements(whole(), order)))
    elif flags & 0xFF == _STRUCT and math.prod(shape) == 1 and len(names) < _MAX_NESTING:
        elements = _Elements(whole(), order)
        elements.header()
        width, fields = int(elements.numbers()[0]), bytes(elements.take()[1])
        for first in range(0, len(fields), max(width, 1)):
            field = fields[first : first + width].partition(b"\0")[0].decode(errors="replace")
            content = elements.take()[1]
            yield from _describe(content, content.toreadonly, order, (*names, field))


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
