"""Parity-check matrices from files."""

from typing import Any, NamedTuple

import numpy as np

from torchep.files.alist import parse_alist
from torchep.files.containers import identify
from torchep.files.integers import read_integer_lines
from torchep.files.quasi_cyclic import parse_quasi_cyclic
from torchep.files.text import StrPath
from torchep.files.variables import choose_variable, reading, split_variable
from torchep.limits import MAX_CODE_LENGTH


class StoredCode(NamedTuple):
    """A matrix, dense or sparse, the way round that the file has it."""

    matrix: Any
    punctured: np.ndarray | None = None  # None where the format does not say which side is n


def read_code(path: StrPath, *, variable: str | None = None) -> StoredCode:
    """Read a matrix from alist, `.qc`, `.mat`, `.npz` or `.npy`. The content decides which."""
    file, variable = split_variable(path, variable)
    container = identify(file)
    if container:
        with reading(file, container.kind):
            variables = container.variables(file)
            chosen = choose_variable(variables, variable, "parity-check matrix", _is_matrix, file)
            if len(chosen.shape) != 2 or max(chosen.shape) > MAX_CODE_LENGTH:
                raise ValueError(
                    f"expected a matrix of at most {MAX_CODE_LENGTH:,} rows and columns, "
                    f"got {chosen}"
                )
            return StoredCode(chosen.load())
    if variable is not None:
        raise ValueError(f"{file}: a text file has no variables, got the name {variable!r}")
    lines = read_integer_lines(file)
    suffix = file.suffix.lower()
    if suffix == ".qc" or (suffix != ".alist" and lines[0].values.size == 3):
        return StoredCode(*parse_quasi_cyclic(file, lines))
    return StoredCode(parse_alist(file, lines))


def _is_matrix(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and min(shape) > 1
