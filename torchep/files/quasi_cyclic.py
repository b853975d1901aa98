"""Base matrices of cyclic shifts, and AFF3CT's `.qc` format, which adds sizes and puncturing."""

import numpy as np
from scipy.sparse import coo_array

from torchep.files.errors import line_error
from torchep.files.integers import Line, check_range
from torchep.files.text import StrPath
from torchep.limits import MAX_CODE_EDGES, MAX_CODE_LENGTH


def parse_quasi_cyclic(path: StrPath, lines: list[Line]) -> tuple[coo_array, np.ndarray]:
    """Return the matrix and the punctured positions."""
    header, *body = lines
    if header.values.size != 3:
        raise line_error(
            path,
            header.number,
            f"expected 3 numbers (block columns, block rows, block size), got {header.values.size}",
        )
    check_range(path, header.number, "each size", header.values, 1, MAX_CODE_LENGTH)
    block_columns, block_rows, size = header.values.tolist()
    shape = block_rows * size, block_columns * size
    check_range(path, header.number, "blocks × block size", np.array(shape), 1, MAX_CODE_LENGTH)

    for line in body[: block_rows + 1]:
        if line.values.size != block_columns:
            message = f"expected {block_columns} numbers, got {line.values.size}"
            raise line_error(path, line.number, message)
    if len(body) < block_rows:
        message = f"the file ends after {len(body)} of {block_rows} rows of shifts; truncated?"
        raise line_error(path, lines[-1].number, message)
    table, rest = body[:block_rows], body[block_rows:]
    for line in table:
        check_range(path, line.number, "a shift", line.values, -1, size - 1)
    punctured = np.empty(0, np.int64)
    if rest:
        check_range(path, rest[0].number, "a puncturing flag", rest[0].values, 0, 1)
        punctured = np.flatnonzero(np.repeat(rest[0].values == 0, size))
    if rest[1:]:
        raise line_error(path, rest[1].number, "expected nothing after the puncturing flags")

    return lift(path, np.stack([line.values for line in table]), size), punctured


def lift(path: StrPath, shifts: np.ndarray, size: int) -> coo_array:
    """Expand a base matrix: a shift s puts row i's one in column (i + s) mod `size`; −1 is none."""
    for row, column in np.argwhere(~np.isin(shifts, np.arange(-1, size)))[:1]:
        raise ValueError(
            f"{path}: with a lifting size of {size}, a shift must be -1 to {size - 1}, got "
            f"{shifts[row, column]} in row {row + 1}, column {column + 1}; reduce the shifts as "
            "their standard says"
        )
    row, column = np.nonzero(shifts >= 0)
    shape, edges = (len(shifts) * size, shifts.shape[1] * size), row.size * size
    if max(shape) > MAX_CODE_LENGTH or not 0 < edges <= MAX_CODE_EDGES:
        raise ValueError(
            f"{path}: expected at most {MAX_CODE_LENGTH:,} rows and columns and 1 to "
            f"{MAX_CODE_EDGES:,} ones, got shape {shape} and {edges:,}"
        )
    within = np.arange(size)
    rows = row[:, None] * size + within
    columns = column[:, None] * size + (within + shifts[row, column, None].astype(int)) % size
    return coo_array((np.ones(edges, np.uint8), (rows.ravel(), columns.ravel())), shape=shape)
