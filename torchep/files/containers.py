"""Files that hold named arrays, told apart by their first bytes."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torchep.files.matlab5 import matlab5_variables
from torchep.files.numpy_files import npy_variables, npz_variables
from torchep.files.text import file_size
from torchep.files.variables import Variable

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"


class Container(NamedTuple):
    """A format's name for messages, and the function that lists a file's variables."""

    kind: str
    variables: Callable[[Path], list[Variable]]


def identify(path: Path) -> Container | None:
    """Return the format of `path`, or None if it is not a container of arrays."""
    if file_size(path) == 0:
        raise ValueError(f"{path}: the file is empty")
    with path.open("rb") as stream:
        start = stream.read(520)
    suffix = path.suffix.lower()
    if start.startswith(b"\x93NUMPY"):
        return Container(".npy file", npy_variables)
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        if suffix in (".xlsx", ".ods"):
            raise ValueError(f"{path}: spreadsheets are not read; save the sheet as CSV")
        if suffix in (".pt", ".pth"):
            raise ValueError(f"{path}: PyTorch files are not read; save the array as .npy")
        return Container(".npz file", npz_variables)
    is_matlab = suffix == ".mat" or start.startswith(b"MATLAB")
    if is_matlab and start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return Container("MATLAB file", matlab5_variables)
    if _HDF5_MARK in (start[:8], start[512:]):
        from torchep.files.matlab import hdf5_variables

        return Container("HDF5 file", hdf5_variables)
    if suffix == ".mat" and 0 in start[:4]:
        from torchep.files.matlab import matlab4_variables

        return Container("MATLAB file", matlab4_variables)
    if suffix == ".mat" and start.startswith(b"# Created by Octave"):
        raise ValueError(f"{path}: Octave's text format is not read; write it with `save -v7`")
    # MATLAB's `save -ascii` writes a plain table under the same extension.
    if suffix in (".npy", ".npz") or (suffix == ".mat" and start.startswith(b"MATLAB")):
        raise ValueError(
            f"{path}: not a {suffix} file, or truncated; it starts with {start[:12]!r}"
        )
    return None
