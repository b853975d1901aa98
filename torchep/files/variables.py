"""Arrays inside files: naming one, choosing one, and checking its size before it is read."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from torchep.files.text import StrPath
from torchep.limits import MAX_LOADED_BYTES


class Variable(NamedTuple):
    """A numeric array whose header has been read; `load` reads its values."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Any]

    def __str__(self) -> str:
        return f"{self.name} ({' × '.join(map(str, self.shape)) or 'scalar'})"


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
        if len(variables) == 1:
            found = list(variables)
    else:
        found = [variable for variable in variables if variable.name == name]
        found = found or [each for each in variables if each.name.lower() == name.lower()]
    if len(found) == 1:
        return found[0]
    shown = found or variables
    listing = ", ".join(map(str, shown[:20])) + (", …" if shown[20:] else "")
    if found:
        raise ValueError(
            f"several variables could be the {kind}: {listing}; name one, as in "
            f"{path.name}:{found[0].name}"
        )
    wanted = f"no {kind}" if name is None else f"no numeric variable called {name!r}"
    raise ValueError(f"found {wanted}; the file has {listing or 'no numeric array'}")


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


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Put the file's name on errors, and make a damaged file a ValueError.

    Format libraries answer damage with whichever exception comes first, so none can be singled out.
    """
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        if type(error) is ValueError:
            raise ValueError(f"{path}: {reason}") from None
        raise ValueError(
            f"{path}: not a readable {kind}; truncated or damaged? ({reason})"
        ) from error
