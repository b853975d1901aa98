"""Arrays inside files: naming one, choosing one, and checking its size before it is read."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from torchep.files.text import StrPath
from torchep.limits import MAX_LOADED_BYTES

MAX_NESTING = 8  # of structs and cells
MAX_CELLS = 1024  # A larger cell array is not looked into.


class Variable(NamedTuple):
    """A numeric array whose header has been read; `load` reads its values."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Any]
    in_cell: bool = False  # or in an array of structs
    unread: str = ""  # the class of something that may hold numbers, but is not read

    def __str__(self) -> str:
        size = " × ".join(map(str, self.shape)) or "scalar"
        return f"{self.name} ({f'{self.unread}, which is not read' if self.unread else size})"


def unread(name: str, kind: str) -> Variable:
    """Stand for a table or another object, so that what lies beside it is not taken unasked."""

    def refuse() -> None:
        raise ValueError(f"{name} is a {kind}, which is not read; save its values as a plain array")

    return Variable(name, (), refuse, unread=kind)


def listing(variables: Sequence[Variable]) -> str:
    """The variables in words, for a message."""
    return ", ".join(map(str, variables[:20])) + (", …" if variables[20:] else "")


def split_variable(path: StrPath, variable: str | None = None) -> tuple[Path, str | None]:
    """Split `file.mat:name` into the file and the name, unless a file is called just that."""
    text = os.path.expanduser(path)  # noqa: PTH111 (Path.expanduser raises for a name like ~a)
    file, _, name = text.rpartition(":")
    names_variable = file and name and (Path(file).suffix or Path(file).is_file())
    if not names_variable or Path(text).exists():
        return Path(text), variable
    if variable not in (None, name):
        raise ValueError(f"{text}: variable={variable!r} contradicts the name in the path")
    return Path(file), name


def choose_variable(
    variables: Sequence[Variable],
    name: str | None,
    kind: str,
    suits: Callable[[tuple[int, ...]], bool],
    path: Path,
) -> Variable:
    """Return the variable called `name`, or else the only one whose shape `suits` a `kind`."""
    if name is None:
        found = [variable for variable in variables if suits(variable.shape)]
        found = [variable for variable in found if not variable.in_cell] or found
        if len(variables) == 1:
            found = list(variables)
    else:
        found = [variable for variable in variables if variable.name == name]
        found = found or [each for each in variables if each.name.lower() == name.lower()]
        inside = [each for each in variables if each.name.startswith((f"{name}.", f"{name}{{"))]
        found = found or [each for each in inside if suits(each.shape)]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"several variables could be the {kind}: {listing(found)}; name one, as in "
            f"{path.name}:{found[0].name}"
        )
    wanted = f"no {kind}" if name is None else f"no numeric variable called {name!r}"
    raise ValueError(f"found {wanted}; the file has {listing(variables) or 'no numeric array'}")


def check_loadable(shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that is too large to hold in memory."""
    size = math.prod(map(int, shape)) * itemsize
    if not 0 <= size <= MAX_LOADED_BYTES:
        raise ValueError(
            f"an array of shape {tuple(shape)} needs {size:,} bytes of memory; the limit is "
            f"{MAX_LOADED_BYTES:,}"
        )


def from_compressed_columns(
    values: np.ndarray, rows: np.ndarray, starts: np.ndarray, shape: Sequence[int]
) -> coo_array:
    """Build a sparse matrix from CSC arrays that may be damaged: SciPy trusts them."""
    counts: np.ndarray = np.diff(starts.astype(np.int64))
    entries = int(counts.sum())
    if len(starts) != shape[1] + 1 or starts[0] or counts.min(initial=0) < 0 or entries > len(rows):
        raise ValueError("the indices of a sparse matrix are damaged")
    columns = np.repeat(np.arange(shape[1]), counts)
    values = values[:entries].astype(np.result_type(values.dtype, np.float64))
    return coo_array((values, (rows[:entries].astype(np.int64), columns)), shape=tuple(shape))
