"""Parity-check matrices from files."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchep.checks import check_integer
from torchep.files.alist import parse_alist
from torchep.files.containers import Container, identify
from torchep.files.errors import line_error, reading, warn
from torchep.files.integers import Line, read_integer_lines
from torchep.files.quasi_cyclic import lift, parse_quasi_cyclic
from torchep.files.text import StrPath
from torchep.files.variables import choose_variable, split_variable
from torchep.limits import MAX_CODE_LENGTH

_LIFTING = re.compile(r"(?:(.*),)? *z *= *([0-9]{1,9})", re.IGNORECASE)
_CONVERT = "is not read; save the matrix as alist, as MatrixMarket or as rows of 0 and 1"


class StoredCode(NamedTuple):
    """A matrix, dense or sparse, the way round that the file has it."""

    matrix: Any
    punctured: np.ndarray | None = None  # None where the format does not say which side is n


def read_code(
    path: StrPath, *, variable: str | None = None, lifting_size: int | None = None
) -> StoredCode:
    """Read a matrix in whichever format the content shows.

    With a `lifting_size`, which `file:Z=27` also gives, it is a base matrix of cyclic shifts.
    """
    file, variable = split_variable(path, variable)
    if found := _LIFTING.fullmatch(variable or ""):
        if lifting_size not in (None, int(found[2])):
            raise ValueError(f"{path}: lifting_size={lifting_size!r} contradicts the path")
        variable, lifting_size = found[1], int(found[2])
    if lifting_size is not None:
        lifting_size = check_integer("lifting_size", lifting_size, 1, MAX_CODE_LENGTH)
    container = identify(file)
    with reading(file, container.kind if container else "text file"):
        if container:
            return _from_matrix(file, _load(file, container, variable), lifting_size)
        if variable is not None:
            raise ValueError(f"a text file has no variables, got the name {variable!r}")
        return _from_lines(file, read_integer_lines(file), lifting_size)


def _load(file: Path, container: Container, name: str | None) -> Any:
    def is_matrix(shape: tuple[int, ...]) -> bool:
        return len(shape) == 2 and min(shape) > 1

    chosen = choose_variable(
        container.variables(file), name, "parity-check matrix", is_matrix, file
    )
    if not chosen.unread and (len(chosen.shape) != 2 or max(chosen.shape) > MAX_CODE_LENGTH):
        raise ValueError(
            f"expected a matrix of at most {MAX_CODE_LENGTH:,} rows and columns, got {chosen}"
        )
    return chosen.load()


def _from_matrix(file: Path, matrix: Any, lifting_size: int | None) -> StoredCode:
    is_dense = isinstance(matrix, np.ndarray) and matrix.dtype.kind != "c"
    if lifting_size is None:
        if is_dense and matrix.size and matrix.min() == -1:
            raise ValueError(_needs_lifting(file))
        return StoredCode(matrix)
    if not is_dense:
        raise ValueError("a base matrix must be dense and real, with -1 for a zero block")
    if lifting_size > 2 and np.isin(matrix, (0, 1)).all():
        warn(file, "the base matrix has only 0 and 1, which are read as shifts; a zero block is -1")
    return StoredCode(lift(file, matrix, lifting_size), np.empty(0, np.int64))


def _needs_lifting(file: Path) -> str:
    return f"a base matrix of shifts needs its lifting size: name it as {file.name}:Z=27"


def _from_lines(file: Path, lines: list[Line], lifting_size: int | None) -> StoredCode:
    suffix, first = file.suffix.lower(), lines[0].values
    second = lines[1].values.size if lines[1:] else 0
    if first.size == 3 and suffix != ".alist" and first[0] == second and first[1] < len(lines):
        is_qc = first.min() > 0 and first[2] > 1
    else:
        is_qc = False
    table = None if is_qc else _table(lines)
    if table is not None and (lifting_size or np.isin(table, (0, 1)).all()):
        return _from_matrix(file, table, lifting_size)
    if table is not None and table.shape[1] > 3 and not _are_lists(lines):
        if table.min() >= -1 and (table.min() < 0 or np.mean(table > 1) > 0.1):
            raise ValueError(_needs_lifting(file))
        row, column = np.argwhere((table < 0) | (table > 1))[0]
        number = lines[row - len(table)].number
        raise line_error(file, number, f"expected only 0 and 1, got {table[row, column]}")
    if not is_qc and suffix not in (".alist", ".qc"):
        _refuse_others(file, lines, table)
    if is_qc or suffix == ".qc" or (suffix != ".alist" and first.size == 3):
        if lifting_size not in (None, first[-1]):
            raise ValueError(f"the file states a lifting size of {first[-1]}, got {lifting_size}")
        return StoredCode(*parse_quasi_cyclic(file, lines))
    if first.size == 3 and second == 2:
        raise ValueError("the alist of a non-binary code is not read; codes must be binary")
    if lifting_size:
        raise ValueError("a lifting size goes with a base matrix, whose rows are equally long")
    return StoredCode(parse_alist(file, lines))


def _table(lines: list[Line]) -> np.ndarray | None:
    """Equally long rows, less a line with their sizes, or the header and index of a data frame."""
    first, *rest = (line.values for line in lines)
    if len({row.size for row in rest}) != 1:
        return None if rest else first[None]
    table = np.stack(rest)
    if first.size > 2 and np.array_equal(first - first[0], np.arange(first.size)) and first[0] < 2:
        if table.shape[1] == first.size + 1 and (np.diff(table[:, 0]) == 1).all():
            return table[:, 1:]
        if table.shape[1] == first.size and np.isin(table, (0, 1)).all():
            return table
    if first.size == table.shape[1]:
        return np.vstack([first, table])
    return table if first.size < 4 and sorted(first[:2]) == sorted(table.shape) else None


def _are_lists(lines: list[Line]) -> bool:
    """Whether each line lists distinct positions, as it must, perhaps with zeros to fill it up."""
    rows = [np.trim_zeros(line.values, "b") for line in lines[1:]]
    is_sorted = all((np.diff(row) > 0).all() for row in rows)
    is_ragged = len({line.values.size for line in lines[1:]}) > 1
    are_distinct = all(np.unique(row).size == row.size and (row >= 0).all() for row in rows)
    return len(rows) > 1 and are_distinct and (is_sorted or is_ragged)


def _refuse_others(file: Path, lines: list[Line], table: np.ndarray | None) -> None:
    """Name what a file is, where it would otherwise fail as a bad alist."""
    sizes = [line.values.size for line in lines]
    if len(lines) > 4 and set(sizes[1:]) in ({2}, {3}) and max(x.values[0] for x in lines[1:]) > 1:
        raise ValueError(f"a list of coordinates, or of the positions in each row, {_CONVERT}")
    if sizes[:2] == [3, 2] and len(lines) > 4:
        raise ValueError("the alist of a non-binary code is not read; codes must be binary")
    if sizes[:2] != [2, 2] and _are_lists(lines):
        raise ValueError(f"a list of the positions of the ones in each row (row lists) {_CONVERT}")
    if sizes[0] > 3:
        for line in (line for line in lines if line.values.size != sizes[0]):
            got = f"{line.values.size:,} numbers, but line {lines[0].number} has {sizes[0]:,}"
            raise line_error(file, line.number, f"this row of the matrix has {got}")
    if table is not None and table.min() == -1:
        raise ValueError(_needs_lifting(file))
