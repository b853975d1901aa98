"""`.npy` and `.npz`. Headers are checked before any value is read, and nothing is unpickled."""

import math
from functools import partial
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy
from scipy.sparse import coo_array

from torchep.files.variables import Variable, check_loadable, from_compressed_columns, unread


def npy_variables(path: Path) -> list[Variable]:
    """Describe the one array of a `.npy` file, which loads as a read-only memory map."""
    with path.open("rb") as stream:
        shape, dtype = _header(stream, path.stat().st_size)
    if dtype.kind not in "biufc":
        held = "pickled Python objects, which are never loaded" if dtype.hasobject else dtype
        raise ValueError(f"expected an array of numbers, got {held}")
    if math.prod(shape) == 0:
        raise ValueError(f"the array is empty, with shape {shape}")
    return [Variable("array", shape, partial(np.load, path, mmap_mode="r", allow_pickle=False))]


def npz_variables(path: Path) -> list[Variable]:
    """Describe the numeric arrays of a `.npz` file, or the matrix of `scipy.sparse.save_npz`."""
    arrays = {}
    with ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        for member in members:
            with archive.open(member) as stream:
                shape, dtype = _header(stream, member.file_size)
            name = member.filename.removesuffix(".npy")
            if dtype.kind in "biufc" or (name == "format" and dtype.kind in "SU"):
                arrays[name] = Variable(name, shape, partial(_load, path, member, shape, dtype))
            elif dtype.hasobject or dtype.names:
                arrays[name] = unread(name, "record array" if dtype.names else "pickled object")
    layout = arrays.pop("format", None)
    if layout and {"shape", "data"} <= arrays.keys():
        shape = tuple(int(size) for size in arrays["shape"].load()[:32])
        return [Variable("matrix", shape, partial(_load_sparse, layout, arrays, shape))]
    return list(arrays.values())


def _header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    try:
        version = npy.read_magic(stream)
        read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read(stream)
    except ValueError:
        raise ValueError("the header of an array is truncated or damaged") from None
    claimed, held = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if not dtype.hasobject and (min(shape, default=0) < 0 or claimed > held):
        raise ValueError(
            f"the header claims shape {shape}, or {claimed:,} bytes, but {held:,} follow; "
            "truncated?"
        )
    return shape, dtype


def _load(path: Path, member: ZipInfo, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    check_loadable(shape, dtype.itemsize)
    with ZipFile(path) as archive, archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)


def _load_sparse(layout: Variable, arrays: dict[str, Variable], shape: tuple[int, ...]) -> Any:
    name = layout.load().astype(str).item()
    parts = {key: variable.load() for key, variable in arrays.items()}
    if name == "coo":
        places = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
        return coo_array((parts["data"], tuple(places)), shape=shape)
    if name not in ("csr", "csc"):
        raise ValueError(f"a sparse matrix must be saved as csr, csc or coo, got {name!r}")
    compressed = parts["data"], parts["indices"], parts["indptr"]
    if name == "csc":
        return from_compressed_columns(*compressed, shape)
    return from_compressed_columns(*compressed, shape[::-1]).T
