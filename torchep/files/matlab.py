"""MATLAB's format 7.3, which is HDF5, and its format 4, which some oscilloscopes still write."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from torchep.files.variables import (
    MAX_CELLS,
    Variable,
    check_loadable,
    from_compressed_columns,
    unread,
)

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")
_HOLD_NO_SIGNAL = ("char", "function_handle")
_BEST_COMPRESSION = 1100  # Deflate cannot reach this ratio.


def hdf5_variables(path: Path) -> list[Variable]:
    """Describe the numeric arrays, with MATLAB's shapes, and names such as `struct.cell{2}`."""
    variables: list[Variable] = []

    def visit(place: str, node: Any) -> None:
        if not place.startswith("#") and "MATLAB_sparse" not in node.parent.attrs:
            variables.extend(_describe(path, node, place.replace("/", ".")))

    with h5py.File(path, "r") as file:
        file.visititems(visit)  # It follows no link to another file.
    return variables


def _describe(path: Path, node: Any, name: str, in_cell: bool = False) -> list[Variable]:
    kind = node.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    is_dataset = isinstance(node, h5py.Dataset) and node.shape is not None
    if kind in _HOLD_NO_SIGNAL or node.attrs.get("MATLAB_empty", 0):
        return []
    if is_dataset and h5py.check_ref_dtype(node.dtype):  # a cell, or a field of several structs
        if in_cell or node.size > MAX_CELLS:
            return [unread(name, "nested cell array" if in_cell else "large cell array")]
        return [
            variable
            for index, reference in enumerate(np.ravel(node[()]), 1)
            if reference
            for variable in _describe(path, node.file[reference], f"{name}{{{index}}}", True)
        ]
    if not kind.startswith(_NUMERIC_CLASSES):
        return [unread(name, kind)] if in_cell or kind != "struct" else []
    if "MATLAB_sparse" in node.attrs:
        shape = int(np.ravel(node.attrs["MATLAB_sparse"])[0]), node["jc"].size - 1
    elif is_dataset and _is_numeric(node.dtype):
        shape = node.shape[::-1]
    else:
        return (
            [unread(name, "compound table")]
            if is_dataset and node.dtype.names and node.shape
            else []
        )
    return [Variable(name, shape, partial(_load, path, node.name, shape), in_cell)]


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" or dtype.names == ("real", "imag")


def _load(path: Path, place: str, shape: tuple[int, ...]) -> Any:
    with h5py.File(path, "r") as file:
        node = file[place]
        if isinstance(node, h5py.Dataset):
            return _values(node).T
        values, rows = (
            _values(node[key]) if key in node else np.empty(0) for key in ("data", "ir")
        )
        starts = _values(node["jc"])
        return from_compressed_columns(values.ravel(), rows.ravel(), starts.ravel(), shape)


def _values(dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name} keeps its values in other files, which are not read")
    check_loadable(dataset.shape, dataset.dtype.itemsize)
    # HDF5 fills what was never written with zeros, so a small file can claim any shape.
    if dataset.nbytes > _BEST_COMPRESSION * dataset.id.get_storage_size():
        raise ValueError(f"{dataset.name} claims shape {dataset.shape[::-1]}, but holds less")
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def matlab4_variables(path: Path) -> list[Variable]:
    """Describe the numeric arrays of a format 4 file."""

    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        if kind != "sparse" and shape[0] * shape[1] > path.stat().st_size:
            raise ValueError(f"{name} claims shape {shape}, more than the file holds; truncated?")
        return loadmat(path, variable_names=[name], appendmat=False)[name]

    return [
        Variable(name, tuple(map(int, shape)), partial(load, name, tuple(map(int, shape)), kind))
        for name, shape, kind in whosmat(path, appendmat=False)
        if kind != "char"
    ]
