"""Files that hold named arrays, told apart by their first bytes."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torchep.files import matrix_market, octave
from torchep.files.foreign import refuse_foreign
from torchep.files.matlab5 import matlab5_variables
from torchep.files.numpy_files import npy_variables, npz_variables
from torchep.files.pchk import PCHK_MARK, pchk_variables
from torchep.files.text import decode, file_size
from torchep.files.variables import Variable

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_INSPECTED_BYTES = 2**14


class Container(NamedTuple):
    """A format's name for messages, and the function that lists a file's variables."""

    kind: str
    variables: Callable[[Path], list[Variable]]


def identify(path: Path, *, is_raw: bool = False) -> Container | None:
    """Return the format of `path`, or None if it is not a container of arrays.

    A known format that is not read is refused by name, unless the user says that it `is_raw`.
    """
    if file_size(path) == 0:
        raise ValueError(f"{path}: the file is empty")
    with path.open("rb") as stream:
        start = stream.read(_INSPECTED_BYTES)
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
    if _HDF5_MARK in (start[:8], start[512:520]):
        from torchep.files.matlab import hdf5_variables

        return Container("HDF5 file", hdf5_variables)
    text = "" if "\0" in decode(start) else decode(start)
    if octave.ENTRY.search(text):
        return Container("text file of Octave", octave.octave_variables)
    if matrix_market.BANNER.search(text):
        return Container("MatrixMarket file", matrix_market.matrix_market_variables)
    if start.startswith(PCHK_MARK) and not is_raw and start[15:16] == b"\xff":
        return Container(".pchk file", pchk_variables)
    if not is_raw:
        refuse_foreign(path, start, text)
    if suffix == ".mat" and 0 in start[:4] and not text:
        from torchep.files.matlab import matlab4_variables

        return Container("MATLAB file", matlab4_variables)
    # MATLAB's `save -ascii` writes a plain table under the same extension.
    if suffix in (".npy", ".npz") or (suffix == ".mat" and start.startswith(b"MATLAB")):
        raise ValueError(
            f"{path}: not a {suffix} file, or truncated; it starts with {start[:12]!r}"
        )
    return None
